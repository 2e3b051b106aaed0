"""From a variable of a file to one number: at a place, over time, and with dry cells allowed for."""

import math
from collections.abc import Mapping

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import some
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import positions
from mlmf_hpc.models.readers.variables import ROWS, File, FileVariable

# netCDF leaves its default fill value in floats that were never written. NEVER_WRITTEN is a round bound just below it.
_UNWRITTEN_FLOAT = 9.969209968386869e36
NEVER_WRITTEN = 9e36
_UNWRITTEN_INTEGERS = {"i2": -32767, "i4": -2147483647}
# A place matches a station within this relative distance. A judgement: about 8 times single precision's 1.2e-7.
_SAME_PLACE = 1e-6


def values_of(data: FileVariable, index: Mapping[str, int], what: str) -> Array:
    """The part of the variable at these indices, with NaN in its dry cells."""
    raw = np.asarray(data.values[tuple(index.get(dim, slice(None)) for dim in data.dims)], dtype=float)
    dry = np.isin(raw, data.fills) | (np.isnan(raw) & bool(np.isnan(data.fills).any()))
    unwritten = np.abs(raw) == np.float32(_UNWRITTEN_FLOAT)
    if not data.fills:
        unwritten |= raw == _UNWRITTEN_INTEGERS.get(data.values.dtype.str[1:], np.nan)
    if (unwritten & ~dry).any():
        raise RunFailure(f"part of {what} was never written")
    if (bad := ~dry & ~(np.abs(raw) < NEVER_WRITTEN)).any():
        raise RunFailure(f"{what} is {raw[bad].flat[0]}")
    return np.where(dry, np.nan, raw * data.scale + data.offset)


def locate(file: File, reader: Reader, output: str) -> dict[str, float]:
    """The fractional index of the reader's place, along each dimension of the grid."""
    if not reader.at or not reader.coordinates:
        return {}
    stored = [file.variable(name) for name in reader.coordinates]
    axes = [values_of(data, {}, f"a coordinate in {file.name}") for data in stored]
    dims = stored[0].dims
    found = list[float | None]()
    if len(axes) == 2 and axes[0].ndim == axes[1].ndim == 1 and dims != stored[1].dims:
        dims += stored[1].dims
        found += [positions.along(axis[:, None], [at]) for axis, at in zip(axes, reader.at, strict=True)]
    elif len(axes) == 2 and axes[0].ndim == 2 and dims == stored[1].dims:
        found += positions.within(np.stack(axes, axis=-1), reader.at) or [None]
    elif len(axes) == 2 and axes[0].ndim == 1:  # Separate stations, which cannot be interpolated.
        distance = np.hypot(axes[0] - reader.at[0], axes[1] - reader.at[1])
        found.append(float(distance.argmin()) if distance.min() <= _SAME_PLACE * max(np.abs(axes).max(), 1) else None)
    elif len(axes) == 1 and axes[0].size == max(axes[0].shape, default=0):
        steps = np.diff(axes[0].ravel())
        if not ((steps > 0).all() or (steps < 0).all()):
            raise RunFailure(f"{reader.coordinates[0]} in {file.name} must rise or fall from each point to the next")
        position = positions.along(axes[0].reshape(-1, 1), reader.at)
        if axes[0].size == 1 and not math.isclose(
            axes[0].item(), reader.at[0], rel_tol=_SAME_PLACE, abs_tol=_SAME_PLACE
        ):
            position = None
        found += [position if size == axes[0].size else 0.0 for size in axes[0].shape]
    else:
        raise RunFailure(f"the grid in {file.name} has dimensions ({some(dims)}), so {output} needs both x and y")
    if None in found:
        extent = " and ".join(f"{np.nanmin(axis):g} to {np.nanmax(axis):g}" for axis in axes)
        raise RunFailure(f"{output} at {list(reader.at)} is not on the grid of {file.name}, which covers {extent}")
    return {dim: float(position or 0) for dim, position in zip(dims, found, strict=True)}


def select(file: File, reader: Reader, output: str, ranks: Array | None = None) -> float:
    """Read the one number that `reader` describes from the file."""
    variable = output if reader.variable is None else reader.variable
    data = file.variable(variable)
    what = f"{variable} in {file.name}"
    if isinstance(data.values, float) and math.isfinite(data.values) and not reader.at:
        return data.values
    return reduce(
        file, data._replace(values=np.array(data.values)) if not data.dims else data, what, reader, output, ranks
    )


