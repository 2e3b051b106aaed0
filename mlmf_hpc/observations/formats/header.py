"""Which of the lines above a table's rows names its columns. A header must fit the rows, and be near them."""

import re
from pathlib import Path

from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import COMMENT, SPACES, TIME_NAME, are_units, is_value, kind, trimmed, uncommented

# A header is at most this many lines above the rows, apart from blank and ruled ones. That allows for rows of units, of
# formats and of sensors.
_MOST_LINES_ABOVE = 5
# No column of dates has one of these names.
_METADATA_NAME = re.compile(
    r"(station|site|location|name|river|source|units?|latitude|longitude|time ?zone|param|variable|comment|note)\b",
    re.I,
)
# A name followed by its value, or an entry of a legend.
_LABEL = re.compile(r"[^:=]*[^\W\d][^:=]*(:\s|:$|\s=|=\s)|\s*\S+\s+[-–]\s|\[[^\]]*\]$")
_PROSE = re.compile(r"\s(are|is|of|the|from|and|for|with|by)\s")
_SECTION_TITLE = re.compile(r"\[[^\]]*\]")


class Preamble:
    """The lines above the rows. `head` has their text and `cells` their cells, both by line number."""

    def __init__(
        self,
        path: Path,
        head: dict[int, str],
        cells: dict[int, list[str]],
        separator: str,
        sample_row: list[str],
        width: int,
    ) -> None:
        self._path = path
        self._head = head
        self._width = width
        self._is_spaced = separator == SPACES
        self._date_column = next((position for position, cell in enumerate(sample_row) if kind(cell) == "date"), None)
        self.cells = cells
        if self._is_spaced:
            self.cells = {number: _spaced_names(head[number], words, sample_row) for number, words in cells.items()}

    def header_line(self, must_fit: bool) -> int:
        """Its number, or 0 if there is none. If it `must_fit`, names that do not match the rows are an error."""
        upwards = [number for number in sorted(self.cells, reverse=True) if re.search(r"\w", self._head[number])]
        # Comments may lie between a header and its rows.
        without_comments = [number for number in upwards if not self._is_comment(number)]
        for numbers in without_comments, upwards:
            header = self._header_among(numbers[:_MOST_LINES_ABOVE])
            if header:
                return header
        if must_fit and upwards:
            self._refuse_unfitting_names(upwards)
        return 0

    def is_damaged_row(self, number: int) -> bool:
        return self._holds_data(number) and len(self.cells[number]) >= self._width and not self._is_metadata(number)

    def _header_among(self, upwards: list[int]) -> int:
        fitting = []
        unit_lines = []
        is_adjacent = True  # Only units, data and lone cells lie between this line and the rows.
        for number in upwards:
            is_nearest = number == upwards[0]
            if not is_nearest and self._width > 1 and _SECTION_TITLE.fullmatch(self._head[number].strip()):
                break  # What lies above belongs to another section.
            fits = self._fits(number)
            if are_units(self.cells[number]):
                if is_adjacent and fits:
                    unit_lines.append(number)
                continue
            if fits and (is_adjacent or self._names_the_dates(number)):
                fitting.append(number)
            elif is_adjacent and number + 1 in unit_lines and self._has_too_many_names(number):
                return 0  # The real header is too wide; do not mistake the row of units for it.
            if self._holds_data(number):
                is_damaged_first_row = is_nearest and self.is_damaged_row(number)
                if not fits and not is_damaged_first_row:
                    break
            elif not self._is_lone_cell(number):
                is_adjacent = False
        if fitting:
            return self._likeliest_header(fitting)
        if unit_lines:
            return unit_lines[-1]  # Short names, such as h and s, look like units.
        return 0

    def _likeliest_header(self, fitting: list[int]) -> int:
        """The nearest line, preferring those without values, and then those that name the dates."""
        candidates = [number for number in fitting if not self._holds_data(number)] or fitting
        return next(filter(self._names_the_dates, candidates), candidates[0])

    def _refuse_unfitting_names(self, upwards: list[int]) -> None:
        """Raise InputError if the line above the rows, or above their units, seems meant as a header."""
        nearest = upwards[0]
        number = next((n for n in upwards[:2] if not are_units(self.cells[n])), nearest)
        names = trimmed(self.cells[number])
        if len(names) <= 1 or self._is_metadata(number) or self._holds_data(number):
            return
        has_units = number != nearest
        if has_units or not self._is_comment(number):
            raise InputError(
                Message(
                    "{path}, line {number}: {count} names above rows of {width} cells; "
                    "give {--separator}, {--names}, or {--header-line} (0 if there is no header)",
                    path=self._path,
                    number=number,
                    count=len(names),
                    width=self._width,
                )
            )

    def _fits(self, number: int) -> bool:
        """Whether the line could name the columns."""
        cells = self.cells[number]
        count = len(trimmed(cells))
        must_be_exact = self._is_spaced or self._is_comment(number) or self._holds_data(number)
        if count < self._width or (must_be_exact and count > self._width):
            return False
        if self._is_metadata(number):
            return False
        if not self._holds_data(number):
            return True
        # Columns may be named for depths or hours, but not all of them. A line with one or two dates is a row.
        if sum(kind(cell) == "date" for cell in cells) in (1, 2):
            return False
        starts_with_name = count > 2 and not is_value(cells[0]) and not self._is_comment(number)
        return starts_with_name or self._names_the_dates(number)

    def _has_too_many_names(self, number: int) -> bool:
        is_too_wide = len(trimmed(self.cells[number])) > self._width
        return is_too_wide and not self._is_metadata(number) and not self._holds_data(number)

    def _is_lone_cell(self, number: int) -> bool:
        return self._width > 1 and len(trimmed(self.cells[number])) == 1 and not self._is_comment(number)

    def _is_comment(self, number: int) -> bool:
        return bool(COMMENT.match(self._head[number]))

    def _holds_data(self, number: int) -> bool:
        return any(map(is_value, self.cells[number])) and not are_units(self.cells[number])

    def _name_above_dates(self, number: int) -> str:
        """The line's cell above the rows' dates, or its first cell if they have none. Empty if the line is shorter."""
        cells = self.cells[number]
        position = self._date_column or 0
        return cells[position] if position < len(cells) else ""

    def _names_the_dates(self, number: int) -> bool:
        name = self._name_above_dates(number)
        if self._date_column is None and re.fullmatch("#?(year|yy|jahr|jaar)", name, re.IGNORECASE):
            return True
        return bool(TIME_NAME.search(name))

    def _is_metadata(self, number: int) -> bool:
        cells = self.cells[number]
        line = uncommented(self._head[number]).strip()
        if _LABEL.match(line if self._is_spaced else cells[0]):
            # A header may end each of its names with a colon.
            later_cells = trimmed(cells)[1:]
            if not later_cells or not all(cell.endswith(":") for cell in later_cells):
                return True
        if self._date_column is not None and _METADATA_NAME.match(self._name_above_dates(number)):
            return True
        if self._is_spaced and self._is_comment(number) and _PROSE.search(line):
            return not self._names_the_dates(number)
        # The lines of a section begin with its name.
        if len(cells) <= 1 or not cells[0]:
            return False
        line_above = self.cells.get(number - 1, [""])
        return line_above[0] == cells[0] and not are_units(cells)


def _spaced_names(line: str, words: list[str], sample_row: list[str]) -> list[str]:
    """Names for a table separated by spaces, where a name may hold a space and one name may cover a date and a time."""
    by_spaces = words
    if re.search(r"\w\s+[(\[]", line):  # A unit in brackets belongs to the name before it.
        by_spaces = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+", uncommented(line))
    by_wide_gaps = re.split(r"\s{2,}|\t", uncommented(line).strip())
    for names in by_spaces, by_wide_gaps:
        if len(names) == len(sample_row):
            return names
    kinds = [kind(cell) for cell in sample_row]
    for names in by_spaces, by_wide_gaps:
        if len(names) == len(sample_row) - 1 and "clock" in kinds[1:]:
            clock = kinds.index("clock", 1)
            return [*names[:clock], "time of day", *names[clock:]]
    return words
