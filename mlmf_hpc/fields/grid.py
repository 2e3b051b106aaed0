"""Where the cells of a field lie. Cells are numbered row by row, as `ravel` does."""

import math
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array

# Several times the largest flood models, yet one run's field still fits in a worker's memory.
MAX_CELLS = 100_000_000
# A mesh is drawn on at most this many pixels. More would show more detail, in a larger file.
MAX_PIXELS = 2**24
# The cell of a mesh that holds a point is among those with the nearest centres. A quadtree needs up to 6.
_CANDIDATES = 10
_EARTH_RADIUS = 6_371_007.0  # metres, of the sphere with the Earth's area
# A projection whose areas are true to within this share is taken as it is, so that areas agree with a GIS's.
_TRUE_AREAS_WITHIN = 0.01
# A projection's scale is interpolated between this many places each way: to 0.1% even for Mercator's whole world.
_SCALE_PLACES = 101

# x = a column + b row + c, and y = d column + e row + f, counted from the outer corner of the first cell.
Affine = tuple[float, float, float, float, float, float]
UNIT: Affine = (1, 0, 0, 0, 1, 0)
# In metres. Beds count as the same within this, since writing a file again rounds them by less.
SAME_BED = 1e-3


class GridError(Exception):
    """A field or its grid cannot be used. The message says why, and the caller adds which."""


