"""From files to a record: cells, then times, then numbers and their flags, then one series in order."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations import flags, netcdf, series
from mlmf_hpc.observations.delimited import MOST_CELLS, MOST_FILES, read_delimited
from mlmf_hpc.observations.dia import is_dia, read_dia
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.json_rows import is_json, read_json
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
    b"GRIB": "GRIB; download it as netCDF",
    b"%PDF": "a PDF; download the data as CSV",
}

Files = str | Path | Sequence[str | Path]


def paths_of(files: Files) -> list[Path]:
    """A name with * or ? stands for all that match it."""
    paths = []
    for name in [files] if isinstance(files, str | Path) else files:
        paths += [Path(name)] if Path(name).exists() else list(map(Path, sorted(glob.glob(str(name))))) or [Path(name)]
    if not 0 < len(paths) <= MOST_FILES:
        raise InputError(f"a record has 1 to {MOST_FILES:,} files, not {len(paths):,}; join some end to end")
    return list(dict.fromkeys(paths))


def read_record(files: Files, options: ReadOptions = _GUESS_ALL) -> Record:
    """Several files are one record, whose columns are matched by name."""
    paths = paths_of(files)
    parts = list[Grid]()
    for path in paths:
        parts += _selected(path, options)
        if sum(len(part.lines) * len(part.columns) for part in parts) > MOST_CELLS:
            raise InputError(f"{path}: with it, the files have more than the limit of {MOST_CELLS:,} cells; give fewer")
    in_file = parts[0].columns
    for part in [part for part in parts[1:] if not part.has_header and len(part.columns) == len(in_file)]:
        part.columns = [replace(column, name=own.name) for column, own in zip(part.columns, in_file, strict=True)]
        part.warnings = [warning for warning in part.warnings if not warning.startswith("found no header")]
    # Parts with the same columns show the order of their dates together. Others may give their times in another way.
    grids = [Grid.joined(list(alike)) for _, alike in groupby(parts, lambda part: [c.name for c in part.columns])]
    timed = [_take_times(grid, options) for grid in grids]
    if len(untimed := [grid for grid, times in zip(grids, timed, strict=True) if times is None]) not in (0, len(grids)):
        raise untimed[0].error(0, "these rows have no times, though those of the other parts have; give --time")
    grid = Grid.joined(grids)
    times = None if untimed else np.concatenate([own for own in timed if own is not None])
    if len(paths) > 1:
        grid.read_as = grid.read_as | {"files": len(paths)}
    return _record(grid, times, in_file, options)


def _selected(path: Path, options: ReadOptions) -> list[Grid]:
    if netcdf.is_netcdf(path):
        grid, conditions = netcdf.read_series(path, options)
        parts = [grid]
        ignored = tuple[str, ...]()
    else:
        parts = _read_parts(path, options)
        conditions = options.where
        ignored = options.ignore
        if options.at:
            raise InputError(f"{path}: --at chooses a place in a netCDF file; in a table, choose rows with --where")
    for grid in parts:
        if not grid.columns:
            raise InputError(f"{path}: its rows are empty; check --separator and --first-line")
        grid.drop_totals()
        for condition in conditions:
            series.select(grid, condition)
        grid.ignored = [grid.find(name, "--ignore").name for name in ignored]
    return parts


def _take_times(grid: Grid, options: ReadOptions) -> Array | None:
    """The columns that give them, and those that are ignored, leave the grid."""
    columns = [column for column in grid.columns if column.name not in grid.ignored]
    if options.time_format and options.time != ("none",):
        used = [grid.find(name, "--time") for name in options.time or ["1"]]
        times: Array | None = read_formatted(grid, used, options.time_format)
    else:
        roles = find_roles(grid, columns, options)
        times = read_times(grid, roles, options) if roles else None
        used = list(roles.values())
    grid.columns = [c for c in columns if c not in used]
    grid.read_as["time"] = [column.name for column in used]
    return times


def _record(grid: Grid, times: Array | None, in_file: list[Column], options: ReadOptions) -> Record:
    columns = grid.columns
    values = read_numbers(grid, columns, options)
    texts = [column.name for column in columns if column.name not in values]
    if not values:
        raise InputError(
            f"{grid.path}: no column holds numbers{f' ({some(texts)} hold text)' if texts else ''}; "
            "check --separator, --header-line and --missing"
        )
    if "all" not in options.not_missing:
        flags.apply_flags(grid, in_file, values)
        if times is not None:
            flags.apply_rejections(grid, times, values)
    if times is not None and not options.duplicates and (spread := series.side_by_side(grid, times, values, columns)):
        times, values = spread
    else:
        if times is not None:
            rows = series.in_order(grid, times, list(values.values()), columns, options.duplicates)
            times = times[rows]
            values = {name: column[rows] for name, column in values.items()}
        series.warn_of_labels(grid, columns)
    series.warn_of_layout(grid, list(values) if grid.has_header else [])
    units = {column.name: column.unit for column in columns if column.unit and column.name in values}
    return Record(grid.path, times, values, grid.warnings, units, texts, grid.read_as, [c.name for c in in_file])


def read_grid(path: Path, options: ReadOptions) -> Grid:
    return Grid.joined(_read_parts(path, options))


def _read_parts(path: Path, options: ReadOptions) -> list[Grid]:
    data = read_bytes(path, MOST_BYTES)
    for mark, what in _NOT_TEXT.items():
        if data.startswith(mark):
            raise InputError(f"{path}: this file is {what}")
    if data.startswith(b"PK\x03\x04"):
        sheet, text = read_sheet(path, data, options.sheet)
        parts = read_delimited(path, text, replace(options, separator="tab"))
        del parts[0].read_as["separator"]
        parts[0].read_as = {"format": "xlsx", "sheet": sheet, **parts[0].read_as}
        return parts
    encoding = options.encoding or detect_encoding(data)
    try:
        text = decode(data, encoding).rstrip("\0").replace("\n\ufeff", "\n")
    except (LookupError, UnicodeError):
        raise InputError(f"--encoding {encoding} is not known; try utf-8, cp1252 or utf-16") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: holds bytes that are not text; if it is text, give --encoding")
    if re.match(r"\s*<(\?xml|!doctype|html)", text[:1000], re.IGNORECASE):
        raise InputError(f"{path}: this file is XML or a web page; download the data as CSV")
    whole = read_dia if is_dia(text) else read_json if is_json(text) else None
    parts = [whole(path, text)] if whole else read_delimited(path, text, options)
    parts[0].read_as = {"format": "text", "encoding": encoding, **parts[0].read_as}
    if encoding == FALLBACK_ENCODING and not options.encoding:
        parts[0].warnings.append(
            f"the file is not UTF-8 and was read as {encoding}; if names look wrong, give --encoding"
        )
    return parts
