"""From a variable of a file to one number: at a place, over time, and with dry cells allowed for."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import some
from mlmf_hpc.fields import cf, mapping, units
from mlmf_hpc.fields.grid import MAX_CELLS, Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import coordinates, positions
from mlmf_hpc.models.readers.variables import ROWS, File, FileVariable, is_time

# netCDF leaves this default fill value in floats that were never written.
_UNWRITTEN_FLOAT = 9.969209968386869e36
# A round bound just below that.
NEVER_WRITTEN = 9e36
# netCDF's default fill values for integers, by their type.
_UNWRITTEN_INTEGERS = {"i2": -32767, "i4": -2147483647}
# A place matches a station within this relative distance, which is about 8 times single precision's 1.2e-7.
_SAME_PLACE = 1e-6


def values_of(data: FileVariable, index: Mapping[str, int], what: str) -> Array:
    """The part of the variable at these indices, with NaN in its dry cells."""
    part = tuple(index.get(dim, slice(None)) for dim in data.dims)
    size = math.prod(length for dim, length in data.sizes.items() if dim not in index)
    if size > MAX_CELLS:
        raise RunFailure(f"{what} has {size:,} values, and the limit is {MAX_CELLS:,}")
    if data.values.dtype.kind not in "biuf":
        raise RunFailure(f"{what} holds no numbers")
    with np.errstate(invalid="ignore"):  # Any bits can stand in a damaged file.
        raw = np.asarray(data.values[part], dtype=float)
    packing = data.packing
    dry = packing.is_missing(raw)
    unwritten = np.abs(raw) == np.float32(_UNWRITTEN_FLOAT)
    if not packing.fills:
        unwritten |= raw == _UNWRITTEN_INTEGERS.get(data.values.dtype.str[1:], np.nan)
    if (unwritten & ~dry).any():
        raise RunFailure(f"part of {what} was never written")
    bad = ~dry & ~(np.abs(raw) < NEVER_WRITTEN)  # NaN is bad too.
    if bad.any():
        raise RunFailure(f"{what} is {raw[bad].flat[0]}; did the run blow up?")
    return np.where(dry, np.nan, raw * packing.scale + packing.offset)


def around_place(grid: Grid, reader: Reader, output: str, file_name: str) -> tuple[Array, Array]:
    """The cells of a map that give the value at the reader's place, and their weights."""
    place = reader.at or ()
    if len(place) != 2 or grid.is_bare:
        raise RunFailure(f"{file_name} holds a map, so {output} needs both x and y, and the file its coordinates")
    cells, weights = mapping.around_place(grid, place)
    if not len(cells):
        raise RunFailure(
            f"{output} at {list(place)} lies outside the model in {file_name}, whose bounds are "
            f"{mapping.extent(grid)}; move it"
        )
    return cells, weights


def locate(file: File, reader: Reader, output: str) -> dict[str, float]:
    """The fractional index of the reader's place, along each dimension of the grid."""
    if not reader.at or not reader.coordinates:
        return {}
    stored = [file.variable(name) for name in reader.coordinates]
    axes = [values_of(data, {}, f"a coordinate in {file.name}") for data in stored]
    dims = stored[0].dims
    has_x_and_y = len(axes) == 2
    indices: Sequence[float] | None
    if has_x_and_y and axes[0].ndim == axes[1].ndim == 1 and dims != stored[1].dims:
        dims += stored[1].dims
        indices = _on_rectilinear_grid(axes, reader.at)
    elif has_x_and_y and axes[0].ndim == 2 and dims == stored[1].dims:
        indices = positions.within(np.stack(axes, axis=-1), reader.at)
    elif has_x_and_y and axes[0].ndim == 1:
        indices = _at_station(axes, reader.at)
    elif not has_x_and_y and axes[0].size == max(axes[0].shape, default=0):
        indices = _on_line(axes[0], reader.at, f"{reader.coordinates[0]} in {file.name}")
    else:
        raise RunFailure(f"the grid in {file.name} has dimensions ({some(dims)}), so {output} needs both x and y")
    if indices is None:
        extent = " and ".join(f"{np.nanmin(axis):g} to {np.nanmax(axis):g}" for axis in axes)
        raise RunFailure(f"{output} at {list(reader.at)} is not on the grid of {file.name}, which covers {extent}")
    return {dim: float(index) for dim, index in zip(dims, indices, strict=True)}


