"""One number from each run's field: its mean, the area above a value, the volume, or a cell's value."""

from typing import Protocol

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import mapping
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


def scaled(total: Total, factor: float) -> Total:
    return lambda cells, values: factor * total(cells, values)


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
