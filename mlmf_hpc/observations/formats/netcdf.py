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
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.formats.netcdf_places import nearest_place
from mlmf_hpc.observations.limits import MOST_CELLS, MOST_LINES
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.text_table import TextColumn, TextTable, as_numbers

# The first bytes of the classic formats, which SciPy reads.
_CLASSIC_SIGNATURES = b"CDF\x01", b"CDF\x02"
# The first bytes of any netCDF file: those, netCDF-4 and CDF-5.
_SIGNATURES = *_CLASSIC_SIGNATURES, b"\x89HDF", b"CDF\x05"
# Along a depth or a version, at most this many slices are searched for the one that has values.
_MOST_SLICES = 100


def _signature(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        if path.is_file():
            return file.read(4)
    return b""


def is_netcdf(path: Path) -> bool:
    return path.is_file() and _signature(path) in _SIGNATURES


@contextmanager
def opened(path: Path, **options: Any) -> Iterator[Any]:
    """The file as an xarray Dataset. What a damaged file raises inside the block becomes an InputError."""
    import xarray  # It takes a second, which a text file should not pay.

    if _signature(path) in _CLASSIC_SIGNATURES:
        options |= {"engine": "scipy"}
    else:
        options |= {"engine": "h5netcdf", "phony_dims": "sort"}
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


def read_columns(path: Path) -> dict[str, Array]:
    """The variables along the dimension that most of them have."""
    with opened(path, decode_times=False) as dataset:
        vectors = {str(name): variable for name, variable in dataset.variables.items() if variable.ndim == 1}
        if not vectors:
            raise InputError(f"{path}: holds no table; give each input and output as a variable along one dimension")
        [(dims, _)] = Counter(variable.dims for variable in vectors.values()).most_common(1)
        return {name: variable.values for name, variable in vectors.items() if variable.dims == dims}


def read_series(path: Path, options: ReadOptions) -> tuple[TextTable, tuple[str, ...]]:
    """Every variable along the time, at one place. Also gives the conditions of --where that are left for the rows."""
    with opened(path) as dataset:
        times = _time_variable(path, dataset)
        [time_dim] = times.dims
        names = _series_names(dataset, time_dim, options.ignore)
        if not names or not 0 < times.size <= MOST_LINES or times.size * len(names) > MOST_CELLS:
            raise InputError(
                f"{path}: needs numbers at 1 to {MOST_LINES:,} times, and {MOST_CELLS:,} at most; cut the file"
            )
        table = TextTable(path, [], 1 + np.arange(times.size), {"format": "netcdf"})
        indices, row_conditions = _indices_by_condition(path, dataset, time_dim, options.where)
        dataset = dataset.isel(indices)
        dataset = dataset.isel(nearest_place(table, dataset, time_dim, names, options.at))
        nearest_seconds = (times.values + np.timedelta64(500, "ms")).astype("M8[s]")
        table.columns.append(TextColumn.of_values("time", nearest_seconds))
        for name in names:
            _add_column(table, dataset, name, time_dim)
    if len(table.columns) == 1:
        raise InputError(f"{path}: " + table.warnings[-1])
    return table, row_conditions


def _time_variable(path: Path, dataset: Any) -> Any:
    """The longest variable of times."""
    times = [variable for variable in dataset.variables.values() if variable.dtype.kind == "M" and variable.ndim == 1]
    if not times:
        raise InputError(f"{path}: has no time with units such as 'hours since 1900-01-01'; export the series as CSV")
    return max(times, key=lambda variable: variable.size)


def _series_names(dataset: Any, time_dim: str, ignored: tuple[str, ...]) -> list[str]:
    names = []
    for name, variable in dataset.data_vars.items():
        if time_dim in variable.dims and variable.dtype.kind in "biuf":
            names.append(str(name))
    return [name for name in names if not name.endswith(("_bnds", "_bounds")) and name not in ignored]


def _indices_by_condition(
    path: Path, dataset: Any, time_dim: str, conditions: tuple[str, ...]
) -> tuple[dict[str, int], tuple[str, ...]]:
    """The index that --where chooses along each dimension but the time, and the conditions that are left."""
    indices = {}
    row_conditions = []
    for condition in conditions:
        name, _, value = condition.partition("=")
        name = name.strip()
        value = value.strip()
        is_known = name in dataset.variables or name in dataset.dims
        if not is_known or dataset[name].ndim != 1 or dataset[name].dims == (time_dim,):
            row_conditions.append(condition)
            continue
        words = np.char.strip(dataset[name].values.astype(str))
        matches = np.flatnonzero((words == value) | np.isclose(as_numbers(words), as_numbers([value])[0]))
        if not len(matches):
            raise InputError(
                Message(
                    "{path}: {--where} finds no {value} in {name}; choose from {choices}",
                    path=path,
                    value=value,
                    name=name,
                    choices=some(words[:100], 20),
                )
            )
        indices[dataset[name].dims[0]] = int(matches[0])
    return indices, tuple(row_conditions)


def _add_column(table: TextTable, dataset: Any, name: str, time_dim: str) -> None:
    """Add a variable and the legend of its flags, or a warning if it is more than one series."""
    variable = dataset[name].variable
    values = _one_series(variable, time_dim)
    if values is None:
        dim = next(str(dim) for dim, size in variable.sizes.items() if dim != time_dim and size > 1)
        choices = some(map(str, dataset[dim].values[:20]))
        table.warnings.append(
            Message(
                "{name} has values at several {dim}; choose one of {choices} with {--where} {dim}=VALUE",
                name=name,
                dim=dim,
                choices=choices,
            )
        )
        return
    attributes = dataset[name].attrs
    table.columns.append(TextColumn.of_values(name, values, str(attributes.get("units", ""))))
    # These two attributes are those of the CF conventions.
    codes = np.ravel(attributes.get("flag_values", ()))
    meanings = str(attributes.get("flag_meanings", "")).split()
    for code, meaning in zip(codes, meanings, strict=False):
        table.remarks.append(f"{name}: {code} = {meaning.replace('_', ' ')}")


def _one_series(variable: Any, time_dim: str) -> Array | None:
    """None if several depths or versions have values at one time."""
    if variable.size > _MOST_SLICES * variable.sizes[time_dim]:
        return None
    slices = variable.transpose(time_dim, ...).values.reshape(variable.sizes[time_dim], -1)
    if slices.shape[1] == 1:
        return slices[:, 0]
    if (np.isfinite(slices).sum(axis=1) > 1).any():
        return None
    return np.fmax.reduce(slices, axis=1)
