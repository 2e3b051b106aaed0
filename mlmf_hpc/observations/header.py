"""Which of the lines above a table's rows names its columns. A header must fit the rows, and be near them."""

import re
from pathlib import Path

from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.cells import COMMENT, SPACES, TIME_NAME, are_units, is_value, kind, trimmed, uncommented

# A header is at most this many lines above the rows, apart from blank and ruled ones. A judgement: it allows for rows
# of units, of formats and of sensors.
_NEAREST = 5
# No column of dates has one of these names.
_OF_METADATA = re.compile(
    r"(station|site|location|name|river|source|units?|latitude|longitude|time ?zone|param|variable|comment|note)\b",
    re.I,
)
# A name followed by its value, an entry of a legend, or a sentence.
_LABEL = re.compile(r"[^:=]*[^\W\d][^:=]*(:\s|:$|\s=|=\s)|\s*\S+\s+[-–]\s|\[[^\]]*\]$")
_PROSE = re.compile(r"\s(are|is|of|the|from|and|for|with|by)\s")


class Above:
    """The lines above the rows. `row` is one of those rows."""

    def __init__(
        self, path: Path, head: dict[int, str], cells: dict[int, list[str]], separator: str, row: list[str], width: int
    ) -> None:
        self._path = path
        self._head = head
        self._width = width
        self._is_spaced = separator == SPACES
        self.cells = {n: _spaced_names(head[n], own, row) for n, own in cells.items()} if self._is_spaced else cells
        self._date = next((position for position, cell in enumerate(row) if kind(cell) == "date"), None)

    def _is_comment(self, number: int) -> bool:
        return bool(COMMENT.match(self._head[number]))

    def _holds_data(self, number: int) -> bool:
        return any(map(is_value, self.cells[number])) and not are_units(self.cells[number])

    def _names_the_dates(self, number: int) -> bool:
        cells = self.cells[number][self._date or 0 :]
        is_year = self._date is None and cells and re.fullmatch("#?(year|yy|jahr|jaar)", cells[0], re.IGNORECASE)
        return bool(is_year or (cells and TIME_NAME.search(cells[0])))

    def _is_metadata(self, number: int) -> bool:
        cells = self.cells[number]
        line = uncommented(self._head[number]).strip()
        if _LABEL.match(line if self._is_spaced else cells[0]) and not all(
            cell.endswith(":") for cell in trimmed(cells)[1:] or "."
        ):
            return True
        if self._date is not None and _OF_METADATA.match("".join(cells[self._date : self._date + 1])):
            return True
        if self._is_spaced and self._is_comment(number) and _PROSE.search(line):
            return not self._names_the_dates(number)
        # The lines of a section begin with its name.
        return (
            len(cells) > 1
            and bool(cells[0])
            and self.cells.get(number - 1, [""])[0] == cells[0]
            and not are_units(cells)
        )

    def _fits(self, number: int) -> bool:
        cells = self.cells[number]
        count = len(trimmed(cells))
        is_exact = self._is_spaced or self._is_comment(number) or self._holds_data(number)
        if (count != self._width if is_exact else count < self._width) or self._is_metadata(number):
            return False
        # Columns may be named for depths or hours, but not all of them.
        is_numbered = self._names_the_dates(number) or (
            count > 2 and not is_value(cells[0]) and not self._is_comment(number)
        )
        return not self._holds_data(number) or (is_numbered and [*map(kind, cells)].count("date") not in (1, 2))

    def is_damaged_row(self, number: int) -> bool:
        return self._holds_data(number) and len(self.cells[number]) >= self._width and not self._is_metadata(number)

    def header(self, must_fit: bool) -> int:
        """Its line, or 0 if there is none. If it `must_fit`, names that do not match the rows are an error."""
        near = [n for n in sorted(self.cells, reverse=True) if re.search(r"\w", self._head[n])]
        # Comments may lie between a header and its rows.
        plain = [number for number in near if not self._is_comment(number)]
        for lines in plain[:_NEAREST], near[:_NEAREST]:
            if found := self._among(lines):
                return found
        stray = next((n for n in near[:2] if not are_units(self.cells[n])), near[0] if near else 0)
        if must_fit and stray and len(names := trimmed(self.cells[stray])) > 1 and not self._is_metadata(stray):
            has_units = stray != near[0]
            if not self._holds_data(stray) and (has_units or not self._is_comment(stray)):
                raise InputError(
                    f"{self._path}, line {stray}: {len(names)} names above rows of {self._width} cells; "
                    "give --separator, --names, or --header-line (0 if there is no header)"
                )
        return 0

    def _among(self, lines: list[int]) -> int:
        """The lines are in order from the rows upwards."""
        fitting = []
        units = []
        is_next = True
        for position, number in enumerate(lines):
            if position and re.fullmatch(r"\[[^\]]*\]", self._head[number].strip()) and self._width > 1:
                break  # What lies above belongs to another section.
            if are_units(self.cells[number]):
                units += [number] * (is_next and self._fits(number))
                continue
            if self._fits(number) and (is_next or self._names_the_dates(number)):
                fitting.append(number)
            elif (
                is_next
                and units
                and len(trimmed(self.cells[number])) > self._width
                and not self._is_metadata(number)
                and number == units[-1] - 1
                and not self._holds_data(number)
            ):
                return 0  # The real header is too wide; do not mistake the row of units for it.
            if (
                self._holds_data(number)
                and not (position == 0 and self.is_damaged_row(number))
                and not self._fits(number)
            ):
                break
            is_next = is_next and (
                self._holds_data(number)
                or (not self._is_comment(number) and len(trimmed(self.cells[number])) == 1 < self._width)
            )
        best = [n for n in fitting if not self._holds_data(n)] or fitting
        # Short names, such as h and s, look like units.
        return next((n for n in best if self._names_the_dates(n)), 0) or next(iter(best), 0) or next(reversed(units), 0)


def _spaced_names(line: str, words: list[str], row: list[str]) -> list[str]:
    """Names for a table separated by spaces, where a name may hold a space and one name may cover a date and a time."""
    bracketed = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+", uncommented(line))
    choices = bracketed if re.search(r"\w\s+[(\[]", line) else words, re.split(r"\s{2,}|\t", uncommented(line).strip())
    kinds = [kind(cell) for cell in row]
    for names in choices:
        if len(names) == len(row):
            return names
    for names in choices:
        if len(names) == len(row) - 1 and "clock" in kinds[1:]:
            at = kinds.index("clock", 1)
            return [*names[:at], "time of day", *names[at:]]
    return words
