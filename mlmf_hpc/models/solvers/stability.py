"""Detecting numerical blow-up from a run's highest water levels, since the solver may not report it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from mlmf_hpc.arrays import Array

# Open water has no peak in a single cell, while an unstable scheme has many. Set on 28 SFINCS runs of the Piave deck on
# four grids: away from sources, the peaks of stable runs were up to 0.1 m, and those of unstable ones 1.7 to 26 m.
SPIKE_METRES = 1.0
# A cell of a mesh is compared with as many neighbours as a cell of a regular grid has.
_NEIGHBOURS = 8
# On a line, a cell is in open water if both its neighbours are deep.
_DEEP_NEIGHBOURS_1D = 2
# On a map it needs a majority of its 8. Fewer would flag crests in corners, and more would miss spikes near the shore.
_DEEP_NEIGHBOURS_2D = 5


class Spike(NamedTuple):
    """A single cell whose water level stands far above its neighbours'."""

    level: float  # in metres
    height: float  # in metres above the water and the ground around it
    x: float
    y: float


def find_spike(levels: Array, bed: Array, centres: Callable[[], Array], inflows: Array) -> Spike | None:
    """The tallest spike in open water, or None.

    `levels` and `bed` are a grid, or the list of a mesh's cells, with NaN where dry or inactive.
    Cells that hold `inflows`, shaped (points, 2), are exempt, because water may really pile up there.
    """
    top = np.nan_to_num(np.fmax(levels, bed), nan=-np.inf)
    deep = levels - bed > SPIKE_METRES
    if levels.ndim == 2:
        around, deep_around = _around_on_grid(top, deep)
    else:
        around, deep_around = _around_on_mesh(top, deep, centres())
    deep_needed = _DEEP_NEIGHBOURS_1D if 1 in levels.shape else _DEEP_NEIGHBOURS_2D
    # Only open water counts. Rain on a hill or in a pit is no spike, nor is a wave's front or its crest against a wall.
    in_open_water = deep & (deep_around >= deep_needed)
    heights = np.where(in_open_water, levels - around, 0).ravel()
    if not (heights > SPIKE_METRES).any():
        return None
    points = np.nan_to_num(centres())
    _, inflow_cells = spatial.KDTree(points).query(inflows)
    heights[inflow_cells] = 0
    cell = heights.argmax()
    if heights[cell] > SPIKE_METRES:
        x, y = points[cell]
        return Spike(level=levels.flat[cell], height=heights[cell], x=x, y=y)
    return None


def _around_on_grid(top: Array, deep: Array) -> tuple[Array, Array]:
    """For each cell: the highest water or ground among its neighbours, and how many of them are deep."""
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
    highest = ndimage.maximum_filter(top, footprint=ring, mode="constant", cval=-np.inf)
    return highest, ndimage.convolve(deep.astype(int), ring, mode="constant")


def _around_on_mesh(top: Array, deep: Array, centres: Array) -> tuple[Array, Array]:
    count = min(_NEIGHBOURS + 1, len(centres))
    _, nearest = spatial.KDTree(centres).query(centres, k=range(1, count + 1))
    neighbours = nearest[:, 1:]  # The nearest is the cell itself.
    return top[neighbours].max(axis=1, initial=-np.inf), deep[neighbours].sum(axis=1)
