"""Learning where a rare event lies, and then sampling it there. Each step of the search is a stage of its own."""

import math

from scipy import special

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Lengths, of_fidelity
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.planning import budget
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.learner import Learner
from mlmf_hpc.planning.learners.cheap_model import CheapModel
from mlmf_hpc.planning.learners.emulated_search import EmulatedSearch, can_emulate
from mlmf_hpc.planning.learners.failures import Aim
from mlmf_hpc.planning.learners.search import Search
from mlmf_hpc.planning.shape import Decision, Shape
from mlmf_hpc.planning.study import Study
from mlmf_hpc.store.stages import EmulatorKind


class ProposalLearner(Learner):
    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return bool(campaign.method.proposal)

    def first_shape(self) -> Shape:
        """MFMC runs every fidelity on the same samples, which shows the one to search on."""
        return Shape("mfmc", len(self.campaign.levels))

    def pilot(self, study: Study) -> Lengths:
        lengths = study.estimator.pilot(self.campaign.method.pilot or self.tuning.search_pilot)
        if self.campaign.method.pilot:
            return study.balanced(lengths)
        return budget.affordable_pilot(study, lengths, lambda column: self.campaign.declared_cost(column) or 0.0)

    def settled(self, estimate: Estimate) -> Study:
        return estimate.study

    def excess(self, estimate: Estimate) -> float | None:
        return super().excess(estimate) if estimate.study.is_staged else None

    def decide(self, estimate: Estimate, spendable: float) -> Decision:
        study = estimate.study
        if self._is_hopeless(estimate):
            return estimate.stop("refused")
        going_on = None
        if study.is_staged:
            going_on = self.target.decide(estimate, spendable)
            is_over = going_on.verdict in ("converged", "budget")
            is_good_enough = is_over or not self._is_worth_learning_again(estimate, going_on)
            if is_good_enough and not self._has_met_a_new_way(estimate):
                return going_on
        if can_emulate(self.campaign, self.tuning):
            step = EmulatedSearch(estimate, spendable).next_step(going_on)
        else:
            step = Search(estimate).next_step(going_on)
        if study.core_seconds(step.following, estimate.lengths) > spendable:
            return going_on or estimate.stop("budget", step.following)
        if sum(step.following.values()) > self.campaign.target.max_runs:
            return going_on or estimate.stop("refused", step.following)
        return step

    def _has_met_a_new_way(self, estimate: Estimate) -> bool:
        """Only a search on an emulator looks for one, and only under the campaign's own inputs."""
        if not can_emulate(self.campaign, self.tuning) or self.runs.sampler.reweighting:
            return False
        return EmulatedSearch(estimate, math.inf).has_met_a_new_way()

    def _is_worth_learning_again(self, estimate: Estimate, going_on: Decision) -> bool:
        """A new stage gives up this one's runs, so most of the work must lie ahead."""
        study = estimate.study
        in_use = {column: length for column, length in estimate.lengths.items() if study.estimator.uses(column)}
        return study.cost_of(going_on.forecast, estimate.lengths) > self.tuning.growth * study.cost_of(in_use)

    def _is_hopeless(self, estimate: Estimate) -> bool:
        """Whether the search is over, and a relative target has seen no failure in the runs after it either."""
        study = estimate.study
        asked = self.campaign.target
        if not study.is_staged or not asked.relative or asked.exceed is None:
            return False
        # An emulator has explored widely already.
        rounds = 1 if can_emulate(self.campaign, self.tuning) else self.tuning.growth
        has_sampled = estimate.lengths[study.main] >= rounds * self.tuning.first_runs_alone
        return has_sampled and not estimate.mean[study.targeted].any()

    def refusal(self, estimate: Estimate, forecast: Lengths) -> str:
        if not self._is_hopeless(estimate):
            return super().refusal(estimate, forecast)
        study = estimate.study
        highest = Aim(study).values(study.main, estimate.lengths[study.main]).max()
        return (
            f"no run of {some(study.names[study.targeted])} has exceeded the threshold, even in the search for it; the "
            f"highest value was {highest:.4g}. Check target.exceed, and its units and datum"
        )

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        study = estimate.study
        stage = study.shape.stage
        names = some(study.names[study.targeted])
        if not stage or not stage.explored or not study.is_staged:
            return [f"{names}: the proposal is still being learnt, so these estimates rest on the pilot alone"]
        warnings = super().warnings(estimate, levels)
        if stage.is_unsettled or self._has_met_a_new_way(estimate):
            warnings.append(
                f"{names}: the search ended while it was still finding new ways of failing, so the true chance may be "
                "higher. If a limit on runs or core-hours ended it, raise that. Otherwise give each way an output of "
                "its own, and join them with any_above"
            )
        if stage.emulator and stage.emulator.kind is EmulatorKind.MARGINS and self.runs.imported:
            warnings.append("the imported runs are not used; a search learns only from runs that it has drawn")
        if stage.explored == study.finest or self._expected_other_failures(estimate) >= self.tuning.rule_of_three:
            return warnings
        if CheapModel(Aim(study), estimate.lengths, stage.explored).may_differ():
            warnings.append(
                f"{names}: the proposal was learnt on {stage.explored.model} at level {stage.explored.level}, and the "
                "high-fidelity runs are too few to show a way of failing that it lacks. If there may be one, the true "
                "chance is higher; leave that model out to learn on the high-fidelity one"
            )
        return warnings

    def _expected_other_failures(self, estimate: Estimate) -> float:
        """The high-fidelity runs to expect beyond a plane in an unknown direction, as far out as the known ones."""
        expected = 0.0
        for column, length in of_fidelity(estimate.lengths, estimate.study.finest).items():
            proposal = self.runs.sampler.proposal(column.stream)
            if proposal:
                # A proposal's second component is its wide one.
                spread = proposal.across[1]
                reach = math.sqrt((spread**2 - 1) * len(proposal.dimensions))
                expected += length * proposal.shares[1] * special.ndtr(-reach / spread)
        return expected
