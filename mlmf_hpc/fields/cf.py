"""What the CF conventions say of stored values and of coordinates, in a file or in an xarray object."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import units
from mlmf_hpc.fields.grid import Grid, GridError, horizontal_system

Attributes = Mapping[str, Any]

WGS84 = "EPSG:4326"
# CF's two attributes for missing values, and ADCIRC's for dry ones.
_FILL_ATTRIBUTES = "_FillValue", "missing_value", "dry_Value"
# Those that hold a whole coordinate system: CF's, GDAL's, SFINCS's, and then Delft3D's.
_SYSTEM_ATTRIBUTES = "crs_wkt", "spatial_ref", "epsg_code", "epsg", "EPSG", "EPSG_code", "wkt", "proj4_params", "proj4"
# What those hold when there is none.
_NO_SYSTEM = re.compile(r"(EPSG:)?(|-|nil|0|-\d+)")
# A projection that has none of these parameters could lie anywhere.
_PLACING_PARAMETER = re.compile(r"central_meridian|projection_origin|pole")
_DEGREES_EAST = "degrees?_?(east|e)"
# An attribute that marks a map's coordinates, with what it holds for x and for y.
_MARKS = (
    ("standard_name", "projection_x_coordinate", "projection_y_coordinate"),
    ("axis", "X", "Y"),
    ("units", _DEGREES_EAST, "degrees?_?(north|n)"),
    ("standard_name", "longitude", "latitude"),
)
# Two units of length count as one within this share, as the foot and the US survey foot do. A file seldom says which.
SAME_UNIT = 1e-5


def text_of(value: Any) -> str:
    """An attribute as text, however it is stored. An empty one gives ""."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str | int | float | np.number):
        return str(value).strip("\0 ")
    return ""


def numbers_of(attributes: Attributes, name: str) -> Array:
    """An attribute's numbers. There are none if it is absent, or is text that holds no number."""
    with suppress(KeyError, TypeError, ValueError):
        return np.ravel(np.asarray(attributes[name], float))
    return np.zeros(0)


def number_of(attributes: Attributes, name: str, default: float) -> float:
    return float(next(iter(numbers_of(attributes, name)), default))


class Packing(NamedTuple):
    """How values are stored. The true ones are `stored * scale + offset`."""

    fills: tuple[float, ...] = ()  # what stands in a cell that is dry or outside the model
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] | None = None  # stored values outside this range count as fills

    @classmethod
    def of(cls, attributes: Attributes, dtype: np.dtype) -> "Packing":
        def as_stored(number: float) -> float:
            """An attribute in double precision may be meant for values in single."""
            with np.errstate(over="ignore"):
                return float(dtype.type(number) if dtype.kind == "f" else number)

        fills = [as_stored(fill) for name in _FILL_ATTRIBUTES for fill in numbers_of(attributes, name)]
        scale = number_of(attributes, "scale_factor", 1)
        offset = number_of(attributes, "add_offset", 0)
        ends = numbers_of(attributes, "valid_range").tolist()
        if len(ends) != 2:
            ends = [number_of(attributes, "valid_min", -math.inf), number_of(attributes, "valid_max", math.inf)]
        if ends == [-math.inf, math.inf]:
            return cls(tuple(fills), scale, offset)
        if dtype.kind in "iu" and scale and _has_real_limits(attributes):  # They are then those of the true values.
            ends = sorted((end - offset) / scale for end in ends)
        return cls(tuple(fills), scale, offset, (as_stored(ends[0]), as_stored(ends[1])))

    def is_missing(self, stored: Array) -> Array:
        missing = np.zeros(stored.shape, bool)
        for fill in self.fills:
            missing |= np.isnan(stored) if math.isnan(fill) else stored == fill
        if self.valid:
            missing |= (stored < self.valid[0]) | (stored > self.valid[1])
        return missing

    def unpacked(self, stored: Array) -> Array:
        """With NaN where missing."""
        if self == Packing():
            return stored
        stored = np.asarray(stored, float)
        return np.where(self.is_missing(stored), np.nan, stored * self.scale + self.offset)


def _has_real_limits(attributes: Attributes) -> bool:
    limits = [attributes[name] for name in ("valid_range", "valid_min", "valid_max") if name in attributes]
    return np.asarray(limits[0]).dtype.kind == "f"


def system_of(grid_mapping: Attributes) -> str | None:
    """The coordinate system that a grid mapping gives as text, as an EPSG code, or by its parameters."""
    for name in _SYSTEM_ATTRIBUTES:
        text = text_of(grid_mapping.get(name)).removesuffix(".0")
        text = text.replace("EPGS:", "EPSG:")  # as some versions of Delft3D FM spell it
        if not _NO_SYSTEM.fullmatch(text):
            return f"EPSG:{text}" if text.isdigit() else text
    # CF's names are in lower case. Delft3D writes "Unknown projected".
    name = text_of(grid_mapping.get("grid_mapping_name"))
    is_placed = name == "latitude_longitude" or any(_PLACING_PARAMETER.search(key) for key in grid_mapping)
    if re.fullmatch(r"[a-z_]+", name) and is_placed:
        return _system_of_parameters(tuple(_parameters(grid_mapping)))
    return None