def _check_axes(file: File, data: FileVariable, what: str, reader: Reader) -> None:
    """Refuse unnamed dimensions of equal size: they are matched to coordinates by size, so they could be swapped."""
    along = {dim for name in reader.coordinates or () for dim in file.variable(name).dims}
    for dim, size in zip(data.dims, data.values.shape, strict=True):
        if size > 1 and dim not in along and dim != dim.rstrip("_") and dim.rstrip("_") in along:
            raise RunFailure(
                f"{what} has several unnamed dimensions of {size}, so its coordinates could belong to any; "
                "attach them as dimension scales, or give index in place of at"
            )


def reduce(file: File, data: FileVariable, what: str, reader: Reader, output: str, ranks: Array | None = None) -> float:
    how = reader.over_time or "last"
    return _over_time(series(file, data, what, reader, output, ranks, how == "last"), how, reader, f"{output} ({what})")


def series(
    file: File, data: FileVariable, what: str, reader: Reader, output: str, ranks: Array | None, last: bool = False
) -> Array:
    """The values at the reader's place at each time, or only at the `last`, with NaN where dry.

    Of the cells around the place, only those with the highest of `ranks` count, and none whose rank is 0.
    """
    sizes = dict(zip(data.dims, data.values.shape, strict=True))
    fixed = reader.index or {}
    _check_axes(file, data, what, reader)
    place = locate(file, reader, output)
    for dim in (*fixed, *place):
        if not -sizes.get(dim, 0) <= fixed.get(dim, 0) < sizes.get(dim, 0):
            raise RunFailure(f"{what} has dimensions {sizes}, so it has no index {fixed.get(dim, 0)} along {dim}")
    free = [dim for dim, size in sizes.items() if size != 1 and dim not in fixed and dim not in place]
    times = [dim for dim in sizes if dim in (ROWS, "t") or "time" in dim.lower()]
    is_time = all(dim in times or (reader.over_time and not times) for dim in free)
    if len(free) > 1 or not is_time:
        raise RunFailure(f"{what} varies along {some(free)}; say where {output} is, with at and coordinates or index")
    if 0 in sizes.values():
        raise RunFailure(f"{what} has no values")
    when = dict.fromkeys(free, -1) if last else {}
    corners = positions.corners(list(place.values()))
    if ranks is not None and ranks.shape == tuple(sizes[dim] for dim in place):
        best = max(1, *(ranks[corner] for corner, _ in corners))
        corners = [(corner, weight) for corner, weight in corners if ranks[corner] == best]
        if not corners:
            raise RunFailure(
                f"{output} at {list(reader.at or ())} is in no active cell of {file.name}; check its place"
            )
    indices = [{**fixed, **when, **dict(zip(place, corner, strict=True))} for corner, _ in corners]
    weights = np.array([weight for _, weight in corners])
    around = np.array([values_of(data, index, what).ravel() for index in indices])
    if isinstance(reader.dry, str):
        bed = file.variable(reader.dry)
        beds = np.array([values_of(bed, index, f"{reader.dry} in {file.name}").ravel() for index in indices])
        # A bed that moves has its own time, which need not be this variable's.
        around = _with_beds(around, beds if beds.shape == around.shape else beds[:, -1:], weights)
    return _between_wet(around, weights)


def _with_beds(around: Array, beds: Array, weights: Array) -> Array:
    """Give each dry cell its bed level. Where the place is wet, a bank that stands above the water counts as level."""
    water = _between_wet(around, weights)
    own = around[weights.argmax()]  # in the cell that holds the place
    return np.where(np.isnan(around), np.fmin(beds, np.where(np.isnan(water), own, water)), around)


def _between_wet(around: Array, weights: Array) -> Array:
    """Interpolate between the wet cells only. The result is NaN (dry) if they carry under half of the weight."""
    wet = weights @ ~np.isnan(around)
    # The floor of a quarter only avoids dividing by zero where the result is NaN anyway.
    return np.where(
        wet >= weights.sum() / 2, weights @ np.nan_to_num(around) / np.maximum(wet, weights.sum() / 4), np.nan
    )


def _over_time(values: Array, how: str, reader: Reader, what: str) -> float:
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
