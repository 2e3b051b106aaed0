"""Making a `Field` from arrays and their coordinates, however a model gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some
from mlmf_hpc.fields.grid import MAX_CELLS, Affine, Field, Grid, GridError

# Centres that lie within this share of a cell of a regular grid are taken to be on it. That allows for map
# coordinates in single precision, which are rounded to half a metre.
_REGULAR_WITHIN = 0.05
# That is tested on up to this many rows, and as many columns.
_TRIED_LINES = 200
_NAMES_IN_DEGREES = ("lon", "lat"), ("longitude", "latitude")
# The names that a map's coordinates are looked for under, in this order.
COORDINATE_NAMES = ("x", "y"), ("xc", "yc"), ("easting", "northing"), *_NAMES_IN_DEGREES
# The units that dates and durations are converted to, by NumPy's letter for their type.
_TIME_UNITS = {"M": "seconds since 1970-01-01", "m": "s"}


def is_in_degrees(names: Sequence[object]) -> bool:
    return tuple(str(name).casefold() for name in names) in _NAMES_IN_DEGREES


def grid_of(shape: Sequence[int], coordinates: Sequence[Array] = ()) -> Grid:
    """`coordinates` are one for a line, or x and y for a map. Each can be broadcast to `shape`."""
    lengths = tuple(length for length in shape if length != 1) or (1,)
    if len(lengths) > 2 or not len(shape) or not 0 < np.prod(shape) <= MAX_CELLS:
        raise GridError(
            f"it has the shape {tuple(shape)}, but a field is a line or a map of 1 to {MAX_CELLS:,} cells; "
            "take the maximum over time first, for example"
        )
    if not coordinates:
        return Grid(tuple(shape) if len(shape) <= 2 else lengths)
    spread = [np.broadcast_to(values, shape).reshape(lengths) for values in coordinates]
    if not all(np.isfinite(values).all() for values in coordinates):
        raise GridError("its coordinates have gaps; give every cell a place, also those that have no value")
    if len(lengths) == 2 and len(spread) == 2:
        return _map(*spread)
    if len(lengths) == 2:
        return Grid(lengths)
    if len(spread) == 2 and len(shape) == 1:
        return Grid(lengths, points=np.column_stack(spread).astype(float))
    axis = max(spread, key=np.ptp).astype(float)  # A transect is followed along its longer side.
    if not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
        raise GridError("its coordinate must rise or fall from each point to the next")
    return Grid(lengths, axis=axis)


def _map(x: Array, y: Array) -> Grid:
    """A raster if the centres lie on one, and otherwise a mesh."""
    a, b, c = _fitted_plane(x)
    d, e, f = _fitted_plane(y)
    if not a * e - b * d:
        raise GridError("its x and y do not span a map; check its coordinates")
    raster = Grid(x.shape, affine=(a, b, c, d, e, f))
    cell_side = min(np.hypot(a, d), np.hypot(b, e))
    if _lie_on(raster, x, y, _REGULAR_WITHIN * cell_side):
        return raster
    return _curved_mesh(x, y)


def _fitted_plane(centres: Array) -> tuple[float, float, float]:
    """One coordinate's change along a row and down a column, and its value at the outer corner of the first cell."""
    rows, columns = centres.shape
    first_row = centres[0].mean(dtype=float)
    across = (centres[:, -1].mean(dtype=float) - centres[:, 0].mean(dtype=float)) / (columns - 1)
    down = (centres[-1].mean(dtype=float) - first_row) / (rows - 1)
    corner = first_row - across * columns / 2 - down / 2
    return float(across), float(down), float(corner)


def _evenly_spread(length: int) -> Array:
    return np.unique(np.linspace(0, length - 1, _TRIED_LINES).astype(int))


def _lie_on(raster: Grid, x: Array, y: Array, tolerance: float) -> bool:
    """Whether the centres are those of the raster, within the tolerance or the rounding of their type."""
    rows, columns = np.meshgrid(_evenly_spread(x.shape[0]), _evenly_spread(x.shape[1]), indexing="ij")
    tried_x = x[rows, columns]
    tried_y = y[rows, columns]
    errors = raster.at(rows + 0.5, columns + 0.5) - np.stack([tried_x, tried_y], axis=-1)
    rounding = 2 * np.spacing(max(np.abs(tried_x).max(), np.abs(tried_y).max()))
    return bool(np.abs(errors).max() <= max(tolerance, rounding))


def _curved_mesh(x: Array, y: Array) -> Grid:
    """Each corner is the mean of the four centres around it. Beyond the edge, the centres are extrapolated."""
    centres = np.stack([x, y], axis=-1).astype(float)
    wider = np.pad(centres, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
    nodes = (wider[1:, 1:] + wider[1:, :-1] + wider[:-1, 1:] + wider[:-1, :-1]) / 4
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=2)
    return Grid(x.shape, points=centres.reshape(-1, 2), corners=corners.reshape(-1, 4, 2))


def raster(shape: tuple[int, int], affine: Affine, crs: str | None) -> Grid:
    return replace(grid_of(shape), affine=affine, crs=crs)


