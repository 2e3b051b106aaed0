"""Making a `Field` from what a Python model returned: an array, or a labelled one of xarray's or xugrid's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some
from mlmf_hpc.fields import building, cf, units
from mlmf_hpc.fields.grid import Field, Grid, GridError

# The units that dates and durations are converted to, by NumPy's letter for their type.
_TIME_UNITS = {"M": "seconds since 1970-01-01", "m": "s"}


def field(value: Any) -> Field:
    if isinstance(value, Field):
        return value
    if hasattr(value, "data_vars"):
        raise GridError("it is a whole Dataset; return one of its variables")
    if hasattr(type(value), "ugrid"):
        return _with_values(_mesh_grid(value), value.obj)
    if hasattr(value, "coords") and hasattr(value, "dims"):
        return _labelled(value)
    values = _real_numbers(value)
    grid = building.grid_of(values.shape)
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    return building.field_of(grid, values)


def _real_numbers(value: Any) -> Array:
    try:
        values = np.asanyarray(value)
    except ValueError:
        raise GridError("its rows differ in length") from None
    if values.dtype.kind not in "biuf" or not values.ndim:
        raise GridError(f"it is {value!r:.60}, but a field is an array of real numbers")
    return values


def _spelt(array: Any) -> dict[str, Any]:
    """The names of its coordinates, by their lower case. Of two that differ only in case, the lower counts."""
    return {str(name).casefold(): name for name in sorted(array.coords, key=str)}


def _true_values(array: Any) -> Array:
    """With NaN for the fill values that its attributes declare."""
    stored = _real_numbers(array.values)
    packing = cf.Packing.of(array.attrs, stored.dtype)
    if packing.valid and {"scale_factor", "add_offset"} & array.encoding.keys():
        packing = packing._replace(valid=None)  # xarray has unpacked the values, and not their range.
    return packing.unpacked(stored)


def _with_values(grid: Grid, array: Any) -> Field:
    stated_units = cf.text_of(array.attrs.get("units")) or None
    bed = None
    bed_name = _spelt(array).get("bed")
    if bed_name:
        bed = cf.Packing.of(array[bed_name].attrs, array[bed_name].dtype).unpacked(_coordinate(array, bed_name))
        bed = np.broadcast_to(bed * units.factor(array[bed_name].attrs.get("units"), stated_units), array.shape)
    return building.field_of(replace(grid, units=stated_units), _true_values(array), bed)


def _mesh_grid(array: Any) -> Grid:
    """Of a UgridDataArray."""
    topology = array.ugrid.grid
    if topology.topology_dimension != 2:
        raise GridError("it is on a network of lines; only a two-dimensional mesh makes a map")
    dims = [dim for dim, size in array.sizes.items() if size > 1 or dim in topology.dims]
    if dims not in ([topology.face_dimension], [topology.node_dimension]):
        raise GridError(
            f"it varies along {some(map(str, dims))}, but a field has one value for each face or each node; "
            "take the maximum over time first, for example"
        )
    mesh = building.mesh_of(topology.node_x, topology.node_y, topology.face_node_connectivity)
    grid = building.on_mesh(mesh, on_nodes=dims == [topology.node_dimension])
    if topology.crs is not None and hasattr(topology.crs, "to_wkt"):
        return cf.in_system(grid, topology.crs.to_wkt())
    crs = _labelled_crs(array.obj)
    if not getattr(topology, "is_projected", True):
        return cf.placed(grid, crs, "longitude", [{}, {}])
    return cf.in_system(grid, crs)


def _labelled(array: Any) -> Field:
    """From an xarray DataArray."""
    names = _map_coordinates(array)
    if names and all(name in array.dims for name in names):
        array = array.transpose(..., *reversed(names))
    grid = _labelled_grid(array, names)
    crs = _labelled_crs(array)
    # A series at one place keeps the coordinate system of the map that it was taken from.
    if crs and grid.is_bare and (grid.is_map or not names):
        raise GridError(
            f"it has a coordinate system, but no coordinates along its dimensions ({some(map(str, array.dims))}); "
            "give it coordinates named x and y, or lon and lat"
        )
    if grid.is_map and not grid.is_bare:
        return _with_values(cf.placed(grid, crs, names[0], [array[name].attrs for name in names]), array)
    return _with_values(replace(grid, crs=crs), array)


def _map_coordinates(array: Any) -> list[Any]:
    """The array's names for x and y, or []."""
    spelt = _spelt(array)
    for x, y in building.COORDINATE_NAMES:
        if x in spelt and y in spelt:
            return [spelt[x], spelt[y]]
    if array.squeeze().ndim != 2:
        return []
    return cf.marked_coordinates({name: array[name].attrs for name in array.coords if array[name].size > 1})


def _coordinate(array: Any, name: Any) -> Array:
    """Its values, with a dimension for each of the array's."""
    return array[name].variable.set_dims(array.dims).values


def _labelled_grid(array: Any, names: list[Any]) -> Grid:
    if names and all(array[name].ndim for name in names):
        return building.grid_of(array.shape, [_coordinate(array, name) for name in names])
    long_dims = [dim for dim, size in array.sizes.items() if size > 1]
    if len(long_dims) == 1 and long_dims[0] in array.coords and array[long_dims[0]].dtype.kind in "iufmM":
        return _labelled_line(array, long_dims[0])
    return building.grid_of(_real_numbers(array.values).shape)


def _labelled_line(array: Any, dim: Any) -> Grid:
    """Dates and durations become seconds."""
    axis = _coordinate(array, dim)
    axis_units = cf.text_of(array[dim].attrs.get("units")) or None
    kind = axis.dtype.kind
    if kind in _TIME_UNITS:
        axis_units = _TIME_UNITS[kind]
        milliseconds = axis.astype(f"{kind}8[ms]").astype(np.int64)
        axis = milliseconds / 1000
    return replace(building.grid_of(array.shape, [axis]), axis_name=str(dim), axis_units=axis_units)


def _labelled_crs(array: Any) -> str | None:
    """From the array's attribute, or from a grid mapping among its coordinates."""
    if array.attrs.get("crs"):
        return str(array.attrs["crs"])
    grid_mappings: list[Mapping[str, Any]] = [array[name].attrs for name in array.coords]
    return next(filter(None, map(cf.system_of, grid_mappings)), None)
