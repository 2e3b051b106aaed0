"""Making one time series of a file's rows: filtering by --where, sorting, and dropping repeated times."""

import re
import shlex

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.messages import Message, Option
from mlmf_hpc.observations.cells import stem
from mlmf_hpc.observations.options import Duplicates
from mlmf_hpc.observations.text_table import TextColumn, TextTable
from mlmf_hpc.observations.times.stamps import month_number

# A column with more distinct values than this is not taken for a label of series, such as a station.
MOST_SERIES = 200
# More quantities than this are not put side by side, since each multiplies the number of columns.
_MOST_QUANTITIES = 20
# This many columns that are named like times may be the months of a year.
_LEAST_PERIODS = 12
# Columns that are tried as a label of series. Each try is a pass over all rows, mostly to improve one error message.
_MOST_LABELS_TRIED = 20

_LABELS = re.compile(
    r"station|^stn|^site|locati|^buoy|^gauge|meetpunt|param|variable|quantity|grootheid|^series|^units?$|eenheid",
    re.IGNORECASE,
)
_QUANTITIES = re.compile(r"param|variable|quantity|grootheid", re.IGNORECASE)
_STATION = re.compile(r"\W*(site|station|port|gauge|buoy)[ _]?(name|id|no|number|code)?\b\W*\w", re.IGNORECASE)
_NUMBERED_PERIOD = re.compile(r"\D{0,5}\d\d?(:00)?\D{0,2}")  # such as day 7 or 13:00
_OTHER_FIXES = Message(
    "give {--duplicates} first, last or keep, {--where} COLUMN=VALUE for one series, or {--time} for all time columns"
)


def select(table: TextTable, condition: str) -> None:
    """Keep the rows that meet a condition of --where."""
    name, equals, value = condition.partition("=")
    if not equals:
        raise InputError(
            Message("{--where} takes COLUMN=VALUE or COLUMN!=VALUE, not {condition!r}", condition=condition)
        )
    name = name.strip()
    value = value.strip()
    column = table.find(name.removesuffix("!").strip(), Option("where"))
    rows = (column.words == value)[column.codes]
    if name.endswith("!"):
        rows = ~rows
    if not rows.any():
        raise InputError(
            Message(
                "{path}: {--where} {condition} leaves no row; {advice}",
                path=table.path,
                condition=condition,
                advice=suggest(value, column.words[:200]),
            )
        )
    table.keep(rows)


def one_series(
    table: TextTable, times: Array, values: dict[str, Array], policy: Duplicates | None
) -> tuple[Array, dict[str, Array]]:
    """The times and values, oldest first. No time repeats, unless the policy is to keep them."""
    if not policy:
        label = _quantity_label(table, times)
        if label:
            return _side_by_side(table, times, values, label)
    rows = _rows_in_order(table, times, list(values.values()), policy)
    warn_of_labels(table)
    return times[rows], {name: column[rows] for name, column in values.items()}


def warn_of_labels(table: TextTable) -> None:
    """Series that never share a time can be told apart only by a label."""
    for column in table.columns:
        if not _LABELS.search(column.name):
            continue
        labels = set(column.words[:MOST_SERIES]) - {""}
        if 1 < len(labels) < len(column.codes):
            table.warnings.append(f"{column.name} changes, so several series may be mixed; " + _where_hint(column))
            return


def warn_of_mixed_stations(table: TextTable) -> None:
    station_lines = dict.fromkeys(line.strip() for line in table.remarks if _STATION.match(line))
    keys = {stem(line) for line in station_lines}
    if table.paths and len(station_lines) > len(keys):
        listed = some(" ".join(line.split()) for line in station_lines)
        table.warnings.append(f"the parts may be of different stations: {listed}")


def warn_of_times_as_columns(table: TextTable, names: list[str]) -> None:
    periods = [name for name in names if month_number(name) or _NUMBERED_PERIOD.fullmatch(name)]
    without_digits = {re.sub(r"\d", "", name) for name in periods if not month_number(name)}
    if len(periods) >= _LEAST_PERIODS and len(without_digits) <= 1:
        table.warnings.append(
            f"the columns {some(periods, 3)} seem to be times, so each holds only part of the series; to read it "
            "whole, stack them in one column"
        )


def _quantity_label(table: TextTable, times: Array) -> TextColumn | None:
    """The column, if any, that tells stacked quantities apart, such as a measured level and a predicted one."""
    candidates = [
        column for column in table.columns if _QUANTITIES.search(column.name) and len(column.words) <= _MOST_QUANTITIES
    ]
    if not candidates or len(np.unique(times)) == len(times):
        return None
    return _series_label(candidates, times)


