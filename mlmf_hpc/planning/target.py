"""What every kind of target provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators import AUTO
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.estimators.registry import ESTIMATORS
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.shape import Decision, Layout, Shape
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.warnings import sampling_warnings
from mlmf_hpc.sources.runs import CampaignRuns
from mlmf_hpc.tuning import Tuning


class Target(ABC):
    """Which runs a campaign starts with, how far it is from its end, and what it runs next."""

    is_fixed: ClassVar[bool] = False  # the pilot is the whole campaign
    has_statistics: ClassVar[bool] = True  # False for one sample, which has only its values
    has_costs_by_epsilon: ClassVar[bool] = False  # its runs can forecast what another epsilon would cost
    easing: ClassVar[str] = "loosen epsilon"  # how a user asks for fewer runs

    def __init__(self, campaign: Campaign, runs: CampaignRuns, tuning: Tuning) -> None:
        self.campaign = campaign
        self.runs = runs
        self.tuning = tuning
        self.asked = campaign.target

    @staticmethod
    @abstractmethod
    def applies_to(campaign: Campaign) -> bool: ...

    def first_shape(self) -> Shape:
        return Shape(self.campaign.method.estimator, len(self.campaign.levels))

    def layout(self, shape: Shape) -> Layout:
        """Without the shape's stage."""
        hierarchy = self.campaign.hierarchy().coarsest(shape.depth)
        name = "mlmf" if shape.estimator == AUTO else shape.estimator
        estimator = ESTIMATORS[name](hierarchy.without(shape.skipped), self.tuning)
        return Layout(hierarchy, estimator, hierarchy.differences() if shape.skipped else estimator.differences)

    @abstractmethod
    def pilot(self, study: Study) -> Lengths:
        """The first round's lengths."""

    def uses(self, study: Study, column: Column) -> bool:
        """Whether stored runs of this column are of any use to it."""
        return study.estimator.uses(column)

    def admissible(self, study: Study, lengths: Lengths) -> Lengths:
        """These lengths, rounded up to ones that it and the sampler can use."""
        return lengths

    def in_use(self, lengths: Lengths) -> Lengths:
        """Of these finished runs, those that its estimate rests on."""
        return lengths

    def settled(self, estimate: Estimate) -> Study:
        """The study, with any choice made that waited for these runs."""
        return estimate.study

    def excess(self, estimate: Estimate) -> float | None:
        """The worst output's variance over its target. None if there is no such target."""
        return None

    def decide(self, estimate: Estimate, spendable: float) -> Decision:
        """`spendable` is the core-seconds in models that the budget can still buy."""
        return estimate.stop("converged")

    def beyond_the_budget(self, estimate: Estimate) -> Lengths:
        """The lengths that would meet epsilon, or halve the error if there is none."""
        return estimate.lengths

    def refusal(self, estimate: Estimate, forecast: Lengths) -> str:
        """Why the verdict was "refused", and what to do."""
        hours = estimate.study.core_seconds(forecast) / 3600
        limit = self.campaign.whole.target.max_runs
        return (
            f"the target is forecast to need {self.campaign.count_runs(forecast):.2g} runs and {hours:.2g} core-hours, "
            f"above the limit of {limit:,} runs; {self.easing}, or raise target.max_runs"
        )

    def too_many_runs(self, lengths: Lengths) -> str | None:
        """Why a target that fixes its runs is refused before the first, if it is."""
        runs = self.campaign.count_runs(lengths)
        limit = self.campaign.whole.target.max_runs
        if not self.is_fixed or runs <= limit or self.runs.available(lengths) == lengths:
            return None
        return f"the target needs {runs:,} runs, above the limit of {limit:,}; ask for fewer, or raise target.max_runs"

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        return sampling_warnings(estimate, levels)

    def results(self, estimate: Estimate, output: int) -> dict[str, Any]:
        """The keys that it adds to a scalar output's result."""
        return {}
