"""A table whose rows are events, read like a measured record but with its text kept and no gaps allowed."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.observations import netcdf, series
from mlmf_hpc.observations.cells import NUMBER
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.numbers import read_numbers
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.reader import read_grid

MOST_EVENTS = 2_000_000
_LONG_CODE, _SHORT_CODE = re.compile(r"\d{16,}"), re.compile(r"0\d{2,}|\d+[DE]\d+")
_WHOLE = re.compile(r"[-+−]?\d{1,15}")
_PERCENTAGE = re.compile(rf"({NUMBER.pattern}) ?%")
_WITH_SIGN = re.compile(rf"\D{{0,4}}{NUMBER.pattern}\D{{0,5}}")  # such as €100 or 2 m
_ADVICE_ON_OPTIONS = re.compile(r"; [^;]*--[a-z][^;]*$")
# For a table that takes no options: by the option that the usual advice names, what to do in its place.
_WITHOUT_OPTIONS = {
    "--decimal": "write decimals with a point, and no thousands separators",
    "--encoding": "save it as CSV in UTF-8",
    "--sheet": "keep only one of them",
    "--": "save it as CSV, with one line of names and then rows with as many cells",
}


class ReadTable(NamedTuple):
    columns: dict[str, Array]  # a column of text holds positions in its labels
    labels: dict[str, list[str]]
    whole: tuple[str, ...]
    lines: Array
    warnings: list[str]


class PlainTable(NamedTuple):
    columns: dict[str, Array]  # a column of text holds positions in its labels
    labels: dict[str, list[str]]
    units: dict[str, str]  # from a row below the names, or % if the cells have that sign
    lines: Array


def read_event_table(path: Path, options: ReadOptions, as_text: Collection[str] = ()) -> ReadTable:
    return _read(read_grid(path, replace(options, numbers_needed=False)), options, as_text, None)


def read_runs(path: Path, options: ReadOptions) -> ReadTable:
    """A table of model runs, in which a run that failed may have gaps. In netCDF, its variables share one dimension."""
    if not netcdf.is_netcdf(path):
        return _read(
            read_grid(path, replace(options, numbers_needed=False)), options, (), lambda _: True, may_lack=True
        )
    if given := [key for key, value in vars(options).items() if value != getattr(ReadOptions, key)]:
        names = " or ".join(f"--{key.replace('_', '-')}" for key in given)
        raise InputError(
            f"{path} is netCDF, where options such as {names} do not apply; leave them out, or save the runs as CSV"
        )
    columns = {}
    labels = {}
    for name, values in netcdf.table(path).items():
        if values.dtype.kind in "biuf":
            columns[name] = values.astype(float)
        else:
            codes, words = pd.factorize(values.astype(str))
            columns[name] = codes.astype(float)
            labels[name] = words.tolist()
    return ReadTable(columns, labels, (), 1 + np.arange(len(next(iter(columns.values())))), [])


def read_plain_table(path: Path, wanted: Callable[[str], bool], may_be_text: Callable[[str], bool]) -> PlainTable:
    """A table for which the user can give no options. Only the columns that are `wanted`, if any is."""
    try:
        grid = read_grid(path, ReadOptions(numbers_needed=False))
        numeric = [column for column in grid.columns if wanted(column.name) and not may_be_text(column.name)]
        bare = {column: _without_percent_signs(grid, column) for column in numeric}
        grid.columns = [bare.get(column, column) for column in grid.columns]
        found = _read(grid, ReadOptions(), (), wanted)
    except InputError as error:
        advice = _ADVICE_ON_OPTIONS.search(str(error))
        if not advice:
            raise
        cure = next(cure for option, cure in _WITHOUT_OPTIONS.items() if option in advice[0])
        raise InputError(f"{str(error)[: advice.start()]}; {cure}") from None
    for column in grid.columns:
        if column.name in found.labels and wanted(column.name) and not may_be_text(column.name):
            signed = [word for word in column.sample if _WITH_SIGN.fullmatch(word)]
            if 2 * len(signed) > len(column.sample):
                first = next((i for i, word in enumerate(column.words) if not NUMBER.fullmatch(word)), 0)
                raise grid.cell_error(column, first, "is not a number; put its unit in the column's name, in brackets")
    return PlainTable(found.columns, found.labels, {column.name: column.unit for column in grid.columns}, found.lines)


def _without_percent_signs(grid: Grid, column: Column) -> Column:
    if not any(word.endswith("%") and _PERCENTAGE.fullmatch(word) for word in column.sample):
        return column
    for position, word in enumerate(column.words):
        if NUMBER.fullmatch(word) and word.strip("0.,"):
            raise grid.cell_error(column, position, "has no %, and other cells there do; write them all in one way")
    words = [match[1] if (match := _PERCENTAGE.fullmatch(word)) else word for word in column.words]
    return Column(column.name, np.array(words, dtype=object), column.codes, "%")


def _read(
    grid: Grid,
    options: ReadOptions,
    as_text: Collection[str],
    wanted: Callable[[str], bool] | None,
    may_lack: bool = False,
) -> ReadTable:
    path = grid.path
    row = "row" if wanted else "event"
    for condition in options.where:
        series.select(grid, condition)
    if not grid.columns or not len(grid.lines):
        raise InputError(f"{path}: has no {row}s; it needs a line of names, and then a line for each {row}")
    if len(grid.lines) > MOST_EVENTS:
        raise InputError(f"{path}: has {len(grid.lines):,} {row}s, and the limit is {MOST_EVENTS:,}; cut the file")
    grid.drop_totals(undated=False)
    ignored, texts = (
        [grid.find(n, key) for n in names] for key, names in (("--ignore", options.ignore), ("--text", as_text))
    )
    columns = [column for column in grid.columns if column not in ignored]
    columns = [column for column in columns if wanted and wanted(column.name)] or columns
    # An event may well have the number 999, so only the user says which numbers mark gaps.
    maybe_numbers = [column for column in columns if column not in texts and column.sample]
    # A double holds only 15 digits, so longer whole numbers are codes.
    maybe_numbers = [column for column in maybe_numbers if not any(map(_LONG_CODE.fullmatch, column.sample))]
    try:
        numbers = read_numbers(
            grid,
            maybe_numbers,
            replace(options, numbers_needed=False, not_missing=options.not_missing if may_lack else ("all",)),
        )
    except InputError as error:
        problem, is_no_number, _ = str(error).partition("is not a number")
        cure = "; fix it" + ", or list the column in --text if it holds names, or in --ignore" * (wanted is None)
        raise InputError(problem + is_no_number + cure * bool(is_no_number)) from None
    found = {}
    labels = {}
    whole = []
    for column in columns:
        if column.name in numbers:
            values = numbers[column.name]
            found[column.name] = (values if may_lack else _complete(grid, column, values, wanted is None)) + 0.0
            if code := next(filter(_SHORT_CODE.fullmatch, column.sample), None):
                grid.warnings.append(
                    f"{column.name}: {code} is read as a number; if it is a code, list the column in --text"
                )
            whole += [column.name] * all(map(_WHOLE.fullmatch, column.words))
        else:
            codes, words = pd.factorize(column.words)  # Cells that differed only in their padding are now alike.
            found[column.name] = codes[column.codes].astype(float)
            labels[column.name] = words.tolist()
    if not found:
        raise InputError(f"{path}: --ignore leaves none of its columns; keep at least one")
    return ReadTable(found, labels, tuple(whole), grid.lines, grid.warnings)


def _complete(grid: Grid, column: Column, values: Array, may_ignore: bool) -> Array:
    if (gaps := np.flatnonzero(np.isnan(values))).size:
        others = f" (nor have {len(gaps) - 1:,} more lines)" * (len(gaps) > 1)
        cure = ". Every event needs every input: fill it in, take the line out, or leave the column out with --ignore"
        cure = cure if may_ignore else "; fill it in, or take the line out"
        raise grid.error(int(gaps[0]), f"has no number for {column.name}{others}{cure}")
    for code in -999, -9999, -99999, -999.9, -999.99:
        if count := np.count_nonzero(values == code):
            grid.warnings.append(
                f"{column.name}: {code} is used as a value in {count:,} of the rows; does it mark gaps?"
            )
    return values
