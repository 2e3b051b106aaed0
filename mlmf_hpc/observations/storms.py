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

DAY_SECONDS = 86400
YEAR_SECONDS = 365.25 * DAY_SECONDS
# The share of a block or window that must have data for its maximum to count. A higher share discards more data, and a
# lower one keeps more blocks whose true maximum fell in a gap.
LEAST_COVERAGE = 0.8
# The usual step is the median of this many nearby steps, so that it follows a change of sampling interval.
NEIGHBOURS = 11
# A step of up to this many usual steps is not a gap: months differ in length, and clocks jitter.
SLACK = 1.5
# Between uneven values that are less than a day apart, a step of more than this many usual steps is a gap.
UNEVEN_SLACK = 10
# Values spaced by more than this share of a block are taken to be block maxima already.
_ONE_PER_BLOCK = 0.75
# A month is thin below this share of the fullest month's data. It is just under a half, so that a month seen once is
# not reported where a short record has others twice.
_THIN_MONTH = 0.45
# Times are even if at least this share of the steps are within a tenth of the usual step.
_LEAST_REGULAR_SHARE = 0.5
# A step is short below this share of the usual step.
_SHORT_STEP = 0.9
# Times are also even if at most this share of the steps are short.
_MOST_SHORT_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class BlockMaxima:
    times: Array
    values: Array
    dropped: list[str]


@dataclass(frozen=True, eq=False)
class StormPeaks:
    times: Array
    values: Array


def block_maxima(
    times: Array,
    values: Array,
    block: Literal["year", "month"],
    least_coverage: float = LEAST_COVERAGE,
    year_start: int = 1,
) -> BlockMaxima:
    """The largest value of each month, or of each year that begins in the month `year_start`, from 1 to 12.

    `dropped` lists the blocks with too little data, as 1996, 1996/97 or 1996-02.
    """
    if not 0 <= least_coverage <= 1:
        raise InputError(f"the least coverage of a block must be between 0 and 1, not {least_coverage}")
    seconds, valid = _valid_in_order(times, values)
    if not len(valid):
        return BlockMaxima(_as_times(seconds), valid, [])
    block_type = "datetime64[Y]" if block == "year" else "datetime64[M]"
    offset = np.timedelta64(year_start - 1, "M")
    blocks = (_as_times(seconds).astype("datetime64[M]") - offset).astype(block_type)
    block_starts = np.arange(blocks[0], blocks[-1] + 2) + offset
    edges = _as_seconds(block_starts)
    block_of_row = (blocks - blocks[0]).astype(np.int64)
    coverage = np.diff(_seconds_covered(seconds, edges)) / np.diff(edges)
    if len(block_of_row) > 1 and np.median(np.diff(seconds)) > _ONE_PER_BLOCK * np.diff(edges).min():
        coverage[:] = 1  # About one value to a block: these are maxima already, whatever day they fell on.
    enough = (coverage >= least_coverage - 1e-9) & (np.bincount(block_of_row) > 0)
    rows = _rows_of_maxima(block_of_row, valid)
    rows = rows[enough[block_of_row[rows]]]
    dropped = [_block_name(start, block) for start in block_starts[:-1][~enough]]
    return BlockMaxima(_as_times(seconds[rows]), valid[rows], dropped)


def _block_name(first_month: np.datetime64, block: Literal["year", "month"]) -> str:
    if block == "month":
        return str(first_month)
    year, month = map(int, str(first_month).rsplit("-", 1))
    if month == 1:
        return f"{year:04}"
    return f"{year:04}/{(year + 1) % 100:02}"


def storm_peaks(times: Array, values: Array, threshold: float, gap_seconds: float) -> StormPeaks:
    """The peak of each storm, by runs declustering (Coles 2001, chapter 5).

    Values strictly above the threshold and at most the gap apart are one storm.
    """
    if not gap_seconds >= 0:
        raise InputError(f"the gap between storms must be 0 or more, not {gap_seconds} s")
    seconds, valid = _valid_in_order(times, values)
    seconds = seconds[valid > threshold]
    valid = valid[valid > threshold]
    starts_a_storm = np.diff(seconds, prepend=seconds[:1]) > gap_seconds
    rows = _rows_of_maxima(np.cumsum(starts_a_storm), valid)
    return StormPeaks(_as_times(seconds[rows]), valid[rows])


def paired_maxima(peak_times: Array, other_times: Array, other_values: Array, window_seconds: float) -> Array:
    """The other record's maximum within the window on either side of each peak, ends included; NaN if it has none."""
    if not window_seconds >= 0:
        raise InputError(f"the window round a peak must be 0 or more, not {window_seconds} s")
    seconds, valid = _valid_in_order(other_times, other_values)
    peaks = _as_seconds(peak_times)
    starts = np.searchsorted(seconds, peaks - window_seconds, "left")
    ends = np.searchsorted(seconds, peaks + window_seconds, "right")
    maxima = np.full(len(peaks), np.nan)
    for peak, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if start < end:
            maxima[peak] = valid[start:end].max()
    return maxima