@dataclass(frozen=True, eq=False)
class Grid:
    """A line has `axis`, a raster has `affine`, and a mesh has `points`. A bare array has none of them."""

    shape: tuple[int, ...]
    axis: Array | None = None  # the time or place of each point on a line
    affine: Affine | None = None
    points: Array | None = None  # the cells' centres, as (cells, 2)
    corners: Array | None = None  # of a mesh's convex cells, as (cells, corners, 2). Separate stations have none
    crs: str | None = None  # the coordinate system, as WKT or as "EPSG:number"
    axis_name: str | None = None
    axis_units: str | None = None
    active: Array | None = None  # whether each cell has values; None if all do
    bed: Array | None = None  # the terrain's level in each cell
    holds_levels: bool = False  # runs store water levels, with NaN where dry, and the field is the depth of water
    moved: Array | None = None  # whether each cell's bed is changed from run to run, or from the deck's
    unmoved_bed: Array | None = None  # the deck's own, if the bed is each cell's lowest point and not its mean

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_bare(self) -> bool:
        return self.axis is None and self.affine is None and self.points is None

    @property
    def is_map(self) -> bool:
        return len(self.shape) == 2 or self.points is not None

    @property
    def active_cells(self) -> int:
        if self.active is None:
            return self.size
        return int(self.active.sum())

    def with_active(self, active: Array) -> "Grid":
        return replace(self, active=None if active.all() else active)

    def settings(self) -> dict[str, Any]:
        """The attributes that are set."""
        attributes = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in attributes.items() if value is not None}

    def placed(self) -> "Grid":
        """A bare array gets cells of size 1, counted from 0."""
        if not self.is_bare:
            return self
        if self.is_map:
            return replace(self, affine=UNIT)
        return replace(self, axis=np.arange(self.size) + 0.5)

    def centres(self, cells: Array) -> Array:
        """Of a map's cells, as (cells, 2)."""
        if self.points is not None:
            return self.points[cells]
        rows, columns = np.divmod(cells, self.shape[1])
        return self.at(rows + 0.5, columns + 0.5)

    def at(self, rows: Array, columns: Array) -> Array:
        """The x and y of positions in a raster, along a last axis."""
        a, b, c, d, e, f = self.affine or UNIT
        return np.stack([a * columns + b * rows + c, d * columns + e * rows + f], axis=-1)

    def positions(self, points: Array) -> tuple[Array, Array]:
        """The fractional rows and columns of points in a raster; the inverse of `at`."""
        a, b, c, d, e, f = self.affine or UNIT
        x = points[:, 0] - c
        y = points[:, 1] - f
        determinant = a * e - b * d
        return (a * y - d * x) / determinant, (e * x - b * y) / determinant

    def locate(self, points: Array) -> Array:
        """The cell of a map that holds each point, or -1."""
        if self.points is None:
            rows, columns = np.floor(self.positions(points))
            inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
            return np.where(inside, rows * self.shape[1] + columns, -1).astype(np.int64)
        if self.corners is None:
            _, nearest_stations = self._tree.query(points)
            return nearest_stations
        holders = np.full(len(points), -1)
        unplaced = np.arange(len(points))
        for rank in range(1, min(_CANDIDATES, self.size) + 1):
            _, neighbours = self._tree.query(points[unplaced], k=[rank])
            cells = neighbours[:, 0]
            inside = holds_origin(self.corners[cells] - points[unplaced, None])
            holders[unplaced[inside]] = cells[inside]
            unplaced = unplaced[~inside]
        return holders

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest of each coordinate, as (2, coordinates)."""
        if not self.is_map:
            outline = np.asarray(self.placed().axis)[:, None]
        elif self.points is None:
            outline = self.at(np.array([0, 0, 1, 1]) * self.shape[0], np.array([0, 1, 0, 1]) * self.shape[1])
        elif self.corners is None:
            outline = self.points.reshape(-1, 2)
        else:
            outline = self.corners.reshape(-1, 2)
        return np.array([outline.min(axis=0), outline.max(axis=0)], dtype=float)

    def sizes(self, cells: Array) -> Array:
        """The cells' areas, or on a line their lengths, in the units of the coordinates."""
        if not self.is_map:
            if self.size <= 1:
                return np.ones(len(cells))
            return np.abs(np.gradient(np.asarray(self.placed().axis)))[cells]
        if self.points is None:
            a, b, _, d, e, _ = self.affine or UNIT
            return np.full(len(cells), abs(a * e - b * d), float)
        if self.corners is None:
            raise GridError("its points are separate stations, which have no area; write the field on a grid")
        return np.abs(_cross(self.corners[cells] - self.points[cells, None]).sum(axis=1)) / 2

    def areas(self, cells: Array) -> Array:
        """As `sizes`, but in square metres if the coordinate system is known."""
        if not self.crs or not self.is_map:
            return self.sizes(cells)
        system = coordinate_system(self.crs)
        areas = self.sizes(cells) * system.axis_info[0].unit_conversion_factor ** 2
        if system.is_geographic:
            return areas * _EARTH_RADIUS**2 * np.cos(np.radians(self.centres(cells)[:, 1]))
        if self._log_scales is None:
            return areas
        return areas / self.areal_scale(self.centres(cells))

    def areal_scale(self, points: Array) -> Array:
        """How many times larger than on the ground the projection makes an area at each point."""
        if self._log_scales is None:
            return np.ones(len(points))
        from scipy.ndimage import map_coordinates

        extent = np.maximum(np.ptp(self.bounds, axis=0), 1e-9)
        lattice_indices = (points - self.bounds[0]) * ((_SCALE_PLACES - 1) / extent)
        return np.exp(map_coordinates(self._log_scales, lattice_indices.T, order=1, mode="nearest"))

    @cached_property
    def _log_scales(self) -> Array | None:
        """Of areas, on a lattice over the bounds with x first. None where areas need no correction."""
        import pyproj

        if not self.crs or self.is_bare or not self.is_map:
            return None
        system = horizontal_system(self.crs)
        if not system.is_projected or system.utm_zone:
            return None
        x_axis, y_axis = np.linspace(self.bounds[0], self.bounds[1], _SCALE_PLACES).T
        x, y = np.meshgrid(x_axis, y_axis, indexing="ij")
        try:
            projection = pyproj.Proj(system)
            longitudes, latitudes = projection(x, y, inverse=True)
            scales = np.asarray(projection.get_factors(longitudes, latitudes).areal_scale)
        except pyproj.exceptions.ProjError:  # PROJ cannot compute with every projection that it can name.
            return None
        known = np.isfinite(scales) & (scales > 0)
        if not (np.abs(scales[known] - 1) > _TRUE_AREAS_WITHIN).any():
            return None
        return np.log(np.where(known, scales, np.median(scales[known])))

    def as_raster(self) -> "Grid":
        """A raster that covers a mesh, with pixels like its smallest cell. A quadtree fits it exactly."""
        if self.points is None:
            return self.placed()
        if self.corners is None:
            raise GridError("its points are separate stations, which make no raster")
        sizes = self.sizes(np.arange(self.size))
        smallest = int(np.where(sizes > 0, sizes, np.inf).argmin())
        is_finest = (sizes > 0) & (sizes < 1.5 * sizes[smallest])

        # Points and directions are complex numbers here.
        # The mean over all cells of an edge's direction, to a quarter turn. Single precision blurs each one's.
        edges = (self.corners[:, 1] - self.corners[:, 0]) @ [1, 1j]
        turn = np.exp(1j * np.angle((edges**4).sum()) / 4)
        turned = (self.corners.reshape(-1, 2) @ [1, 1j]) / turn
        top_left = complex(turned.real.min(), turned.imag.max())
        extent = np.ptp([turned.imag, turned.real], axis=1)  # the height and the width

        pixel_area = max(np.median(sizes[is_finest]), extent.prod() / MAX_PIXELS)
        rows, columns = np.maximum(np.rint(extent / math.sqrt(pixel_area)), 1).astype(int).tolist()
        right = turn * extent[1] / columns
        down = -1j * turn * extent[0] / rows
        origin = top_left * turn
        affine = right.real, down.real, origin.real, right.imag, down.imag, origin.imag
        return Grid((rows, columns), affine=affine, crs=self.crs)


def holds_origin(corners: Array) -> Array:
    """For each convex cell, whether the origin is inside it or on its edge."""
    sides = _cross(corners)
    return np.logical_or((sides >= 0).all(axis=1), (sides <= 0).all(axis=1))


def _cross(corners: Array) -> Array:
    """Twice the signed area between the origin and each edge."""
    following = np.roll(corners, -1, axis=1)
    return corners[..., 0] * following[..., 1] - corners[..., 1] * following[..., 0]


@cache
def coordinate_system(crs: str) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise GridError(f'its coordinate system {crs[:60]!r} is unknown; give one such as "EPSG:32633"') from None


def horizontal_system(crs: str) -> Any:
    """The coordinate system without its height datum."""
    system = coordinate_system(crs)
    if system.is_compound:
        return system.sub_crs_list[0]
    return system


class Field(NamedTuple):
    """One run's values on their own grid."""

    grid: Grid
    values: Array  # one for each cell, in single precision

    @property
    def reported(self) -> Array:
        """The values as results show them: depths, if the run gave water levels."""
        if self.grid.holds_levels:
            return np.fmax(self.values - self.grid.bed, 0)
        return self.values
