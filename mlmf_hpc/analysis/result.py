"""The answer of a campaign."""

import html
from collections import defaultdict
from dataclasses import dataclass

from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.documents import Document, Ends, SobolIndices, Value
from mlmf_hpc.estimators.columns import Column, Fidelity, Lengths
from mlmf_hpc.formatting import Table, interval, short, to_error, with_error
from mlmf_hpc.store.runs import Store


@dataclass(frozen=True)
class Quantile:
    probability: float
    value: float | None  # None if the samples cannot support it
    ci95: Ends | None


@dataclass(frozen=True)
class Probability:
    threshold: float
    probability: float
    standard_error: float
    ci95: Ends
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
    ci95: Ends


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
    ci95: Ends | None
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
    per_year: Value | None = None  # of a damage: the expected annual damage
    statistics: dict[str, Value] | None = None  # by name, those that have no key above
    sampling_ci95: Ends | None = None  # of a damage whose ci95 also has the errors of its curves, values or floors

    @classmethod
    def without_errors(cls, mean: float | None = None, units: str | None = None) -> "OutputResult":
        return cls(
            mean=mean,
            standard_error=None,
            ci95=None,
            epsilon=None,
            standard_deviation=None,
            bias=None,
            rates=None,
            units=units,
        )


@dataclass(frozen=True)
class MapError:
    """How well the map of one return period is known."""

    period: float  # in years
    standard_error: float | None  # the root mean square over the cells that may be wet; None if it is not known
    epsilon: float | None = None  # if it is the campaign's target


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
    return_levels: list[MapError] | None = None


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
    unseen_chance: float | None = None  # an event that no run has shown may be this likely
    next_step: str | None = None  # what more would cost, once a budget that was the only target is spent
    option: str | None = None  # whose outputs these are. The runs and their cost are those of all alternatives
    scenario: str | None = None

    def _field_table(self) -> Table:
        rows = [row for name, field in (self.fields or {}).items() for row in _field_rows(name, field)]
        headers = ["Field", "Units", "Cells", "Cells that vary", "Std. error (RMS)", "ε"]
        return Table(headers, rows, words=(0, 1)).without_blank_columns()

    def _table(self) -> Table:
        rows = [_output_row(name, output) for name, output in self.outputs.items()]
        headers = ["Output", "Units", "Mean", "Std. error", "95% interval", "Bias", "ε", "Std. deviation"]
        return Table(headers, rows, words=(0, 1)).without_blank_columns()

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>Warning: {html.escape(warning)}</p>" for warning in self.warnings)
        tables = "".join(table.html() for table in (self._field_table(), self._table()) if table.rows)
        return f"<p><b>{html.escape(self.name)}</b>: {self.status}</p>{tables}{notes}"


def _field_rows(name: str, field: FieldResult) -> list[list[str]]:
    """Its mean or its chance, and then each of its return levels."""
    units = field.units or ""
    of_levels = [
        [f"{level.period:,.10g}-year {name}", units, "", "", short(level.standard_error, 2), short(level.epsilon)]
        for level in field.return_levels or ()
    ]
    if field.threshold is not None:
        name = f"P({name} > {field.threshold:g})"
        units = ""
    shape = " × ".join(f"{length:,}" for length in field.shape or ())
    varying = "" if field.varying_cells is None else f"{field.varying_cells:,}"
    is_for_levels = any(level.epsilon for level in field.return_levels or ())
    epsilon = "" if is_for_levels else short(field.epsilon)
    return [[name, units, shape, varying, short(field.standard_error, 2), epsilon], *of_levels]


def _output_row(name: str, output: OutputResult) -> list[str]:
    bias = short(output.bias, 2)
    if output.bias_is_last_step:
        bias += " (last step)"
    deviation = ""
    if output.standard_deviation:
        deviation = with_error(output.standard_deviation.value, output.standard_deviation.ci95)
    mean = to_error(output.mean, output.standard_error)
    error = short(output.standard_error, 2)
    return [name, output.units or "", mean, error, interval(output.ci95), bias, short(output.epsilon), deviation]


def run_counts(campaign: Campaign, store: Store, used: Lengths | None = None) -> list[RunCount]:
    """For each fidelity that has runs: the campaign's in their order, and then any that it no longer has."""
    columns: dict[Fidelity, list[Column]] = defaultdict(list)
    for column in store.pieces:
        columns[column.fidelity].append(column)
    in_order = dict.fromkeys([*campaign.flattened().fidelities(), *sorted(columns)])
    return [_run_count(fidelity, columns[fidelity], store, used) for fidelity in in_order if fidelity in columns]


def _run_count(fidelity: Fidelity, columns: list[Column], store: Store, used: Lengths | None) -> RunCount:
    tallies = [store.tally(column) for column in columns]
    completed = sum(tally.completed for tally in tallies)
    failed = sum(tally.failed for tally in tallies)
    reused = sum(store.reused(column) for column in columns)
    unused = 0
    if used is not None:
        unused = completed + failed + reused - sum(used.get(column, 0) for column in columns)
    return RunCount(
        model=fidelity.model,
        level=fidelity.level,
        count=completed,
        failed=failed,
        core_seconds=sum(tally.core_seconds for tally in tallies),
        reused=reused or None,
        unused=unused or None,
    )
