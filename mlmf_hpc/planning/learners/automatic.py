"""`method = "auto"` for a chance or a return level: a search if the event proves rare, and otherwise none."""

import math

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.numerics import MAX_COUNT
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.learner import Learner
from mlmf_hpc.planning.learners import emulated_search
from mlmf_hpc.planning.learners.emulator import EmulatorLearner
from mlmf_hpc.planning.learners.proposal import ProposalLearner
from mlmf_hpc.planning.shape import Decision
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.planning.targets.accuracy import Accuracy


def search_runs(study: Study) -> int:
    """The high-fidelity runs that a search usually takes. On real runs, it has about three steps."""
    tuning = study.tuning
    if emulated_search.can_emulate(study.campaign, tuning):
        return emulated_search.usual_runs(len(study.runs.sampler.space.dimensions), tuning)
    return 3 * tuning.enough_to_look


class SearchIfRare(Learner):
    """It begins as a campaign for a mean does. Once it has begun a search, that is in charge."""

    target: Accuracy

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._ordinary = EmulatorLearner(target) if self.campaign.method.emulator else Learner(target)
        self._search = ProposalLearner(target)

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        method = campaign.method
        return bool(method.proposal) and "proposal" not in method.model_fields_set

    def _in_charge(self, study: Study) -> Learner:
        return self._search if study.shape.stage and study.shape.stage.phase else self._ordinary

    def pilot(self, study: Study) -> Lengths:
        """A search needs few ordinary runs. If there is none, the next round makes up the rest."""
        lengths = self._ordinary.pilot(study)
        if self.campaign.method.pilot:
            return lengths
        finest = study.estimator.differences[-1].plus.stream
        most = self.tuning.search_pilot
        return {column: min(n, most) if column.stream == finest else n for column, n in lengths.items()}

    def settled(self, estimate: Estimate) -> Study:
        return self._in_charge(estimate.study).settled(estimate)

    def excess(self, estimate: Estimate) -> float | None:
        return self._in_charge(estimate.study).excess(estimate)

    def decide(self, estimate: Estimate, spendable: float) -> Decision:
        learner = self._in_charge(estimate.study)
        if learner is self._ordinary and self._is_worth_a_search(estimate, spendable):
            return self._search.decide(Estimate.of(estimate.study.without_stage(), estimate.lengths), spendable)
        return learner.decide(estimate, spendable)

    def _is_worth_a_search(self, estimate: Estimate, spendable: float) -> bool:
        """Whether the event is rare, the budget allows a search, and going on would cost more than one usually does."""
        study = estimate.study
        tuning = self.tuning
        asked = self.campaign.target
        is_done = self.target.is_met(estimate) and not self.runs.sampler.inputs.weighted
        if is_done or self.target.rest_of_pilot(estimate, spendable):
            return False
        chance = min(self.campaign.tails or estimate.mean[study.targeted])
        is_rare = chance < tuning.elite_share
        runs = least_runs = search_runs(study)
        if emulated_search.can_emulate(self.campaign, tuning):
            least_runs = 2 * tuning.least_fresh_runs
        else:
            is_rare = is_rare and (asked.relative or self.target.is_rare(estimate))
        finest = study.finest.on("")
        can_be_paid_for = least_runs * self.runs.measured_cost(finest) <= spendable
        can_be_paid_for = can_be_paid_for and sum(estimate.lengths.values()) + least_runs <= asked.max_runs
        return is_rare and can_be_paid_for and self._cost_going_on(estimate, chance) > runs * self.runs.cost(finest)

    def _cost_going_on(self, estimate: Estimate, chance: float) -> float:
        """A level is not known until a few runs exceed it, and a chance of 0 to no relative error.

        Where types of event are drawn unevenly, a rare one's failures can meet the target while a common one has shown
        none. So the common one's weight must be small beside the error too.
        """
        study = estimate.study
        lengths = estimate.lengths
        asked = self.campaign.target
        if asked.relative and not chance > 0:
            return math.inf
        needed = study.estimator.allocate(estimate.data, lengths, self.target.tolerance(estimate), lengths)
        least = 0.0
        if asked.return_period:
            least = self.tuning.few_events / chance
        elif self.runs.sampler.inputs.weighted:
            least = 1 / math.sqrt(self.target.target_variance(estimate)[study.targeted].min())
        needed[study.main] = max(needed[study.main], math.ceil(min(least, MAX_COUNT)))
        return study.cost_of(needed, lengths)

    def refusal(self, estimate: Estimate, forecast: Lengths) -> str:
        return self._in_charge(estimate.study).refusal(estimate, forecast)

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        return self._in_charge(estimate.study).warnings(estimate, levels)

    def reason(self, study: Study) -> str | None:
        return self._in_charge(study).reason(study)