def field_of(grid: Grid, values: Array, bed: Array | None = None) -> Field:
    """NaN marks a cell outside the model. With a `bed`, the values are depths of water above it."""
    with np.errstate(over="ignore"):
        values = np.ravel(values).astype(np.float32, copy=False)
    active = np.isfinite(values)
    if not active.all() and np.isinf(values).any():
        raise GridError("it holds infinite values, or ones too large for single precision")
    if not active.any():
        raise GridError(
            "it is NaN, or the fill value, everywhere. If it is just dry, give a dry cell a number such as 0, "
            "which in a reader is dry = 0"
        )
    if bed is None:
        return Field(grid.with_active(active), values)
    bed = np.ravel(bed).astype(np.float32)
    if bed.size != values.size:
        raise GridError(f"its bed has {bed.size:,} cells and its depth {values.size:,}; give both on one grid")
    return of_levels(grid, np.where(values > 0, bed + values, np.nan), bed, active)


def of_levels(grid: Grid, levels: Array, bed: Array, active: Array) -> Field:
    """A depth of water, given by its level, which is NaN where dry."""
    bed = np.ravel(bed).astype(np.float32)
    active = np.ravel(active) & np.isfinite(bed)
    grid = replace(grid, bed=bed, holds_levels=True).with_active(active)
    return Field(grid, np.where(active, np.ravel(levels), np.nan).astype(np.float32))


def returned(value: Any) -> Field:
    """From what a model returned: an array, or an xarray DataArray with its coordinates."""
    if isinstance(value, Field):
        return value
    if hasattr(value, "coords") and hasattr(value, "dims"):
        return _labelled(value)
    try:
        values = np.asanyarray(value)
    except ValueError:
        raise GridError("its rows differ in length") from None
    if values.dtype.kind not in "biuf" or not values.ndim:
        raise GridError(f"it is {value!r:.60}, but a field is an array of real numbers")
    grid = grid_of(values.shape)
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    return field_of(grid, values)


def _labelled(array: Any) -> Field:
    """From an xarray DataArray."""
    # Of two names that differ only in case, the one in lower case counts.
    spelt = {str(name).casefold(): name for name in sorted(array.coords, key=str)}
    names = _map_coordinates(spelt)
    if names and all(name in array.dims for name in names):
        array = array.transpose(..., *reversed(names))
    grid = _labelled_grid(array, names)
    crs = _labelled_crs(array, names)
    # A series at one place keeps the coordinate system of the map that it was taken from.
    if crs and grid.is_bare and (grid.is_map or not names):
        raise GridError(
            f"it has a coordinate system, but no coordinates along its dimensions ({some(map(str, array.dims))}); "
            "give it coordinates named x and y, or lon and lat"
        )
    bed = None
    if "bed" in spelt:
        bed = np.broadcast_to(_coordinate(array, spelt["bed"]), array.shape)
    return field_of(replace(grid, crs=crs), array.values, bed)


def _map_coordinates(spelt: Mapping[str, Any]) -> list[Any]:
    """The array's names for x and y, or []. `spelt` has its names, by their lower case."""
    for x, y in COORDINATE_NAMES:
        if x in spelt and y in spelt:
            return [spelt[x], spelt[y]]
    return []


def _coordinate(array: Any, name: Any) -> Array:
    """Its values, with a dimension for each of the array's."""
    return array[name].variable.set_dims(array.dims).values


def _labelled_grid(array: Any, names: list[Any]) -> Grid:
    if names and all(array[name].ndim for name in names):
        return grid_of(array.shape, [_coordinate(array, name) for name in names])
    long_dims = [dim for dim, size in array.sizes.items() if size > 1]
    if len(long_dims) == 1 and long_dims[0] in array.coords and array[long_dims[0]].dtype.kind in "iufmM":
        return _labelled_line(array, long_dims[0])
    return returned(array.values).grid


def _labelled_line(array: Any, dim: Any) -> Grid:
    """Dates and durations become seconds."""
    axis = _coordinate(array, dim)
    units = array[dim].attrs.get("units")
    kind = axis.dtype.kind
    if kind in _TIME_UNITS:
        units = _TIME_UNITS[kind]
        milliseconds = axis.astype(f"{kind}8[ms]").astype(np.int64)
        axis = milliseconds / 1000
    if units:
        units = str(units)
    return replace(grid_of(array.shape, [axis]), axis_name=str(dim), axis_units=units)


def _labelled_crs(array: Any, names: list[Any]) -> str | None:
    """From the array's attribute, or a grid mapping as in the CF conventions, or the names of its coordinates."""
    crs = array.attrs.get("crs")
    if not crs:
        crs = next((array[name].attrs["crs_wkt"] for name in array.coords if "crs_wkt" in array[name].attrs), None)
    if crs:
        return str(crs)
    if is_in_degrees(names):
        return "EPSG:4326"
    return None


def mean_of(field: Field) -> float:
    """Over the active cells. It stands for the field wherever a run needs one number."""
    values = field.reported
    if field.grid.active is not None:
        values = values[field.grid.active]
    return float(values.mean(dtype=float))
