"""One series from the rows of a file: chosen, in order, and with each time once."""

import re
import shlex

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.options import Duplicates

MOST_SERIES = 200
_LABELS = re.compile(
    r"station|^stn|^site|locati|^buoy|^gauge|meetpunt|param|variable|quantity|grootheid|^series|^units?$|eenheid",
    re.IGNORECASE,
)


def select(grid: Grid, condition: str) -> None:
    name, equals, value = (part.strip() for part in condition.partition("="))
    if not equals:
        raise InputError(f"--where takes COLUMN=VALUE, not {condition!r}")
    column = grid.find(name, "--where")
    rows = (column.words == value)[column.codes]
    if not rows.any():
        raise InputError(
            f"{grid.path}: --where finds no {value} in {column.name}; {suggest(value, column.words[:200])}"
        )
    grid.keep(rows)


def warn_of_labels(grid: Grid, columns: list[Column]) -> None:
    """Series that never share a time can be told apart only by a label."""
    for column in columns:
        if _LABELS.search(column.name) and 1 < len(set(column.words[:MOST_SERIES]) - {""}) < len(column.codes):
            grid.warnings.append(f"{column.name} changes, so several series may be mixed; {_choice(column)}")
            return


def in_order(grid: Grid, times: Array, values: list[Array], labels: list[Column], policy: Duplicates | None) -> Array:
    """The rows to keep, oldest first."""
    steps = np.diff(times).astype(np.int64)
    if (steps < 0).any():
        disorder = f"out of order at line {grid.lines[(steps < 0).argmax() + 1]}"
        grid.warnings.append(f"rows are {disorder if (steps > 0).any() else 'newest first'}, and were sorted by time")
    order = np.argsort(times, kind="stable")
    again = np.flatnonzero(np.diff(times[order]).astype(np.int64) == 0)
    if not len(again) or policy == "keep":
        return order
    earlier, later = order[again], order[again + 1]
    differ = np.zeros(len(again), bool)
    for column in values:
        differ |= (column[earlier] != column[later]) & ~(np.isnan(column[earlier]) & np.isnan(column[later]))
    if differ.any() and not policy:
        first, second = earlier[differ][0], later[differ][0]
        label = _telling_apart(labels, times)
        cure = f"{label.name} tells several series apart; {_choice(label)}" if label else _OTHER_CURES
        raise grid.error(
            second, f"{times[first]} is also the time of line {grid.lines[first]}, with other values; {cure}"
        )
    grid.warnings.append(f"dropped {len(again):,} of the rows for a repeated time, as at line {grid.lines[later[0]]}")
    return np.delete(order, again if policy == "last" else again + 1)


_OTHER_CURES = (
    "give --duplicates first, last or keep, --where COLUMN=VALUE for one series, or --time for all time columns"
)


def _telling_apart(columns: list[Column], times: Array) -> Column | None:
    few = [column for column in columns if 1 < len(column.words) <= min(MOST_SERIES, len(times) // 2)]
    few.sort(key=lambda c: (not _LABELS.search(c.name), c.kind != "text", len(c.words), max(map(len, c.words))))
    seconds = times.astype(np.int64)
    return next((c for c in few[:20] if len(pd.unique(seconds * MOST_SERIES + c.codes)) == len(times)), None)


def _choice(column: Column) -> str:
    example = shlex.quote(f"{column.name}={column.words[0]}")
    return f"choose one of {some(column.words[:MOST_SERIES])}, as with --where {example}"
