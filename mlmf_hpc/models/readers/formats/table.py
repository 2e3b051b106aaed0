"""Tables of numbers as programs print them: columns separated by spaces, tabs, commas or semicolons."""

import csv
import re
from pathlib import Path

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.variables import ROWS, File, FileVariable, read_text

# Fortran writes 1.0D-3, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([-+]?\d+)|([-+]\d{3}))")
_COMMENTS = "#%!"
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_DATE_OR_TIME = re.compile(r"\d+[-/:]\d\d?([-/:]\d[-+\d:.TZ ]*)?")

Row = tuple[int, list[str]]  # the line number and the cells
Line = tuple[int, str]  # the line number and the text


def number(cell: str) -> float | None:
    """The cell as a number, allowing Fortran's notation, or None if it is not one."""
    if "_" in cell:  # Python would read 1_000 as a number.
        return None
    try:
        return float(cell)
    except ValueError:
        parts = _FORTRAN.fullmatch(cell.strip())
        if not parts:
            return None
        exponent = parts[2] or parts[3]
        return float(f"{parts[1]}e{exponent}")


def _separator(line: str) -> str | None:
    """The column separator of this line. None means any white space."""
    if ";" in line:
        return ";"
    words = line.split()
    has_decimal_commas = len(words) > 1 and all(_DECIMAL_COMMA.fullmatch(word) for word in words if "," in word)
    if "," in line and not has_decimal_commas:
        return ","
    return None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = [cell.strip("\"'") for cell in line.split()]
    else:
        cells = next(csv.reader([line.removesuffix(separator)], delimiter=separator, skipinitialspace=True), [])
    return [cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell for cell in map(str.strip, cells)]


def _is_number(cell: str) -> bool:
    return number(cell) is not None or "***" in cell


def _is_value(cell: str) -> bool:
    return _is_number(cell) or bool(_DATE_OR_TIME.fullmatch(cell))


def _is_row(cells: list[str]) -> bool:
    """Whether a line is data: it has a number, and at least half of its cells are numbers, dates or times."""
    return 2 * sum(map(_is_value, cells)) >= len(cells) and any(map(_is_number, cells))


def _is_heading(rows: list[Row], above: list[str]) -> bool:
    """Whether the first numeric row is really a heading, such as `time,1000,2500` or the size of a Tekal block."""
    _, first = rows[0]
    _, last = rows[-1]
    block_size = [str(len(rows) - 1), str(len(last))]
    if len(above) == 1 and len(rows) > 1 and first[:2] == block_size:
        return True
    return not _is_value(first[0]) and any(map(_is_value, last[:1])) and len(above) != len(first)


def _filled_lines(path: Path) -> list[Line]:
    lines = map(str.strip, text.decode(read_text(path)).split("\n"))
    return [(line_number, line) for line_number, line in enumerate(lines, 1) if line]


def _headings_and_rows(lines: list[Line], separator: str | None) -> tuple[list[list[str]], list[Row]]:
    """The cells of the lines above the data, and the rows of data."""
    headings: list[list[str]] = []
    rows: list[Row] = []
    for line_number, line in lines:
        cells = _cells(line.lstrip(_COMMENTS), separator)
        if line[0] not in _COMMENTS and (rows or _is_row(cells)):
            rows.append((line_number, cells))
        elif not rows:
            headings.append(cells)
            if "\t" in line:  # Between tabs, a name may hold a space.
                headings.append([name.strip() for name in line.split("\t")])
    if rows and _is_heading(rows, headings[-1] if headings else []):
        _, cells = rows.pop(0)
        headings.append(cells)
    return headings, rows


class TableFile(File):
    """A text table. Its data start at the first line that is mostly numbers; a line above may name the columns."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        lines = _filled_lines(path)
        numeric = [line for _, line in lines if line[0] not in _COMMENTS and re.search(r"\d", line)]
        separator = _separator(numeric[-1]) if numeric else None
        headings, self._rows = _headings_and_rows(lines, separator)
        if not self._rows:
            raise RunFailure(f"{path.name} has no rows of numbers")
        self._width = len(self._rows[0][1])
        self._headers = [cells for cells in reversed(headings) if len(cells) == self._width]  # the nearest first
        if separator == "," and not self._headers and all(map(_DECIMAL_COMMA.fullmatch, numeric[-len(self._rows) :])):
            raise RunFailure(
                f"{path.name}: {numeric[-1]} may be one number or two; write a decimal point, or name two columns"
            )
        self._check_widths()

    def _check_widths(self) -> None:
        for line_number, cells in self._rows:
            if len(cells) != self._width:
                hint = "was the file cut short?" if _is_row(cells) else "only comments may follow the rows"
                raise RunFailure(
                    f"{self.name}, line {line_number}: {len(cells)} columns where the first row has {self._width}; "
                    f"{hint}"
                )

    def _column_of(self, variable: str | int) -> int:
        if isinstance(variable, int) and variable <= self._width:
            return variable - 1
        for header in self._headers:
            if str(variable) in header:
                return header.index(str(variable))
        if self._width == 1 and not self._headers and isinstance(variable, str):
            raise RunFailure(f"{self.name} has no header to find {variable} by; write variable = 1")
        names = self._headers[-1] if self._headers else []
        raise self.lacks(f"column {variable}", [*names, *range(1, self._width + 1)])

    def variable(self, variable: str | int) -> FileVariable:
        column = self._column_of(variable)
        values = [number(cells[column]) for _, cells in self._rows]
        if None in values:
            line_number, cells = self._rows[values.index(None)]
            raise RunFailure(f"{self.name}, line {line_number}: {cells[column]!r} is not a number")
        return FileVariable((ROWS,), np.array(values))


OPEN = TableFile
