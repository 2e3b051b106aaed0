"""Making a `Field` from arrays and their coordinates, however a model gives them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some
from mlmf_hpc.fields.grid import MAX_CELLS, Affine, Field, Grid, GridError

# Centres that lie within this share of a cell of a regular grid are taken to be on it. That allows for map
# coordinates in single precision, which are rounded to half a metre.
_REGULAR_WITHIN = 0.05
# The names that a map's coordinates are looked for under, in this order.
COORDINATE_NAMES = ("x", "y"), ("xc", "yc"), ("easting", "northing"), ("lon", "lat"), ("longitude", "latitude")


def is_in_degrees(names: Sequence[object]) -> bool:
    return tuple(str(name).casefold() for name in names) in COORDINATE_NAMES[3:]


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
    if len(lengths) == 2:
        return _map(*spread) if len(spread) == 2 else Grid(lengths)
    if len(spread) == 2 and len(shape) == 1:
        return Grid(lengths, points=np.column_stack(spread).astype(float))
    axis = max(spread, key=np.ptp).astype(float)  # A transect is followed along its longer side.
    if not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
        raise GridError("its coordinate must rise or fall from each point to the next")
    return Grid(lengths, axis=axis)


def _map(x: Array, y: Array) -> Grid:
    (rows, columns) = x.shape
    affine = list[float]()
    for values in x, y:
        across = (values[:, -1].mean(dtype=float) - values[:, 0].mean(dtype=float)) / (columns - 1)
        down = (values[-1].mean(dtype=float) - values[0].mean(dtype=float)) / (rows - 1)
        affine += [across, down, values[0].mean(dtype=float) - across * columns / 2 - down / 2]
    a, b, c, d, e, f = map(float, affine)
    if not a * e - b * d:
        raise GridError("its x and y do not span a map; check its coordinates")
    raster = Grid(x.shape, affine=(a, b, c, d, e, f))
    tried = np.ix_(*(np.unique(np.linspace(0, length - 1, 200).astype(int)) for length in x.shape))
    off = raster.at(*np.broadcast_arrays(tried[0] + 0.5, tried[1] + 0.5)) - np.stack([x[tried], y[tried]], axis=-1)
    rounding = 2 * np.spacing(max(np.abs(x[tried]).max(), np.abs(y[tried]).max()))
    if np.abs(off).max() <= max(_REGULAR_WITHIN * min(np.hypot(a, d), np.hypot(b, e)), rounding):
        return raster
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
        return Field(replace(grid, active=None if active.all() else active), values)
    bed = np.ravel(bed).astype(np.float32)
    if bed.size != values.size:
        raise GridError(f"its bed has {bed.size:,} cells and its depth {values.size:,}; give both on one grid")
    return of_levels(grid, np.where(values > 0, bed + values, np.nan), bed, active)


def of_levels(grid: Grid, levels: Array, bed: Array, active: Array) -> Field:
    """A depth of water, given by its level, which is NaN where dry."""
    active = np.ravel(active) & np.isfinite(bed := np.ravel(bed).astype(np.float32))
    grid = replace(grid, active=None if active.all() else active, bed=bed, holds_levels=True)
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
    return field_of(
        grid_of(values.shape), np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values
    )


def _labelled(array: Any) -> Field:
    def along(name: str) -> Array:
        return array[name].variable.set_dims(array.dims).values

    # Of two names that differ only in case, the one in lower case counts.
    spelt = {str(name).casefold(): name for name in sorted(array.coords, key=str)}
    names = next(([spelt[x], spelt[y]] for x, y in COORDINATE_NAMES if x in spelt and y in spelt), [])
    if names and all(name in array.dims for name in names):
        array = array.transpose(..., *names[::-1])
    long = [dim for dim, size in array.sizes.items() if size > 1]
    if names and all(array[name].ndim for name in names):
        grid = grid_of(array.shape, [along(name) for name in names])
    elif len(long) == 1 and long[0] in array.coords and array[long[0]].dtype.kind in "iufmM":
        axis = along(long[0])
        units = array[long[0]].attrs.get("units")
        if axis.dtype.kind in "mM":
            units = "seconds since 1970-01-01" if axis.dtype.kind == "M" else "s"
            axis = axis.astype(f"{axis.dtype.kind}8[ms]").astype(np.int64) / 1000
        grid = replace(grid_of(array.shape, [axis]), axis_name=str(long[0]), axis_units=units and str(units))
    else:
        grid = returned(array.values).grid
    mapping: dict[str, Any] = next((array[name].attrs for name in array.coords if "crs_wkt" in array[name].attrs), {})
    crs = array.attrs.get("crs") or mapping.get("crs_wkt") or ("EPSG:4326" if is_in_degrees(names) else None)
    # A series at one place keeps the coordinate system of the map that it was taken from.
    if crs and grid.is_bare and (grid.is_map or not names):
        raise GridError(
            f"it has a coordinate system, but no coordinates along its dimensions ({some(map(str, array.dims))}); "
            "give it coordinates named x and y, or lon and lat"
        )
    bed = np.broadcast_to(along(spelt["bed"]), array.shape) if "bed" in spelt else None
    return field_of(replace(grid, crs=str(crs) if crs else None), array.values, bed)


def mean_of(field: Field) -> float:
    """Over the active cells. It stands for the field wherever a run needs one number."""
    grid = field.grid
    values = field.reported
    return float((values if grid.active is None else values[grid.active]).mean(dtype=float))
