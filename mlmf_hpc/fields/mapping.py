"""Taking a run's field from its own grid to the result's."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import cf, projection, units
from mlmf_hpc.fields.grid import SAME_BED, Grid, GridError, coordinate_system, horizontal_system

# Overlap is judged at up to this many cells, drawn at random.
_TRIED_CELLS = 20_000
# Two places within this share of a cell are the same, so that rounding does not blur a field that needs no mapping.
_SAME_PLACE = 0.01
# Two grids of one shape are compared at up to this many cells, evenly spread.
_COMPARED_CELLS = 100


class Stencil(NamedTuple):
    """Some cells of the result's grid, as weighted sums of a run's cells."""

    cells: Array  # of the run's grid, as (neighbours, result cells)
    weights: Array | None  # likewise. None if there is one neighbour
    covered: Array  # whether the run's grid has a value there
    bed: Array | None  # of the result's cells, if the run's values are water levels
    dry_below: Array | None = None  # for each of `cells`, the level up to which its water is only a film

    def apply(self, values: Array, columns: Array) -> Array:
        """`columns` say where each of `cells` lies in `values`, which has a row for each run. Uncovered cells get 0."""
        around = (_taken(values, neighbour_columns) for neighbour_columns in columns)
        mapped = self._interpolated(around) if self.bed is None else self._depth(around)
        if self.covered.all():
            return mapped
        return np.where(self.covered, mapped, np.float32(0))

    def _interpolated(self, around: Iterator[Array]) -> Array:
        mapped = next(around)
        if self.weights is None:
            return mapped
        mapped = mapped * self.weights[0]
        for values, weights in zip(around, self.weights[1:], strict=True):
            mapped += values * weights
        return mapped

    def _depth(self, around: Iterator[Array]) -> Array:
        return np.fmax(self._water_level(around) - self.bed, 0)

    def _water_level(self, around: Iterator[Array]) -> Array:
        """Between the wet neighbours, or NaN if all are dry."""
        if self.dry_below is not None:
            around = (np.where(level > dry, level, np.nan) for level, dry in zip(around, self.dry_below, strict=True))
        if self.weights is None:
            return next(around)
        levels = list(around)
        wet_weight = self._interpolated(~np.isnan(level) for level in levels)
        with np.errstate(invalid="ignore"):
            return self._interpolated(map(np.nan_to_num, levels)) / wet_weight


def _taken(values: Array, columns: Array) -> Array:
    if values.shape[1] == len(columns) and (np.diff(columns) == 1).all():
        return values
    return np.take(values, columns, axis=1)


def _without_coordinates(grid: Grid) -> Grid:
    return replace(grid, axis=None, affine=None, mesh=None, points=None)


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


def have_comparable_beds(one: Grid, other: Grid) -> bool:
    """Whether one can be taken from the other, cell by cell."""
    if one.bed is None or other.bed is None or units.factor(one.units, other.units) != 1:
        return False
    return is_same_place(one, other) and projection.is_same_system(one.crs, other.crs)


class Transfer:
    """From a run's grid to the result's.

    A water level is that of the cell that holds the place, and so is any value on a mesh's faces. Other values are
    interpolated.
    """

    def __init__(self, source: Grid, result: Grid) -> None:
        self.source = source
        self._result = result
        self._is_same_place = is_same_place(source, result) and projection.is_same_system(source.crs, result.crs)
        self._bed_offsets: Array | None = None
        # For each cell of the result that has been looked for on the source's mesh: 2 more than its face, or else 0.
        self._found = np.zeros(result.size if source.mesh and not self._is_same_place else 0, np.int32)

    def follow_moved_beds(self, tiles: Iterable[Array]) -> None:
        """For each cell of the source whose bed runs have changed, find how far that lies above the result's mean.

        In such a cell the result's terrain gives only the shape of the ground, and each run's own bed its height. A
        bed of lowest points has no such height, so there the terrain rises as far as the bed has. `tiles` hold the
        result's active cells.
        """
        source = self.source
        result = self._result
        if source.moved is None or source.bed is None or result.bed is None or not source.moved.any():
            return
        if source.unmoved_bed is not None and result.unmoved_bed is None:
            self._bed_offsets = np.where(source.moved, source.bed - source.unmoved_bed, 0).astype(np.float32)
            return
        sums = np.zeros(source.size)
        counts = np.zeros(source.size)
        for cells in filter(len, tiles):
            stencil = self.stencil(cells)
            holders = stencil.cells[0][stencil.covered]
            np.add.at(sums, holders, result.bed[cells][stencil.covered].astype(float))
            np.add.at(counts, holders, 1.0)
        offsets = source.bed - sums / np.maximum(counts, 1)
        self._bed_offsets = np.where(source.moved & (counts > 0), offsets, 0).astype(np.float32)

    def follow_other_bed(self, shown: "Transfer") -> None:
        """The terrain shows the ground of another source on the same cells. Let it rise as far as this bed has."""
        rise = np.nan_to_num(np.asarray(self.source.bed) - np.asarray(shown.source.bed))
        offsets = np.where(np.abs(rise) > SAME_BED, rise, 0).astype(np.float32)
        if shown._bed_offsets is not None:
            offsets += shown._bed_offsets
        self._bed_offsets = offsets if offsets.any() else None

    def stencil(self, cells: Array) -> Stencil:
        source = self.source
        neighbours, weights = self._neighbours(cells)
        if source.active is not None:
            weights = weights * source.active[neighbours]
        total = weights.sum(axis=0)
        covered = total > 0
        heaviest = np.take_along_axis(neighbours, weights.argmax(axis=0)[None], axis=0)
        bed = self._bed(cells, heaviest[0])

        # An uncovered cell reads a covered one's values, so that no other part of the file is read for it.
        heaviest = np.where(covered, heaviest, heaviest[0, total.argmax()])
        takes_one_level = source.holds_levels and not source.on_nodes
        if takes_one_level or (weights.max(axis=0) >= total * (1 - 1e-9)).all():
            return Stencil(heaviest, None, covered, bed, self._dry_below(heaviest))
        # A cell with no weight may hold NaN, so it is never read.
        neighbours = np.where(weights > 0, neighbours, heaviest)
        normalised = (weights / np.where(covered, total, 1)).astype(np.float32)
        return Stencil(neighbours, normalised, covered, bed, self._dry_below(neighbours))

    def _bed(self, cells: Array, holders: Array) -> Array | None:
        if not self.source.holds_levels:
            return None
        bed = np.zeros(len(cells), np.float32) if self._result.bed is None else self._result.bed[cells]
        if self._bed_offsets is None:
            return bed
        return bed + self._bed_offsets[holders]

    def _dry_below(self, neighbours: Array) -> Array | None:
        source = self.source
        if not source.film or source.bed is None or self._has_own_bed:
            return None
        return source.bed[neighbours] + np.float32(source.film)

    @cached_property
    def _has_own_bed(self) -> bool:
        beds = np.asarray(self.source.bed), np.asarray(self._result.bed)
        return self._is_same_place and self._result.bed is not None and np.array_equal(*beds, equal_nan=True)

    def _neighbours(self, cells: Array) -> tuple[Array, Array]:
        """The source's cells around these of the result, and their weights, both as (neighbours, cells)."""
        if self._is_same_place:
            return cells[None], np.ones((1, len(cells)))
        source, result = _fitted(self.source, self._result)
        if source.axis is not None and result.axis is not None:
            return _along_line(source, result.axis[cells])

        def centres(of_cells: Array) -> Array:
            return projection.projected(result.centres(of_cells), result.crs, source)

        if not source.mesh:
            return _around(source, centres(cells))
        new = cells[self._found[cells] == 0]
        self._found[new] = source.mesh.holders(centres(new)) + 2
        faces = self._found[cells].astype(np.int64) - 2
        if source.on_nodes:
            return source.mesh.around(faces, centres(cells))
        return _held_by(faces)