def _side_by_side(
    table: TextTable, times: Array, values: dict[str, Array], label: TextColumn
) -> tuple[Array, dict[str, Array]]:
    """Give each stacked quantity columns of its own. A column that is the same for them all stays one."""
    distinct_times, rows = np.unique(times, return_inverse=True)
    columns = {}
    for name, stacked in values.items():
        by_quantity = np.full((len(label.words), len(distinct_times)), np.nan)
        by_quantity[label.codes, rows] = stacked
        if all(np.array_equal(by_quantity[0], other, equal_nan=True) for other in by_quantity[1:]):
            columns[name] = by_quantity[0]
        elif name != label.name:
            for quantity, column in zip(label.words, by_quantity, strict=True):
                columns[f"{name} {quantity}"] = column
    table.warnings.append(
        Message(
            "each {name} ({labels}) has columns of its own; {--where} reads only one",
            name=label.name,
            labels=some(label.words),
        )
    )
    return distinct_times, columns


def _rows_in_order(table: TextTable, times: Array, values: list[Array], policy: Duplicates | None) -> Array:
    """The rows to keep, oldest first."""
    _warn_of_disorder(table, times)
    order = np.argsort(times, kind="stable")
    repeats = np.flatnonzero(np.diff(times[order]).astype(np.int64) == 0)
    if not len(repeats) or policy == "keep":
        return order
    earlier = order[repeats]
    later = order[repeats + 1]
    if not policy:
        _check_repeats_agree(table, times, values, earlier, later)
    table.warnings.append(f"dropped {len(repeats):,} of the rows for a repeated time, as at {table.place(later[0], 0)}")
    if policy == "last":
        return np.delete(order, repeats)
    return np.delete(order, repeats + 1)


def _warn_of_disorder(table: TextTable, times: Array) -> None:
    steps = np.diff(times).astype(np.int64)
    if table.files is not None:
        steps[np.diff(table.files) != 0] = 0  # Files may come in any order.
    if not (steps < 0).any():
        return
    if (steps > 0).any():
        row = int((steps < 0).argmax()) + 1
        table.warnings.append(f"rows are out of order at {table.place(row, 0)}, and were sorted by time")
    else:
        table.warnings.append("rows are newest first, and were sorted by time")


def _check_repeats_agree(table: TextTable, times: Array, values: list[Array], earlier: Array, later: Array) -> None:
    """Each of the `earlier` rows has the same time as its `later` row, so it must have the same values."""
    differ = np.zeros(len(earlier), bool)
    for column in values:
        both_missing = np.isnan(column[earlier]) & np.isnan(column[later])
        differ |= (column[earlier] != column[later]) & ~both_missing
    if not differ.any():
        return
    first = earlier[differ][0]
    second = later[differ][0]
    problem = f"{times[first]} is also the time of {table.place(first, second)}, with other values"
    count = int(differ.sum())
    if count > 1:
        problem += f" (so are {count - 1:,} more, up to {times[later[differ][-1]]})"
    label = _series_label(table.columns, times)
    if label:
        raise table.error(second, f"{problem}; {label.name} tells several series apart; " + _where_hint(label))
    raise table.error(second, f"{problem}; " + _OTHER_FIXES)


def _series_label(columns: list[TextColumn], times: Array) -> TextColumn | None:
    """The column, if any, within each of whose values no time repeats."""
    most_words = min(MOST_SERIES, len(times) // 2)
    candidates = [column for column in columns if 1 < len(column.words) <= most_words]
    candidates.sort(key=_label_rank)
    seconds = times.astype(np.int64)
    for column in candidates[:_MOST_LABELS_TRIED]:
        time_and_label = seconds * MOST_SERIES + column.codes
        if len(pd.unique(time_and_label)) == len(times):
            return column
    return None


def _label_rank(column: TextColumn) -> tuple[bool, bool, int, int]:
    """Lowest for the likeliest label: by a telling name, then text, then few words, then short words."""
    return not _LABELS.search(column.name), column.kind != "text", len(column.words), max(map(len, column.words))


def _where_hint(column: TextColumn) -> str:
    example = shlex.quote(f"{column.name}={column.words[0]}")
    return Message(
        "choose one of {labels}, as with {--where} {example}", labels=some(column.words[:MOST_SERIES]), example=example
    )
