"""Making one time series of a file's rows: filtering by --where, sorting, and dropping repeated times."""

import re
import shlex

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.layout import stem
from mlmf_hpc.observations.options import Duplicates
from mlmf_hpc.observations.stamps import month_number

# A column with more distinct values is not taken for a label of series, such as a station. A judgement.
MOST_SERIES = 200
_LABELS = re.compile(
    r"station|^stn|^site|locati|^buoy|^gauge|meetpunt|param|variable|quantity|grootheid|^series|^units?$|eenheid",
    re.IGNORECASE,
)
_QUANTITIES = re.compile(r"param|variable|quantity|grootheid", re.IGNORECASE)
_STATION = re.compile(r"\W*(site|station|port|gauge|buoy)[ _]?(name|id|no|number|code)?\b\W*\w", re.IGNORECASE)
# Judgements: more quantities than this are not put side by side, and so many columns may be the months of a year.
_MOST_QUANTITIES, _LEAST_PERIODS = 20, 12
# A judgement that bounds the time spent on improving one error message.
_MOST_LABELS_TRIED = 20


def select(grid: Grid, condition: str) -> None:
    name, equals, value = (part.strip() for part in condition.partition("="))
    if not equals:
        raise InputError(f"--where takes COLUMN=VALUE or COLUMN!=VALUE, not {condition!r}")
    column = grid.find(name.removesuffix("!").strip(), "--where")
    rows = (column.words == value)[column.codes] != name.endswith("!")
    if not rows.any():
        raise InputError(f"{grid.path}: --where {condition} leaves no row; {suggest(value, column.words[:200])}")
    grid.keep(rows)


def warn_of_labels(grid: Grid, columns: list[Column]) -> None:
    """Series that never share a time can be told apart only by a label."""
    for column in columns:
        if _LABELS.search(column.name) and 1 < len(set(column.words[:MOST_SERIES]) - {""}) < len(column.codes):
            grid.warnings.append(f"{column.name} changes, so several series may be mixed; {_where_hint(column)}")
            return


def side_by_side(
    grid: Grid, times: Array, values: dict[str, Array], columns: list[Column]
) -> tuple[Array, dict[str, Array]] | None:
    """Stacked quantities, such as a measured level and a predicted one, as a column each. None if there are none."""
    labels = [column for column in columns if _QUANTITIES.search(column.name) and len(column.words) <= _MOST_QUANTITIES]
    distinct, rows = np.unique(times, return_inverse=True) if labels else (times, times)
    if len(distinct) == len(times) or not (label := _series_label(labels, times)):
        return None
    found = {}
    for name, own in values.items():
        spread = np.full((len(label.words), len(distinct)), np.nan)
        spread[label.codes, rows] = own
        if all(np.array_equal(spread[0], other, equal_nan=True) for other in spread[1:]):
            found[name] = spread[0]
        elif name != label.name:
            found |= {f"{name} {word}": column for word, column in zip(label.words, spread, strict=True)}
    grid.warnings.append(f"each {label.name} ({some(label.words)}) has columns of its own; --where reads only one")
    return distinct, found


def warn_of_layout(grid: Grid, names: list[str]) -> None:
    stations = dict.fromkeys(line.strip() for line in grid.remarks if _STATION.match(line))
    if len(stations) > len({stem(line) for line in stations}) and grid.paths:
        grid.warnings.append(
            f"the parts may be of different stations: {some(' '.join(line.split()) for line in stations)}"
        )
    periods = [name for name in names if month_number(name) or re.fullmatch(r"\D{0,5}\d\d?(:00)?\D{0,2}", name)]
    if len(periods) >= _LEAST_PERIODS and len({re.sub(r"\d", "", n) for n in periods if not month_number(n)}) <= 1:
        grid.warnings.append(
            f"the columns {some(periods, 3)} seem to be times, so each holds only part of the series; to read it "
            "whole, "
            "stack them in one column"
        )


def in_order(grid: Grid, times: Array, values: list[Array], labels: list[Column], policy: Duplicates | None) -> Array:
    """The rows to keep, oldest first."""
    steps = np.diff(times).astype(np.int64)
    # Files may come in any order.
    steps = steps if grid.files is None else np.where(np.diff(grid.files) != 0, 0, steps)
    if (steps < 0).any():
        disorder = f"out of order at {grid.place(int((steps < 0).argmax()) + 1, 0)}"
        grid.warnings.append(f"rows are {disorder if (steps > 0).any() else 'newest first'}, and were sorted by time")
    order = np.argsort(times, kind="stable")
    again = np.flatnonzero(np.diff(times[order]).astype(np.int64) == 0)
    if not len(again) or policy == "keep":
        return order
    earlier = order[again]
    later = order[again + 1]
    differ = np.zeros(len(again), bool)
    for column in values:
        differ |= (column[earlier] != column[later]) & ~(np.isnan(column[earlier]) & np.isnan(column[later]))
    if differ.any() and not policy:
        first = earlier[differ][0]
        second = later[differ][0]
        label = _series_label(labels, times)
        count = int(differ.sum())
        more = f" (so are {count - 1:,} more, up to {times[later[differ][-1]]})" * (count > 1)
        fix = f"{label.name} tells several series apart; {_where_hint(label)}" if label else _OTHER_FIXES
        raise grid.error(
            second, f"{times[first]} is also the time of {grid.place(first, second)}, with other values{more}; {fix}"
        )
    grid.warnings.append(f"dropped {len(again):,} of the rows for a repeated time, as at {grid.place(later[0], 0)}")
    return np.delete(order, again if policy == "last" else again + 1)


_OTHER_FIXES = (
    "give --duplicates first, last or keep, --where COLUMN=VALUE for one series, or --time for all time columns"
)


def _series_label(columns: list[Column], times: Array) -> Column | None:
    """The column, if any, within each of whose values no time repeats."""
    few = [column for column in columns if 1 < len(column.words) <= min(MOST_SERIES, len(times) // 2)]
    few.sort(key=lambda c: (not _LABELS.search(c.name), c.kind != "text", len(c.words), max(map(len, c.words))))
    seconds = times.astype(np.int64)
    return next(
        (c for c in few[:_MOST_LABELS_TRIED] if len(pd.unique(seconds * MOST_SERIES + c.codes)) == len(times)), None
    )


def _where_hint(column: Column) -> str:
    example = shlex.quote(f"{column.name}={column.words[0]}")
    return f"choose one of {some(column.words[:MOST_SERIES])}, as with --where {example}"
