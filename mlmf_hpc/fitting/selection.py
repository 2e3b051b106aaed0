"""From measured records to independent events: rows, block maxima or storm peaks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.polynomial import Polynomial
from scipy import stats

from mlmf_hpc.analysis.result import Document
from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations import storms
from mlmf_hpc.observations.record import Record

# Warn if --per-year differs from the record's rate by more than this share. A judgement that allows for rounding.
_RATE_TOLERANCE = 0.1
# Warn that closer rows are not independent. A judgement that lets successive high waters, 12.4 h apart, pass.
_LEAST_INDEPENDENT_STEP = storms.DAY_SECONDS / 4
# Judgements on what is plainly not a list of yearly maxima: rows closer than this many days, or more than so many in a
# year. Without times: more rows than any gauge has years, or a correlation between neighbours that is over the last
# number by two standard errors.
_SERIES_STEP_DAYS, _MOST_IN_A_YEAR, _MOST_MAXIMA, _LEAST_TO_JUDGE, _MOST_MEMORY = 100, 1.7, 2000, 12, 0.3


@dataclass(frozen=True)
class Selection:
    """The values picked from a record for a fit: one row for each independent event."""

    columns: dict[str, Array]  # NaN where an event lacks a value
    times: Array | None
    per_year: float | None
    description: str
    warnings: list[str] = field(default_factory=list)
    rate_doubts: list[str] = field(default_factory=list)  # why `per_year` may be wrong
    most_per_year: float = np.inf

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))

    def complete(self) -> "Selection":
        """Drop the events that lack a value. They are assumed to be like the rest, so the rate is unchanged."""
        kept = ~np.isnan(list(self.columns.values())).any(axis=0)
        dropped = [f"{(~kept).sum()} of {self.count} events lack a value, and were left out"] * (not kept.all())
        columns = {name: v[kept] for name, v in self.columns.items()}
        times = None if self.times is None else self.times[kept]
        return replace(self, columns=columns, times=times, warnings=self.warnings + dropped)

    def at_rate(self, per_year: float | None) -> "Selection":
        """Use the rate from --per-year if given. Otherwise keep the record's, and warn if it may be wrong."""
        if per_year is None:
            doubts = [f"{doubt}; if that is wrong, give --per-year" for doubt in self.rate_doubts]
            return replace(self, warnings=self.warnings + doubts)
        if per_year > self.most_per_year:
            raise InputError(
                f"--per-year counts events ({self.description}), and a year cannot have {per_year:g} of those; "
                "leave it out, and the times give the rate"
            )
        differs = self.per_year and abs(per_year / self.per_year - 1) > _RATE_TOLERANCE
        said = (
            [f"--per-year {per_year:g} replaces the {self.per_year:.3g} a year that the times give"] if differs else []
        )
        return replace(self, per_year=per_year, warnings=self.warnings + said)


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
        days = 365.25 / events.per_year if events.per_year else None
        return cls(events.description, events.count, events.per_year, days, events.warnings + events.rate_doubts)


def _times(record: Record) -> Array:
    if record.times is None:
        raise InputError(
            f"{record.path} has no times, which block maxima and storm peaks need; see how it is read with `mlmf data`"
        )
    return record.times


def step_seconds(record: Record, name: str) -> float:
    """The usual time between a column's values; infinite without times."""
    times = () if record.times is None else record.times[~np.isnan(record.column(name))]
    return float(np.median(np.diff(times) / np.timedelta64(1, "s"))) if len(times) > 1 else np.inf


def _rate_warnings(times: Array, values: Array, per_year: float) -> list[str]:
    if storms.is_event_list(times, values):
        return [f"the rows are unevenly spaced, so the rate of {per_year:.3g} a year assumes a record without gaps"]
    if thin := storms.thin_months(times, values):
        return [
            f"{some(thin, 12)} have little or no data, and the rate of {per_year:.3g} a year takes those months to be "
            "like the others"
        ]
    return []


def _distinct(names: list[str]) -> list[str]:
    if len({*names}) < len(names):
        raise InputError(f"--columns names one column twice ({some(names, 10)}); give different ones")
    return names


def block_for(record: Record, name: str, has_rate: bool) -> Literal["year", "none"]:
    """Whether a GEV is fitted to the maximum of each year, or to the rows as they are."""
    values = record.column(name)
    if record.times is not None:
        years = record.times[~np.isnan(values)].astype("datetime64[Y]")
        # A water year's maximum may fall in either of two calendar years, but never three in one.
        has_several = not has_rate and len(years) > _MOST_IN_A_YEAR * len(np.unique(years))
        return "year" if has_several or step_seconds(record, name) < _SERIES_STEP_DAYS * storms.DAY_SECONDS else "none"
    values = values[~np.isnan(values)]
    why = f"there are {len(values):,}" if len(values) > _MOST_MAXIMA else _why_a_series(values)
    if why and not has_rate:
        raise InputError(
            f"{record.path}: the values of {name} do not look like yearly maxima, as {why}, and they have no times "
            "to take maxima by. Give the times with --time or --time-format; or, if each row is a block's maximum, "
            "--block none"
        )
    return "none"


