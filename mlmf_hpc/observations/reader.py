"""From a file to a record: cells, then times, then numbers, then one series in order."""

from dataclasses import replace
from pathlib import Path

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations import series
from mlmf_hpc.observations.delimited import read_delimited
from mlmf_hpc.observations.dia import is_dia, read_dia
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.numbers import read_numbers
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.record import Record
from mlmf_hpc.observations.time_columns import find_roles
from mlmf_hpc.observations.times import read_formatted, read_times
from mlmf_hpc.observations.workbook import read_sheet
from mlmf_hpc.text import FALLBACK_ENCODING, decode, detect_encoding, read_bytes

MOST_BYTES = 256 * 2**20

_GUESS_ALL = ReadOptions()
_NOT_TEXT = {
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook; save it as xlsx or CSV",
    b"\x89HDF": "HDF5 or netCDF; export it as CSV",
    b"CDF\x01": "netCDF; export it as CSV",
    b"CDF\x02": "netCDF; export it as CSV",
}


def read_record(path: Path, options: ReadOptions = _GUESS_ALL) -> Record:
    grid = _read_grid(Path(path), options)
    if not grid.columns:
        raise InputError(f"{path}: its rows are empty; check --separator and --first-line")
    for condition in options.where:
        series.select(grid, condition)
    ignored = [grid.find(name, "--ignore") for name in options.ignore]
    columns = [column for column in grid.columns if column not in ignored]
    times, used = _read_times(grid, columns, options)
    columns = [column for column in columns if column not in used]
    values = read_numbers(grid, columns, options)
    texts = [column.name for column in columns if column.name not in values]
    if not values:
        raise InputError(
            f"{path}: no column holds numbers{f' ({some(texts)} hold text)' if texts else ''}; "
            "check --separator, --header-line and --missing"
        )
    if times is not None:
        rows = series.in_order(grid, times, list(values.values()), columns, options.duplicates)
        times, values = times[rows], {name: column[rows] for name, column in values.items()}
    series.warn_of_labels(grid, columns)
    units = {column.name: column.unit for column in columns if column.unit and column.name in values}
    read_as = {**grid.read_as, "time": [column.name for column in used]}
    return Record(grid.path, times, values, grid.warnings, units, texts, read_as)


def _read_times(grid: Grid, columns: list[Column], options: ReadOptions) -> tuple[Array | None, list[Column]]:
    """The times, and the columns that gave them."""
    if options.time_format and options.time != ("none",):
        used = [grid.find(name, "--time") for name in options.time or ["1"]]
        return read_formatted(grid, used, options.time_format), used
    roles = find_roles(grid, columns, options)
    return read_times(grid, roles, options) if roles else None, list(roles.values())


def _read_grid(path: Path, options: ReadOptions) -> Grid:
    data = read_bytes(path, MOST_BYTES)
    for mark, what in _NOT_TEXT.items():
        if data.startswith(mark):
            raise InputError(f"{path}: this file is {what}")
    if data.startswith(b"PK\x03\x04"):
        sheet, text = read_sheet(path, data, options.sheet)
        grid = read_delimited(path, text, replace(options, separator="tab"))
        del grid.read_as["separator"]
        grid.read_as = {"format": "xlsx", "sheet": sheet, **grid.read_as}
        return grid
    encoding = options.encoding or detect_encoding(data)
    try:
        text = decode(data, encoding).rstrip("\0")
    except (LookupError, UnicodeError):
        raise InputError(f"--encoding {encoding} is not known; try utf-8, cp1252 or utf-16") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: holds bytes that are not text; if it is text, give --encoding")
    grid = read_dia(path, text) if is_dia(text) else read_delimited(path, text, options)
    grid.read_as = {"format": "text", "encoding": encoding, **grid.read_as}
    if encoding == FALLBACK_ENCODING and not options.encoding:
        grid.warnings.append(f"the file is not UTF-8 and was read as {encoding}; if names look wrong, give --encoding")
    return grid
