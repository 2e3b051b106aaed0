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


def number(cell: str) -> float | None:
    """The cell as a number, allowing Fortran's notation, or None if it is not one."""
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        parts = _FORTRAN.fullmatch(cell.strip())
        return float(f"{parts[1]}e{parts[2] or parts[3]}") if parts else None


def _separator(line: str) -> str | None:
    """The column separator of this line. None means any white space."""
    if ";" in line:
        return ";"
    words = line.split()
    decimal_commas = len(words) > 1 and all(_DECIMAL_COMMA.fullmatch(word) for word in words if "," in word)
    return "," if "," in line and not decimal_commas else None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = [cell.strip("\"'") for cell in line.split()]
    else:
        cells = next(csv.reader([line.removesuffix(separator)], delimiter=separator, skipinitialspace=True), [])
    return [cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell for cell in map(str.strip, cells)]


def _is_number(cell: str) -> bool:
    return number(cell) is not None or "***" in cell


def _is_row(cells: list[str]) -> bool:
    """Whether a line is data: it has a number, and at least half of its cells are numbers, dates or times."""
    values = sum(_is_number(cell) or bool(_DATE_OR_TIME.fullmatch(cell)) for cell in cells)
    return 2 * values >= len(cells) and any(map(_is_number, cells))


def _is_heading(rows: list[Row], above: list[str]) -> bool:
    """Whether the first numeric row is really a heading, such as `time,1000,2500` or the size of a Tekal block."""
    first = rows[0][1]
    last = rows[-1][1]
    if len(above) == 1 < len(rows) and first[:2] == [str(len(rows) - 1), str(len(last))]:
        return True
    is_label = not _is_number(first[0]) and not _DATE_OR_TIME.fullmatch(first[0])
    return is_label and (_is_number(last[0]) or bool(_DATE_OR_TIME.fullmatch(last[0]))) and len(above) != len(first)


class Table(File):
    """A text table. Its data start at the first line that is mostly numbers; a line above may name the columns."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        lines = [
            (n, line.strip()) for n, line in enumerate(text.decode(read_text(path)).split("\n"), 1) if line.strip()
        ]
        numeric = [line for _, line in lines if line[0] not in _COMMENTS and re.search(r"\d", line)]
        separator = _separator(numeric[-1] if numeric else "")
        self._rows: list[Row] = []
        above: list[list[str]] = []
        for position, line in lines:
            cells = _cells(line.lstrip(_COMMENTS), separator)
            if line[0] not in _COMMENTS and (self._rows or _is_row(cells)):
                self._rows.append((position, cells))
            elif not self._rows:
                # Between tabs, a name may hold a space.
                above += [cells, [name.strip() for name in line.split("\t")]] if "\t" in line else [cells]
        if not self._rows:
            raise RunFailure(f"{path.name} has no rows of numbers")
        if _is_heading(self._rows, above[-1] if above else []):
            above.append(self._rows.pop(0)[1])
        self._width = len(self._rows[0][1])
        self._headers = [cells for cells in reversed(above) if len(cells) == self._width]
        if separator == "," and not self._headers and all(map(_DECIMAL_COMMA.fullmatch, numeric[-len(self._rows) :])):
            raise RunFailure(
                f"{path.name}: {numeric[-1]} may be one number or two; write a decimal point, or name two columns"
            )
        for position, cells in self._rows:
            if len(cells) != self._width:
                raise RunFailure(
                    f"{path.name}, line {position}: {len(cells)} columns where the first row has {self._width}; "
                    + ("was the file cut short?" if _is_row(cells) else "only comments may follow the rows")
                )

    def variable(self, variable: str | int) -> FileVariable:
        if isinstance(variable, int) and variable <= self._width:
            column = variable - 1
        elif header := next((names for names in self._headers if str(variable) in names), None):
            column = header.index(str(variable))
        elif self._width == 1 and not self._headers and isinstance(variable, str):
            raise RunFailure(f"{self.name} has no header to find {variable} by; write variable = 1")
        else:
            raise self.lacks(f"column {variable}", [*(self._headers or [[]])[-1], *range(1, self._width + 1)])
        values = [number(cells[column]) for _, cells in self._rows]
        if None in values:
            position, cells = self._rows[values.index(None)]
            raise RunFailure(f"{self.name}, line {position}: {cells[column]!r} is not a number")
        return FileVariable((ROWS,), np.array(values))


OPEN = Table