def observed_years(times: Array, values: Array) -> float:
    """The time that valid values cover, in years of 365.25 days; 0 if there are fewer than two."""
    seconds, _ = _valid_in_order(times, values)
    return float(_spans(seconds).sum() / YEAR_SECONDS)


def window_coverage(peak_times: Array, other_times: Array, other_values: Array, window_seconds: float) -> Array:
    """The share of the window round each peak that the other record covers."""
    seconds, _ = _valid_in_order(other_times, other_values)
    peaks = _as_seconds(peak_times)
    if not len(seconds) or not window_seconds:
        return np.ones(len(peaks))
    before = _seconds_covered(seconds, peaks - window_seconds)
    after = _seconds_covered(seconds, peaks + window_seconds)
    return (after - before) / (2 * window_seconds)


def thin_months(times: Array, values: Array) -> list[str]:
    """The months of the year that have well under half the data of the fullest."""
    seconds, _ = _valid_in_order(times, values)
    if len(seconds) < 2:
        return []
    first, last = _as_times(seconds[[0, -1]]).astype("datetime64[M]")
    block_starts = np.arange(first, last + 2)
    edges = _as_seconds(block_starts)
    coverage = np.diff(_seconds_covered(seconds, edges)) / np.diff(edges)
    month_of_year = block_starts[:-1].astype(np.int64) % 12
    years = np.bincount(month_of_year, weights=coverage, minlength=12)
    return [calendar.month_abbr[month + 1] for month in range(12) if years[month] < _THIN_MONTH * years.max()]


def is_event_list(times: Array, values: Array) -> bool:
    """Whether the values are events at uneven times, between block_of_row a gap cannot be told from a calm spell."""
    seconds, _ = _valid_in_order(times, values)
    steps, usual = _steps(np.unique(seconds))
    return _is_event_list(steps, usual)


def _steps(seconds: Array) -> tuple[Array, Array]:
    """The steps between distinct times, and the usual step near each, in seconds."""
    steps = np.diff(seconds)
    near = pd.Series(steps).rolling(NEIGHBOURS, center=True, min_periods=1)
    return steps, near.quantile(0.5, interpolation="lower").to_numpy()


def _is_uneven(steps: Array, usual: Array) -> bool:
    """A sampled series repeats its step. Gaps make some longer, but few are much shorter."""
    if len(steps) < 3:
        return False
    regular_share = np.mean(abs(steps - usual) <= usual / 10)
    short_share = np.mean(steps < _SHORT_STEP * usual)
    return bool(regular_share < _LEAST_REGULAR_SHARE and short_share > _MOST_SHORT_SHARE)


def _is_event_list(steps: Array, usual: Array) -> bool:
    return bool(_is_uneven(steps, usual) and np.median(steps) > DAY_SECONDS)


def _spans(seconds: Array) -> Array:
    """The seconds that each value stands for: up to the next, or one sampling interval where a gap follows."""
    spans = np.zeros(len(seconds))
    distinct = np.flatnonzero(np.diff(seconds, append=np.inf) > 0)
    if len(distinct) < 2:
        return spans
    steps, usual = _steps(seconds[distinct])
    if _is_event_list(steps, usual):
        spans[distinct] = np.append(steps, steps.mean())
        return spans
    longest = SLACK * usual
    if _is_uneven(steps, usual):
        longest = UNEVEN_SLACK * np.maximum(usual, np.median(steps))
    spans[distinct] = np.append(np.where(steps <= longest, steps, usual), usual[-1])
    return spans


def _seconds_covered(seconds: Array, ends: Array) -> Array:
    """The time covered up to each end. A span that crosses an end is split there."""
    spans = _spans(seconds)
    last = (np.searchsorted(seconds, ends, "right") - 1).clip(0)
    return (np.cumsum(spans) - spans)[last] + np.clip(ends - seconds[last], 0, spans[last])


def _rows_of_maxima(groups: Array, values: Array) -> Array:
    """The row of each group's first maximum."""
    return pd.Series(values).groupby(groups).idxmax().to_numpy(dtype=np.int64)


def _valid_in_order(times: Array, values: Array) -> tuple[Array, Array]:
    """The times, in seconds since 1970, and the values that are not missing, oldest first."""
    values = np.asarray(values, dtype=float)
    seconds = _as_seconds(times)[~np.isnan(values)]
    values = values[~np.isnan(values)]
    order = np.argsort(seconds, kind="stable")
    return seconds[order], values[order]


def _as_seconds(times: Array) -> Array:
    return np.asarray(times).astype("datetime64[s]").astype(np.int64)


def _as_times(seconds: Array) -> Array:
    return seconds.astype("datetime64[s]")
