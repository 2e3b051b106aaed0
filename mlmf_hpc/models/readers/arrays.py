"""From a variable of a file to a field: its grid, its dry cells, and its reduction over time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import repeat

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import some
from mlmf_hpc.fields import building
from mlmf_hpc.fields.grid import Field, Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import selection
from mlmf_hpc.models.readers.selection import is_time
from mlmf_hpc.models.readers.variables import File, FileVariable


def select(file: File, reader: Reader, output: str, ranks: Array | None = None) -> Field:
    """A series in time at the reader's place, if it has one. Otherwise the whole variable."""
    name = selection.variable_name(reader, output)
    data = file.variable(name)
    what = f"{name} in {file.name}"
    if reader.at:
        if not reader.coordinates:
            reader = reader.model_copy(update={"coordinates": _coordinates_for(file, data, what, len(reader.at))})
        values = selection.series(file, data, what, reader, output, ranks)
        times = [dim for dim in data.dims if is_time(dim)]
        grid = grid_along(file, times[:1], (len(values),), ())
    else:
        dims, values = _reduced(file, data, what, reader)
        grid = grid_along(file, dims, values.shape, reader.coordinates or ())
        if isinstance(reader.dry, str):
            values = np.where(np.isnan(values), first_of(file, reader.dry, values.shape), values)
    if isinstance(reader.dry, float):
        values = np.where(np.isnan(values), reader.dry, values)
    if reader.at and np.isnan(values).any():
        raise RunFailure(
            f"{output} ({what}) is the fill value at times. If it is just dry, give a value with dry = VALUE"
        )
    if reader.bed:
        return building.field_of(grid, values, first_of(file, reader.bed, values.shape))
    return building.field_of(grid, values)


def _dims_of(file: File, name: str) -> set[str]:
    """Empty if the file has no such variable."""
    if name not in file:
        return set()
    return set(file.variable(name).dims)


def _spelt(name: str, fits: Callable[[str], bool]) -> str | None:
    return next(filter(fits, (name, name.upper(), name.capitalize())), None)


def _usual_pair(fits: Callable[[str], bool]) -> tuple[str, ...]:
    """The first of the usual names for x and y that both fit, or ()."""
    for usual_x, usual_y in building.COORDINATE_NAMES:
        x = _spelt(usual_x, fits)
        y = _spelt(usual_y, fits)
        if x and y:
            return x, y
    return ()


def _coordinates_for(file: File, data: FileVariable, what: str, count: int) -> tuple[str, ...]:
    """The coordinates of a place with `count` entries, by their usual names or those of the dimensions."""
    space = [dim for dim in data.dims if not is_time(dim)]

    def fits(name: str) -> bool:
        along = _dims_of(file, name)
        return bool(along) and along.issubset(space)

    if count == 2:
        pair = _usual_pair(fits)
        if pair:
            return pair
    else:
        x = _spelt("x", fits)
        if x:
            return (x,)
    if len(space) == count and all(map(fits, space)):
        return tuple(reversed(space))
    raise RunFailure(f"{what} has no coordinates named {' and '.join('xy'[:count])}; name them in coordinates")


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


def _when_dry(file: File, dry: str | float, shape: tuple[int, ...], time: str, steps: range) -> Iterator[Array | float]:
    """What a dry cell gets at each of these steps. A bed that has the same times is followed as it moves."""
    if not isinstance(dry, str):
        return repeat(dry)
    bed = file.variable(dry)
    first = first_of(file, dry, shape)
    if time not in bed.dims:
        return repeat(first)
    return (selection.values_of(bed, {time: step}, f"{dry} in {file.name}").reshape(shape) for step in steps)


def _reduced(file: File, data: FileVariable, what: str, reader: Reader) -> tuple[list[str], Array]:
    """The dimensions and values of the field. A variable that has space as well as time is reduced over time."""
    sizes = dict(zip(data.dims, np.shape(data.values), strict=True))
    index = dict(reader.index or {})
    for dim, position in index.items():
        selection.check_index(sizes, dim, position, what)
    dims = [dim for dim in sizes if dim not in index]
    if not dims or 0 in sizes.values():
        raise RunFailure(f"{what} has no array of values, which a field needs")
    times = list(filter(is_time, dims))
    space = [dim for dim in dims if not is_time(dim)]
    if not times or all(sizes[dim] == 1 for dim in space):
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
    if reader.over_time == "max":
        return dims, reduce(np.fmax, maps)
    if reader.dry is not None:
        shape = tuple(sizes[dim] for dim in dims)
        when_dry = _when_dry(file, reader.dry, shape, time, steps)
        maps = (np.where(np.isnan(values), dry, values) for values, dry in zip(maps, when_dry, strict=False))
    if reader.over_time == "min":
        return dims, reduce(np.minimum, maps)
    return dims, reduce(np.add, maps) / len(steps)


def grid_along(file: File, dims: list[str], shape: tuple[int, ...], names: tuple[str | int, ...]) -> Grid:
    """The grid of these dimensions, from the coordinates that are named or that the file has by usual names."""
    long_dims = [dim for dim, size in zip(dims, shape, strict=False) if size > 1]
    grid = file.native_grid(long_dims)
    if grid:
        return grid
    names = names or _default_coordinates(file, dims, long_dims)
    grid = building.grid_of(shape, [_coordinate(file, name, dims, shape) for name in names])
    if grid.axis is not None:
        return replace(grid, axis_name=str(names[0]), axis_units=file.units(names[0]))
    crs = file.crs
    if not crs and building.is_in_degrees(names):
        crs = "EPSG:4326"
    return replace(grid, crs=crs)


def _default_coordinates(file: File, dims: list[str], long_dims: list[str]) -> tuple[str, ...]:
    """Those with the usual names, or else those that are named for their dimensions, or else none."""

    def fits(name: str) -> bool:
        along = _dims_of(file, name)
        return along.issubset(dims) and not along.isdisjoint(long_dims)

    pair = _usual_pair(fits)
    if not pair and all(map(fits, long_dims)):
        return tuple(reversed(long_dims))
    return pair


def _coordinate(file: File, name: str | int, dims: list[str], shape: tuple[int, ...]) -> Array:
    """A coordinate's values, arranged so that they can be broadcast to the field's shape."""
    data = file.variable(name)
    what = f"the coordinate {name} in {file.name}"
    if not set(data.dims).issubset(dims):
        raise RunFailure(f"{what} lies along {some(data.dims)}, and not the field")
    values = selection.values_of(data, {}, what)
    if data.values.dtype.kind == "f" and data.scale == 1:  # The type tells how much the coordinates were rounded.
        values = values.astype(data.values.dtype)
    ordered = values.transpose([data.dims.index(dim) for dim in dims if dim in data.dims])
    return ordered.reshape([size if dim in data.dims else 1 for dim, size in zip(dims, shape, strict=True)])