def _why_a_series(values: Array) -> str | None:
    steps = np.diff(values)
    if len(values) < _LEAST_TO_JUDGE or (steps >= 0).all() or (steps <= 0).all():  # Maxima are often listed by rank.
        return None
    # Maxima may rise with the sea, so a trend is taken out.
    rest = (ranks := stats.rankdata(values)) - Polynomial.fit(range(len(ranks)), ranks, 1)(np.arange(len(ranks)))
    memory = rest[1:] @ rest[:-1] / (rest @ rest)
    return (
        f"each follows the one before (a correlation of {memory:.2f})"
        if memory > _MOST_MEMORY + 2 / len(values) ** 0.5
        else None
    )


def rows(record: Record, names: Sequence[str]) -> Selection:
    """Select every row as an event."""
    names = _distinct([record.named(name) for name in names])
    columns = {name: record.column(name) for name in names}
    known = ~np.isnan(list(columns.values())).all(axis=0)
    per_year = None
    warnings = record.warnings_for(names)
    doubts = []
    first = columns[names[0]]
    if record.times is not None and (years := storms.observed_years(record.times, first)):
        per_year = np.count_nonzero(~np.isnan(first)) / years
        doubts = _rate_warnings(record.times, first, per_year)
        if (step := step_seconds(record, names[0])) < _LEAST_INDEPENDENT_STEP:
            warnings.append(f"rows {step / 3600:.2g} h apart are not independent events; take storm peaks instead")
    times = None if record.times is None else record.times[known]
    kept = {name: v[known] for name, v in columns.items()}
    return Selection(kept, times, per_year, "each row is an event", warnings, doubts)


def maxima(record: Record, name: str, block: Literal["year", "month"]) -> Selection:
    """Select the maximum of each year or month."""
    name = record.named(name)
    found = storms.block_maxima(_times(record), record.column(name), block)
    if found.dropped and not len(found.values):
        raise InputError(
            f"{record.path}: no {block} has data for {storms.LEAST_COVERAGE:.0%} of its time, so none has a known "
            "maximum; use storm peaks instead"
        )
    warnings = [f"{block}s with too little data were left out: {', '.join(found.dropped)}"] * bool(found.dropped)
    per_year = 1 if block == "year" else 12
    return Selection(
        {name: found.values},
        found.times,
        per_year,
        f"the maximum of each {block}",
        record.warnings_for([name]) + warnings,
        [] if block == "year" else _rate_warnings(_times(record), record.column(name), per_year),
        per_year,
    )


def peaks(
    record: Record, names: Sequence[str], threshold: float, gap: float, window: float, second: Record | None
) -> Selection:
    """Select the first column's storm peaks, and near each the maxima of the others, which may be in `second`."""
    times = _times(record)
    values = record.column(names[0])
    first = record.named(names[0])
    found = storms.storm_peaks(times, values, threshold, gap)
    others = names[1:]
    sources = [
        second if second and (second.named(n) in second.columns or n not in record.columns) else record for n in others
    ]
    others = [source.named(name) for source, name in zip(sources, others, strict=True)]
    columns = {first: found.values}
    names = [first, *others]
    warnings = record.warnings_for(names) + (second.warnings_for(others) if second else [])
    for own, source in zip(others, sources, strict=True):
        name = f"second_{own}" if own in columns and source is second else own
        _distinct([*columns, name])
        pairing = found.times, _times(source), source.column(own), window
        columns[name] = storms.paired_maxima(*pairing)
        if patchy := np.sum((storms.window_coverage(*pairing) < storms.LEAST_COVERAGE) & ~np.isnan(columns[name])):
            warnings.append(
                f"{name}: has gaps near {patchy} of {len(found.values)} peaks, so its maxima there may be too low"
            )
    years = storms.observed_years(times, values)
    description = (
        f"storm peaks of {names[0]} above {threshold:g}, more than {gap / 3600:g} h apart, in {years:.2f} years of data"
    )
    per_year = len(found.values) / years if years else None
    doubts = _rate_warnings(times, values, per_year) if per_year else []
    return Selection(columns, found.times, per_year, description, warnings, doubts, storms.YEAR_SECONDS / max(gap, 1))
