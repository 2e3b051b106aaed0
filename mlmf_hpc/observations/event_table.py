"""A table whose rows are events, read like a measured record but with its text kept and no gaps allowed."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message, Option
from mlmf_hpc.observations import series
from mlmf_hpc.observations.formats import netcdf
from mlmf_hpc.observations.formats.detection import read_tables
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.text_table import TextColumn, TextTable
from mlmf_hpc.observations.values.numbers import read_numbers

# Rows in one table.
MOST_EVENTS = 2_000_000
# These often mark gaps. In a table of events they are used as values, with a warning.
_COMMON_GAP_CODES = -999, -9999, -99999, -999.9, -999.99
# A double holds only 15 digits, so longer whole numbers are codes.
_LONG_CODE = re.compile(r"\d{16,}")
# Numbers that may be codes, such as 007 or 12E3.
_SHORT_CODE = re.compile(r"0\d{2,}|\d+[DE]\d+")
_WHOLE = re.compile(r"[-+−]?\d{1,15}")


class ReadTable(NamedTuple):
    columns: dict[str, Array]  # a column of text holds positions in its labels
    labels: dict[str, list[str]]
    whole: tuple[str, ...]  # the columns of whole numbers
    lines: Array
    warnings: list[str]


def read_event_table(path: Path, options: ReadOptions, as_text: Collection[str] = ()) -> ReadTable:
    return _read(_read_cells(path, options, "event"), options, as_text=as_text)


def read_runs(path: Path, options: ReadOptions) -> ReadTable:
    """A table of model runs, in which a run that failed may have gaps. In netCDF, its variables share one dimension."""
    if netcdf.is_netcdf(path):
        return _read_netcdf_runs(path, options)
    return _read(_read_cells(path, options, "run"), options, is_catalogue=False)


def _read_cells(path: Path, options: ReadOptions, noun: str) -> TextTable:
    return TextTable.joined(read_tables(path, replace(options, numbers_needed=False), noun))


def _read_netcdf_runs(path: Path, options: ReadOptions) -> ReadTable:
    given = [key for key, value in vars(options).items() if value != getattr(ReadOptions, key)]
    if given:
        names = Message.joined(" or ", [Option(key.replace("_", "-")) for key in given])
        raise InputError(
            Message(
                "{path} is netCDF, where options such as {names} do not apply; leave them out, or save the runs as CSV",
                path=path,
                names=names,
            )
        )
    columns = {}
    labels = {}
    for name, values in netcdf.read_columns(path).items():
        if values.dtype.kind in "biuf":
            columns[name] = values.astype(float)
        else:
            codes, words = pd.factorize(values.astype(str))
            columns[name] = codes.astype(float)
            labels[name] = words.tolist()
    rows = len(next(iter(columns.values())))
    return ReadTable(columns, labels, whole=(), lines=1 + np.arange(rows), warnings=[])


def _read(
    table: TextTable, options: ReadOptions, *, as_text: Collection[str] = (), is_catalogue: bool = True
) -> ReadTable:
    """A catalogue may have no gaps, and its messages speak of events and offer --text and --ignore."""
    _select_rows(table, options, "event" if is_catalogue else "row")
    ignored = [table.find(name, Option("ignore")) for name in options.ignore]
    text_columns = [table.find(name, Option("text")) for name in as_text]
    columns = [column for column in table.columns if column not in ignored]
    if is_catalogue:
        # An event may well have the number 999, so only the user says which numbers mark gaps.
        options = replace(options, not_missing=("all",))
    numbers = _numbers(table, [column for column in columns if column not in text_columns], options, is_catalogue)

    values = {}
    labels = {}
    whole = []
    for column in columns:
        if column.name in numbers:
            if is_catalogue:
                _check_no_gaps(table, column, numbers[column.name])
            _warn_of_codes(table, column)
            values[column.name] = numbers[column.name] + 0.0  # This turns -0 into 0.
            if all(map(_WHOLE.fullmatch, column.words)):
                whole.append(column.name)
        else:
            codes, words = pd.factorize(column.words)  # Cells that differed only in their padding are now alike.
            values[column.name] = codes[column.codes].astype(float)
            labels[column.name] = words.tolist()
    if not values:
        raise InputError(Message("{path}: {--ignore} leaves none of its columns; keep at least one", path=table.path))
    return ReadTable(values, labels, tuple(whole), table.lines, table.warnings)


def _select_rows(table: TextTable, options: ReadOptions, noun: str) -> None:
    for condition in options.where:
        series.select(table, condition)
    count = len(table.lines)
    if not table.columns or not count:
        raise InputError(f"{table.path}: has no {noun}s; it needs a line of names, and then a line for each {noun}")
    if count > MOST_EVENTS:
        raise InputError(f"{table.path}: has {count:,} {noun}s, and the limit is {MOST_EVENTS:,}; cut the file")
    table.drop_totals(undated=False)


def _numbers(table: TextTable, columns: list[TextColumn], options: ReadOptions, is_catalogue: bool) -> dict[str, Array]:
    """Those of the columns that hold numbers, by name."""
    candidates = [column for column in columns if column.sample and not any(map(_LONG_CODE.fullmatch, column.sample))]
    try:
        return read_numbers(table, candidates, replace(options, numbers_needed=False))
    except InputError as error:
        cell, complaint, _ = str(error).partition("is not a number")
        if not complaint:
            raise
        cure = "fix it"
        if is_catalogue:
            cure += Message(", or list the column in {--text} if it holds names, or in {--ignore}")
        raise InputError(f"{cell}{complaint}; " + cure) from None


def _warn_of_codes(table: TextTable, column: TextColumn) -> None:
    code = next(filter(_SHORT_CODE.fullmatch, column.sample), None)
    if code:
        table.warnings.append(
            Message(
                "{name}: {code} is read as a number; if it is a code, list the column in {--text}",
                name=column.name,
                code=code,
            )
        )


def _check_no_gaps(table: TextTable, column: TextColumn, values: Array) -> None:
    gaps = np.flatnonzero(np.isnan(values))
    if len(gaps):
        message = f"has no number for {column.name}"
        if len(gaps) > 1:
            message += f" (nor have {len(gaps) - 1:,} more lines)"
        message += Message(
            ". Every event needs every input: fill it in, take the line out, or leave the column out with {--ignore}"
        )
        raise table.error(int(gaps[0]), message)
    for code in _COMMON_GAP_CODES:
        count = np.count_nonzero(values == code)
        if count:
            table.warnings.append(
                f"{column.name}: {code} is used as a value in {count:,} of the rows; does it mark gaps?"
            )
