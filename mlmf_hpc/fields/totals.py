"""One number from each run's field: its mean, the area above a value, the volume, the damage, or a cell's value."""

from typing import Protocol

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import mapping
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
        if above is not None:
            values = values * (values > np.float32(above))
        return _summed(values, grid.areas(cells))

    return total


class Damage:
    def __init__(self, grid: Grid, above: float, exposure: Exposure, what: str, metres: float = 1.0) -> None:
        """Nothing is lost where the depth is at most `above`, whatever the curve says. Its unit is this many metres."""
        self._metres = metres
        self._above = np.float32(above)
        self._exposure = exposure
        self._exposed = exposure.on(grid, what)
        self.outside = self._exposed.share_outside

    def __call__(self, cells: Array, values: Array) -> Array:
        start, stop = np.searchsorted(self._exposed.cells, [cells[0], cells[-1] + 1])
        exposed_cells = self._exposed.cells[start:stop]
        exposed_values = self._exposed.values[start:stop]
        curves = self._exposed.curves[start:stop]
        total = np.zeros(len(values))
        for curve in np.unique(curves):
            chosen = curves == curve
            depths = np.take(values, np.searchsorted(cells, exposed_cells[chosen]), axis=1)
            total += _summed(self._share_lost(curve, depths), exposed_values[chosen])
        return total

    def _share_lost(self, curve: int, depths: Array) -> Array:
        curve_depths = self._exposure.depths / self._metres
        curve_shares = self._exposure.shares[curve]
        if curve_depths[0] > 0:  # Below its first point, a curve rises from nothing.
            curve_depths = np.append(0, curve_depths)
            curve_shares = np.append(0, curve_shares)
        return np.interp(depths, curve_depths, curve_shares) * (depths > self._above)


def value_at(grid: Grid, place: tuple[float, ...]) -> Total:
    """That of the cell which holds the place, or of the nearest point of a line. A mesh's nodes are interpolated."""
    cure = "give the field coordinates, and the output a place in them"
    if grid.is_bare:
        raise GridError(f"it has no coordinates; {cure}")
    coordinate_count = 2 if grid.is_map else 1
    if len(place) != coordinate_count:
        raise GridError(f"a map needs x and y, and a line x alone; {cure}")
    around, weights = _cells_at(grid, place)
    if not len(around):
        shown = ", ".join(f"{value:.10g}" for value in place)
        raise GridError(f"{shown} lies in none of its active cells; move it")

    def total(cells: Array, values: Array) -> Array:
        is_here = np.isin(around, cells)
        return _summed(values[:, np.searchsorted(cells, around[is_here])], weights[is_here])

    return total


def _cells_at(grid: Grid, place: tuple[float, ...]) -> tuple[Array, Array]:
    """The active cells that give the value there, and their weights."""
    if grid.mesh:
        return mapping.around_place(grid, place)
    if grid.axis is None:
        cell = int(grid.locate(np.array([place]))[0])
    elif grid.axis.min() <= place[0] <= grid.axis.max():
        cell = int(np.abs(grid.axis - place[0]).argmin())
    else:
        cell = -1
    if cell < 0 or (grid.active is not None and not grid.active[cell]):
        return np.zeros(0, int), np.zeros(0)
    return np.array([cell]), np.ones(1)
