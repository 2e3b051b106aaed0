"""Going over the cells of a grid, a part at a time."""

from collections.abc import Iterator

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.store.shard import TILE_CELLS


def scattering(numbers: Array) -> Array:
    """For each whole number, a fraction. Multiples of the golden ratio are spread more evenly than random numbers."""
    return numbers * ((5**0.5 - 1) / 2) % 1


def tiles(grid: Grid, size: int, scattered: bool = False) -> Iterator[tuple[range, Array]]:
    """Ranges of at most `size` cells, each with its active ones. A `scattered` order soon covers the map."""
    if TILE_CELLS < size < grid.size:
        size -= size % TILE_CELLS  # So that no stored chunk is read twice.
    starts = np.arange(0, grid.size, size)
    if scattered:
        starts = starts[np.argsort(scattering(np.arange(len(starts))))]
    for start in starts.tolist():
        span = range(start, min(start + size, grid.size))
        cells = np.arange(span.start, span.stop)
        if grid.active is not None:
            cells = cells[grid.active[span.start : span.stop]]
        yield span, cells


def scattered_cells(grid: Grid, most: int) -> Array:
    """Active cells from all over the map."""
    cells = np.arange(grid.size) if grid.active is None else np.flatnonzero(grid.active)
    return cells[np.unique((scattering(np.arange(most)) * len(cells)).astype(int))]
