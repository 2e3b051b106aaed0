"""From a variable of a file to a field: its grid, its dry cells, and its reduction over time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import repeat

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import some
from mlmf_hpc.fields import building, cf
from mlmf_hpc.fields.grid import Field, Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import coordinates, selection
from mlmf_hpc.models.readers.variables import File, FileVariable, is_time
from mlmf_hpc.models.readers.water import Records


def select(file: File, reader: Reader, output: str, ranks: Array | None = None, needs_time: bool = False) -> Field:
    """A series in time at the reader's place, if it has one. Otherwise the whole variable."""
    name = selection.variable_name(file, reader, output)
    data = file.variable(name)
    what = f"{name} in {file.name}"
    stated_units = file.units(name)
    if reader.at:
        _refuse_over_time(needs_time, f"{output} is the series at a place")
        values = selection.series(file, data, what, reader, output, ranks)
        times = [dim for dim in data.dims if is_time(dim)]
        line = grid_along(file, times[:1], (len(values),), (), None)
        return series_of(replace(line, units=stated_units), values, reader, f"{output} ({what})")

    dims, values = _reduced(file, data, what, reader, stated_units, needs_time)
    grid = grid_along(file, dims, values.shape, reader.coordinates or (), reader.crs or file.crs_of(name))
    if grid.size != values.size or (values.ndim == 2 and len(grid.shape) == 2 and grid.shape != values.shape):
        raise RunFailure(f"{what} has the shape {values.shape}, and its coordinates {grid.shape}; they must agree")
    if reader.crs and grid.is_bare:
        raise RunFailure(f"{what} has no coordinates, so crs cannot apply; name them in coordinates")
    if isinstance(reader.dry, str):
        values = np.where(np.isnan(values), _bed(file, reader.dry, values.shape, stated_units), values)
    if isinstance(reader.dry, float):
        values = np.where(np.isnan(values), reader.dry, values)
    bed = _bed(file, reader.bed, values.shape, stated_units) if reader.bed else None
    return building.field_of(replace(grid, units=stated_units), values, bed)


def series_of(line: Grid, values: Array, reader: Reader, what: str) -> Field:
    """From values that are NaN where dry."""
    if isinstance(reader.dry, float):
        values = np.where(np.isnan(values), reader.dry, values)
    if np.isnan(values).any():
        raise RunFailure(f"{what} is the fill value at times. If it is just dry, give a value with dry = VALUE")
    return building.field_of(line, values)


def _refuse_over_time(is_given: bool, reason: str) -> None:
    if is_given:
        raise RunFailure(f"{reason}, so over_time cannot apply; leave it out")


def _bed(file: File, name: str, shape: tuple[int, ...], field_units: str | None) -> Array:
    """Upwards, and in the field's units."""
    return first_of(file, name, shape) * selection.bed_factor(file, name, field_units)


def records_of(file: File, name: str | int, clock: str | None) -> Records:
    """A variable's maps along this dimension, or its only one."""
    data = file.variable(name)
    what = f"{name} in {file.name}"
    if not clock:
        return Records(1, lambda step: selection.values_of(data, {}, what).ravel())
    length = data.values.shape[data.dims.index(clock)]
    return Records(length, lambda step: selection.values_of(data, {clock: step}, what).ravel())


def at_step(file: File, name: str, step: int) -> Array:
    """A variable's values at one of its times, or all of them if it has none."""
    data = file.variable(name)
    return selection.values_of(data, dict.fromkeys(filter(is_time, data.dims), step), f"{name} in {file.name}")


def first_of(file: File, name: str, shape: tuple[int, ...]) -> Array:
    """Another variable on the same grid, such as the bed; at the first time, if it has times."""
    values = at_step(file, name, 0)
    if values.size != np.prod(shape):
        raise RunFailure(f"{name} in {file.name} has the shape {values.shape}, and the field {shape}; they must agree")
    return values.reshape(shape)


