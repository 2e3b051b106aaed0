"""From measured records to independent events: rows, block maxima or storm peaks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.driver.result import Document
from mlmf_hpc.errors import InputError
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
        return Events(columns, times, self.per_year, self.description, self.warnings + dropped)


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
        return cls(events.description, events.count, events.per_year, days, events.warnings)


def _times(record: Record) -> Array:
    if record.times is None:
        raise InputError(f"{record.path} has no times, which that needs; see how it is read with `mlmf data`")
    return record.times


def step_seconds(record: Record, name: str) -> float:
    """The usual time between a column's values; infinite without times."""
    times = () if record.times is None else record.times[~np.isnan(record.column(name))]
    return float(np.median(np.diff(times) / np.timedelta64(1, "s"))) if len(times) > 1 else np.inf


def rows(record: Record, names: Sequence[str]) -> Events:
    columns = {name: record.column(name) for name in names}
    known = ~np.isnan(list(columns.values())).all(axis=0)
    per_year, warnings = None, record.warnings_for(names)
    if record.times is not None and (step := step_seconds(record, names[0])) < np.inf:
        per_year = 365.25 * DAY / step
        if step < DAY / 4:
            warnings.append(f"rows {step / 3600:.2g} h apart are not independent events; take storm peaks instead")
    times = None if record.times is None else record.times[known]
    return Events({name: v[known] for name, v in columns.items()}, times, per_year, "each row is an event", warnings)


def maxima(record: Record, name: str, block: Literal["year", "month"]) -> Events:
    found = storms.block_maxima(_times(record), record.column(name), block)
    warnings = [f"{block}s with too little data were left out: {', '.join(found.dropped)}"] * bool(found.dropped)
    per_year = 1 if block == "year" else 12
    return Events(
        {name: found.values},
        found.times,
        per_year,
        f"the maximum of each {block}",
        record.warnings_for([name]) + warnings,
    )


def peaks(
    record: Record, names: Sequence[str], threshold: float, gap: float, window: float, second: Record | None
) -> Events:
    """Storms of the first column, each with the others' maxima nearby. Those may be in a second record."""
    times, values = _times(record), record.column(names[0])
    found = storms.storm_peaks(times, values, threshold, gap)
    columns = {names[0]: found.values}
    for name in names[1:]:
        source = second if second and (name in second.columns or name not in record.columns) else record
        columns[name] = storms.paired_maxima(found.times, _times(source), source.column(name), window)
    years = storms.observed_years(times, values)
    description = (
        f"storm peaks of {names[0]} above {threshold:g}, more than {gap / 3600:g} h apart, in {years:.2f} years of data"
    )
    warnings = record.warnings_for(names) + (second.warnings_for(names) if second else [])
    return Events(columns, found.times, len(found.values) / years if years else None, description, warnings)