def _held_by(holders: Array) -> tuple[Array, Array]:
    return np.maximum(holders, 0)[None], (holders >= 0).astype(float)[None]


def _along_line(line: Grid, at: Array) -> tuple[Array, Array]:
    axis = np.asarray(line.axis)
    order = np.argsort(axis)
    ends = axis[order[[0, -1]]]
    reach = line.sizes(order[[0, -1]])
    is_within = (at >= ends[0] - reach[0]) & (at <= ends[1] + reach[1])
    neighbours, weights = _between(np.interp(at, axis[order], order), line.size)
    return neighbours, weights * is_within


def _around(grid: Grid, points: Array) -> tuple[Array, Array]:
    """The pixels or stations around these points and their weights, as (neighbours, points). Outside, all weigh 0."""
    holders = grid.locate(points)
    if grid.affine is None:
        return _held_by(holders)
    # Bilinear interpolation between the cells' centres.
    row_positions, column_positions = grid.positions(points)
    rows, row_weights = _between(row_positions - 0.5, grid.shape[0])
    columns, column_weights = _between(column_positions - 0.5, grid.shape[1])
    neighbours = (rows[:, None] * grid.shape[1] + columns).reshape(4, -1)
    weights = (row_weights[:, None] * column_weights).reshape(4, -1)
    return neighbours, weights * (holders >= 0)


