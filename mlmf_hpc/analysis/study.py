"""What every kind of target provides, to the round loop and to results."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from mlmf_hpc.analysis.field_statistics import FieldStatistics
from mlmf_hpc.analysis.result import FieldResult, OutputResult
from mlmf_hpc.analysis.stored_fields import StoredField
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators import AUTO, ESTIMATORS, levels
from mlmf_hpc.estimators.averages import Average, exceedance
from mlmf_hpc.estimators.columns import Column, Hierarchy, Lengths, Variable
from mlmf_hpc.estimators.moments import Runs
from mlmf_hpc.estimators.nested import multilevel
from mlmf_hpc.estimators.protocol import Estimate, Estimator
from mlmf_hpc.estimators.quantiles import Quantiles
from mlmf_hpc.estimators.unseen import Unseen
from mlmf_hpc.sampling.names import Sampler
from mlmf_hpc.store.stages import Stage, Stages

# No column grows by more than this factor in a round, so that one noisy variance cannot order a year of core-time.
# It is a compromise between that risk and the number of rounds: five rounds reach a thousand times the pilot.
GROWTH = 4

ONE_SAMPLE = "these are the values of one sample, and not means. For means with error bars, raise target.samples"

Verdict = Literal["converged", "budget", "refused"]


class CampaignRuns(Runs, Protocol):
    sampler: Sampler
    stages: Stages

    @property
    def fields(self) -> Mapping[str, StoredField]: ...

    @property
    def imported(self) -> Lengths:
        """The runs that were made elsewhere. They are no random sample, so only an emulator may use them."""

    def imported_inputs(self, column: Column, stop: int) -> Array: ...

    def available(self, lengths: Lengths) -> Lengths:
        """These lengths, cut to the unbroken runs that exist."""

    def measured_cost(self, column: Column) -> float:
        """Core-seconds for one run, whatever the campaign declares."""

    def stored_bytes(self, column: Column) -> float:
        """The disk space for one run."""


class Shape(NamedTuple):
    """The choices that a campaign makes as it runs. The ledger stores them."""

    estimator: str
    depth: int  # the number of levels in use
    reason: str | None = None  # why `auto` chose the estimator
    skipped: int = 0  # the coarsest levels that `auto` has found not to pay
    stage: Stage | None = None  # what was learnt last


class Decision(NamedTuple):
    """What follows a round."""

    shape: Shape
    verdict: Verdict | None  # why there is no further round
    following: Lengths  # the next round's lengths
    forecast: Lengths  # the lengths at which the campaign is expected to end


def _total(cost: Callable[[Column], float], lengths: Lengths, beyond: Lengths) -> float:
    return sum(max(n - beyond.get(column, 0), 0) * cost(column) for column, n in lengths.items())


class Study(ABC):
    """A campaign's target and estimator, applied to its runs. It never changes: `reshaped` gives another."""

    fixed: ClassVar[bool] = False  # the pilot is the whole campaign
    has_statistics: ClassVar[bool] = True  # False for one sample, which has only its values
    has_costs_by_epsilon: ClassVar[bool] = False  # its runs can forecast what another epsilon would cost
    easing: ClassVar[str] = "loosen epsilon"  # how a user asks for fewer runs

    def __init__(self, campaign: Campaign, runs: CampaignRuns) -> None:
        self.campaign, self.runs, self.target = campaign, runs, campaign.target
        self.average = self.average_of(runs)
        self.shape = self.first_shape()
        self.is_field, self.targeted = (
            np.array([output.field for output in campaign.outputs]),
            np.array(campaign.targeted),
        )
        self._of_fields: dict[object, dict[int, tuple[Estimate, int]]] = {}

    def average_of(self, runs: CampaignRuns) -> Average:
        """The mean that the target is about: of the outputs, or of their exceeding a threshold."""
        return Average(runs) if self.thresholds is None else exceedance(runs, self.thresholds)

    @cached_property
    def thresholds(self) -> Array | None:
        """The target's, one for each output."""
        return None if self.target.exceed is None else np.array(self.campaign.by_output(self.target.exceed))

    def first_shape(self) -> Shape:
        return Shape(self.campaign.method.estimator, len(self.campaign.levels))

    def reshaped(self, shape: Shape) -> Self:
        """The same study with another estimator or depth. The two share the sums that they have read."""
        if shape == self.shape:
            return self
        other = copy.copy(self)
        other.shape = shape
        for derived in "hierarchy", "estimator":
            vars(other).pop(derived, None)
        return other

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return self.campaign.hierarchy().coarsest(self.shape.depth)

    @cached_property
    def estimator(self) -> Estimator:
        return self.usual_estimator()

    def usual_estimator(self) -> Estimator:
        return ESTIMATORS["mlmf" if self.shape.estimator == AUTO else self.shape.estimator](
            self.hierarchy.without(self.shape.skipped)
        )

    @property
    def differences(self) -> tuple[Variable, ...]:
        """The high-fidelity model's, with those of skipped levels, whose runs still tell of the bias."""
        return multilevel(self.hierarchy).differences if self.shape.skipped else self.estimator.differences

    # For the round loop

    @abstractmethod
    def pilot(self) -> Lengths:
        """The first round's lengths."""

    @abstractmethod
    def estimate(self, lengths: Lengths, of: Average | None = None) -> Estimate | None:
        """Of the target's mean, or of another. None while there are too few runs."""

    def can_estimate(self, lengths: Lengths) -> bool:
        return all(variable.length(lengths) >= 2 for variable in self.differences)

    def estimable(self, lengths: Lengths) -> Self | None:
        """The study, without a level that the controller has only just added. None while there are too few runs."""
        if self.can_estimate(lengths):
            return self
        is_growing = self.campaign.method.adaptive_levels and self.shape.depth > 1
        shallower = self.reshaped(self.shape._replace(depth=self.shape.depth - 1)) if is_growing else self
        return shallower if shallower.can_estimate(lengths) else None

    def threshold_of(self, name: str) -> float | None:
        """That of the target."""
        exceed = self.target.exceed
        return exceed.get(name) if isinstance(exceed, dict) else exceed

    def field(self, name: str, lengths: Lengths) -> FieldStatistics:
        return FieldStatistics(self.runs.fields[name], self.runs, self.estimator, self.estimator.completed(lengths))

    def of_fields(self, lengths: Lengths) -> dict[int, tuple[Estimate, int]]:
        """By position among the outputs, as `FieldStatistics.of_target` gives them. The last are kept."""
        if (key := (self.estimator.differences, self.shape.estimator, *lengths.items())) not in self._of_fields:
            names = [(position, output.name) for position, output in enumerate(self.campaign.outputs) if output.field]
            found = {position: self.field(name, lengths).of_target(self.threshold_of(name)) for position, name in names}
            self._of_fields.clear()
            self._of_fields[key] = found
        return self._of_fields[key]

    def settled(self, lengths: Lengths) -> Self:
        """The study with any choice made that waited for these runs."""
        return self

    def decide(self, lengths: Lengths, estimate: Estimate, spendable: float) -> Decision:
        """`spendable` is the core-seconds in models that the budget can still buy."""
        return self.stop("converged", lengths)

    def stop(self, verdict: Verdict, lengths: Lengths, forecast: Lengths | None = None) -> Decision:
        return Decision(self.shape, verdict, lengths, forecast or lengths)

    def uses(self, column: Column) -> bool:
        return self.estimator.uses(column)

    def admissible(self, lengths: Lengths) -> Lengths:
        """These lengths, rounded up to ones that the target and the sampler can use."""
        return lengths

    def excess(self, estimate: Estimate) -> float | None:
        """The worst output's variance over its target. None if there is no such target."""
        return None

    def refusal(self, estimate: Estimate | None, forecast: Lengths) -> str:
        """Why the verdict was "refused", and what to do."""
        hours = self.core_seconds(forecast) / 3600
        return (
            f"the target is forecast to need {sum(forecast.values()):.2g} runs and {hours:.2g} core-hours, "
            f"above the limit of {self.target.max_runs:,} runs; {self.easing}, or raise target.max_runs"
        )

    def cost_of(self, lengths: Lengths, beyond: Lengths | None = None) -> float:
        """As the allocation counts it, of the runs in `lengths` that `beyond` lacks."""
        return _total(self.runs.cost, lengths, beyond or {})

    def core_seconds(self, lengths: Lengths, beyond: Lengths | None = None) -> float:
        """As measured, of the runs in `lengths` that `beyond` lacks."""
        return _total(self.runs.measured_cost, lengths, beyond or {})

    # For results

    @property
    def reason(self) -> str | None:
        """Why the estimate is made as it is, if the campaign chose that."""
        return self.shape.reason

    def epsilon(self, mean: Array) -> Array | None:
        """In the outputs' own units. It is infinite for a total that has no target."""
        if self.target.epsilon is None:
            return None
        scale = np.where(self.targeted & self.target.relative, np.abs(mean), 1)
        return np.array(self.campaign.by_output(self.target.epsilon)) * scale

    def field_results(self, lengths: Lengths, estimate: Estimate) -> dict[str, FieldResult]:
        found, epsilon = {}, self.epsilon(estimate.mean)
        for position, (own, varying) in self.of_fields(lengths).items():
            output = self.campaign.outputs[position]
            grid = self.runs.fields[output.name].grid
            found[output.name] = FieldResult(
                cells=grid.size,
                standard_error=float(own.standard_error[0]),
                epsilon=None if epsilon is None else float(epsilon[position]),
                shape=list(grid.shape),
                active_cells=grid.active_cells,
                varying_cells=varying,
                units=output.units,
                threshold=self.threshold_of(output.name),
            )
        return found

    def describe_levels(self, lengths: Lengths, of_mean: Estimate) -> list[levels.Level]:
        return levels.describe(of_mean.data, self.differences, lengths)

    @abstractmethod
    def quantiles(self, lengths: Lengths, of_mean: Estimate, tails: Array, outputs: Sequence[int]) -> Quantiles:
        """`tails` are probabilities of exceedance."""

    @property
    def has_emulator(self) -> bool:
        return "emulator" in (self.shape.stage or {})

    def with_doubt(self, found: Quantiles, lengths: Lengths, tails: Array, outputs: Sequence[int]) -> Quantiles:
        """The quantiles, with any error that the samples cannot show."""
        return found

    def has_jumps(self, lengths: Lengths, estimate: Estimate) -> Array:
        """For each output, whether it has jumps that are large beside its spread."""
        return Unseen.of(estimate.data, self.estimator.completed(lengths)).has_large_jumps

    def where_to_look(self, variable: Variable) -> Variable:
        """The variable whose further samples best show what this one's may have missed."""
        return variable

    def rarer_than_any_event(self, tails: Array) -> Array:
        """For each chance of exceedance and each output: whether its quantile is merely the highest value there is."""
        return np.zeros((len(tails), self.runs.width), bool)

    def warnings(self, lengths: Lengths, estimate: Estimate, by_level: list[levels.Level]) -> list[str]:
        return []

    def completed(self, outputs: dict[str, OutputResult], estimate: Estimate) -> dict[str, OutputResult]:
        """The outputs' results, with whatever this target adds to them."""
        return outputs
