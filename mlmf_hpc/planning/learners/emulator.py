"""When a campaign trains an emulator, on which runs, and when it goes without."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Fidelity, Lengths, of_fidelity
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.planning import budget
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.learner import Learner, begin, of_stages
from mlmf_hpc.planning.learners import emulator_forecast, exploring, training
from mlmf_hpc.planning.learners.emulator_forecast import EmulatorForecast
from mlmf_hpc.planning.shape import Decision
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.targets.accuracy import Accuracy
from mlmf_hpc.sources.emulators.of_values import EmulatorOfValues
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
        """The finest level's is short, since chosen runs teach more. If no emulator pays, a later round adds the rest.

        With imported runs to learn from, it has only to show that they are of this model.
        """
        lengths = super().pilot(study)
        if self.campaign.method.pilot:
            return lengths
        finest = study.estimator.differences[-1]
        if sum(of_fidelity(self.runs.imported, study.finest).values()) >= self.tuning.least_fresh_runs:
            return lengths | dict.fromkeys(finest.columns, self.tuning.least_training_runs)
        return lengths | dict.fromkeys(finest.columns, min(lengths[finest.plus], self.tuning.pilot // 2))

    def settled(self, estimate: Estimate) -> Study:
        study = estimate.study
        if study.shape.stage and not study.is_staged:  # Its chosen runs are made, and it holds nothing else.
            estimate = Estimate.of(study.without_stage(), estimate.lengths)
        return super().settled(estimate)

    def decide(self, estimate: Estimate, spendable: float) -> Decision:
        going_on = self.target.decide(estimate, spendable)
        if going_on.verdict == "converged":
            return self._last_look(estimate, spendable) or going_on
        if self.target.is_met(estimate) or self.target.rest_of_pilot(estimate, spendable):
            return going_on
        study = estimate.study
        finest = study.finest.on("")
        run_cost = self.runs.cost(finest)
        allowed = spendable * run_cost / self.runs.measured_cost(finest)
        first_look = self._first_look(estimate, allowed / run_cost)
        if first_look:
            return first_look
        variance = self.target.target_variance(estimate) * self.tuning.aim
        plain = Estimate.of(study.without_stage(), estimate.lengths)
        if self.campaign.target.epsilon and _mean_is_too_rough(estimate, variance):
            return self.target.decide(plain, spendable)
        cost_going_on = self._cost_to_finish(estimate, variance)
        cost_without = self._cost_to_finish(plain, variance)
        options = [cost_going_on, cost_without]
        emulator = self._worth_training(estimate, cost_going_on(1), allowed)
        if emulator:
            forecast = self.forecast(emulator, estimate, allowed / run_cost)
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

    def _last_look(self, estimate: Estimate, spendable: float) -> Decision | None:
        """The corners, on the coarsest level in use. A surprise there adds to the variance, so the campaign goes on."""
        scores = exploring.unexplored(estimate.study, estimate.lengths)
        if not len(scores):
            return None
        decision = self._explore(estimate, scores, exploring.fidelities_that_look(estimate))
        return decision if budget.fits(estimate, decision.following, spendable) else None

    def _first_look(self, estimate: Estimate, runs_left: float) -> Decision | None:
        """A small budget cannot wait for a forecast. So the corners follow the pilot, as far as they leave an estimate.

        They train an emulator if one pays, and otherwise show what the few random runs have missed.
        """
        study = estimate.study
        tuning = self.tuning
        count = min(runs_left - tuning.least_evidence - len(tuning.probe_shares), runs_left / 2)
        is_small = count >= 2 and runs_left < 2 * tuning.least_fresh_runs
        if not is_small or study.main.fidelity != study.finest or self.runs.imported:
            return None
        if exploring.has_chosen_runs(study, estimate.lengths, study.finest):
            return None
        scores = exploring.corner_scores(study)[: int(count)]
        return self._explore(estimate, scores, exploring.fidelities_that_look(estimate))

    def _explore(self, estimate: Estimate, scores: Array, fidelities: list[Fidelity]) -> Decision:
        stage = Stage(scores=exploring.stored(estimate.study, scores))
        return begin(stage, estimate, dict.fromkeys(fidelities, len(scores)))

    def _cost_to_finish(self, estimate: Estimate, variance: Array) -> CostToFinish:
        study = estimate.study
        lengths = estimate.lengths
        tolerance = self.target.tolerance(estimate, variance)

        def cost(factor: float) -> float:
            needed = study.estimator.allocate(estimate.data, lengths, tolerance * factor, lengths)
            corners = len(exploring.unexplored(study, lengths | needed))
            return study.cost_of(needed, lengths) + corners * self.runs.cost(study.main)

        return cost

    def _worth_training(self, estimate: Estimate, cost_going_on: float, allowed: float) -> EmulatorOfValues | None:
        study = estimate.study
        run_cost = self.runs.cost(study.finest.on(""))
        is_nearly_met = self.tuning.least_fresh_runs * run_cost > self.tuning.clear_gain * cost_going_on
        if is_nearly_met or self.tuning.least_evidence * run_cost > allowed or not self._has_more_runs(estimate):
            return None
        return training.trained(study, estimate.lengths, study.cost_of(estimate.lengths) + min(cost_going_on, allowed))

    def _has_more_runs(self, estimate: Estimate) -> bool:
        """This bounds the stages. Otherwise a campaign could try one fresh stream after another until it was lucky."""
        stages = [self.runs.stages[column.stream] for column in of_stages(estimate.lengths)]
        earlier = [sum(stage.emulator.runs.values()) for stage in stages if stage.emulator]
        now = sum(training.recipe_for(estimate.study, estimate.lengths).runs.values())
        return now >= self.tuning.more_training * max(earlier, default=0)

    def forecast(self, emulator: EmulatorOfValues, estimate: Estimate, runs_left: float = math.inf) -> EmulatorForecast:
        """Of a small budget, half goes on fresh runs, and the corners get what is left."""
        study = estimate.study
        tuning = self.tuning
        probes = tuning.probed_corners * len(tuning.probe_shares)
        if runs_left < tuning.least_fresh_runs + probes:
            probes = len(tuning.probe_shares)
        least_fresh = int(np.clip(runs_left / 2, tuning.least_evidence, tuning.least_fresh_runs))
        probes = int(min(probes, runs_left - least_fresh))
        forecast = replace(emulator_forecast.forecast(emulator, estimate), least_fresh=least_fresh, probes=probes)
        if exploring.has_chosen_runs(study, estimate.lengths, study.finest):
            return forecast
        corners = min(len(exploring.corners_to_train_on(study, emulator)), runs_left - least_fresh - probes)
        return replace(forecast, may_choose=True, must_choose=int(corners))

    def _new_stage(
        self,
        estimate: Estimate,
        emulator: EmulatorOfValues,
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
        most = max(tuning.growth * forecast.trained_on, forecast.least_fresh, forecast.must_choose)
        if to_train_on and forecast.may_choose:
            most = forecast.must_choose + tuning.chosen_run_worth * forecast.trained_on
        count = min(to_train_on or fresh, most)
        if_it_never_improves = run_cost * (forecast.must_choose + forecast.fresh_runs(variance, forecast.trained_on))
        at_stake = study.cost_of(of_stages(estimate.lengths)) + count * run_cost
        is_a_small_gamble = at_stake <= tuning.gamble_share * (study.cost_of(estimate.lengths) + cost_without)
        if count * run_cost > allowed or not (if_it_never_improves < cost_without or is_a_small_gamble):
            return None
        if to_train_on and forecast.may_choose:
            scores = exploring.worth_running(study, emulator, math.ceil(count))
            if len(scores):
                # A cheaper fidelity that the emulator follows must have been there too.
                fidelities = [study.finest, *(column.fidelity for column in emulator.recipe.cheap_runs)]
                return self._explore(estimate, scores, fidelities + exploring.fidelities_that_look(estimate))
        stage = Stage(controls=emulator_forecast.controls_that_pay(forecast, estimate))
        if forecast.probes:
            stage = replace(stage, scores=exploring.stored(study, exploring.probes(study, emulator, forecast.probes)))
        if forecast.least_fresh < tuning.least_fresh_runs:
            stage = replace(stage, least_runs=forecast.least_fresh)
        count = math.ceil(max(count, forecast.least_fresh))
        stage = training.with_emulator(stage, study, emulator, variance)
        return begin(stage, estimate, dict.fromkeys([study.finest, *(stage.controls or ())], count))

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


def _mean_is_too_rough(estimate: Estimate, variance: Array) -> bool:
    """Whether the most points that an emulator's mean may have would miss the target. No run would then help."""
    stage = estimate.study.shape.stage
    if not stage or not stage.point_limits:
        return False
    of_emulator = estimate.combination.means[-1]
    _, most = stage.point_limits
    return bool((of_emulator.planned_variance * of_emulator.length / most > variance).any())


def _least_affordable_factor(cost: CostToFinish, allowed: float) -> float:
    """From 1 up."""
    if allowed == math.inf or cost(1) <= allowed:
        return 1.0
    return budget.least_factor(lambda factor: cost(factor) <= allowed) or budget.WIDEST_FACTOR
