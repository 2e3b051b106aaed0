"""When a campaign trains an emulator, on which runs, and when it goes without."""

import math
from collections.abc import Callable
from dataclasses import replace

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.emulation.training import most_telling, unexplored_ends
from mlmf_hpc.estimators.columns import Column, Lengths, of_fidelity
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.planning import budget
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.learner import Learner, begin, of_stages
from mlmf_hpc.planning.learners import emulator_forecast, training
from mlmf_hpc.planning.learners.emulator_forecast import EmulatorForecast
from mlmf_hpc.planning.shape import Decision
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.targets.accuracy import Accuracy
from mlmf_hpc.sampling.roles import CANDIDATES, Role
from mlmf_hpc.sampling.streams import CANDIDATE_SAMPLES
from mlmf_hpc.sources.emulated import CampaignEmulator
from mlmf_hpc.store.stages import Stage

# From a factor on the target's variance, to the core-seconds that it would still take to get there.
CostToFinish = Callable[[float], float]


class EmulatorLearner(Learner):
    """Each round weighs going on, against training an emulator on all the runs so far, against going without."""

    target: Accuracy

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return campaign.method.emulator

    def pilot(self, study: Study) -> Lengths:
        """With imported runs to learn from, the finest level's pilot has only to show that they are of this model."""
        lengths = super().pilot(study)
        imported = sum(of_fidelity(self.runs.imported, study.finest).values())
        if imported < self.tuning.least_fresh_runs or self.campaign.method.pilot:
            return lengths
        return lengths | dict.fromkeys(study.differences[-1].columns, self.tuning.least_expensive_pilot // 2)

    def uses(self, study: Study, column: Column) -> bool:
        return super().uses(study, column) or column.stream.role is Role.TRAINING

    def settled(self, estimate: Estimate) -> Study:
        study = estimate.study
        if study.shape.stage and not study.is_staged:  # Its chosen runs are made, and it holds nothing else.
            estimate = Estimate.of(study.without_stage(), estimate.lengths)
        return super().settled(estimate)

    def decide(self, estimate: Estimate, spendable: float) -> Decision:
        going_on = self.target.decide(estimate, spendable)
        if self.target.is_met(estimate):
            return going_on
        study = estimate.study
        finest = study.finest.on("")
        run_cost = self.runs.cost(finest)
        allowed = spendable * run_cost / self.runs.measured_cost(finest)
        variance = self.target.target_variance(estimate) * self.tuning.aim
        plain = Estimate.of(study.without_stage(), estimate.lengths)
        cost_going_on = self._cost_to_finish(estimate, variance)
        cost_without = self._cost_to_finish(plain, variance)
        options = [cost_going_on, cost_without]
        emulator = self._worth_training(estimate, cost_going_on(1), allowed)
        if emulator:
            forecast = self.forecast(emulator, estimate)
            options.append(lambda factor: run_cost * forecast.runs_with_margin(variance * factor))
        # Under a budget, the options are compared at the best variance that any of them can pay for.
        factor = _least_affordable_factor(lambda factor: min(cost(factor) for cost in options), allowed)
        if emulator and options[-1](factor) < min(cost_going_on(factor), cost_without(factor)):
            decision = self._new_stage(estimate, emulator, forecast, variance * factor, cost_without(factor), allowed)
            if decision:
                return decision
        if study.is_staged and cost_without(factor) < self.tuning.clear_gain * cost_going_on(factor):
            return self.target.decide(plain, spendable)
        return going_on

    def _cost_to_finish(self, estimate: Estimate, variance: Array) -> CostToFinish:
        study = estimate.study
        lengths = estimate.lengths
        tolerance = self.target.tolerance(estimate, variance)

        def cost(factor: float) -> float:
            return study.cost_of(study.estimator.allocate(estimate.data, lengths, tolerance * factor, lengths), lengths)

        return cost

    def _worth_training(self, estimate: Estimate, cost_going_on: float, allowed: float) -> CampaignEmulator | None:
        study = estimate.study
        least_cost = self.tuning.least_fresh_runs * self.runs.cost(study.finest.on(""))
        if least_cost > min(self.tuning.clear_gain * cost_going_on, allowed) or not self._has_more_runs(estimate):
            return None
        return training.trained(study, estimate.lengths, study.cost_of(estimate.lengths) + min(cost_going_on, allowed))

    def _stages_run(self, estimate: Estimate) -> list[tuple[Stage, int]]:
        return [(self.runs.stages[column.stream], length) for column, length in of_stages(estimate.lengths).items()]

    def _has_more_runs(self, estimate: Estimate) -> bool:
        """This bounds the stages. Otherwise a campaign could try one fresh stream after another until it was lucky."""
        earlier = [sum(stage.emulator.runs.values()) for stage, _ in self._stages_run(estimate) if stage.emulator]
        now = sum(training.recipe_for(estimate.study, estimate.lengths).runs.values())
        return now >= self.tuning.more_training * max(earlier, default=0)

    def forecast(self, emulator: CampaignEmulator, estimate: Estimate) -> EmulatorForecast:
        forecast = emulator_forecast.forecast(emulator, estimate)
        # Runs are chosen once, before any stage is tested; and again only if a change cut that round short.
        if all(length < len(stage.chosen or ()) for stage, length in self._stages_run(estimate)):
            return replace(forecast, may_choose=True, must_choose=len(self._unexplored_ends(emulator)))
        return forecast

    def _unexplored_ends(self, emulator: CampaignEmulator) -> list[int]:
        candidates, _ = emulator.samples(CANDIDATES, 0, CANDIDATE_SAMPLES)
        return unexplored_ends(emulator.fitted, candidates, emulator.training.imported > 0, self.tuning)

    def worth_running(self, emulator: CampaignEmulator, count: int) -> list[int]:
        """The unexplored ends, and then the candidates that would teach it most."""
        candidates, weights = emulator.samples(CANDIDATES, 0, CANDIDATE_SAMPLES)
        return most_telling(emulator.fitted, candidates, weights, self._unexplored_ends(emulator), count)

    def _new_stage(
        self,
        estimate: Estimate,
        emulator: CampaignEmulator,
        forecast: EmulatorForecast,
        variance: Array,
        cost_without: float,
        allowed: float,
    ) -> Decision | None:
        """Runs to train on, or fresh ones. None if they cannot be paid for, or are too much of a gamble."""
        study = estimate.study
        tuning = self.tuning
        run_cost = self.runs.cost(study.finest.on(""))
        to_train_on, fresh = forecast.plan(variance)
        most = max(tuning.growth * forecast.trained_on, tuning.least_fresh_runs, forecast.must_choose)
        count = min(to_train_on or fresh, most)
        if_it_never_improves = run_cost * (forecast.must_choose + forecast.fresh_runs(variance, forecast.trained_on))
        at_stake = study.cost_of(of_stages(estimate.lengths)) + count * run_cost
        is_a_small_gamble = at_stake <= tuning.gamble_share * (study.cost_of(estimate.lengths) + cost_without)
        if count * run_cost > allowed or not (if_it_never_improves < cost_without or is_a_small_gamble):
            return None
        if to_train_on and forecast.may_choose:
            chosen = self.worth_running(emulator, math.ceil(count))
            if chosen:
                return begin(Stage(chosen=tuple(chosen)), estimate, {study.finest: len(chosen)})
        stage = training.with_emulator(Stage(controls=()), study, emulator, variance)
        return begin(stage, estimate, {study.finest: math.ceil(max(count, tuning.least_fresh_runs))})

    def reason(self, study: Study) -> str | None:
        if study.is_staged:
            return super().reason(study)
        if study.shape.stage:
            why_not = "The latest runs are to train an emulator, and are in no estimate"
        elif self.campaign.method.on_failure == "skip":
            why_not = "No emulator is in use"
        else:
            why_not = "No emulator is in use, since none was forecast to pay"
        return ". ".join(filter(None, [study.shape.reason, why_not]))

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        warnings = super().warnings(estimate, levels)
        if not estimate.study.is_staged and training.has_failed(estimate.study, estimate.lengths):
            warnings.append(
                "no emulator can be trained, because runs at the finest level failed and it cannot tell which do. "
                "If you mend the model, one may save many runs"
            )
        return warnings


def _least_affordable_factor(cost: CostToFinish, allowed: float) -> float:
    """From 1 up."""
    if allowed == math.inf or cost(1) <= allowed:
        return 1.0
    return budget.least_factor(lambda factor: cost(factor) <= allowed) or budget.WIDEST_FACTOR
