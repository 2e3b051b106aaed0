"""Weirs and thin dams. The water on one side of such a wall says nothing of the water on the other."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.models.readers.formats.table import number


class Walls:
    def __init__(self, files: Iterable[Path | None] = ()) -> None:
        """Each file has blocks of a name, a count of rows and columns, and then rows that begin with x and y."""
        lines = [line for file in files if file for line in _polylines(file)]
        self._starts = np.array([point for line in lines for point in line[:-1]], complex)
        self._ends = np.array([point for line in lines for point in line[1:]], complex)

    def __bool__(self) -> bool:
        return bool(len(self._starts))

    def between(self, place: Sequence[float], points: Array) -> Array:
        """For each of the points, which is (points, 2): whether a wall lies between it and the place."""
        origin = complex(*place)  # Points are complex numbers, measured from the place.
        starts = self._starts - origin
        ends = self._ends - origin
        targets = (np.reshape(points, (-1, 2)) @ [1, 1j] - origin)[:, None]
        straddles_path = (_turn(targets, starts) > 0) != (_turn(targets, ends) > 0)
        straddles_wall = _turn(ends - starts, -starts) * _turn(ends - starts, targets - starts) < 0
        return (straddles_path & straddles_wall).any(axis=1)


def _turn(first: Array, second: Array) -> Array:
    """Positive if the second direction lies to the left of the first."""
    return (first.conjugate() * second).imag


def _polylines(file: Path) -> list[list[complex]]:
    """As far as the file can be read; the solver reports any mistake in it."""
    rows = [line.replace(",", " ").split() for line in text.decode(file.read_bytes()).split("\n") if line.strip()]
    polylines = []
    size_row = 1
    while size_row < len(rows) and rows[size_row][0].isdecimal():
        count = int(rows[size_row][0])
        polylines.append(_points(rows[size_row + 1 : size_row + 1 + count]))
        size_row += count + 2
    return polylines


def _points(rows: list[list[str]]) -> list[complex]:
    """Of the rows that begin with two numbers."""
    points = []
    for words in rows:
        if len(words) < 2:
            continue
        x = number(words[0])
        y = number(words[1])
        if x is not None and y is not None:
            points.append(complex(x, y))
    return points
