"""Tables of numbers as programs print them: columns parted by spaces, commas or semicolons."""

import csv
import re
from pathlib import Path

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.fields import ROWS, Field, File, read_text

# Fortran writes 1.0D-3, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([-+]?\d+)|([-+]\d{3}))")
_COMMENTS = "#%!"


def number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        parts = _FORTRAN.fullmatch(cell.strip())
        return float(f"{parts[1]}e{parts[2] or parts[3]}") if parts else None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip("\"'") for cell in line.split()]
    cells = next(csv.reader([line.strip().removesuffix(separator)], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().replace(",", ".") if re.fullmatch(r"[-+\d,eE ]+", cell) else cell.strip() for cell in cells]


class Table(File):
    """The rows are the lines from the first that is mostly numbers. The line before them may name the columns."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        lines = [
            (n, line.strip()) for n, line in enumerate(text.decode(read_text(path)).split("\n"), 1) if line.strip()
        ]
        last = next((line for _, line in reversed(lines) if line[0] not in _COMMENTS), "")
        separator = next((mark for mark in ";," if mark in last), None)
        self._rows: list[tuple[int, list[str]]] = []
        above: list[list[str]] = []
        for position, line in lines:
            cells = _cells(line.lstrip(_COMMENTS), separator)
            numeric = 2 * sum(number(cell) is not None or "***" in cell for cell in cells) >= len(cells)
            if line[0] not in _COMMENTS and (self._rows or numeric):
                self._rows.append((position, cells))
            elif not self._rows:
                above.append(cells)
        if not self._rows:
            raise RunFailure(f"{path.name} has no rows of numbers")
        self._width = len(self._rows[0][1])
        self._headers = [cells for cells in reversed(above) if len(cells) == self._width]
        for position, cells in self._rows:
            if len(cells) != self._width:
                raise RunFailure(
                    f"{path.name}, line {position}: {len(cells)} columns where the first row has {self._width}; "
                    "was the file cut short?"
                )

    def field(self, variable: str | int) -> Field:
        if isinstance(variable, int) and variable <= self._width:
            column = variable - 1
        elif header := next((names for names in self._headers if variable in names), None):
            column = header.index(str(variable))
        elif self._width == 1 and not self._headers and isinstance(variable, str):
            raise RunFailure(f"{self.name} has no header to find {variable} by; write variable = 1")
        else:
            raise self.lacks(f"column {variable}", [*(self._headers or [[]])[-1], *range(1, self._width + 1)])
        values = [number(cells[column]) for _, cells in self._rows]
        if None in values:
            position, cells = self._rows[values.index(None)]
            raise RunFailure(f"{self.name}, line {position}: {cells[column]!r} is not a number")
        return Field((ROWS,), np.array(values))


OPEN = Table
