"""From measured records to independent events: rows, block maxima or storm peaks."""

import calendar
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.polynomial import Polynomial
from scipy import stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.documents import Document
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.messages import Message
from mlmf_hpc.observations import storms
from mlmf_hpc.observations.record import Record

# Warn if --per-year differs from the record's rate by more than this share, which allows for rounding.
_RATE_TOLERANCE = 0.1
# Warn that rows closer than this many seconds are not independent. Successive high waters, 12.4 h apart, pass.
_LEAST_INDEPENDENT_STEP = storms.DAY_SECONDS / 4
# Rows that are usually closer than this many days are a series, and not a list of yearly maxima.
_SERIES_STEP_DAYS = 100
# Yearly maxima have at most this many rows to a calendar year, on average. A water year's maximum may fall in either of
# two calendar years, so one may have two, but never three.
_MOST_MAXIMA_PER_YEAR = 1.7
# Without times, more rows than this are not yearly maxima: no gauge has so many years.
_MOST_MAXIMA = 2000
# Nor are rows whose lag-1 autocorrelation exceeds this by two standard errors.
_MOST_AUTOCORRELATION = 0.3
# Fewer rows than this are not tested for autocorrelation.
_LEAST_ROWS_FOR_AUTOCORRELATION = 12


@dataclass(frozen=True)
class Selection:
    """The values picked from a record for a fit: one row for each independent event."""

    columns: dict[str, Array]  # NaN where an event lacks a value
    times: Array | None
    per_year: float | None
    description: str
    warnings: list[str] = field(default_factory=list)
    rate_doubts: list[str] = field(default_factory=list)  # why `per_year` may be wrong
    most_per_year: float = np.inf  # the highest rate that such events can have

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))

    def complete(self) -> "Selection":
        """Drop the events that lack a value. They are assumed to be like the rest, so the rate is unchanged."""
        kept = ~np.isnan(list(self.columns.values())).any(axis=0)
        warnings = list(self.warnings)
        if not kept.all():
            warnings.append(f"{(~kept).sum()} of {self.count} events lack a value, and were left out")
        columns = {name: values[kept] for name, values in self.columns.items()}
        times = None if self.times is None else self.times[kept]
        return replace(self, columns=columns, times=times, warnings=warnings)

    def at_rate(self, per_year: float | None) -> "Selection":
        """Use the rate from --per-year if given. Otherwise keep the record's, and warn if it may be wrong."""
        if per_year is None:
            doubts = [
                Message("{doubt}; if that is wrong, give {--per-year}", doubt=doubt) for doubt in self.rate_doubts
            ]
            return replace(self, warnings=self.warnings + doubts)
        if per_year > self.most_per_year:
            raise InputError(
                Message(
                    "{--per-year} counts events ({description}), and a year cannot have {per_year:g} of those; "
                    "leave it out, and the times give the rate",
                    description=self.description,
                    per_year=per_year,
                )
            )
        warnings = list(self.warnings)
        if self.per_year and abs(per_year / self.per_year - 1) > _RATE_TOLERANCE:
            warnings.append(
                Message(
                    "{--per-year} {per_year:g} replaces the {measured:.3g} a year that the times give",
                    per_year=per_year,
                    measured=self.per_year,
                )
            )
        return replace(self, per_year=per_year, warnings=warnings)


@dataclass(frozen=True)
class Storms(Document):
    """The result of `mlmf storms`."""

    description: str
    count: int
    events_per_year: float | None
    mean_days_between: float | None
    warnings: list[str]

    @classmethod
    def of(cls, events: Selection) -> "Storms":
        return cls(
            description=events.description,
            count=events.count,
            events_per_year=events.per_year,
            mean_days_between=365.25 / events.per_year if events.per_year else None,
            warnings=events.warnings + events.rate_doubts,
        )


def _times(record: Record) -> Array:
    if record.times is None:
        raise InputError(
            Message(
                "{path} has no times, which block maxima and storm peaks need; see how it is read with `{mlmf data}`",
                path=record.path,
            )
        )
    return record.times


def step_seconds(record: Record, name: str) -> float:
    """The median time between a column's values; infinite without times."""
    if record.times is None:
        return np.inf
    times = record.times[~np.isnan(record.column(name))]
    if len(times) < 2:
        return np.inf
    return float(np.median(np.diff(times) / np.timedelta64(1, "s")))