def _on_rectilinear_grid(axes: list[Array], place: Sequence[float]) -> list[float] | None:
    indices = []
    for axis, coordinate in zip(axes, place, strict=True):
        index = positions.along(axis[:, None], [coordinate])
        if index is None:
            return None
        indices.append(index)
    return indices


def _at_station(axes: list[Array], place: Sequence[float]) -> list[float] | None:
    """Separate stations cannot be interpolated, so the place must be one of them."""
    distance = np.hypot(axes[0] - place[0], axes[1] - place[1])
    if distance.min() <= _SAME_PLACE * max(np.abs(axes).max(), 1):
        return [float(distance.argmin())]
    return None


def _on_line(axis: Array, place: Sequence[float], what: str) -> list[float] | None:
    """The axis may have further dimensions of size 1, along which the index is 0."""
    steps = np.diff(axis.ravel())
    if not ((steps > 0).all() or (steps < 0).all()):
        raise RunFailure(f"{what} must rise or fall from each point to the next")
    if axis.size == 1 and not math.isclose(axis.item(), place[0], rel_tol=_SAME_PLACE, abs_tol=_SAME_PLACE):
        return None
    index = positions.along(axis.reshape(-1, 1), place)
    if index is None:
        return None
    return [index if size == axis.size else 0.0 for size in axis.shape]


def variable_name(file: File, reader: Reader, output: str) -> str | int:
    return reader.variable or file.only_variable or output


def select(file: File, reader: Reader, output: str, ranks: Array | None = None) -> float:
    """Read the one number that `reader` describes from the file."""
    variable = variable_name(file, reader, output)
    data = file.variable(variable)
    if isinstance(data.values, float) and math.isfinite(data.values) and not reader.at:
        return data.values
    if not data.dims:
        data = data._replace(values=np.array(data.values))
    return reduce(file, data, f"{variable} in {file.name}", reader, output, ranks)


def _check_axes(file: File, data: FileVariable, what: str, reader: Reader) -> None:
    """Refuse unnamed dimensions of equal size: they are matched to coordinates by size, so they could be swapped."""
    along = {dim for name in reader.coordinates or () for dim in file.variable(name).dims}
    for dim, size in zip(data.dims, data.values.shape, strict=True):
        if size > 1 and dim not in along and dim != dim.rstrip("_") and dim.rstrip("_") in along:
            raise RunFailure(
                f"{what} has several unnamed dimensions of {size}, so its coordinates could belong to any; "
                "attach them as dimension scales, or give index in place of at"
            )


def check_index(sizes: dict[str, int], dim: str, index: int, what: str) -> None:
    size = sizes.get(dim, 0)
    if not -size <= index < size:
        raise RunFailure(f"{what} has dimensions {sizes}, so it has no index {index} along {dim}")


def reduce(file: File, data: FileVariable, what: str, reader: Reader, output: str, ranks: Array | None = None) -> float:
    how = reader.over_time or "last"
    values = series(file, data, what, reader, output, ranks, last=how == "last")
    return over_time(values, how, reader, f"{output} ({what})")


def series(
    file: File, data: FileVariable, what: str, reader: Reader, output: str, ranks: Array | None, last: bool = False
) -> Array:
    """The values at the reader's place at each time, or only at the `last`, with NaN where dry.

    Of the cells around the place, only those with the highest of `ranks` count, and none whose rank is 0.
    """
    sizes = data.sizes
    fixed = dict(reader.index or {})
    corners, weights = _corners(file, data, what, reader, output, ranks)
    place = corners[0]
    for dim in (*fixed, *place):
        check_index(sizes, dim, fixed.get(dim, 0), what)
    free = [dim for dim, size in sizes.items() if size != 1 and dim not in fixed and dim not in place]
    if free and not _are_one_time_axis(free, sizes, reader):
        raise RunFailure(f"{what} varies along {some(free)}; say where {output} is, with at or index in its reader")
    if 0 in sizes.values():
        raise RunFailure(f"{what} has no values")
    if last:
        fixed |= dict.fromkeys(free, -1)

    indices = [fixed | corner for corner in corners]
    around = np.array([values_of(data, index, what).ravel() for index in indices])
    if isinstance(reader.dry, str):
        bed = file.variable(reader.dry)
        beds = np.array([values_of(bed, index, f"{reader.dry} in {file.name}").ravel() for index in indices])
        if beds.shape != around.shape:  # A bed that moves has its own time, which need not be this variable's.
            beds = beds[:, -1:]
        beds *= bed_factor(file, reader.dry, file.units(variable_name(file, reader, output)))
        around = with_beds(around, beds, weights)
    return between_wet(around, weights)


