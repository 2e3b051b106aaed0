"""Keeping narrow rivers open on a coarser grid, whose points may all fall on their banks.

A cell's spill level is the lowest level at which water there is joined to a boundary. The ways with the lowest spill
levels form a minimum spanning tree of the cells. Where a coarse grid has lost such a way, its bed is lowered along it,
but never below the level at which water passes on the deck's own grid.
"""

import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from mlmf_hpc.arrays import Array
from mlmf_hpc.models.solvers import grids

# In metres. A way counts as lost if the coarse grid raises its spill level by more. Set on the Charleston deck, where
# 0.5 to 2 m all open the rivers, and the least gave the best map.
LOST_METRES = 0.5
# So many beds are remembered, since every run of a level resamples the same one.
_REMEMBERED = 8
# A share of the lower cell's height that is added to a sill's, so that of two equal sills the lower ground wins.
_TIE_BREAK = 1e-6

_opened: dict[bytes, Array] = {}


class Terrain(NamedTuple):
    """A regular grid's cells."""

    bed: Array  # upwards, in metres
    active: Array
    boundary: Array  # where water comes in or goes out


class _Drainage(NamedTuple):
    """For each cell, row by row."""

    spill_level: Array  # in metres, and infinite where there is no way to a boundary
    downstream: Array  # the next cell on the way there, or the cell itself at the end


def opened(fine: Terrain, coarse: Terrain, served: Array) -> Array:
    """The coarse bed with its rivers open. `served` marks fine cells that must keep their way, such as gauges'."""
    if coarse.bed.size >= fine.bed.size or 1 in fine.bed.shape or not fine.boundary.any():
        return coarse.bed
    digest = hashlib.sha256(repr((fine.bed.shape, coarse.bed.shape)).encode())
    for array in (*fine, *coarse, served):
        digest.update(np.ascontiguousarray(array).data)
    key = digest.digest()
    if key not in _opened:
        if len(_opened) >= _REMEMBERED:
            _opened.clear()
        _opened[key] = _lowered(fine, coarse, served.ravel())
    return _opened[key].copy()


def _lowered(fine: Terrain, coarse: Terrain, served: Array) -> Array:
    spill, downstream = _drainage(fine)
    coarse_spill = _drainage(coarse).spill_level
    # For each fine cell, the coarse one that holds it.
    holder = np.ravel_multi_index(grids.holding(np.ones(fine.bed.shape, bool), coarse.bed.shape), coarse.bed.shape)
    coarse_bed = coarse.bed.ravel()

    is_raised = coarse_spill[holder] > spill + LOST_METRES
    # A river has no open water in the coarse cells around it. A shore, which is raised too, has.
    lowest_nearby = ndimage.minimum_filter(coarse_spill.reshape(coarse.bed.shape), 3).ravel()
    is_river = lowest_nearby[holder] > spill + LOST_METRES
    # The coarse grid has a basin's low bed, and has closed the way into it.
    is_hollow = coarse_spill > coarse_bed + LOST_METRES
    is_basin = is_hollow[holder] & (np.abs(fine.bed.ravel() - coarse_bed[holder]) < LOST_METRES)
    lost = is_raised & (is_river | is_basin | served)

    # Each way is opened to the level at which it enters a coarse cell, which is the highest that it has there.
    ways = np.flatnonzero(_and_downstream(lost, downstream))
    lowered = coarse_bed.copy()
    np.minimum.at(lowered, holder[lost], spill[lost])
    crossing = ways[holder[ways] != holder[downstream[ways]]]
    np.minimum.at(lowered, holder[downstream[crossing]], spill[crossing])
    return lowered.reshape(coarse.bed.shape)


def _drainage(terrain: Terrain) -> _Drainage:
    from scipy.sparse import csgraph

    count = terrain.bed.size
    sea = count
    tree = csgraph.minimum_spanning_tree(_sill_graph(terrain))
    _, parents = csgraph.breadth_first_order(tree, sea, directed=False)
    parents = parents[:count]
    is_cut_off = parents < 0
    downstream = np.where(is_cut_off | (parents == sea), np.arange(count, dtype=np.int32), parents)

    spill_level = np.where(is_cut_off, np.inf, terrain.bed.ravel())
    for jump in _jumps(downstream):
        spill_level = np.maximum(spill_level, spill_level[jump])
    return _Drainage(spill_level, downstream)


def _sill_graph(terrain: Terrain) -> Any:
    """A sparse graph that joins neighbouring active cells, weighted by the height of the sill between them.

    One further node, the last, stands for the sea. It is joined to every boundary cell.
    """
    from scipy import sparse

    count = terrain.bed.size
    bed = terrain.bed.ravel()
    active = terrain.active.ravel()
    cells = np.arange(count, dtype=np.int32).reshape(terrain.bed.shape)
    one = np.concatenate([cells[:, :-1].ravel(), cells[:-1].ravel()])
    other = np.concatenate([cells[:, 1:].ravel(), cells[1:].ravel()])
    joined = active[one] & active[other]
    one = one[joined]
    other = other[joined]

    height = bed - bed[active].min() + 1  # Weights must be positive.
    sills = np.maximum(height[one], height[other]) + _TIE_BREAK * np.minimum(height[one], height[other])
    outlets = np.flatnonzero(terrain.boundary).astype(np.int32)
    starts = np.append(one, outlets)
    ends = np.append(other, np.full_like(outlets, count))
    weights = np.append(sills, height[outlets])
    return sparse.coo_array((weights, (starts, ends)), shape=(count + 1, count + 1))


def _jumps(downstream: Array) -> Iterator[Array]:
    """The cell that lies 1, 2, 4 and so on steps downstream of each, until all have reached their end."""
    jump = downstream
    while True:
        yield jump
        further = jump[jump]
        if np.array_equal(further, jump):
            return
        jump = further


def _and_downstream(marked: Array, downstream: Array) -> Array:
    reached = marked.copy()
    for jump in _jumps(downstream):
        reached[jump[reached]] = True
    return reached