def _rate_warnings(times: Array, values: Array, per_year: float) -> list[str]:
    if storms.is_event_list(times, values):
        return [f"the rows are unevenly spaced, so the rate of {per_year:.3g} a year assumes a record without gaps"]
    thin = storms.thin_months(times, values)
    if thin:
        return [
            f"{some(thin, 12)} have little or no data, and the rate of {per_year:.3g} a year takes those months to be "
            "like the others"
        ]
    return []


def _require_distinct(names: list[str]) -> None:
    if len(set(names)) < len(names):
        raise InputError(
            Message("{--columns} names one column twice ({names}); give different ones", names=some(names, 10))
        )


def block_for(record: Record, name: str, has_rate: bool) -> Literal["year", "none"]:
    """Whether a GEV is fitted to the maximum of each year, or to the rows as they are."""
    values = record.column(name)
    if record.times is not None:
        years = record.times[~np.isnan(values)].astype("datetime64[Y]")
        if not has_rate and len(years) > _MOST_MAXIMA_PER_YEAR * len(np.unique(years)):
            return "year"
        if step_seconds(record, name) < _SERIES_STEP_DAYS * storms.DAY_SECONDS:
            return "year"
        return "none"
    reason = _why_not_maxima(values[~np.isnan(values)])
    if reason and not has_rate:
        raise InputError(
            Message(
                "{path}: the values of {name} do not look like yearly maxima, as {reason}, and they have no times to "
                "take maxima by. Give the times with {--time} or {--time-format}; or, if each row is a block's "
                "maximum, {--block} none",
                path=record.path,
                name=name,
                reason=reason,
            )
        )
    return "none"


def _why_not_maxima(values: Array) -> str | None:
    if len(values) > _MOST_MAXIMA:
        return f"there are {len(values):,}"
    steps = np.diff(values)
    is_sorted = (steps >= 0).all() or (steps <= 0).all()  # Maxima are often listed by rank.
    if is_sorted or len(values) < _LEAST_ROWS_FOR_AUTOCORRELATION:
        return None
    autocorrelation = _rank_autocorrelation(values)
    standard_error = 1 / len(values) ** 0.5
    if autocorrelation > _MOST_AUTOCORRELATION + 2 * standard_error:
        return f"each follows the one before (a correlation of {autocorrelation:.2f})"
    return None


def _rank_autocorrelation(values: Array) -> float:
    """At lag 1. Maxima may rise with the sea, so a linear trend is taken out."""
    ranks = stats.rankdata(values)
    positions = np.arange(len(ranks))
    trend = Polynomial.fit(positions, ranks, 1)
    residuals = ranks - trend(positions)
    return residuals[1:] @ residuals[:-1] / (residuals @ residuals)


def rows(record: Record, names: Sequence[str]) -> Selection:
    """Select every row as an event."""
    names = [record.named(name) for name in names]
    _require_distinct(names)
    columns = {name: record.column(name) for name in names}
    has_any_value = ~np.isnan(list(columns.values())).all(axis=0)
    warnings = record.warnings_for(names)
    times = None
    per_year = None
    rate_doubts = []
    if record.times is not None:
        times = record.times[has_any_value]
        first = columns[names[0]]
        years = storms.observed_years(record.times, first)
        if years:
            per_year = np.count_nonzero(~np.isnan(first)) / years
            rate_doubts = _rate_warnings(record.times, first, per_year)
            step = step_seconds(record, names[0])
            if step < _LEAST_INDEPENDENT_STEP:
                warnings.append(f"rows {step / 3600:.2g} h apart are not independent events; take storm peaks instead")
    return Selection(
        columns={name: values[has_any_value] for name, values in columns.items()},
        times=times,
        per_year=per_year,
        description="each row is an event",
        warnings=warnings,
        rate_doubts=rate_doubts,
    )