def _when_dry(
    file: File, dry: str | float, shape: tuple[int, ...], time: str, steps: range, field_units: str | None
) -> Iterator[Array | float]:
    """What a dry cell gets at each of these steps. A bed that has the same times is followed as it moves."""
    if not isinstance(dry, str):
        return repeat(dry)
    first = _bed(file, dry, shape, field_units)
    if time not in file.variable(dry).dims:
        return repeat(first)
    beds = records_of(file, dry, time).scaled(selection.bed_factor(file, dry, field_units))
    return (beds.at(step).reshape(shape) for step in steps)


def _reduced(
    file: File, data: FileVariable, what: str, reader: Reader, field_units: str | None, needs_time: bool
) -> tuple[list[str], Array]:
    """The dimensions and values of the field. A variable that has space as well as time is reduced over time."""
    sizes = data.sizes
    index = dict(reader.index or {})
    for dim, position in index.items():
        selection.check_index(sizes, dim, position, what)
    dims = [dim for dim in sizes if dim not in index]
    if not dims or 0 in sizes.values():
        raise RunFailure(f"{what} has no array of values, which a field needs")
    times = list(filter(is_time, dims))
    space = [dim for dim in dims if not is_time(dim)]
    if not times or all(sizes[dim] == 1 for dim in space):
        _refuse_over_time(needs_time, f"{what} varies along {some(dims)}, and not along both space and a time")
        return dims, selection.values_of(data, index, what)

    time = times[0]
    if sizes[time] > 1 and not reader.over_time:
        raise RunFailure(
            f'{what} varies along {some(dims)}; choose over_time = "max", "min", "mean" or "last" for a map, '
            "or give a place or an index for a series in time"
        )
    steps = range(sizes[time])
    if reader.over_time in ("last", None):
        steps = steps[-1:]
    dims = [dim for dim in dims if dim != time]
    # Times are read one by one, since together they may not fit in memory.
    maps = (selection.values_of(data, index | {time: step}, what) for step in steps)
    if reader.dry is not None and reader.over_time != "max":
        shape = tuple(sizes[dim] for dim in dims)
        when_dry = _when_dry(file, reader.dry, shape, time, steps, field_units)
        maps = (np.where(np.isnan(values), dry, values) for values, dry in zip(maps, when_dry, strict=False))
    return dims, reduced_maps(maps, reader.over_time or "last", len(steps))


def reduced_maps(maps: Iterator[Array], how: str, count: int) -> Array:
    """Their greatest, least or mean. Only the greatest passes over NaN."""
    if how == "max":
        return reduce(np.fmax, maps)
    if how == "min":
        return reduce(np.minimum, maps)
    return reduce(np.add, maps) / count


def grid_along(
    file: File, dims: list[str], shape: tuple[int, ...], names: tuple[str | int, ...], crs: str | None
) -> Grid:
    """The grid of these dimensions: the format's own, or from the coordinates that are named or that can be found."""
    long_dims = [dim for dim, size in zip(dims, shape, strict=False) if size > 1]
    grid = file.native_grid(long_dims, crs)
    if grid:
        return grid
    names = names or coordinates.for_field(file, dims, long_dims)
    grid = building.grid_of(shape, [_coordinate(file, name, dims, shape) for name in names])
    if grid.axis is not None:
        return replace(grid, axis_name=str(names[0]), axis_units=file.units(names[0]))
    if grid.is_bare:
        return replace(grid, crs=crs)
    return cf.placed(grid, crs, names[0], [file.attributes(name) for name in names])


def _coordinate(file: File, name: str | int, dims: list[str], shape: tuple[int, ...]) -> Array:
    """A coordinate's values, arranged so that they can be broadcast to the field's shape."""
    data = file.variable(name)
    what = f"the coordinate {name} in {file.name}"
    if not set(data.dims).issubset(dims):
        raise RunFailure(f"{what} lies along {some(data.dims)}, and not the field")
    values = selection.values_of(data, {}, what)
    # The type tells how much the coordinates were rounded.
    if data.values.dtype.kind == "f" and data.packing.scale == 1:
        values = values.astype(data.values.dtype)
    ordered = values.transpose([data.dims.index(dim) for dim in dims if dim in data.dims])
    return ordered.reshape([size if dim in data.dims else 1 for dim, size in zip(dims, shape, strict=True)])
