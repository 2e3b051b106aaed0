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
# A cell is in open water if this many neighbours are deep: both on a line, and a majority of the 8 on a map. The
# majority is a judgement: fewer would flag crests in corners, and more would miss spikes near the shore.
_DEEP_NEIGHBOURS_1D, _DEEP_NEIGHBOURS_2D = 2, 5


class Spike(NamedTuple):
    """A single cell whose water level stands far above its neighbours'."""

    level: float
    height: float  # above the water and the ground around it
    x: float
    y: float


def find_spike(levels: Array, bed: Array, centres: Callable[[], Array], inflows: Array) -> Spike | None:
    """The tallest spike in open water, or None.

    `levels` and `bed` are a grid, or the list of a mesh's cells, with NaN where dry or inactive.
    Cells that hold `inflows`, shaped (points, 2), are exempt, because water may really pile up there.
    """
    top = np.nan_to_num(np.fmax(levels, bed), nan=-np.inf)
    deep = levels - bed > SPIKE_METRES
    around, deep_around = _around_on_grid(top, deep) if levels.ndim == 2 else _around_on_mesh(top, deep, centres())
    # Only open water counts. Rain on a hill or in a pit is no spike, nor is a wave's front or its crest against a wall.
    in_open_water = deep & (deep_around >= (_DEEP_NEIGHBOURS_1D if 1 in levels.shape else _DEEP_NEIGHBOURS_2D))
    heights = np.where(in_open_water, levels - around, 0).ravel()
    if not (heights > SPIKE_METRES).any():
        return None
    points = np.nan_to_num(centres())
    heights[spatial.KDTree(points).query(inflows)[1]] = 0
    cell = heights.argmax()
    return Spike(levels.flat[cell], heights[cell], *points[cell]) if heights[cell] > SPIKE_METRES else None


def _around_on_grid(top: Array, deep: Array) -> tuple[Array, Array]:
    """For each cell: the highest water or ground among its neighbours, and how many of them are deep."""
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
    highest = ndimage.maximum_filter(top, footprint=ring, mode="constant", cval=-np.inf)
    return highest, ndimage.convolve(deep.astype(int), ring, mode="constant")


def _around_on_mesh(top: Array, deep: Array, centres: Array) -> tuple[Array, Array]:
    nearest = spatial.KDTree(centres).query(centres, k=range(1, min(_NEIGHBOURS + 1, len(centres)) + 1))[1][:, 1:]
    return top[nearest].max(axis=1, initial=-np.inf), deep[nearest].sum(axis=1)
