"""Hazard maps: a return period, or a chance of exceedance, as the target of a field.

Every round after the pilot is a stage. Its emulator has learnt from all earlier runs and aims the new ones, which
correct it. So each round gives maps with intervals, and the next emulator learns from that round too.
"""

import math
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Fidelity, Lengths, of_fidelity
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.planning import budget
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.learner import Learner, begin, of_stages
from mlmf_hpc.planning.learners import training
from mlmf_hpc.planning.learners.aimed_forecast import AimedForecast, Step
from mlmf_hpc.planning.learners.aimed_runs import AimedRuns
from mlmf_hpc.planning.learners.automatic import SearchIfRare
from mlmf_hpc.planning.learners.cheap_model import fidelity_to_explore
from mlmf_hpc.planning.learners.failures import Aim
from mlmf_hpc.planning.learners.proposal import ProposalLearner
from mlmf_hpc.planning.shape import Decision, Shape
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.planning.targets.accuracy import Accuracy
from mlmf_hpc.sampling.roles import CANDIDATES
from mlmf_hpc.sources.emulators.of_floods import EmulatorOfFloods
from mlmf_hpc.store.stages import EmulatorKind, Phase, Stage


def is_aimed(study: Study) -> bool:
    return study.shape.stage is not None and study.shape.stage.phase is Phase.AIM


