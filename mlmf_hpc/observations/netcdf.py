"""Tables and series in netCDF files."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations.delimited import MOST_CELLS, MOST_LINES
from mlmf_hpc.observations.grid import Column, Grid, as_numbers
from mlmf_hpc.observations.options import ReadOptions

_CLASSIC, _HDF5 = (b"CDF\x01", b"CDF\x02"), b"\x89HDF"
_PLACES = ("lon", "lat"), ("longitude", "latitude"), ("x", "y"), ("station_x_coordinate", "station_y_coordinate")
# A place may be this many cells from the nearest one, which allows for the half cell around a grid.
_NEAR_CELLS = 1.0
# Along a depth or a version, at most this many slices are searched for the one that has values.
_MOST_SLICES = 100


def _start(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) if path.is_file() else b""
    return b""


def is_netcdf(path: Path) -> bool:
    return path.is_file() and _start(path) in (*_CLASSIC, _HDF5, b"CDF\x05")


@contextmanager
def opened(path: Path, **options: Any) -> Iterator[Any]:
    import xarray  # It takes a second, which a text file should not pay.

    options |= {"engine": "scipy"} if _start(path) in _CLASSIC else {"engine": "h5netcdf", "phony_dims": "sort"}
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            xarray.open_dataset(path, decode_timedelta=False, **options) as dataset,
        ):
            yield dataset
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        IndexError,
        RuntimeError,
        OverflowError,
        ImportError,
        AttributeError,
        MemoryError,
    ) as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            f"{path}: cannot be read as netCDF ({cause}); download it again, or save it as netCDF-4 with the "
            "standard calendar"
        ) from None


def table(path: Path) -> dict[str, Array]:
    """The variables along the dimension that most of them have."""
    with opened(path, decode_times=False) as dataset:
        lines = {str(name): own for name, own in dataset.variables.items() if own.ndim == 1}
        if not lines:
            raise InputError(f"{path}: holds no table; give each input and output as a variable along one dimension")
        [(dims, _)] = Counter(own.dims for own in lines.values()).most_common(1)
        return {name: own.values for name, own in lines.items() if own.dims == dims}


def read_series(path: Path, options: ReadOptions) -> tuple[Grid, tuple[str, ...]]:
    """Every variable along the time, at one place. Also gives the conditions of --where that are left for the rows."""
    with opened(path) as dataset:
        clocks = [own for own in dataset.variables.values() if own.dtype.kind == "M" and own.ndim == 1]
        if not clocks:
            raise InputError(
                f"{path}: has no time with units such as 'hours since 1900-01-01'; export the series as CSV"
            )
        clock = max(clocks, key=lambda own: own.size)
        [time] = clock.dims
        names = [str(n) for n, own in dataset.data_vars.items() if time in own.dims and own.dtype.kind in "biuf"]
        names = [name for name in names if not name.endswith(("_bnds", "_bounds")) and name not in options.ignore]
        if not names or clock.size > MOST_LINES or clock.size * len(names) > MOST_CELLS or not clock.size:
            raise InputError(
                f"{path}: needs numbers at 1 to {MOST_LINES:,} times, and {MOST_CELLS:,} at most; cut the file"
            )
        grid = Grid(path, [], 1 + np.arange(clock.size), {"format": "netcdf"})
        chosen, left = _by_condition(path, dataset, time, options.where)
        dataset = dataset.isel(chosen)
        dataset = dataset.isel(_nearest(grid, dataset, time, names, options.at))
        grid.columns = [Column.of_values("time", (clock.values + np.timedelta64(500, "ms")).astype("M8[s]"))]
        for name in names:
            own = dataset[name].variable
            attributes = dataset[name].attrs
            if (values := _one_series(own, time)) is None:
                dim = next(str(dim) for dim, size in own.sizes.items() if dim != time and size > 1)
                choices = some(map(str, dataset[dim].values[:20]))
                grid.warnings.append(
                    f"{name} has values at several {dim}; choose one of {choices} with --where {dim}=VALUE"
                )
                continue
            grid.columns.append(Column.of_values(name, values, str(attributes.get("units", ""))))
            meanings = zip(
                np.ravel(attributes.get("flag_values", ())),
                str(attributes.get("flag_meanings", "")).split(),
                strict=False,
            )
            grid.remarks += [f"{name}: {code} = {meaning.replace('_', ' ')}" for code, meaning in meanings]
    if len(grid.columns) == 1:
        raise InputError(f"{path}: {grid.warnings[-1]}")
    return grid, left


def _by_condition(
    path: Path, dataset: Any, time: str, conditions: tuple[str, ...]
) -> tuple[dict[str, int], tuple[str, ...]]:
    chosen = {}
    left = []
    for condition in conditions:
        name, _, value = (part.strip() for part in condition.partition("="))
        if name not in {*dataset.variables, *dataset.dims} or dataset[name].ndim != 1 or dataset[name].dims == (time,):
            left.append(condition)
            continue
        words = np.char.strip(dataset[name].values.astype(str))
        found = np.flatnonzero((words == value) | np.isclose(as_numbers(words), as_numbers([value])[0]))
        if not len(found):
            raise InputError(f"{path}: --where finds no {value} in {name}; choose from {some(words[:100], 20)}")
        chosen[dataset[name].dims[0]] = int(found[0])
    return chosen, tuple(left)


def _one_series(variable: Any, time: str) -> Array | None:
    """None if several depths or versions have values at one time."""
    if variable.size > _MOST_SLICES * variable.sizes[time]:
        return None
    slices = variable.transpose(time, ...).values.reshape(variable.sizes[time], -1)
    if slices.shape[1] == 1:
        return slices[:, 0]
    return None if (np.isfinite(slices).sum(axis=1) > 1).any() else np.fmax.reduce(slices, axis=1)


def _nearest(grid: Grid, dataset: Any, time: str, names: list[str], at: tuple[str, ...]) -> dict[str, int]:
    """The position of the cell or station nearest to a place."""
    spelt = {str(name).casefold(): name for name, own in dataset.variables.items() if time not in own.dims}
    axes = next(([spelt[x], spelt[y]] for x, y in _PLACES if x in spelt and y in spelt), None)
    dims = list(dict.fromkeys(dim for axis in axes or () for dim in dataset[axis].dims))
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    if not axes or np.prod(list(sizes.values())) == 1 or not any({*dims} & {*dataset[name].dims} for name in names):
        return {}
    x, y = (dataset[axis].variable.set_dims(sizes).transpose(*dims).values.astype(float) for axis in axes)
    extent = ", ".join(
        f"{axis} {np.nanmin(own):g} to {np.nanmax(own):g}" for axis, own in zip(axes, (x, y), strict=True)
    )
    if len(at) != 2 or np.isnan(place := as_numbers(at)).any():
        raise InputError(
            f"{grid.path}: holds {x.size:,} places ({extent}); choose one with --at {','.join(axes).upper()}"
        )
    in_degrees = str(axes[0]).casefold() != "x"

    def distances(east: float, north: float) -> Array:
        across = ((x - east + 180) % 360 - 180) * np.cos(np.radians(north)) if in_degrees else x - east
        return np.nan_to_num(np.hypot(across, y - north), nan=np.inf)

    away = distances(*place)
    cell = np.unravel_index(away.argmin(), away.shape)
    around = np.sort(distances(x[cell], y[cell]), axis=None)[:3]
    if len(dims) > 1 and away[cell] > _NEAR_CELLS * around[-1]:
        raise InputError(
            f"{grid.path}: --at {','.join(at)} lies outside its grid ({extent}); give {' before '.join(axes)}"
        )
    chosen = {dim: int(index) for dim, index in zip(dims, cell, strict=True)}
    mapped = [name for name in names if {*dims} <= {*dataset[name].dims}]
    if mapped and all(dataset[name].isel(chosen).isnull().all() for name in mapped):
        first = (
            dataset[mapped[0]].notnull()
            if dataset[mapped[0]].size < MOST_CELLS
            else dataset[mapped[0]].isel({time: [0]}).notnull()
        )
        away = np.where(first.any([dim for dim in first.dims if dim not in dims]).transpose(*dims).values, away, np.inf)
        raise InputError(
            f"{grid.path}: the cell at {x[cell]:g},{y[cell]:g} has no values, as on land; the nearest that has is "
            f"--at={x.flat[away.argmin()]:g},{y.flat[away.argmin()]:g}"
        )
    grid.read_as["at"] = f"{x[cell]:g},{y[cell]:g}"
    grid.warnings += [f"the nearest station, at {grid.read_as['at']}, is read"] * bool(len(dims) == 1 and away[cell])
    return chosen
