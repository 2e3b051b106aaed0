"""Where a table's rows begin, among titles, metadata and legends."""

import re
from itertools import groupby, pairwise

from mlmf_hpc.errors import some
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import are_units, is_value, kind, stem, trimmed

CellsByLine = dict[int, list[str]]
Stretch = list[int]  # the numbers of consecutive lines that could be rows

# A stretch of more lines than this is not metadata, whatever follows it.
_LONGEST_METADATA = 20
# The shape of any number that is too short to be a date.
_PLAIN_NUMBER = "0"
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")


class FirstRowSearch:
    """Compares lines with a row from late in the table, mainly by the cell in the `key` column.

    `head` has the text of the lines, and `candidates` the cells of those that may be rows.
    """

    def __init__(
        self, head: dict[int, str], candidates: CellsByLine, sample_row: list[str], key: int, width: int
    ) -> None:
        self._head = head
        self._cells = candidates
        self._key = key
        self._width = width
        self._previous = {number: previous for previous, number in pairwise(candidates)}
        sample_cell = self._key_cell(sample_row)
        self._sample_shape = _shape(sample_cell)
        self._is_dated = kind(sample_cell) == "date"
        self._has_compact_dates = bool(_COMPACT_DATE.fullmatch(sample_cell))

    def first_line(self) -> tuple[int, list[str]]:
        """The start of the longest stretch of rows, or of earlier ones that belong with it; and any warning."""
        stretches = [list(numbers) for is_row, numbers in groupby(self._cells, self._could_be_row) if is_row]
        if not stretches:
            return next(iter(self._cells)), []
        # Metadata comes first, so the rows are those that are like the last ones.
        alike = [stretch for stretch in stretches if self._full_rows(stretch) and self._is_like_sample(stretch)]
        longest = max(alike or stretches, key=lambda stretch: (self._full_rows(stretch), stretch[0]))
        start = longest[0]
        earlier = [stretch for stretch in stretches if stretch[0] < start and self._full_rows(stretch)]
        for stretch in reversed(earlier):
            if len(stretch) > _LONGEST_METADATA or self._is_cut_off_by_damage(stretch, start):
                start = stretch[0]
            elif stretch not in alike:
                continue
            elif self._has_same_heading(stretch, start):
                start = stretch[0]
            else:
                return start, self._warnings_of_skipping(stretch)
        return start, []

    def _key_cell(self, cells: list[str]) -> str:
        return cells[self._key] if self._key < len(cells) else ""

    def _could_be_row(self, number: int) -> bool:
        cells = self._cells[number]
        if self._key >= len(cells) or any(cell.endswith(":") for cell in cells[: self._key]):
            return False
        key_kind = kind(cells[self._key])
        if key_kind == "missing":
            has_values = any(map(is_value, cells)) and not are_units(cells)
            return has_values or all(map(_is_gap, cells))
        if self._has_compact_dates and key_kind == "number" and _shape(cells[self._key]) == _PLAIN_NUMBER:
            return "text" not in map(kind, cells)  # With text, it may be a station's number, above the dates.
        if self._is_dated:
            return key_kind == "date"
        return key_kind != "text"

    def _full_rows(self, stretch: Stretch) -> int:
        rows = [self._cells[number] for number in stretch]
        return sum(len(cells) >= self._width and any(map(is_value, cells)) for cells in rows)

    def _is_like_sample(self, stretch: Stretch) -> bool:
        return any(_shape(self._key_cell(self._cells[number])) == self._sample_shape for number in stretch)

    def _is_cut_off_by_damage(self, stretch: Stretch, start: int) -> bool:
        """Whether one line lies between the stretch and `start`, and it is neither a title nor a header."""
        between = self._previous[start]
        if self._previous.get(between) != stretch[-1]:
            return False
        is_title = re.search(r"[:\]]\W*$", self._head[between])
        return not is_title and not _are_names(self._cells[between], self._width)

    def _has_same_heading(self, stretch: Stretch, start: int) -> bool:
        """Whether the lines above the stretch and above `start` begin alike, as in files joined end to end."""
        if stretch[0] not in self._previous:
            return False
        return stem(self._head[self._previous[stretch[0]]]) == stem(self._head[self._previous[start]])

    def _warnings_of_skipping(self, stretch: Stretch) -> list[str]:
        if len(stretch) == 1 and not self._is_dated:
            return []
        numbers = some(map(str, stretch))
        return [
            Message(
                "skipped as metadata, though like the rows: line {numbers}; if they are data, give {--first-line}",
                numbers=numbers,
            )
        ]


def _shape(cell: str) -> str:
    """The cell's form, whatever its digits and letters. Numbers are all alike, unless they are as long as a date."""
    if kind(cell) != "number":
        return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", cell))
    if cell.isdecimal() and len(cell) >= len("yyyymmdd"):
        return str(len(cell))
    return _PLAIN_NUMBER


def _are_names(cells: list[str], width: int) -> bool:
    return len(trimmed(cells)) >= width and all(kind(cell) == "text" or cell in ("", "m", "mm", "MM") for cell in cells)


def _is_gap(cell: str) -> bool:
    """Right below a header, m is a unit and dashes are a ruled line."""
    return kind(cell) == "missing" and not re.fullmatch(r"mm?|[-_]+", cell)
