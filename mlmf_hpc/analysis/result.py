"""The answer of a campaign."""

import dataclasses
import html
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.formatting import Table, interval, short, to_error, with_error
from mlmf_hpc.store.runs import Store


class Document:
    """A dataclass that a command prints as JSON."""

    def to_dict(self) -> dict[str, Any]:
        """Plain dictionaries, lists, text and numbers, as `--json` prints them."""
        return _plain(self)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        optional = {field.name for field in dataclasses.fields(value) if field.default is None}
        return {name: _plain(item) for name, item in fields.items() if item is not None or name not in optional}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


Interval = tuple[float, float]


@dataclass(frozen=True)
class Value:
    value: float | None
    ci95: Interval | None


@dataclass(frozen=True)
class SobolIndices:
    samples: int
    first_order: dict[str, Value]
    total: dict[str, Value]


@dataclass(frozen=True)
class Quantile:
    probability: float
    value: float | None  # None if the samples cannot support it
    ci95: Interval | None


@dataclass(frozen=True)
class Probability:
    threshold: float
    probability: float
    standard_error: float
    ci95: Interval
    epsilon: float | None = None  # if it is the campaign's target
    per_year: Value | None = None  # unless a year has one event

    @property
    def value(self) -> float:
        return self.probability


@dataclass(frozen=True)
class Frequency:
    """How often in a year an output is `threshold` or more."""

    threshold: float
    frequency: float
    ci95: Interval


@dataclass(frozen=True)
class ReturnLevel:
    period: float  # in years
    value: float | None  # None if the samples cannot support it
    ci95: tuple[float | None, float | None] | None  # an end that the data do not bound is None
    standard_error: float | None = None


@dataclass(frozen=True)
class Rates:
    """From each level to the next, the differences' mean and variance fall by 2^rate, and their cost rises so."""

    mean: float | None
    variance: float | None
    cost: float | None


@dataclass(frozen=True)
class OutputResult:
    """All are None until every level has two runs."""

    mean: float | None
    standard_error: float | None
    ci95: Interval | None
    epsilon: float | None  # in the output's units
    standard_deviation: Value | None
    bias: float | None
    rates: Rates | None
    units: str | None = None
    quantiles: list[Quantile] | None = None
    exceedance: list[Probability] | None = None
    return_levels: list[ReturnLevel] | None = None
    fn_curve: list[Frequency] | None = None
    first_order: dict[str, Value] | None = None
    total: dict[str, Value] | None = None
    convergence: list[SobolIndices] | None = None
    bias_is_last_step: bool | None = None  # True if the levels show no rate of convergence
    per_year: Value | None = None  # of a damage, if events have rates: the expected annual damage


@dataclass(frozen=True)
class FieldResult:
    """How well a field is known. `mlmf maps` gives its values."""

    cells: int | None  # these two are None until every level has two runs
    standard_error: float | None  # the root mean square over the cells that vary; of the probability, with a threshold
    epsilon: float | None
    shape: list[int] | None = None
    active_cells: int | None = None
    varying_cells: int | None = None
    units: str | None = None
    threshold: float | None = None  # the target's


@dataclass(frozen=True)
class RunCount:
    model: str
    level: int
    count: int
    failed: int
    core_seconds: float
    reused: int | None = None  # samples that repeated an event, and took its outputs at no cost
    unused: int | None = None  # samples that are stored but in no estimate


@dataclass(frozen=True)
class RoundSummary:
    round: int
    runs: int  # in use after it
    core_seconds: float  # in the models, during it
    variance_over_target: float | None  # at the worst output


@dataclass(frozen=True)
class Result(Document):
    name: str
    status: str
    estimator: str
    finest_level: int
    rounds: int
    outputs: dict[str, OutputResult]
    runs: list[RunCount]
    core_seconds: CoreSeconds
    by_round: list[RoundSummary]
    conditional_on_success: bool
    warnings: list[str]
    estimator_reason: str | None = None
    effective_sample_size: float | None = None
    probability_left_out: float | None = None
    fields: dict[str, FieldResult] | None = None

    def _field_table(self) -> Table:
        rows = [
            [
                name if f.threshold is None else f"P({name} > {f.threshold:g})",
                (f.units or "") * (f.threshold is None),
                " × ".join(f"{length:,}" for length in f.shape or ()),
                "" if f.varying_cells is None else f"{f.varying_cells:,}",
                short(f.standard_error, 2),
                short(f.epsilon),
            ]
            for name, f in (self.fields or {}).items()
        ]
        headers = ["Field", "Units", "Cells", "Cells that vary", "Std. error (RMS)", "ε"]
        return Table(headers, rows, words=(0, 1)).without_blank_columns()

    def _table(self) -> Table:
        rows = [
            [
                name,
                o.units or "",
                to_error(o.mean, o.standard_error),
                short(o.standard_error, 2),
                interval(o.ci95),
                short(o.bias, 2) + " (last step)" * bool(o.bias_is_last_step),
                short(o.epsilon),
                with_error(o.standard_deviation.value, o.standard_deviation.ci95) if o.standard_deviation else "",
            ]
            for name, o in self.outputs.items()
        ]
        headers = ["Output", "Units", "Mean", "Std. error", "95% interval", "Bias", "ε", "Std. deviation"]
        return Table(headers, rows, words=(0, 1)).without_blank_columns()

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>Warning: {html.escape(warning)}</p>" for warning in self.warnings)
        tables = "".join(table.html() for table in (self._field_table(), self._table()) if table.rows)
        return f"<p><b>{html.escape(self.name)}</b>: {self.status}</p>{tables}{notes}"


def run_counts(campaign: Campaign, store: Store, used: Lengths | None = None) -> list[RunCount]:
    columns: dict[tuple[str, int], list[Column]] = defaultdict(list)
    for column in store.pieces:
        columns[column.model, column.level].append(column)
    order, counts = [(model.name, level) for model in campaign.models for level in campaign.levels_of(model)], []
    for key in filter(columns.__contains__, dict.fromkeys([*order, *sorted(columns)])):
        completed, failed, seconds = map(sum, zip(*map(store.tally, columns[key]), strict=True))
        reused = sum(map(store.reused, columns[key]))
        unused = (
            0 if used is None else completed + failed + reused - sum(used.get(column, 0) for column in columns[key])
        )
        counts.append(RunCount(*key, completed, failed, seconds, reused or None, unused or None))
    return counts
