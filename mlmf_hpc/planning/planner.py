"""A target and a learner, applied to a campaign's runs."""

import math
from dataclasses import dataclass, replace

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import ModelError
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.inference.released import Weighing
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.learner import Learner
from mlmf_hpc.planning.learners import LEARNERS
from mlmf_hpc.planning.shape import Shape, Verdict
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.planning.targets import TARGETS
from mlmf_hpc.sources.runs import CampaignRuns
from mlmf_hpc.tuning import DEFAULT_TUNING, Tuning


@dataclass(frozen=True)
class Round:
    """A finished one."""

    planner: "Planner"  # as it goes into the next round
    lengths: Lengths
    estimate: Estimate | None
    excess: float | None  # the worst output's variance over its target
    verdict: Verdict | None  # why this round is the last
    following: Lengths  # the next round's lengths
    forecast: Lengths  # the lengths at which the campaign is expected to end


@dataclass(frozen=True)
class Planner:
    study: Study
    target: Target
    learner: Learner

    @classmethod
    def of(cls, campaign: Campaign, runs: CampaignRuns, tuning: Tuning = DEFAULT_TUNING) -> "Planner":
        """As it is before the first round."""
        target = next(kind for kind in TARGETS if kind.applies_to(campaign))(campaign, runs, tuning)
        learner = next(kind for kind in LEARNERS if kind.applies_to(campaign))(target)
        study = Study(campaign, runs, learner.first_shape(), target.layout, tuning, can_stop_early=not target.is_fixed)
        return cls(study, target, learner)

    def reshaped(self, shape: Shape) -> "Planner":
        return replace(self, study=self.study.reshaped(shape))

    def pilot(self) -> Lengths:
        """The first round's lengths."""
        return self.learner.pilot(self.study.without_stage())

    def uses(self, column: Column) -> bool:
        """Whether stored runs of this column are of any use."""
        if column.stream.has_stage:
            return column.fidelity in self.study.campaign.fidelities() and self.learner.uses(self.study, column)
        return self.target.uses(self.study.without_stage(), column) or column in self.pilot()

    def admissible(self, lengths: Lengths) -> Lengths:
        return self.target.admissible(self.study, lengths)

    def readable(self, lengths: Lengths) -> tuple[Study, Lengths] | None:
        """The study and the lengths that give an estimate. None while there are too few runs.

        While a new stage or a new level lacks its first runs, the campaign is read without it.
        """
        lengths = self.target.in_use(lengths)
        studies = self.learner.readable_as(self.study, lengths)
        if self.study.campaign.method.adaptive_levels and self.study.shape.depth > 1:
            studies.append(self.study.changed(depth=self.study.shape.depth - 1, stage=None))
        return next(((study, lengths) for study in studies if study.can_estimate(lengths)), None)

    def _estimate(self, study: Study, lengths: Lengths) -> Estimate | None:
        lengths = self.target.in_use(lengths)
        return Estimate.of(study, lengths) if study.can_estimate(lengths) else None

    def decide(self, lengths: Lengths, spendable: float = math.inf) -> Round:
        """Estimate from a finished round, and say what follows.

        `spendable` is the core-seconds in models that the budget can still buy.
        """
        # A change to the campaign drops the orders of a stage that was just begun.
        study, _ = self.readable(lengths) or (self.study, lengths)
        estimate = self._usable_estimate(study, lengths)
        estimate = self._usable_estimate(self.learner.settled(estimate), lengths)
        decision = self.learner.decide(estimate, spendable)
        shape = decision.shape
        if decision.verdict is None:
            # A released directory keeps its means only until it gets more runs.
            shape = replace(shape, weighing=Weighing.CALIBRATED)
        return Round(
            planner=self.reshaped(shape),
            lengths=lengths,
            estimate=estimate,
            excess=self.learner.excess(estimate),
            verdict=decision.verdict,
            following=decision.following,
            forecast=decision.forecast,
        )

    def cut_short(self, ordered: Lengths) -> Round:
        """The round that the budget ended before it had these lengths."""
        reached = self.study.runs.available(ordered)
        estimate = self._estimate(self.study, reached)
        excess = self.learner.excess(estimate) if estimate else None
        return Round(self, reached, estimate, excess, "budget", ordered, ordered)

    def _usable_estimate(self, study: Study, lengths: Lengths) -> Estimate:
        estimate = self._estimate(study, lengths)
        if estimate is None or not math.isfinite(estimate.variance.max()):
            raise ModelError("the variance cannot be computed: the outputs are too large, or every run failed")
        return estimate
