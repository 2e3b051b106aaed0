"""Extremes of a record: block maxima, storm peaks, and the length of time that has data.

Times are datetime64, and values are NaN where missing.
"""

import calendar
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError

YEAR_SECONDS = 365.25 * 86400
# The thresholds here are judgements. Stricter ones discard more data; looser ones count more gaps as observed.
# The share of a block or window that must have data for its maximum to count.
LEAST_COVERAGE = 0.8
# The usual step is the median of this many nearby steps, so that it follows a change of sampling interval.
NEIGHBOURS = 11
# A step this much longer than the usual one is still not a gap: months differ in length, and clocks jitter.
SLACK = 1.5
# Between uneven values that are less than a day apart, this many usual steps are a gap.
UNEVEN_SLACK = 10
DAY_SECONDS = 86400
# Values spaced by more than this share of a block are taken to be block maxima already.
_ONE_PER_BLOCK = 0.75
# Just under a half, so that a month seen once is not reported where a short record has others twice.
_THIN_MONTH = 0.45
# Times are uneven if under half of the steps are within a tenth of the usual step, and over 15% are shorter than that.
_LEAST_REGULAR_SHARE, _SHORT_STEP, _MOST_SHORT_SHARE = 0.5, 0.9, 0.15


@dataclass(frozen=True, eq=False)
class Maxima:
    times: Array
    values: Array
    dropped: list[str]


@dataclass(frozen=True, eq=False)
class Peaks:
    times: Array
    values: Array


def block_maxima(
    times: Array, values: Array, block: Literal["year", "month"], least_coverage: float = LEAST_COVERAGE
) -> Maxima:
    """The largest value of each calendar block. `dropped` lists those with too little data, as 1996 or 1996-02."""
    if not 0 <= least_coverage <= 1:
        raise InputError(f"the least coverage of a block must be between 0 and 1, not {least_coverage}")
    seconds, valid = _valid(times, values)
    if not len(valid):
        return Maxima(_as_times(seconds), valid, [])
    blocks = _as_times(seconds).astype("datetime64[Y]" if block == "year" else "datetime64[M]")
    every = np.arange(blocks[0], blocks[-1] + 2)
    edges = _as_seconds(every)
    which = (blocks - blocks[0]).astype(np.int64)
    coverage = np.diff(_covered(seconds, edges)) / np.diff(edges)
    if len(which) > 1 and np.median(np.diff(seconds)) > _ONE_PER_BLOCK * np.diff(edges).min():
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
    seconds = seconds[valid > threshold]
    valid = valid[valid > threshold]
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


def window_coverage(peak_times: Array, other_times: Array, other_values: Array, window_seconds: float) -> Array:
    """The share of the window round each peak that the other record covers."""
    seconds = _valid(other_times, other_values)[0]
    peaks = _as_seconds(peak_times)
    if not len(seconds) or not window_seconds:
        return np.ones(len(peaks))
    before, after = (_covered(seconds, peaks + side * window_seconds) for side in (-1, 1))
    return (after - before) / (2 * window_seconds)


def thin_months(times: Array, values: Array) -> list[str]:
    """The months of the year that have well under half the data of the fullest."""
    seconds = _valid(times, values)[0]
    if len(seconds) < 2:
        return []
    first, last = _as_times(seconds[[0, -1]]).astype("datetime64[M]")
    every = np.arange(first, last + 2)
    edges = _as_seconds(every)
    years = np.bincount(every[:-1].astype(np.int64) % 12, np.diff(_covered(seconds, edges)) / np.diff(edges), 12)
    return [calendar.month_abbr[month + 1] for month in range(12) if years[month] < _THIN_MONTH * years.max()]


def is_event_list(times: Array, values: Array) -> bool:
    """Whether the values are events at uneven times, between which a gap cannot be told from a calm spell."""
    return _is_event_list(*_steps(np.unique(_valid(times, values)[0])))


def _steps(seconds: Array) -> tuple[Array, Array]:
    """The steps between distinct times, and the usual step near each."""
    steps = np.diff(seconds)
    near = pd.Series(steps).rolling(NEIGHBOURS, center=True, min_periods=1)
    return steps, near.quantile(0.5, interpolation="lower").to_numpy()


def _is_uneven(steps: Array, usual: Array) -> bool:
    """A sampled series repeats its step. Gaps make some longer, but few are much shorter."""
    if len(steps) < 3:
        return False
    return bool(
        np.mean(abs(steps - usual) <= usual / 10) < _LEAST_REGULAR_SHARE
        and np.mean(steps < _SHORT_STEP * usual) > _MOST_SHORT_SHARE
    )


def _is_event_list(steps: Array, usual: Array) -> bool:
    return bool(_is_uneven(steps, usual) and np.median(steps) > DAY_SECONDS)


def _spans(seconds: Array) -> Array:
    """The time that each value stands for: up to the next, or one sampling interval where a gap follows."""
    spans = np.zeros(len(seconds))
    distinct = np.flatnonzero(np.diff(seconds, append=np.inf) > 0)
    if len(distinct) > 1:
        steps, usual = _steps(seconds[distinct])
        if _is_event_list(steps, usual):
            spans[distinct] = np.append(steps, steps.mean())
        else:
            longest = UNEVEN_SLACK * np.maximum(usual, np.median(steps)) if _is_uneven(steps, usual) else SLACK * usual
            spans[distinct] = np.append(np.where(steps <= longest, steps, usual), usual[-1])
    return spans


def _covered(seconds: Array, ends: Array) -> Array:
    """The time covered up to each end. A span that crosses an end is split there."""
    spans = _spans(seconds)
    last = (np.searchsorted(seconds, ends, "right") - 1).clip(0)
    return (np.cumsum(spans) - spans)[last] + np.clip(ends - seconds[last], 0, spans[last])


def _largest(groups: Array, values: Array) -> Array:
    """The row of each group's first maximum."""
    return pd.Series(values).groupby(groups).idxmax().to_numpy(dtype=np.int64)


def _valid(times: Array, values: Array) -> tuple[Array, Array]:
    values = np.asarray(values, dtype=float)
    seconds = _as_seconds(times)[~np.isnan(values)]
    values = values[~np.isnan(values)]
    order = np.argsort(seconds, kind="stable")
    return seconds[order], values[order]


def _as_seconds(times: Array) -> Array:
    return np.asarray(times).astype("datetime64[s]").astype(np.int64)


def _as_times(seconds: Array) -> Array:
    return seconds.astype("datetime64[s]")