def around_place(grid: Grid, place: Sequence[float]) -> tuple[Array, Array]:
    """The active cells that give the value at one place of a map, and their weights. Outside, there are none."""
    point = np.array([place], float)
    if not grid.mesh:
        cells, weights = _around(grid, point)
        if grid.active is not None:
            weights = weights * grid.active[grid.locate(point)]
    elif grid.on_nodes:
        cells, weights = grid.mesh.around(grid.mesh.faces_at(place)[:1], point)
    else:
        cells = grid.mesh.faces_at(place)
        if grid.active is not None:
            cells = cells[grid.active[cells]]
        return cells[:1], np.ones(len(cells[:1]))
    counts = weights > 0
    if grid.active is not None:
        counts &= grid.active[cells]
    return cells[counts], weights[counts] / weights[counts].sum()


def _between(position: Array, length: int) -> tuple[Array, Array]:
    """The two indices around each fractional one, and their weights."""
    position = np.clip(position, 0, length - 1)
    nearest = np.rint(position)
    position = np.where(np.abs(position - nearest) < _SAME_PLACE, nearest, position)
    below = np.floor(position).astype(np.int64)
    above = np.minimum(below + 1, length - 1)
    share = position - below
    return np.array([below, above]), np.array([1 - share, share])


def extent(grid: Grid) -> str:
    names = ["x", "y"] if grid.is_map else [grid.axis_name or "x"]
    ranges = [f"{name} = {low:.8g} to {high:.8g}" for name, (low, high) in zip(names, grid.bounds.T, strict=True)]
    return " and ".join(ranges)


def placed_extent(grid: Grid) -> str:
    """With its coordinate system, if it has one."""
    return f"{extent(grid)} in {horizontal_system(grid.crs).name}" if grid.crs else extent(grid)


def share_covered(one: Grid, other: Grid) -> float:
    """The share of the `other` grid's active cells at which `one` has values."""
    cells = np.arange(other.size) if other.active is None else np.flatnonzero(other.active)
    if len(cells) > _TRIED_CELLS:
        # A fixed step could equal the length of a row, and try one column only.
        cells = cells[np.sort(np.random.default_rng(0).integers(len(cells), size=_TRIED_CELLS))]
    return float(Transfer(one, other).stencil(cells).covered.mean())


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
    if not source.crs or not result.crs:
        _check_coordinate_units(source, result, what)
    if share_covered(source, result) or share_covered(result, source):
        return
    raise GridError(
        f"its grid covers {placed_extent(source)}, and does not overlap {what}, which covers {placed_extent(result)}; "
        "check the coordinates of both, and their coordinate system"
    )


def _coordinate_unit(grid: Grid) -> float | None:
    """In metres, or None if it is unknown or an angle."""
    if not grid.crs:
        return grid.coordinate_unit
    system = horizontal_system(grid.crs)
    return None if system.is_geographic else system.axis_info[0].unit_conversion_factor


def _check_coordinate_units(source: Grid, result: Grid, what: str) -> None:
    own = _coordinate_unit(source)
    other = _coordinate_unit(result)
    if own and other and not math.isclose(own, other, rel_tol=cf.SAME_UNIT):
        raise GridError(
            f"its coordinates are in units of {own:.6g} m, and those of {what} in units of {other:.6g} m; write both "
            "in one unit, or give each its coordinate system, which in a reader is crs"
        )


def _is_alike(one: Grid, other: Grid) -> bool:
    """Whether one grid can be a finer form of the other, in one direction or in both."""
    if len(one.shape) != len(other.shape) or one.is_unstructured or other.is_unstructured:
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
        return (
            "its coordinates differ from those of earlier runs at this level; write it at fixed places or times. If an "
            "earlier release made those runs, it may have misread the file; then use a new directory"
        )
    if units.factor(new.units, known.units) != 1:
        return f"it is in {new.units}, and in earlier runs at this level in {known.units}; keep one unit"
    # A later release may find a coordinate system where an earlier one found none.
    if known.crs and not _has_kept_its_system(new.crs, known.crs):
        return "its coordinate system differs from that of earlier runs at this level; keep one"
    count = np.count_nonzero(_activity(new) != _activity(known))
    if count:
        return (
            f"{count:,} of its cells are NaN, or the fill value, in some runs and not in others. That is only for "
            "cells outside the model; give a dry cell a number such as 0, which in a reader is dry = 0"
        )
    return None


def _has_kept_its_system(crs: str | None, other_crs: str) -> bool:
    """Stricter than `projection.is_same_system`: losing it, or a new height datum, is a change."""
    if not crs:
        return False
    return crs == other_crs or coordinate_system(crs) == coordinate_system(other_crs)


def _activity(grid: Grid) -> Array:
    """Whether each cell is active, or a single True if all are."""
    if grid.active is None:
        return np.ones(1, bool)
    return grid.active
