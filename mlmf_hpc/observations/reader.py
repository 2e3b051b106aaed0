"""From files to a record: cells, then times, then numbers and their flags, then one series in order."""

import glob
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.messages import Message, Option
from mlmf_hpc.observations import series
from mlmf_hpc.observations.formats import netcdf
from mlmf_hpc.observations.formats.detection import read_tables
from mlmf_hpc.observations.limits import MOST_CELLS, MOST_FILES
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.record import Record
from mlmf_hpc.observations.text_table import TextColumn, TextTable
from mlmf_hpc.observations.times.parsing import read_formatted, read_times
from mlmf_hpc.observations.times.roles import find_roles
from mlmf_hpc.observations.values.flags import apply_flags, apply_rejections
from mlmf_hpc.observations.values.numbers import read_numbers

_GUESS_ALL = ReadOptions()

Files = str | Path | Sequence[str | Path]


def paths_of(files: Files) -> list[Path]:
    """A name with * or ? stands for all that match it."""
    if isinstance(files, str | Path):
        files = [files]
    paths = [path for name in files for path in _matching_paths(name)]
    if not 0 < len(paths) <= MOST_FILES:
        raise InputError(f"a record has 1 to {MOST_FILES:,} files, not {len(paths):,}; join some end to end")
    return list(dict.fromkeys(paths))


def _matching_paths(name: str | Path) -> list[Path]:
    """A name that matches nothing is kept, so that reading it reports the missing file."""
    if Path(name).exists():
        return [Path(name)]
    matches = sorted(glob.glob(str(name)))
    return [Path(match) for match in matches] or [Path(name)]


def read_record(files: Files, options: ReadOptions = _GUESS_ALL) -> Record:
    """Several files are one record, whose columns are matched by name."""
    paths = paths_of(files)
    parts = list[TextTable]()
    for path in paths:
        parts += _read_selected_rows(path, options)
        if sum(len(part.lines) * len(part.columns) for part in parts) > MOST_CELLS:
            raise InputError(f"{path}: with it, the files have more than the limit of {MOST_CELLS:,} cells; give fewer")
    file_columns = parts[0].columns
    for part in parts[1:]:
        if not part.has_header and len(part.columns) == len(file_columns):
            _copy_names(file_columns, part)
    table, times = _join_with_times(parts, options)
    if len(paths) > 1:
        table.read_as = table.read_as | {"files": len(paths)}
    return _record(table, times, file_columns, options)


def _read_selected_rows(path: Path, options: ReadOptions) -> list[TextTable]:
    if netcdf.is_netcdf(path):
        table, conditions = netcdf.read_series(path, options)
        parts = [table]
        ignored = tuple[str, ...]()
    else:
        parts = read_tables(path, options)
        conditions = options.where
        ignored = options.ignore
        if options.at:
            raise InputError(
                Message(
                    "{path}: {--at} chooses a place in a netCDF file; in a table, choose rows with {--where}", path=path
                )
            )
    for table in parts:
        if not table.columns:
            raise InputError(Message("{path}: its rows are empty; check {--separator} and {--first-line}", path=path))
        table.drop_totals()
        for condition in conditions:
            series.select(table, condition)
        table.ignored = [table.find(name, Option("ignore")).name for name in ignored]
    return parts


def _copy_names(named_columns: list[TextColumn], part: TextTable) -> None:
    part.columns = [replace(column, name=named.name) for column, named in zip(part.columns, named_columns, strict=True)]
    part.warnings = [warning for warning in part.warnings if not warning.startswith("found no header")]


def _join_with_times(parts: list[TextTable], options: ReadOptions) -> tuple[TextTable, Array | None]:
    """One table without its time columns, and the times of its rows if it has any."""
    # Parts with the same columns show the order of their dates together. Others may give their times in another way.
    groups = groupby(parts, lambda part: [column.name for column in part.columns])
    tables = [TextTable.joined(list(alike)) for _, alike in groups]
    times_by_table = []
    untimed = []
    for table in tables:
        times = _take_times(table, options)
        if times is None:
            untimed.append(table)
        else:
            times_by_table.append(times)
    if untimed and times_by_table:
        raise untimed[0].error(
            0, Message("these rows have no times, though those of the other parts have; give {--time}")
        )
    joined = TextTable.joined(tables)
    if untimed:
        return joined, None
    return joined, np.concatenate(times_by_table)


def _take_times(table: TextTable, options: ReadOptions) -> Array | None:
    """The columns that give them, and those that are ignored, leave the table."""
    columns = [column for column in table.columns if column.name not in table.ignored]
    times = None
    if options.time_format and options.time != ("none",):
        time_columns = [table.find(name, Option("time")) for name in options.time or ["1"]]
        times = read_formatted(table, time_columns, options.time_format)
    else:
        roles = find_roles(table, columns, options)
        if roles:
            times = read_times(table, roles, options)
        time_columns = list(roles.values())
    table.columns = [column for column in columns if column not in time_columns]
    table.read_as["time"] = [column.name for column in time_columns]
    return times


def _record(table: TextTable, times: Array | None, file_columns: list[TextColumn], options: ReadOptions) -> Record:
    columns = table.columns
    values = read_numbers(table, columns, options)
    text_columns = [column.name for column in columns if column.name not in values]
    if not values:
        problem = "no column holds numbers"
        if text_columns:
            problem += f" ({some(text_columns)} hold text)"
        raise InputError(
            Message(
                "{path}: {problem}; check {--separator}, {--header-line} and {--missing}",
                path=table.path,
                problem=problem,
            )
        )
    if "all" not in options.not_missing:
        apply_flags(table, file_columns, values)
        if times is not None:
            apply_rejections(table, times, values)
    if times is None:
        series.warn_of_labels(table)
    else:
        times, values = series.one_series(table, times, values, options.duplicates)
    series.warn_of_mixed_stations(table)
    if table.has_header:
        series.warn_of_times_as_columns(table, list(values))
    return Record(
        path=table.path,
        times=times,
        columns=values,
        warnings=table.warnings,
        units={column.name: column.unit for column in columns if column.unit and column.name in values},
        text_columns=text_columns,
        read_as=table.read_as,
        in_file=[column.name for column in file_columns],
    )
