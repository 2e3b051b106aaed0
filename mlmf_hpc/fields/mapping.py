"""Taking a run's field from its own grid to the result's."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Grid, GridError, coordinate_system, horizontal_system

# Overlap is judged at up to this many cells, drawn at random.
_TRIED_CELLS = 20_000
# Two places within this share of a cell are the same, so that rounding does not blur a field that needs no mapping.
_SAME_PLACE = 0.01
# Two grids of one shape are compared at up to this many cells, evenly spread.
_COMPARED_CELLS = 100
REPROJECT = "reproject one of them, for example with gdalwarp"


class Stencil(NamedTuple):
    """Some cells of the result's grid, as weighted sums of a run's cells."""

    cells: Array  # of the run's grid, as (neighbours, result cells)
    weights: Array | None  # likewise. None if there is one neighbour
    covered: Array  # whether the run's grid has a value there
    bed: Array | None  # of the result's cells, if the run's values are water levels

    def apply(self, values: Array, columns: Array) -> Array:
        """`columns` say where each of `cells` lies in `values`, which has a row for each run. Uncovered cells get 0."""
        is_in_order = len(columns) == 1 and values.shape[1] == columns.shape[1] and (np.diff(columns[0]) == 1).all()
        mapped = values if is_in_order else np.take(values, columns[0], axis=1)
        if self.weights is not None:
            mapped = mapped * self.weights[0]
            for neighbour_columns, weights in zip(columns[1:], self.weights[1:], strict=True):
                mapped += np.take(values, neighbour_columns, axis=1) * weights
        if self.bed is not None:
            mapped = np.fmax(mapped - self.bed, 0)
        if self.covered.all():
            return mapped
        return np.where(self.covered, mapped, np.float32(0))


def _without_coordinates(grid: Grid) -> Grid:
    return replace(grid, axis=None, affine=None, points=None, corners=None)


def _fitted(source: Grid, result: Grid) -> tuple[Grid, Grid]:
    """The two grids with coordinates. A bare array is taken to span the same line or rectangle as the other grid."""
    if not source.is_bare and not result.is_bare:
        return source, result
    source = _without_coordinates(source)
    result = _without_coordinates(result)
    if not source.is_map:
        return replace(source, axis=(np.arange(source.size) + 0.5) * result.size / source.size), result.placed()
    down, across = np.divide(result.shape, source.shape).tolist()
    return replace(source, affine=(across, 0, 0, 0, down, 0)), result.placed()


def is_same_place(one: Grid, other: Grid) -> bool:
    if one.shape != other.shape or one.is_bare or other.is_bare:
        return one.shape == other.shape
    if not one.is_map or not other.is_map:
        return one.is_map == other.is_map and np.array_equal(np.asarray(one.axis), np.asarray(other.axis))
    cells = np.unique(np.linspace(0, one.size - 1, _COMPARED_CELLS).astype(int))
    spacing = np.ptp(one.bounds, axis=0).max() / max(one.shape)
    return bool(np.abs(one.centres(cells) - other.centres(cells)).max() <= _SAME_PLACE * spacing)


def bed_offsets(source: Grid, result: Grid, tiles: Iterable[Array]) -> Array | None:
    """For each cell of the source whose bed runs have changed: how far its bed lies above the result's mean there.

    In such a cell the result's terrain gives only the shape of the ground, and each run's own bed its height. A bed
    of lowest points has no such height, so there the terrain rises as far as the bed has. `tiles` hold the
    result's active cells.
    """
    if source.moved is None or source.bed is None or result.bed is None or not source.moved.any():
        return None
    if source.unmoved_bed is not None and result.unmoved_bed is None:
        return np.where(source.moved, source.bed - source.unmoved_bed, 0).astype(np.float32)
    sums = np.zeros(source.size)
    counts = np.zeros(source.size)
    for cells in filter(len, tiles):
        tile_stencil = stencil(source, result, cells)
        holders = tile_stencil.cells[0][tile_stencil.covered]
        np.add.at(sums, holders, result.bed[cells][tile_stencil.covered].astype(float))
        np.add.at(counts, holders, 1.0)
    offsets = source.bed - sums / np.maximum(counts, 1)
    return np.where(source.moved & (counts > 0), offsets, 0).astype(np.float32)


def stencil(source: Grid, result: Grid, cells: Array, offsets: Array | None = None) -> Stencil:
    """A water level is that of the cell that holds the place. Other values are interpolated, except on a mesh.

    `offsets` are those of `bed_offsets`.
    """
    if is_same_place(source, result):
        neighbours = cells[None]
        weights = np.ones((1, len(cells)))
    else:
        neighbours, weights = _neighbours(*_fitted(source, result), cells)
    if source.active is not None:
        weights = weights * source.active[neighbours]
    total = weights.sum(axis=0)
    covered = total > 0
    heaviest = np.take_along_axis(neighbours, weights.argmax(axis=0)[None], axis=0)

    bed = None
    if source.holds_levels:
        bed = np.zeros(len(cells), np.float32) if result.bed is None else result.bed[cells]
        if offsets is not None:
            bed = bed + offsets[heaviest[0]]

    # An uncovered cell reads a covered one's values, so that no other part of the file is read for it.
    heaviest = np.where(covered, heaviest, heaviest[0, total.argmax()])
    if source.holds_levels or (weights.max(axis=0) >= total * (1 - 1e-9)).all():
        return Stencil(cells=heaviest, weights=None, covered=covered, bed=bed)
    # A cell with no weight may hold NaN, so it is never read.
    neighbours = np.where(weights > 0, neighbours, heaviest)
    normalised = (weights / np.where(covered, total, 1)).astype(np.float32)
    return Stencil(cells=neighbours, weights=normalised, covered=covered, bed=bed)


def _neighbours(source: Grid, result: Grid, cells: Array) -> tuple[Array, Array]:
    """The source's cells around these of the result, and their weights, both as (neighbours, cells)."""
    if source.axis is not None and result.axis is not None:
        order = np.argsort(source.axis)
        at = result.axis[cells]
        ends = source.axis[order[[0, -1]]]
        reach = source.sizes(order[[0, -1]])
        is_within = (at >= ends[0] - reach[0]) & (at <= ends[1] + reach[1])
        neighbours, weights = _between(np.interp(at, source.axis[order], order), source.size)
        return neighbours, weights * is_within
    points = result.centres(cells)
    holding = source.locate(points)
    is_within = holding >= 0
    if source.affine is None:
        return np.maximum(holding, 0)[None], is_within.astype(float)[None]
    # Bilinear interpolation between the cells' centres.
    row_positions, column_positions = source.positions(points)
    rows, row_weights = _between(row_positions - 0.5, source.shape[0])
    columns, column_weights = _between(column_positions - 0.5, source.shape[1])
    neighbours = (rows[:, None] * source.shape[1] + columns).reshape(4, -1)
    weights = (row_weights[:, None] * column_weights).reshape(4, -1)
    return neighbours, weights * is_within


