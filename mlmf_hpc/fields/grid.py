"""Where the cells of a field lie. Cells are numbered row by row, as `ravel` does."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.mesh import Mesh
from mlmf_hpc.fields.stations import Stations

# Several times the largest flood models, yet one run's field still fits in a worker's memory.
MAX_CELLS = 100_000_000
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
    """A line has `axis`, a raster `affine`, a mesh `mesh`, and stations only `points`. A bare array has none."""

    shape: tuple[int, ...]
    axis: Array | None = None  # the time or place of each point on a line
    affine: Affine | None = None
    mesh: Mesh | None = None
    on_nodes: bool = False  # the cells are the mesh's nodes, and not its faces
    points: Array | None = None  # the cells' centres as (cells, 2), unless they follow from the mesh
    crs: str | None = None  # the coordinate system, as WKT or as "EPSG:number"
    coordinate_unit: float | None = None  # in metres, if it is stated and there is no coordinate system
    units: str | None = None  # of the runs' values, if the model states them
    axis_name: str | None = None
    axis_units: str | None = None
    active: Array | None = None  # whether each cell has values; None if all do
    bed: Array | None = None  # the terrain's level in each cell
    holds_levels: bool = False  # runs store water levels, with NaN where dry, and the field is the depth of water
    film: float = 0.0  # water that is no deeper than this floods no other ground than the cell's own bed
    moved: Array | None = None  # whether each cell's bed is changed from run to run, or from the deck's
    unmoved_bed: Array | None = None  # the deck's own, if the bed is each cell's lowest point and not its mean

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_bare(self) -> bool:
        return self.axis is None and self.affine is None and not self.is_unstructured

    @property
    def is_unstructured(self) -> bool:
        return self.mesh is not None or self.points is not None

    @property
    def has_stations(self) -> bool:
        return self.mesh is None and self.points is not None

    @property
    def is_map(self) -> bool:
        return len(self.shape) == 2 or self.is_unstructured

    @property
    def has_square_metres(self) -> bool:
        """Whether `areas` are in m²."""
        return bool(self.crs or self.coordinate_unit) and self.is_map and not self.is_bare

    @property
    def counts_cells(self) -> bool:
        """Whether `areas` are all 1, for want of coordinates other than the cells' numbers."""
        if self.is_bare:
            return True
        if self.has_square_metres or self.axis_units or self.is_unstructured:
            return False
        if self.axis is not None:
            return np.array_equal(self.axis - self.axis[0], np.arange(self.size)) and self.axis[0] in (0, 1)
        return self.sizes(np.arange(1))[0] == 1 and bool(np.isin(self.bounds[0], (-0.5, 0.5)).all())

    @property
    def active_cells(self) -> int:
        if self.active is None:
            return self.size
        return int(self.active.sum())

    def with_active(self, active: Array) -> "Grid":
        return replace(self, active=None if active.all() else active)

    def settings(self) -> dict[str, Any]:
        """The attributes that are set, with the mesh's in place of the mesh."""
        attributes = _attributes(self)
        mesh = attributes.pop("mesh", None)
        return attributes | (_attributes(mesh) if mesh else {})

    @classmethod
    def of_settings(cls, settings: Mapping[str, Any]) -> "Grid":
        own = dict(settings)
        of_mesh = {field.name: own.pop(field.name) for field in fields(Mesh) if field.name in own}
        if of_mesh:
            own["mesh"] = Mesh(**of_mesh)
        if "corners" in own:  # Format 2 has these in place of nodes and faces.
            own["mesh"] = Mesh.of_corners(own.pop("corners"))
        for key in ("shape", "affine"):
            if key in own:
                own[key] = tuple(np.asarray(own[key]).tolist())
        return cls(**own)

    def scaled(self, factor: float) -> "Grid":
        """A map with its coordinates times this factor."""
        changes: dict[str, Any] = {}
        if self.affine:
            changes["affine"] = tuple(factor * entry for entry in self.affine)
        if self.points is not None:
            changes["points"] = factor * self.points
        if self.mesh:
            changes["mesh"] = self.mesh.scaled(factor)
        return replace(self, **changes)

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
        if self.mesh:
            return self.mesh.nodes(cells) if self.on_nodes else self.mesh.centres(cells)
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
        """The cell of a map that holds each point, or -1. A node holds the part of a face where it weighs most."""
        if self.mesh:
            faces = self.mesh.holders(points)
            if not self.on_nodes:
                return faces
            nodes, _ = self.mesh.around(faces, points)
            return np.where(faces >= 0, nodes[0], -1)
        if self.has_stations:
            return self._stations.nearest(points)
        rows, columns = np.floor(self.positions(points))
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        return np.where(inside, rows * self.shape[1] + columns, -1).astype(np.int64)

    @cached_property
    def _stations(self) -> Stations:
        return Stations(np.asarray(self.points))

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest of each coordinate, as (2, coordinates)."""
        if not self.is_map:
            axes = [np.asarray(self.placed().axis)]
        elif self.mesh:
            axes = [self.mesh.node_x, self.mesh.node_y]
        elif self.points is not None:
            axes = list(self.points.T)
        else:
            axes = list(self.at(np.array([0, 0, 1, 1]) * self.shape[0], np.array([0, 1, 0, 1]) * self.shape[1]).T)
        return np.array([[axis.min() for axis in axes], [axis.max() for axis in axes]], dtype=float)

    def sizes(self, cells: Array) -> Array:
        """The cells' areas, or on a line their lengths, in the units of the coordinates."""
        if not self.is_map:
            if self.size <= 1:
                return np.ones(len(cells))
            return np.abs(np.gradient(np.asarray(self.placed().axis)))[cells]
        if self.mesh:
            return (self.mesh.node_areas if self.on_nodes else self.mesh.face_areas)[cells]
        if self.has_stations:
            raise GridError("its points are separate stations, which have no area; write the field on a grid or mesh")
        a, b, _, d, e, _ = self.affine or UNIT
        return np.full(len(cells), abs(a * e - b * d), float)

    def areas(self, cells: Array) -> Array:
        """As `sizes`, but in square metres if the coordinate system or the coordinates' unit is known."""
        if not self.crs or not self.is_map:
            return self.sizes(cells) * (self.coordinate_unit or 1) ** 2
        system = coordinate_system(self.crs)
        if not system.is_geographic and self._log_scales is None:  # Then the places are not needed.
            return self.sizes(cells) * system.axis_info[0].unit_conversion_factor ** 2
        return self.on_the_ground(self.sizes(cells), self.centres(cells))

    def on_the_ground(self, sizes: Array, points: Array) -> Array:
        """In square metres: areas at these points that are in the units of the coordinate system."""
        system = coordinate_system(self.crs)
        areas = sizes * system.axis_info[0].unit_conversion_factor ** 2
        if system.is_geographic:
            return areas * _EARTH_RADIUS**2 * np.cos(np.radians(points[:, 1]))
        return areas / self.areal_scale(points)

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


def _attributes(instance: Any) -> dict[str, Any]:
    """Those of a dataclass that are set."""
    attributes = {field.name: getattr(instance, field.name) for field in fields(instance)}
    return {name: value for name, value in attributes.items() if value is not None}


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