def _parameters(grid_mapping: Attributes) -> Iterator[tuple[str, Any]]:
    for name, value in grid_mapping.items():
        numbers = numbers_of(grid_mapping, name).tolist()
        if len(numbers) > 1:
            yield name, tuple(numbers)
        elif numbers:
            yield name, numbers[0]
        elif text_of(value) and name not in _SYSTEM_ATTRIBUTES:
            yield name, text_of(value)


@cache
def _system_of_parameters(parameters: tuple[tuple[str, Any], ...]) -> str | None:
    """None if they are too few, or of a projection that is not known."""
    import pyproj

    with suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        return pyproj.CRS.from_cf(dict(parameters)).to_wkt()
    return None


def marked_coordinates(candidates: Mapping[Any, Attributes]) -> list[Any]:
    """The names of a map's x and y, among variables that their attributes mark as such, or []."""
    for attribute, *patterns in _MARKS:
        pair = []
        for pattern in patterns:
            marks = {name: text_of(attributes.get(attribute)) for name, attributes in candidates.items()}
            pair += [name for name, mark in marks.items() if re.fullmatch(pattern, mark, re.IGNORECASE)][:1]
        if len(pair) == 2:
            return pair
    return []


def is_longitude(name: object, attributes: Attributes) -> bool:
    """Whether a map's x is in degrees, by its units, or else by its names."""
    stated = text_of(attributes.get("units"))
    if units.metres_in(stated):
        return False
    names = {str(name).casefold(), text_of(attributes.get("standard_name"))}
    return bool(re.fullmatch(_DEGREES_EAST, stated, re.IGNORECASE) or names & {"lon", "longitude"})


def placed(grid: Grid, crs: str | None, x_name: object, coordinates: Sequence[Attributes]) -> Grid:
    """A map with its coordinate system, and with coordinates in that system's units.

    `coordinates` are the attributes of x and of y.
    """
    if is_longitude(x_name, coordinates[0]):
        return _in_degrees(grid, crs)
    x_unit, y_unit = (units.metres_in(text_of(attributes.get("units"))) for attributes in coordinates)
    if x_unit and y_unit and x_unit != y_unit:
        raise GridError("its x and y have different units; write both in one")
    if crs and x_unit and horizontal_system(crs).is_geographic and not is_on_the_globe(grid):
        crs = None  # It belongs to other coordinates of the file, or is a solver's default.
    return in_system(replace(grid, coordinate_unit=x_unit or y_unit), crs)


def is_on_the_globe(grid: Grid) -> bool:
    """With a degree to spare, since the cells of a global raster may reach past the poles."""
    return bool((np.abs(grid.bounds) <= [361, 91]).all())


def _in_degrees(grid: Grid, crs: str | None) -> Grid:
    if not is_on_the_globe(grid):  # Their names mislead.
        return replace(grid, crs=crs)
    if crs:
        system = horizontal_system(crs)
        if system.is_projected:  # It belongs to other coordinates of the file, and so does a rotated pole.
            crs = system.geodetic_crs.to_wkt()
        elif system.is_derived:
            crs = system.source_crs.to_wkt()
    return in_system(grid, crs or WGS84)


def in_system(grid: Grid, crs: str | None) -> Grid:
    """Coordinates in another unit of length than the system's are converted."""
    if not crs or grid.is_bare or not grid.is_map:
        return replace(grid, crs=crs)
    system = horizontal_system(crs)
    if system.is_geographic:
        if not is_on_the_globe(grid):
            raise GridError(
                f"its coordinate system, {system.name}, is in degrees, but its coordinates reach "
                f'{np.abs(grid.bounds).max():.8g}; give the right one as crs, such as "EPSG:32633"'
            )
        grid = _clear_of_the_date_line(grid)
    elif grid.coordinate_unit:
        factor = grid.coordinate_unit / system.axis_info[0].unit_conversion_factor
        if not math.isclose(factor, 1, rel_tol=SAME_UNIT):
            grid = grid.scaled(factor)
    return replace(grid, crs=crs, coordinate_unit=None)


def _clear_of_the_date_line(grid: Grid) -> Grid:
    """A face with corners at 179° and −179° would span the globe, so such a mesh gets longitudes from 0 to 360."""
    mesh = grid.mesh
    if mesh is None or np.ptp(mesh.node_x) < 180:
        return grid
    for longitudes in (mesh.node_x, mesh.node_x % 360, (mesh.node_x + 180) % 360 - 180):
        if np.ptp(longitudes[mesh.faces], axis=1).max() < 180:
            return replace(grid, mesh=replace(mesh, node_x=longitudes))
    raise GridError("its mesh goes all round the globe, which no flat map can hold; write the part that you study")
