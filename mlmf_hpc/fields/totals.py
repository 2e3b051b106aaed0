"""One number from each run's field: its mean, the area above a value, the volume, the damage, or a cell's value."""

from typing import Protocol

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.damage import Exposure
from mlmf_hpc.fields.grid import Grid, GridError


class Total(Protocol):
    def __call__(self, cells: Array, values: Array) -> Array:
        """What these active cells, which rise, add to each run's total. `values` has a row for each run."""


def _summed(values: Array, weights: Array) -> Array:
    # A matrix product would round a row differently in batches of different sizes.
    return (values * weights).sum(axis=1)


def mean(grid: Grid) -> Total:
    count = grid.active_cells
    return lambda cells, values: np.ascontiguousarray(values).sum(axis=1, dtype=float) / count


def area(grid: Grid, above: float) -> Total:
    return lambda cells, values: _summed(values > np.float32(above), grid.areas(cells))


def volume(grid: Grid, above: float | None) -> Total:
    def total(cells: Array, values: Array) -> Array:
        return _summed(values if above is None else values * (values > np.float32(above)), grid.areas(cells))

    return total


class Damage:
    def __init__(self, grid: Grid, above: float, exposure: Exposure, what: str) -> None:
        """Nothing is lost where the depth is at most `above`, whatever the curve says."""
        self._above = np.float32(above)
        self._exposure = exposure
        self._cells, self._curves, self._values, self.outside = exposure.on(grid, what)

    def __call__(self, cells: Array, values: Array) -> Array:
        own = slice(*np.searchsorted(self._cells, [cells[0], cells[-1] + 1]))
        total = np.zeros(len(values))
        for curve in np.unique(self._curves[own]):
            chosen = self._curves[own] == curve
            depths = np.take(values, np.searchsorted(cells, self._cells[own][chosen]), axis=1)
            known = self._exposure.depths
            shares = self._exposure.shares[curve]
            if known[0] > 0:  # Below its first point, a curve rises from nothing.
                known = np.append(0, known)
                shares = np.append(0, shares)
            total += _summed(np.interp(depths, known, shares) * (depths > self._above), self._values[own][chosen])
        return total


def value_at(grid: Grid, place: tuple[float, ...]) -> Total:
    """That of the cell which holds the place on a map, or of the nearest point of a line."""
    if grid.is_bare or len(place) != 1 + grid.is_map:
        needs = "it has no coordinates" if grid.is_bare else "a map needs x and y, and a line x alone"
        raise GridError(f"{needs}; give the field coordinates, and the output a place in them")
    if grid.axis is not None:
        cell = int(np.abs(grid.axis - place[0]).argmin()) if grid.axis.min() <= place[0] <= grid.axis.max() else -1
    else:
        cell = int(grid.locate(np.array([place]))[0])
    if cell < 0 or (grid.active is not None and not grid.active[cell]):
        raise GridError(f"{', '.join(f'{value:.10g}' for value in place)} lies in none of its active cells; move it")
    return lambda cells, values: values[:, cells == cell].sum(axis=1, dtype=float)
