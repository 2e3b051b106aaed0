"""From a variable of a file to a field: its grid, its dry cells, and its reduction over time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import repeat
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import some
from mlmf_hpc.fields import building
from mlmf_hpc.fields.grid import Field, Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import selection
from mlmf_hpc.models.readers.variables import File, FileVariable


def is_time(dim: str) -> bool:
    return dim == "t" or "time" in dim.lower()


def select(file: File, reader: Reader, output: str, ranks: Array | None = None) -> Field:
    """A series in time at the reader's place, if it has one. Otherwise the whole variable."""
    name = output if reader.variable is None else reader.variable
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
    bed = first_of(file, reader.bed, values.shape) if reader.bed else None
    return building.field_of(grid, values, bed)


def _spelt(name: str, fits: Callable[[str], bool]) -> str | None:
    return next(filter(fits, (name, name.upper(), name.capitalize())), None)


def _usual_pairs(fits: Callable[[str], bool]) -> list[tuple[str, ...]]:
    found = [(_spelt(x, fits), _spelt(y, fits)) for x, y in building.COORDINATE_NAMES]
    return [(x, y) for x, y in found if x and y]


def _coordinates_for(file: File, data: FileVariable, what: str, count: int) -> tuple[str, ...]:
    """The coordinates of a place with `count` entries, by their usual names or those of the dimensions."""
    space = [dim for dim in data.dims if not is_time(dim)]

    def fits(name: str) -> bool:
        return name in file and bool(own := {*file.variable(name).dims}) and own <= {*space}

    usual = _usual_pairs(fits) if count == 2 else [(x,) for x in [_spelt("x", fits)] if x]
    if found := usual + [tuple(space[::-1])] * (len(space) == count and all(map(fits, space))):
        return found[0]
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
    """A variable that has space as well as time is reduced over time."""
    sizes = dict(zip(data.dims, np.shape(data.values), strict=True))
    index = dict(reader.index or {})
    for dim, position in index.items():
        if not -sizes.get(dim, 0) <= position < sizes.get(dim, 0):
            raise RunFailure(f"{what} has dimensions {sizes}, so it has no index {position} along {dim}")
    dims = [dim for dim in sizes if dim not in index]
    if not dims or 0 in sizes.values():
        raise RunFailure(f"{what} has no array of values, which a field needs")
    times = list(filter(is_time, dims))
    space = [dim for dim in dims if not is_time(dim)]
    if not times or all(sizes[dim] == 1 for dim in space):
        return dims, selection.values_of(data, index, what)
    if sizes[times[0]] > 1 and not reader.over_time:
        raise RunFailure(
            f'{what} varies along {some(dims)}; choose over_time = "max", "min", "mean" or "last" for a map, '
            "or give a place or an index for a series in time"
        )
    steps = range(sizes[times[0]])[-1 if reader.over_time in ("last", None) else 0 :]
    # Times are read one by one, since together they may not fit in memory.
    each = (selection.values_of(data, index | {times[0]: step}, what) for step in steps)
    dims = [dim for dim in dims if dim != times[0]]
    if reader.dry is not None and reader.over_time != "max":
        shape = tuple(sizes[dim] for dim in dims)
        when_dry = _when_dry(file, reader.dry, shape, times[0], steps)
        each = (np.where(np.isnan(values), dry, values) for values, dry in zip(each, when_dry, strict=False))
    combine: Any = {"max": np.fmax, "min": np.minimum}.get(str(reader.over_time), np.add)
    return dims, reduce(combine, each) / (len(steps) if combine is np.add else 1)


def grid_along(file: File, dims: list[str], shape: tuple[int, ...], names: tuple[str | int, ...]) -> Grid:
    """The grid of these dimensions, from the coordinates that are named or that the file has by usual names."""
    long = [dim for dim, size in zip(dims, shape, strict=False) if size > 1]
    if whole := file.own_grid(long):
        return whole

    def fits(name: str | int) -> bool:
        return name in file and bool(own := {*file.variable(name).dims}) and own <= {*dims} and bool(own & {*long})

    usual = _usual_pairs(fits)
    own_names = [tuple(long[::-1])] if long and all(map(fits, long)) else []
    coordinates = []
    for name in (names := names or next(iter(usual + own_names), ())):
        data = file.variable(name)
        if not {*data.dims} <= {*dims}:
            raise RunFailure(f"the coordinate {name} in {file.name} lies along {some(data.dims)}, and not the field")
        values = selection.values_of(data, {}, f"the coordinate {name} in {file.name}")
        values = values.astype(data.values.dtype) if data.values.dtype.kind == "f" and data.scale == 1 else values
        ordered = values.transpose([data.dims.index(dim) for dim in dims if dim in data.dims])
        coordinates.append(
            ordered.reshape([size if dim in data.dims else 1 for dim, size in zip(dims, shape, strict=True)])
        )
    grid = building.grid_of(shape, coordinates)
    if grid.axis is not None:
        return replace(grid, axis_name=str(names[0]), axis_units=file.units(names[0]))
    return replace(grid, crs=file.crs or ("EPSG:4326" if building.is_in_degrees(names) else None))