def _between(position: Array, length: int) -> tuple[Array, Array]:
    """The two indices around each fractional one, and their weights."""
    position = np.clip(position, 0, length - 1)
    nearest = np.rint(position)
    position = np.where(np.abs(position - nearest) < _SAME_PLACE, nearest, position)
    below = np.floor(position).astype(np.int64)
    above = np.minimum(below + 1, length - 1)
    share = position - below
    return np.array([below, above]), np.array([1 - share, share])


def check_systems(crs: str | None, other_crs: str | None, what: str, cure: str = REPROJECT) -> None:
    if not crs or not other_crs or crs == other_crs:
        return
    # A height datum, and the order of the axes, move nothing on the map.
    first = horizontal_system(crs)
    second = horizontal_system(other_crs)
    if first.equals(second, ignore_axis_order=True):
        return
    code = first.to_epsg()
    if not code or code != second.to_epsg():
        raise GridError(f"its coordinate system is {first.name}, but that of {what} is {second.name}; {cure}")


def extent(grid: Grid) -> str:
    names = ["x", "y"] if grid.is_map else [grid.axis_name or "x"]
    ranges = [f"{name} = {low:.8g} to {high:.8g}" for name, (low, high) in zip(names, grid.bounds.T, strict=True)]
    return " and ".join(ranges)


def share_covered(one: Grid, other: Grid) -> float:
    """The share of the `other` grid's active cells at which `one` has values."""
    cells = np.arange(other.size) if other.active is None else np.flatnonzero(other.active)
    if len(cells) > _TRIED_CELLS:
        # A fixed step could equal the length of a row, and try one column only.
        cells = cells[np.sort(np.random.default_rng(0).integers(len(cells), size=_TRIED_CELLS))]
    return float(stencil(one, other, cells).covered.mean())


def check(source: Grid, result: Grid, what: str) -> None:
    """Raise GridError if a field on `source` cannot be taken to `result`, which `what` names."""
    is_bare = source.is_bare or result.is_bare
    if source.is_map != result.is_map or (is_bare and not _is_alike(source, result)):
        raise GridError(
            f"it has the shape {source.shape}, which does not fit the shape {result.shape} of {what}. An array without "
            "coordinates must cover the same area, with rows first; otherwise give it coordinates"
        )
    if is_bare:
        return
    check_systems(source.crs, result.crs, what)
    if share_covered(source, result) or share_covered(result, source):
        return
    raise GridError(
        f"its grid covers {extent(source)}, and does not overlap {what}, which covers {extent(result)}; "
        "check the coordinates of both, and their coordinate system"
    )


def _is_alike(one: Grid, other: Grid) -> bool:
    """Whether one grid can be a finer form of the other, in one direction or in both."""
    if len(one.shape) != len(other.shape) or one.points is not None or other.points is not None:
        return one.shape == other.shape
    if not one.is_map:
        return True
    factors = np.divide(one.shape, other.shape)
    if one.is_bare and other.is_bare:
        return bool((factors >= 1).all() or (factors <= 1).all())
    coarse, fine = sorted((one.shape, other.shape), key=np.prod)
    return abs(coarse[0] * fine[1] - coarse[1] * fine[0]) <= sum(fine)  # to within one coarse cell each way


def difference(new: Grid, known: Grid) -> str | None:
    """How a run's grid differs from that of earlier runs at its level."""
    if new.shape != known.shape:
        return f"it has the shape {new.shape}, and in earlier runs at this level {known.shape}; keep one shape"
    if new.is_bare != known.is_bare or new.holds_levels != known.holds_levels or not is_same_place(new, known):
        return "its coordinates differ from those of earlier runs at this level; write it at fixed places or times"
    # A later release may find a coordinate system where an earlier one found none.
    if known.crs and not _is_same_system(new.crs, known.crs):
        return "its coordinate system differs from that of earlier runs at this level; keep one"
    count = np.count_nonzero(_activity(new) != _activity(known))
    if count:
        return (
            f"{count:,} of its cells are NaN, or the fill value, in some runs and not in others. That is only for "
            "cells outside the model; give a dry cell a number such as 0, which in a reader is dry = 0"
        )
    return None


def _is_same_system(crs: str | None, other_crs: str) -> bool:
    if not crs:
        return False
    return crs == other_crs or coordinate_system(crs) == coordinate_system(other_crs)


def _activity(grid: Grid) -> Array:
    """Whether each cell is active, or a single True if all are."""
    if grid.active is None:
        return np.ones(1, bool)
    return grid.active
