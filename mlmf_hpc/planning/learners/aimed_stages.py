"""The stages of a hazard map, and what follows each.

Every round after the pilot is a stage. Its emulator has learnt from all earlier runs and aims the new ones, which
correct it. So each round gives maps with intervals, and the next emulator learns from that round too.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import ratio
from mlmf_hpc.estimators.columns import Fidelity, Lengths, of_fidelity
from mlmf_hpc.planning import budget
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.learner import begin, of_stages
from mlmf_hpc.planning.learners import training
from mlmf_hpc.planning.learners.aimed_forecast import AimedForecast, Step
from mlmf_hpc.planning.learners.aimed_runs import AimedRuns
from mlmf_hpc.planning.learners.cheap_model import fidelity_to_explore
from mlmf_hpc.planning.learners.failures import Aim
from mlmf_hpc.planning.shape import Decision
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.targets.accuracy import Accuracy
from mlmf_hpc.sampling.roles import CANDIDATES
from mlmf_hpc.sources.emulators import emulator_of
from mlmf_hpc.sources.emulators.of_floods import EmulatorOfFloods
from mlmf_hpc.store.stages import EmulatorKind, Phase, Stage


def aimed_stages(study: Study, lengths: Lengths) -> list[Stage]:
    """Those that give an estimate of the finest level, in the order in which they were begun."""
    streams = sorted({column.stream.origin() for column in of_stages(lengths)}, key=lambda stream: stream.stage_number)
    stages = [stage for stage in map(study.runs.stages.__getitem__, streams) if stage.phase is Phase.AIM]
    of_finest = [stage for stage in stages if stage.emulator and of_fidelity(stage.emulator.runs, study.finest)]
    return [stage for stage in of_finest if study.changed(stage=stage).can_estimate(lengths)]


def forecast_of(stage: Stage, study: Study, lengths: Lengths) -> AimedForecast:
    assert stage.emulator
    return AimedForecast(
        trained_on=sum(stage.emulator.runs.values()),
        fresh=lengths[study.finest.on(stage.stream)],
        known=sum(of_fidelity(lengths, study.finest).values()),
        tuning=study.tuning,
    )


class AimedStages:
    """One decision, after the round of `estimate`."""

    def __init__(self, target: Accuracy, estimate: Estimate, spendable: float = math.inf) -> None:
        self._target = target
        self._campaign = target.campaign
        self._tuning = target.tuning
        self._lengths = estimate.lengths
        self._spendable = spendable
        self.stages = aimed_stages(estimate.study, estimate.lengths)
        if self.stages:
            estimate = Estimate.of(estimate.study.changed(stage=self.stages[-1]), estimate.lengths)
        self._estimate = estimate
        self._study = estimate.study
        self._finest = estimate.study.finest.on("")
        runs_left = self._campaign.target.max_runs - sum(estimate.lengths.values())
        self._affordable = min(spendable / target.runs.measured_cost(self._finest), runs_left)  # at the finest level

    def next_step(self) -> Decision | None:
        """None if aiming does not pay."""
        if self.stages:
            return self._after_a_stage()
        return self._first_stage() if self._is_worth_beginning() else None

    @cached_property
    def _next_emulator(self) -> EmulatorOfFloods:
        recipe = replace(training.recipe_of(self._study, self._lengths), kind=EmulatorKind.FLOODS)
        emulator = emulator_of(self._campaign, self._study.runs, recipe, self._tuning)
        assert isinstance(emulator, EmulatorOfFloods)
        return emulator

    @cached_property
    def _aimed_runs(self) -> AimedRuns:
        return AimedRuns(self._study, self._next_emulator)

    @property
    def _last_emulator(self) -> EmulatorOfFloods:
        assert isinstance(self._study.emulator, EmulatorOfFloods)
        return self._study.emulator

    @property
    def _forecast(self) -> AimedForecast:
        return forecast_of(self.stages[-1], self._study, self._lengths)

    def _is_worth_beginning(self) -> bool:
        """A search on real runs is not broken off. A chance that no run has shown is left to one."""
        estimate = self._estimate
        stage = self._study.shape.stage
        is_searching = stage is not None and stage.proposal is not None
        if is_searching or self._target.rest_of_pilot(estimate, self._spendable):
            return False
        if self._is_of_means:
            return self._is_worth_beginning_for_means()
        if self._target.is_met(estimate):
            return False
        if self._campaign.tails:
            return self._affordable >= self._tuning.least_evidence
        has_crossed = any(summary.cells for summary in estimate.fields.values())
        if self._campaign.alternatives:
            has_crossed = bool(estimate.mean[self._study.targeted].any())
        usual = self._tuning.usual_aimed_runs
        return has_crossed and self._affordable >= usual / 2 and self._runs_without() > usual

    @property
    def _is_of_means(self) -> bool:
        return not self._campaign.tails and self._study.thresholds is None

    def _is_worth_beginning_for_means(self) -> bool:
        """Two stages must be affordable, cost less than going without, and be worth the time of their fits."""
        tuning = self._tuning
        if self._affordable < tuning.first_aimed_runs + tuning.least_aimed_runs:
            return False
        runs_without = self._runs_without()
        if self._has_seldom_differed:
            runs_without = max(runs_without, tuning.enough_to_look)
        least = 2 * len(self._study.runs.sampler.space.dimensions) + tuning.first_aimed_runs + tuning.least_aimed_runs
        cost_without = min(runs_without, self._affordable) * self._study.runs.cost(self._finest)
        is_worth_a_fit = tuning.fitting_seconds * self._study.runs.width <= tuning.negligible_share * cost_without
        return runs_without > least and is_worth_a_fit

    @cached_property
    def _has_seldom_differed(self) -> bool:
        """Whether the ordinary runs are too few to show what some output would cost without aiming."""
        study = self._study.without_stage()
        count = min(self._lengths[study.main], self._tuning.evidence_samples)
        if count >= self._tuning.enough_to_look:
            return False
        values = study.runs.values(study.main, 0, count)[:, study.targeted]
        return bool((np.count_nonzero(np.nan_to_num(values), axis=0) < self._tuning.few_events).any())

    def _runs_without(self) -> float:
        """The cost of meeting the target with no stage, in runs at the finest level."""
        study = self._study.without_stage()
        plain = Estimate.of(study, self._lengths)
        tolerance = self._target.tolerance(plain, self._target.target_variance(self._estimate))
        needed = study.estimator.allocate(plain.data, self._lengths, tolerance, self._lengths)
        return study.cost_of(needed, self._lengths) / study.runs.cost(self._finest)

    def _first_stage(self) -> Decision | None:
        """It also runs the inputs' ends, if that leaves enough for a second stage."""
        tuning = self._tuning
        if self._next_emulator.training.count < 2:
            return None
        ends = self._aimed_runs.ends()
        if len(ends) + tuning.first_aimed_runs + tuning.least_aimed_runs > self._affordable:
            ends = []
        runs = int(min(tuning.first_aimed_runs, self._affordable))
        step = Step(runs, is_new_stage=True, remaining=min(tuning.usual_aimed_runs, self._affordable))
        return self._new_stage(step, ends)

    def _after_a_stage(self) -> Decision | None:
        estimate = self._estimate
        must_learn = self._must_learn()
        if self._target.is_met(estimate) and not (must_learn and self._affordable >= self._tuning.least_aimed_runs):
            return estimate.stop("converged")
        excess = self._target.excess(estimate)
        step = self._forecast.step(budget.WIDEST_FACTOR if excess is None else excess, self._affordable, must_learn)
        if not must_learn and not self._pays(step):
            return None
        if step.runs < 1:
            has_time = self._spendable >= self._study.runs.measured_cost(self._finest)
            return estimate.stop("refused" if has_time else "budget", self.beyond_the_budget())
        if not step.is_new_stage:
            return estimate.go_to(self._longer(step.runs), self._longer(max(step.remaining, step.runs)))
        corners = []
        if not self._next_emulator.wet_runs and len(self.stages) == 1:
            corners = self._aimed_runs.corners()[: int(self._affordable - step.runs)]
        return self._new_stage(step, corners)

    def _longer(self, runs: float) -> Lengths:
        main = self._study.main
        return self._lengths | {main: self._lengths[main] + math.ceil(runs)}

    def _must_learn(self) -> bool:
        """Whether another stage must follow, whatever the last one's error seems to be.

        The first emulator has seen no aimed run, and one for another period too few. A few floods do not show where
        floods begin.
        """
        if len(self.stages) == 1 or (self.stages[-1].chances or []) != self._campaign.tails[-1:]:
            return True
        wet_runs = self._last_emulator.wet_runs
        without_floods, with_few = self._tuning.stages_for_few_floods
        least_stages = with_few if wet_runs else without_floods
        return wet_runs < self._tuning.few_events and len(self.stages) < least_stages

    def _pays(self, step: Step) -> bool:
        """Not if the inputs do not explain the runs, or if the fresh runs near the emulator's points in number."""
        tuning = self._tuning
        if self.is_unexplained or tuning.growth * self._lengths[self._study.main] > tuning.aimed_points[-1]:
            return False
        if self._campaign.tails or not self._campaign.target.epsilon:
            return True
        if self._is_of_means and self._has_seldom_differed:
            return True
        return self._runs_without() > tuning.clear_gain * step.remaining

    @property
    def is_unexplained(self) -> bool:
        if not self.stages:
            return False
        emulator = self._last_emulator
        unexplained = min(group.unexplained for group in emulator.leading)
        return unexplained > self._tuning.most_unexplained and emulator.wet_runs >= self._tuning.rough_variance_samples

    def _new_stage(self, step: Step, chosen: list[list[float]]) -> Decision:
        tuning = self._tuning
        emulator = self._next_emulator
        proposal = self._aimed_runs.proposal()
        stage = Stage(
            controls=(),
            scores=chosen or None,
            least_runs=tuning.least_evidence,
            first_runs=step.runs,
            emulator=emulator.recipe,
            least_points=emulator.events or self._aimed_runs.points_needed(proposal),
            point_limits=(0, emulator.events) if emulator.events else tuning.aimed_points[1:],
            proposal=proposal,
            phase=Phase.AIM,
            chances=self._campaign.tails[-1:],
            aims_at_means=self._is_of_means,
        )
        counts = {self._study.finest: step.runs}
        decision = begin(stage, self._estimate, counts)
        if step.remaining > step.runs:
            with_cheap = begin(stage, self._estimate, counts | self._cheap_runs(step.runs))
            if budget.fits(self._estimate, with_cheap.following, self._spendable):
                decision = with_cheap
        assert decision.shape.stage
        fresh = self._study.finest.on(decision.shape.stage.stream)
        return decision._replace(forecast=decision.following | {fresh: math.ceil(max(step.remaining, step.runs))})

    def _cheap_runs(self, runs: int) -> dict[Fidelity, int]:
        """Of a cheap model that follows the high-fidelity one. The next emulator takes its emulator as an input."""
        study = self._study
        share = self._tuning.gamble_share
        fidelity = fidelity_to_explore(Aim(study), self._lengths, share / self._tuning.growth)
        if fidelity == study.finest:
            return {}
        for_its_share = share * runs * study.runs.cost(self._finest) / study.runs.cost(fidelity.on(""))
        return {fidelity: int(min(for_its_share, self._tuning.most_training_runs / 2))}

    def runs_needed(self, factor: float = 1.0) -> int:
        """At the finest level and in all, for this multiple of epsilon; or to halve the error if there is none."""
        if len(self.stages) < 2:
            return self._runs_going_by_the_pilot(factor)
        excess = self._target.excess(self._estimate)
        return math.ceil(self._forecast.runs_in_all((4 if excess is None else excess) / factor**2))

    def _runs_going_by_the_pilot(self, factor: float) -> int:
        """It rests on how well the runs so far predict each other, and is rough."""
        tuning = self._tuning
        errors, sizes = np.zeros((2, len(self._study.names)))
        for group in (*self._next_emulator.scalars, *self._next_emulator.fields.values()):
            errors[group.positions] = np.sqrt((group.cells.left_out_errors**2).mean())
            sizes[group.positions] = np.abs(group.cells.training_values).max(axis=0).mean()
        epsilon = self._study.epsilon(self._estimate.mean if self._is_of_means else sizes)
        if epsilon is None or not errors.any():
            return tuning.usual_aimed_runs
        least = 2 * tuning.search_pilot + tuning.first_aimed_runs + tuning.least_aimed_runs
        if self._is_of_means:
            known = self._next_emulator.training.count
            of_one_run = 2 * ratio(errors, factor * epsilon).max() ** 2
            return math.ceil(max(AimedForecast(known, 1, known, tuning).runs_in_all(of_one_run), least))
        excess = len(self._campaign.tails) * ratio(errors, factor * epsilon * tuning.usual_pilot_error).max() ** 2
        runs = tuning.usual_aimed_runs * excess ** (1 / (tuning.flood_learning_rate + 1))
        return math.ceil(max(runs, least))

    def beyond_the_budget(self) -> Lengths:
        done = sum(of_fidelity(self._lengths, self._study.finest).values())
        return self._lengths | {self._study.finest.on(CANDIDATES): max(self.runs_needed() - done, 1)}