def maxima(record: Record, name: str, block: Literal["year", "month"], year_start: int, gap: float) -> Selection:
    """Select the maximum of each year or month. Warn of those at most `gap` seconds apart, which are one storm."""
    name = record.named(name)
    times = _times(record)
    values = record.column(name)
    blocks = storms.block_maxima(times, values, block, year_start=year_start)
    if blocks.dropped and not len(blocks.values):
        raise InputError(
            f"{record.path}: no {block} has data for {storms.LEAST_COVERAGE:.0%} of its time, so none has a known "
            "maximum; use storm peaks instead"
        )
    warnings = record.warnings_for([name])
    if blocks.dropped:
        warnings.append(f"{block}s with too little data were left out: {', '.join(blocks.dropped)}")
    warnings += _warnings_of_shared_storms(blocks.times, block, gap)
    description = f"the maximum of each {block}"
    if year_start != 1:
        description += f" from {calendar.month_name[year_start]}"
    if block == "year":
        per_year = 1
        rate_doubts = []
    else:
        per_year = 12
        rate_doubts = _rate_warnings(times, values, per_year)
    return Selection(
        columns={name: blocks.values},
        times=blocks.times,
        per_year=per_year,
        description=description,
        warnings=warnings,
        rate_doubts=rate_doubts,
        most_per_year=per_year,
    )


def _warnings_of_shared_storms(times: Array, block: Literal["year", "month"], gap: float) -> list[str]:
    days = times.astype("datetime64[D]")
    is_close = np.diff(times) / np.timedelta64(1, "s") <= gap
    pairs = [f"{days[i]} and {days[i + 1]}" for i in np.flatnonzero(is_close)]
    if not pairs:
        return []
    cure = Message("start the year in a calm month with {--year-start}")
    if block == "month":
        cure = Message("take storm peaks, or {--block year} with {--year-start} in a calm month")
    return [
        Message(
            "one storm gives the maxima of two {block}s, at most {hours:g} h apart ({pairs}); {cure}",
            block=block,
            hours=gap / 3600,
            pairs=some(pairs),
            cure=cure,
        )
    ]


def peaks(
    record: Record, names: Sequence[str], threshold: float, gap: float, window: float, second: Record | None
) -> Selection:
    """Select the first column's storm peaks, and near each the maxima of the others, which may be in `second`.

    This is peaks over threshold, with runs declustering. `gap` and `window` are in seconds.
    """
    times = _times(record)
    values = record.column(names[0])
    first = record.named(names[0])
    storm_peaks = storms.storm_peaks(times, values, threshold, gap)
    sources = [_source_of(name, record, second) for name in names[1:]]
    others = [source.named(name) for source, name in zip(sources, names[1:], strict=True)]
    warnings = record.warnings_for([first, *others])
    if second:
        warnings += second.warnings_for(others)

    columns = {first: storm_peaks.values}
    for name, source in zip(others, sources, strict=True):
        label = name
        if name in columns and source is second:
            label = f"second_{name}"
        _require_distinct([*columns, label])
        columns[label], patchy = _maxima_near(storm_peaks.times, source, name, window)
        if patchy:
            warnings.append(
                f"{label}: has gaps near {patchy} of {len(storm_peaks.values)} peaks, "
                "so its maxima there may be too low"
            )

    years = storms.observed_years(times, values)
    per_year = len(storm_peaks.values) / years if years else None
    rate_doubts = []
    if per_year:
        rate_doubts = _rate_warnings(times, values, per_year)
    description = (
        f"storm peaks of {first} above {threshold:g}, more than {gap / 3600:g} h apart, in {years:.2f} years of data"
    )
    return Selection(
        columns=columns,
        times=storm_peaks.times,
        per_year=per_year,
        description=description,
        warnings=warnings,
        rate_doubts=rate_doubts,
        most_per_year=storms.YEAR_SECONDS / max(gap, 1),
    )


def _source_of(name: str, record: Record, second: Record | None) -> Record:
    """The second record, if there is one, unless only the first has this column."""
    if second and (second.named(name) in second.columns or name not in record.columns):
        return second
    return record


def _maxima_near(peak_times: Array, record: Record, name: str, window: float) -> tuple[Array, int]:
    """A column's maximum within `window` seconds of each peak, and how many of those rest on too little data."""
    times = _times(record)
    values = record.column(name)
    window_maxima = storms.paired_maxima(peak_times, times, values, window)
    coverage = storms.window_coverage(peak_times, times, values, window)
    is_patchy = (coverage < storms.LEAST_COVERAGE) & ~np.isnan(window_maxima)
    return window_maxima, int(is_patchy.sum())