def _corners(
    file: File, data: FileVariable, what: str, reader: Reader, output: str, ranks: Array | None
) -> tuple[list[dict[str, int]], Array]:
    """The indices of the cells around the reader's place, and their weights. With no place there is one, of none."""
    sizes = data.sizes
    if reader.at and not _names_lines(file, reader):
        fixed = reader.index or {}
        space = [dim for dim, size in sizes.items() if size > 1 and not is_time(dim) and dim not in fixed]
        grid = file.native_grid(space, reader.crs or file.crs_of(variable_name(file, reader, output)))
        if grid:
            cells, weights = around_place(grid, reader, output, file.name)
            indices = np.transpose(np.unravel_index(cells, [sizes[dim] for dim in space]))
            return [dict(zip(space, index, strict=True)) for index in indices.tolist()], weights
        if not reader.coordinates:
            reader = reader.model_copy(update={"coordinates": coordinates.for_place(file, data, what, len(reader.at))})

    _check_axes(file, data, what, reader)
    place = locate(file, reader, output)
    corners = positions.corners(list(place.values()))
    if ranks is not None and ranks.shape == tuple(sizes.get(dim) for dim in place):
        best = max(1, *(ranks[corner] for corner, _ in corners))
        corners = [(corner, weight) for corner, weight in corners if ranks[corner] == best]
        if not corners:
            raise RunFailure(
                f"{output} at {list(reader.at or ())} is in no active cell of {file.name}; check its place"
            )
    return [dict(zip(place, corner, strict=True)) for corner, _ in corners], np.array([weight for _, weight in corners])


def _names_lines(file: File, reader: Reader) -> bool:
    """Whether the reader's `coordinates` are those of a line, or of rows and columns, and not of a mesh's points."""
    dims = [file.variable(name).dims for name in reader.coordinates or ()]
    if len(dims) == 2:
        return dims[0] != dims[1] or len(dims[0]) != 1
    return bool(dims)


def bed_factor(file: File, bed: str, water_units: str | None) -> float:
    """What makes a bed count upwards, in the water's units."""
    is_downwards = cf.text_of(file.attributes(bed).get("positive")).lower() == "down"
    return units.factor(file.units(bed), water_units) * (-1 if is_downwards else 1)


def _are_one_time_axis(free: list[str], dims: Iterable[str], reader: Reader) -> bool:
    """Where no dimension is named as a time, the reader's `over_time` says that the free one is."""
    if len(free) != 1:
        return False
    times = [dim for dim in dims if dim == ROWS or is_time(dim)]
    if times:
        return free[0] in times
    return bool(reader.over_time)


def with_beds(around: Array, beds: Array, weights: Array) -> Array:
    """Give each dry cell its bed level. Where the place is wet, a bank that stands above the water counts as level."""
    water = between_wet(around, weights)
    in_holding_cell = around[weights.argmax()]
    water = np.where(np.isnan(water), in_holding_cell, water)
    return np.where(np.isnan(around), np.fmin(beds, water), around)


def between_wet(around: Array, weights: Array) -> Array:
    """Interpolate between the wet cells only. The result is NaN (dry) if they carry under half of the weight."""
    wet_weight = weights @ ~np.isnan(around)
    # The floor of a quarter only avoids dividing by zero where the result is NaN anyway.
    interpolated = weights @ np.nan_to_num(around) / np.maximum(wet_weight, weights.sum() / 4)
    return np.where(wet_weight >= weights.sum() / 2, interpolated, np.nan)


def over_time(values: Array, how: str, reader: Reader, what: str) -> float:
    dry = np.isnan(values)
    if how == "max" and not dry.all():
        return float(values[~dry].max())
    if dry.any():
        if not isinstance(reader.dry, float):
            raise RunFailure(
                f"{what} is the fill value. If the place is just dry, say what it should give with dry = VALUE"
            )
        values = np.where(dry, reader.dry, values)
    return float({"last": values[-1], "max": values.max(), "min": values.min(), "mean": values.mean()}[how])