class HazardMaps(Learner):
    """Where its emulator does not pay, the learner that a scalar would have is in charge."""

    target: Accuracy

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._otherwise = SearchIfRare(target) if SearchIfRare.applies_to(self.campaign) else ProposalLearner(target)

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return campaign.may_aim_at_maps

    @property
    def aims_at_periods(self) -> bool:
        """Whether it will, unless its emulator proves poor."""
        return bool(self.campaign.tails) and self._has_few_inputs

    @property
    def _has_few_inputs(self) -> bool:
        return len(self.campaign.input_names) - len(self.campaign.constants) <= self.tuning.most_emulated_inputs

    def first_shape(self) -> Shape:
        return self._otherwise.first_shape()

    def pilot(self, study: Study) -> Lengths:
        """Ordinary runs of a coarse level say nothing of a long return period, so they are as few as the finest's."""
        lengths = self._otherwise.pilot(study)
        if self.campaign.method.pilot or not self.aims_at_periods:
            return lengths
        return {column: min(length, self.tuning.search_pilot) for column, length in lengths.items()}

    def readable_as(self, study: Study, lengths: Lengths) -> list[Study]:
        """A stage whose runs were cut short may know less than the one before it."""
        stage = study.shape.stage
        is_whole = stage is not None and lengths.get(study.main, 0) >= (stage.first_runs or 0)
        studies = super().readable_as(study, lengths)
        if not is_aimed(study) or is_whole:
            return studies
        stages = sorted(self._stages(lengths), key=lambda stage: -self._forecast(study, stage, lengths).precision)
        return [*(study.changed(stage=stage) for stage in stages), *studies]

    def _stages(self, lengths: Lengths) -> list[Stage]:
        """Its own, in the order in which they were begun."""
        streams = dict.fromkeys(column.stream.origin() for column in of_stages(lengths))
        return [stage for stage in map(self.runs.stages.__getitem__, streams) if stage.phase is Phase.AIM]

    def _forecast(self, study: Study, stage: Stage, lengths: Lengths) -> AimedForecast:
        assert stage.emulator
        return AimedForecast(
            trained_on=sum(stage.emulator.runs.values()),
            fresh=lengths.get(study.finest.on(stage.stream), 0),
            known=sum(of_fidelity(lengths, study.finest).values()),
            tuning=self.tuning,
        )

    def _in_charge(self, study: Study) -> Learner:
        """Of all but the decisions."""
        return Learner(self.target) if is_aimed(study) else self._otherwise

    def settled(self, estimate: Estimate) -> Study:
        return self._in_charge(estimate.study).settled(estimate)

    def excess(self, estimate: Estimate) -> float | None:
        return self._in_charge(estimate.study).excess(estimate)

    def decide(self, estimate: Estimate, spendable: float) -> Decision:
        study = estimate.study
        decision = None
        otherwise: Learner = self._otherwise
        stages = self._stages(estimate.lengths)
        if stages:
            of_last_stage = Estimate.of(study.changed(stage=stages[-1]), estimate.lengths)
            decision = self._after(of_last_stage, spendable)
            if isinstance(otherwise, SearchIfRare) and self._is_unexplained(of_last_stage):
                otherwise = Learner(self.target)  # A search among such inputs would only give heavy weights.
        elif self._is_worth_beginning(estimate, spendable):
            decision = self._first_stage(estimate, spendable)
        if decision:
            return decision
        if is_aimed(study):
            estimate = Estimate.of(study.without_stage(), estimate.lengths)
        return otherwise.decide(estimate, spendable)

    def _affordable(self, estimate: Estimate, spendable: float) -> float:
        """Runs at the finest level."""
        seconds = self.runs.measured_cost(estimate.study.finest.on(""))
        return min(spendable / seconds, self.campaign.target.max_runs - sum(estimate.lengths.values()))

    def _is_worth_beginning(self, estimate: Estimate, spendable: float) -> bool:
        """A search on real runs is not broken off. A chance that no run has shown is left to one."""
        study = estimate.study
        is_searching = study.shape.stage is not None and study.shape.stage.proposal is not None
        if is_searching or not self._has_few_inputs:
            return False
        if self.target.is_met(estimate) or self.target.rest_of_pilot(estimate, spendable):
            return False
        affordable = self._affordable(estimate, spendable)
        if self.campaign.tails:
            return affordable >= self.tuning.least_evidence
        has_crossed = any(summary.cells for summary in estimate.fields.values())
        usual = self.tuning.usual_aimed_runs
        costs_more = self._runs_without(estimate, self.target.target_variance(estimate)) > usual
        return has_crossed and costs_more and affordable >= usual / 2

    def _runs_without(self, estimate: Estimate, variance: Array) -> float:
        """The cost of reaching this variance with no stage, in runs at the finest level."""
        study = estimate.study.without_stage()
        plain = Estimate.of(study, estimate.lengths)
        needed = study.estimator.allocate(
            plain.data, plain.lengths, self.target.tolerance(plain, variance), plain.lengths
        )
        return study.cost_of(needed, plain.lengths) / self.runs.cost(study.finest.on(""))

    def _first_stage(self, estimate: Estimate, spendable: float) -> Decision | None:
        """It also runs the inputs' ends, if they take at most half of what is left."""
        emulator = self._emulator(estimate)
        if emulator.training.count < 2:
            return None
        affordable = self._affordable(estimate, spendable)
        ends = AimedRuns(estimate.study, emulator).ends()
        if len(ends) + self.tuning.first_aimed_runs + self.tuning.least_aimed_runs > affordable:
            ends = []
        runs = int(min(self.tuning.first_aimed_runs, affordable))
        step = Step(runs, is_new_stage=True, remaining=min(self.tuning.usual_aimed_runs, affordable))
        return self._new_stage(estimate, emulator, step, spendable, ends)

    def _after(self, estimate: Estimate, spendable: float) -> Decision | None:
        """What follows one of its stages. None if the emulator does not pay."""
        study = estimate.study
        stage = study.shape.stage
        assert stage
        lengths = estimate.lengths
        forecast = self._forecast(study, stage, lengths)
        must_learn = self._must_learn(estimate)
        affordable = self._affordable(estimate, spendable)
        if self.target.is_met(estimate) and not (must_learn and affordable >= self.tuning.least_aimed_runs):
            return estimate.stop("converged")
        excess = self.target.excess(estimate)
        step = forecast.step(budget.WIDEST_FACTOR if excess is None else excess, affordable, must_learn)
        if not must_learn and not self._pays(estimate, step):
            return None
        if step.runs < 1:
            has_time = spendable >= self.runs.measured_cost(study.main)
            return estimate.stop("refused" if has_time else "budget", self.beyond_the_budget(estimate))
        if step.is_new_stage:
            emulator = self._emulator(estimate)
            corners = []
            if not emulator.wet_runs and len(self._stages(lengths)) == 1:
                corners = AimedRuns(study, emulator).corners()[: int(affordable - step.runs)]
            return self._new_stage(estimate, emulator, step, spendable, corners)
        return estimate.go_to(_longer(estimate, step.runs), _longer(estimate, max(step.remaining, step.runs)))

    def _must_learn(self, estimate: Estimate) -> bool:
        """Whether another stage must follow, whatever this one's error seems to be.

        The first emulator has seen no aimed run, and one for another period too few. A few floods do not show where
        floods begin.
        """
        stage = estimate.study.shape.stage
        assert stage
        stages = len(self._stages(estimate.lengths))
        if stages == 1 or (stage.chances or []) != self.campaign.tails[-1:]:
            return True
        wet_runs = _emulator_of(estimate).wet_runs
        most_stages = self.tuning.stages_for_few_floods[wet_runs > 0]
        return wet_runs < self.tuning.few_events and stages < most_stages

    def _pays(self, estimate: Estimate, step: Step) -> bool:
        """Not if the inputs do not explain the runs, or if the fresh runs near its points in number."""
        study = estimate.study
        if self._is_unexplained(estimate):
            return False
        if self.tuning.growth * estimate.lengths[study.main] > self.tuning.aimed_points[-1]:
            return False
        if self.campaign.tails or not self.campaign.target.epsilon:
            return True
        without = self._runs_without(estimate, self.target.target_variance(estimate))
        return without > self.tuning.clear_gain * step.remaining

    def _is_unexplained(self, estimate: Estimate) -> bool:
        emulator = _emulator_of(estimate)
        unexplained = min(field.unexplained for field in emulator.fields.values())
        return unexplained > self.tuning.most_unexplained and emulator.wet_runs >= self.tuning.rough_variance_samples

    def runs_needed(self, estimate: Estimate, factor: float = 1.0) -> int:
        """At the finest level and in all, for this multiple of epsilon; or to halve the error if there is none.

        Until an emulator has learnt from aimed runs, it rests on how well the runs predict each other, and is rough.
        """
        study = estimate.study
        tuning = self.tuning
        stage = study.shape.stage
        if stage and is_aimed(study) and len(self._stages(estimate.lengths)) > 1:
            forecast = self._forecast(study, stage, estimate.lengths)
            excess = self.target.excess(estimate)
            return math.ceil(forecast.runs_in_all((4 if excess is None else excess) / factor**2))
        emulator = self._emulator(estimate)
        errors = np.zeros(len(study.names))
        sizes = np.zeros(len(study.names))
        for group in emulator.scalars + list(emulator.fields.values()):
            errors[group.positions] = np.sqrt((group.cells.left_out_errors**2).mean())
            sizes[group.positions] = np.abs(group.cells.training_values).max(axis=0).mean()
        epsilon = study.epsilon(sizes)
        if epsilon is None or not errors.any():
            return tuning.usual_aimed_runs
        excess = len(self.campaign.tails) * ratio(errors, factor * epsilon * tuning.usual_pilot_error).max() ** 2
        runs = tuning.usual_aimed_runs * excess ** (1 / (tuning.flood_learning_rate + 1))
        return math.ceil(max(runs, tuning.least_aimed_runs + tuning.first_aimed_runs + 2 * tuning.search_pilot))

    def beyond_the_budget(self, estimate: Estimate) -> Lengths:
        study = estimate.study
        if not is_aimed(study) and (study.shape.stage or self._stages(estimate.lengths) or not self.aims_at_periods):
            return self._otherwise.beyond_the_budget(estimate)
        done = sum(of_fidelity(estimate.lengths, study.finest).values())
        more = max(self.runs_needed(estimate) - done, 1)
        return estimate.lengths | {study.finest.on(CANDIDATES): more}

    def _emulator(self, estimate: Estimate) -> EmulatorOfFloods:
        recipe = replace(training.recipe_of(estimate.study, estimate.lengths), kind=EmulatorKind.FLOODS)
        return EmulatorOfFloods(self.campaign, self.runs, recipe, self.tuning)

    def _new_stage(
        self,
        estimate: Estimate,
        emulator: EmulatorOfFloods,
        step: Step,
        spendable: float,
        chosen: list[list[float]],
    ) -> Decision:
        study = estimate.study
        aimed = AimedRuns(study, emulator)
        proposal = aimed.proposal()
        stage = Stage(
            controls=(),
            scores=chosen or None,
            least_runs=self.tuning.least_evidence,
            first_runs=step.runs,
            emulator=emulator.recipe,
            least_points=emulator.events or aimed.points_needed(proposal),
            point_limits=(0, emulator.events) if emulator.events else self.tuning.aimed_points[1:],
            proposal=proposal,
            phase=Phase.AIM,
            chances=self.campaign.tails[-1:],
        )
        decision = begin(stage, estimate, {study.finest: step.runs})
        if step.remaining > step.runs:
            with_cheap = begin(stage, estimate, {study.finest: step.runs} | self._cheap_runs(estimate, step.runs))
            if budget.fits(estimate, with_cheap.following, spendable):
                decision = with_cheap
        assert decision.shape.stage
        fresh = study.finest.on(decision.shape.stage.stream)
        return decision._replace(forecast=decision.following | {fresh: math.ceil(max(step.remaining, step.runs))})

    def _cheap_runs(self, estimate: Estimate, runs: int) -> dict[Fidelity, int]:
        """Of a cheap model that follows the high-fidelity one. The next emulator takes its emulator as an input."""
        study = estimate.study
        share = self.tuning.gamble_share
        fidelity = fidelity_to_explore(Aim(study), estimate.lengths, share / self.tuning.growth)
        if fidelity == study.finest:
            return {}
        for_its_share = share * runs * self.runs.cost(study.finest.on("")) / self.runs.cost(fidelity.on(""))
        return {fidelity: int(min(for_its_share, self.tuning.most_training_runs / 2))}

    def refusal(self, estimate: Estimate, forecast: Lengths) -> str:
        return self._in_charge(estimate.study).refusal(estimate, forecast)

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        study = estimate.study
        warnings = self._in_charge(study).warnings(estimate, levels)
        for name, summary in estimate.fields.items():
            if is_aimed(study) and self.campaign.tails and not summary.cells:
                warnings.append(
                    f"{name}: no run has changed any cell, not even the severe ones. A flood that needs several inputs "
                    "in a narrow range may have been missed. If you expect a flood, check the inputs' units and datum"
                )
        return warnings

    def reason(self, study: Study) -> str | None:
        if not study.shape.stage and self.aims_at_periods:
            return study.shape.reason
        return self._in_charge(study).reason(study)


def _longer(estimate: Estimate, runs: float) -> Lengths:
    main = estimate.study.main
    return estimate.lengths | {main: estimate.lengths[main] + math.ceil(runs)}


def _emulator_of(estimate: Estimate) -> EmulatorOfFloods:
    emulator = estimate.study.emulator
    assert isinstance(emulator, EmulatorOfFloods)
    return emulator
