"""From measured records to independent events: rows, block maxima or storm peaks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.driver.result import Document
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations import storms
from mlmf_hpc.observations.record import Record

DAY = 86400.0


@dataclass(frozen=True)
class Events:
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

    def complete(self) -> "Events":
        """Without the events that lack a value. They are taken to be like the rest, so the rate stays."""
        kept = ~np.isnan(list(self.columns.values())).any(axis=0)
        dropped = [f"{(~kept).sum()} of {self.count} events lack a value, and were left out"] * (not kept.all())
        columns, times = (
            {name: v[kept] for name, v in self.columns.items()},
            None if self.times is None else self.times[kept],
        )
        return replace(self, columns=columns, times=times, warnings=self.warnings + dropped)

    def at_rate(self, per_year: float | None) -> "Events":
        """For a use that depends on the rate: with the user's if there is one, and else with any doubts of it."""
        if per_year is None:
            doubts = [f"{doubt}; if that is wrong, give --per-year" for doubt in self.rate_doubts]
            return replace(self, warnings=self.warnings + doubts)
        if per_year > self.most_per_year:
            raise InputError(
                f"--per-year counts events ({self.description}), and a year cannot have {per_year:g} of those; "
                "leave it out, and the times give the rate"
            )
        differs = self.per_year and abs(per_year / self.per_year - 1) > 0.1
        said = (
            [f"--per-year {per_year:g} replaces the {self.per_year:.3g} a year that the times give"] if differs else []
        )
        return replace(self, per_year=per_year, warnings=self.warnings + said)


@dataclass(frozen=True)
class Storms(Document):
    description: str
    count: int
    events_per_year: float | None
    mean_days_between: float | None
    warnings: list[str]

    @classmethod
    def of(cls, events: Events) -> "Storms":
        days = 365.25 / events.per_year if events.per_year else None
        return cls(events.description, events.count, events.per_year, days, events.warnings + events.rate_doubts)


def _times(record: Record) -> Array:
    if record.times is None:
        raise InputError(f"{record.path} has no times, which that needs; see how it is read with `mlmf data`")
    return record.times


def step_seconds(record: Record, name: str) -> float:
    """The usual time between a column's values; infinite without times."""
    times = () if record.times is None else record.times[~np.isnan(record.column(name))]
    return float(np.median(np.diff(times) / np.timedelta64(1, "s"))) if len(times) > 1 else np.inf


def _rate_doubts(times: Array, values: Array, per_year: float) -> list[str]:
    if storms.is_event_list(times, values):
        return [f"the rows are unevenly spaced, so the rate of {per_year:.3g} a year assumes a record without gaps"]
    if thin := storms.thin_months(times, values):
        return [
            f"{some(thin, 12)} have little or no data, and the rate of {per_year:.3g} a year takes those months to be "
            "like the others"
        ]
    return []


def rows(record: Record, names: Sequence[str]) -> Events:
    columns = {name: record.column(name) for name in names}
    known = ~np.isnan(list(columns.values())).all(axis=0)
    per_year, warnings, doubts, first = None, record.warnings_for(names), [], columns[names[0]]
    if record.times is not None and (years := storms.observed_years(record.times, first)):
        per_year = np.count_nonzero(~np.isnan(first)) / years
        doubts = _rate_doubts(record.times, first, per_year)
        if (step := step_seconds(record, names[0])) < DAY / 4:
            warnings.append(f"rows {step / 3600:.2g} h apart are not independent events; take storm peaks instead")
    times, kept = None if record.times is None else record.times[known], {name: v[known] for name, v in columns.items()}
    return Events(kept, times, per_year, "each row is an event", warnings, doubts)


def maxima(record: Record, name: str, block: Literal["year", "month"]) -> Events:
    found = storms.block_maxima(_times(record), record.column(name), block)
    if found.dropped and not len(found.values):
        raise InputError(
            f"{record.path}: no {block} has data for {storms.LEAST_COVERAGE:.0%} of its time, so none has a known "
            "maximum; use storm peaks instead"
        )
    warnings = [f"{block}s with too little data were left out: {', '.join(found.dropped)}"] * bool(found.dropped)
    per_year = 1 if block == "year" else 12
    return Events(
        {name: found.values},
        found.times,
        per_year,
        f"the maximum of each {block}",
        record.warnings_for([name]) + warnings,
        [] if block == "year" else _rate_doubts(_times(record), record.column(name), per_year),
        per_year,
    )


def peaks(
    record: Record, names: Sequence[str], threshold: float, gap: float, window: float, second: Record | None
) -> Events:
    """Storms of the first column, each with the others' maxima nearby. Those may be in a second record."""
    times, values = _times(record), record.column(names[0])
    found = storms.storm_peaks(times, values, threshold, gap)
    columns = {names[0]: found.values}
    warnings = record.warnings_for(names) + (second.warnings_for(names) if second else [])
    for name in names[1:]:
        source = second if second and (name in second.columns or name not in record.columns) else record
        pairing = found.times, _times(source), source.column(name), window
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
    doubts = _rate_doubts(times, values, per_year) if per_year else []
    return Events(columns, found.times, per_year, description, warnings, doubts, 365.25 * DAY / max(gap, 1))
