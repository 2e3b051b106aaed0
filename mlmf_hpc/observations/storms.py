"""Extremes of a record: block maxima, storm peaks, and the time that they stand for.

Times are datetime64, and values are NaN where missing.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError

YEAR_SECONDS = 365.25 * 86400
NEIGHBOURS = 11
# A step this much longer than the usual one still is no gap: months differ in length, and clocks jitter.
SLACK = 1.5


@dataclass(frozen=True, eq=False)
class Maxima:
    times: Array
    values: Array
    dropped: list[str]


@dataclass(frozen=True, eq=False)
class Peaks:
    times: Array
    values: Array


def block_maxima(times: Array, values: Array, block: Literal["year", "month"], least_coverage: float = 0.8) -> Maxima:
    """The largest value of each calendar block. `dropped` names, as 1996 or 1996-02, those covered too little."""
    if not 0 <= least_coverage <= 1:
        raise InputError(f"the least coverage of a block must be between 0 and 1, not {least_coverage}")
    seconds, valid = _valid(times, values)
    if not len(valid):
        return Maxima(_as_times(seconds), valid, [])
    blocks = _as_times(seconds).astype("datetime64[Y]" if block == "year" else "datetime64[M]")
    every = np.arange(blocks[0], blocks[-1] + 2)
    edges = _as_seconds(every)
    spans = _spans(seconds)
    # The time covered up to each edge, so that a value's span is shared among the blocks that it crosses.
    last = (np.searchsorted(seconds, edges, "right") - 1).clip(0)
    covered = (np.cumsum(spans) - spans)[last] + np.clip(edges - seconds[last], 0, spans[last])
    which = (blocks - blocks[0]).astype(np.int64)
    coverage = np.diff(covered) / np.diff(edges)
    if len(which) > 1 and np.median(np.diff(seconds)) > 0.75 * np.diff(edges).min():
        coverage[:] = 1  # About one value to a block: these are maxima already, whatever day they fell on.
    enough = (coverage >= least_coverage - 1e-9) & (np.bincount(which) > 0)
    rows = _largest(which, valid)
    rows = rows[enough[which[rows]]]
    return Maxima(_as_times(seconds[rows]), valid[rows], [str(name) for name in every[:-1][~enough]])


def storm_peaks(times: Array, values: Array, threshold: float, gap_seconds: float) -> Peaks:
    """The peak of each storm. Values strictly above the threshold and at most the gap apart are one storm."""
    if not gap_seconds >= 0:
        raise InputError(f"the gap between storms must be 0 or more, not {gap_seconds} s")
    seconds, valid = _valid(times, values)
    seconds, valid = seconds[valid > threshold], valid[valid > threshold]
    rows = _largest(np.cumsum(np.diff(seconds, prepend=seconds[:1]) > gap_seconds), valid)
    return Peaks(_as_times(seconds[rows]), valid[rows])


def paired_maxima(peak_times: Array, other_times: Array, other_values: Array, window_seconds: float) -> Array:
    """The other record's maximum within the window on either side of each peak, ends included; NaN if it has none."""
    if not window_seconds >= 0:
        raise InputError(f"the window round a peak must be 0 or more, not {window_seconds} s")
    seconds, valid = _valid(other_times, other_values)
    peaks = _as_seconds(peak_times)
    starts = np.searchsorted(seconds, peaks - window_seconds, "left")
    ends = np.searchsorted(seconds, peaks + window_seconds, "right")
    return np.array([valid[a:b].max() if a < b else np.nan for a, b in zip(starts, ends, strict=True)], dtype=float)


def observed_years(times: Array, values: Array) -> float:
    """The time that valid values cover, in years of 365.25 days; 0 if there are fewer than two."""
    return float(_spans(_valid(times, values)[0]).sum() / YEAR_SECONDS)


def _spans(seconds: Array) -> Array:
    """The time that each value stands for: up to the next, or one sampling interval where a gap follows."""
    spans = np.zeros(len(seconds))
    distinct = np.flatnonzero(np.diff(seconds, append=np.inf) > 0)
    if len(distinct) > 1:
        steps = np.diff(seconds[distinct])
        near = pd.Series(steps).rolling(NEIGHBOURS, center=True, min_periods=1)
        usual = near.quantile(0.5, interpolation="lower").to_numpy()
        spans[distinct] = np.append(np.where(steps <= SLACK * usual, steps, usual), usual[-1])
    return spans


def _largest(groups: Array, values: Array) -> Array:
    """The row of each group's first maximum."""
    return pd.Series(values).groupby(groups).idxmax().to_numpy(dtype=np.int64)


def _valid(times: Array, values: Array) -> tuple[Array, Array]:
    values = np.asarray(values, dtype=float)
    seconds, values = _as_seconds(times)[~np.isnan(values)], values[~np.isnan(values)]
    order = np.argsort(seconds, kind="stable")
    return seconds[order], values[order]


def _as_seconds(times: Array) -> Array:
    return np.asarray(times).astype("datetime64[s]").astype(np.int64)


def _as_times(seconds: Array) -> Array:
    return seconds.astype("datetime64[s]")
