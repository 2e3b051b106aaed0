"""The search for a rare event on an emulator: explore, learn in batches, and then sample.

The emulator only says where to sample, and is a control there. Fresh weighted runs correct it, so the estimate is
unbiased (Dubourg, Sudret and Deheeger 2013).
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.spatial import distance

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.emulation.failure_region import FailureRegion, LimitState
from mlmf_hpc.estimators.columns import EMULATOR, Fidelity
from mlmf_hpc.numerics import TINY
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.learner import begin, of_stages
from mlmf_hpc.planning.learners import exploring, training
from mlmf_hpc.planning.learners.cheap_model import fidelity_to_explore
from mlmf_hpc.planning.learners.failures import Aim
from mlmf_hpc.planning.shape import Decision
from mlmf_hpc.sampling import aiming
from mlmf_hpc.sampling.scores import MAX_SCORE
from mlmf_hpc.sampling.sobol import sobol_uniforms
from mlmf_hpc.sampling.streams import CANDIDATE_SAMPLES, philox_key
from mlmf_hpc.sources.emulators.of_margins import EmulatorOfMargins
from mlmf_hpc.sources.margins import GreatestMargins
from mlmf_hpc.store.stages import EmulatorKind, Phase, Stage
from mlmf_hpc.tuning import Tuning


def can_emulate(campaign: Campaign, tuning: Tuning) -> bool:
    """Otherwise the search is made on real runs."""
    width = len(campaign.input_names) - len(campaign.constants)
    is_small = len(campaign.whole.returned) <= tuning.most_separate_processes and width <= tuning.most_emulated_inputs
    return is_small and not campaign.whole.fields and not campaign.catalogue


def _runs_for(width: int, rule: tuple[int, int, int]) -> int:
    least, for_each_input, most = rule
    return min(least + for_each_input * width, most)


def usual_runs(width: int, tuning: Tuning) -> int:
    """Of a whole search among so many inputs."""
    learning = _runs_for(width, tuning.exploring_runs) + tuning.batches[1] * _runs_for(width, tuning.batch_runs)
    return learning + tuning.first_runs_emulated


class EmulatedSearch:
    """One decision of a search, after the round of `estimate`."""

    def __init__(self, estimate: Estimate, spendable: float) -> None:
        study = estimate.study
        self._estimate = estimate
        self._study = study
        self._tuning = study.tuning
        self._space = study.runs.sampler.space
        self._width = len(self._space.dimensions)
        self._aim = Aim(study)
        streams = dict.fromkeys(column.stream.origin() for column in of_stages(estimate.lengths))
        stages = [study.runs.stages[stream] for stream in streams]
        self._steps = [stage for stage in stages if stage.phase is Phase.LEARN]
        self._samplings = sum(stage.phase is Phase.SAMPLE for stage in stages)
        self._key = philox_key(study.campaign.seed, "search", str(len(stages)))
        self._cheap = self._cheap_fidelity()
        seconds = study.runs.measured_cost(study.finest.on(""))
        if self._cheap:
            seconds += self._tuning.cheap_runs_for_each * study.runs.measured_cost(self._cheap.on(""))
        runs_left = study.campaign.target.max_runs - sum(estimate.lengths.values())
        runs_for_a_sample = 1 + self._tuning.cheap_runs_for_each if self._cheap else 1
        self._affordable = min(spendable / seconds, runs_left / runs_for_a_sample)  # samples

    def _cheap_fidelity(self) -> Fidelity | None:
        most = self._tuning.first_look_share / self._tuning.cheap_runs_for_each
        fidelity = fidelity_to_explore(self._aim, self._estimate.lengths, most)
        return None if fidelity == self._study.finest else fidelity

    @cached_property
    def _emulator(self) -> EmulatorOfMargins:
        study = self._study
        kept = (study.finest, self._cheap)
        lengths = {column: length for column, length in self._estimate.lengths.items() if column.fidelity in kept}
        recipe = training.recipe_of(study, lengths)
        return EmulatorOfMargins(study.campaign, study.runs, replace(recipe, kind=EmulatorKind.MARGINS), self._tuning)

    @cached_property
    def _limits(self) -> list[LimitState]:
        """An output that is the greatest of several margins has a limit for each."""
        study = self._study
        layout = GreatestMargins(study.campaign)
        limits = []
        # By name, so that the order of the outputs changes no run.
        for event, output in enumerate(sorted(self._aim.outputs.tolist(), key=study.names.__getitem__)):
            threshold = 0.0 if study.thresholds is None else float(study.thresholds[output])
            for way, (sign, value) in layout.ways.get(output, {output: (1.0, 0.0)}).items():
                margin = self._emulator.fitted.margins[layout.returned.index(way)]
                direction = sign * margin.sign
                level = direction * margin.level_of(value + sign * threshold)
                limits.append(LimitState(margin, direction, level, event, self._aim.tail or None))
        return limits

    @cached_property
    def _region(self) -> FailureRegion:
        generator = np.random.Generator(np.random.Philox(key=self._key))
        return FailureRegion(self._limits, self._space, self._emulator.training.scores, generator, self._tuning)

    @property
    def _has_ways(self) -> bool:
        """Most runs may have failed, and been skipped."""
        return self._emulator.training.count >= self._tuning.least_training_runs and self._region.ways is not None

    def next_step(self, going_on: Decision | None) -> Decision:
        """`going_on` is what would follow under the present proposal, if that is being sampled from."""
        tuning = self._tuning
        if going_on and self._samplings >= tuning.most_checks:
            return going_on
        if not self._steps:
            return self._explore(self._first_reach())
        has_runs_to_learn = self._count(tuning.batch_runs) >= tuning.rule_of_three
        if not self._has_ways:
            if has_runs_to_learn and len(self._steps) <= tuning.batches[1]:
                return self._explore(min(self._first_reach() + len(self._steps), MAX_SCORE))
            return going_on or self._sample()
        if has_runs_to_learn and (self.has_met_a_new_way() if going_on else not self._has_learnt_enough()):
            return self._learn()
        return self._sample()

    def has_met_a_new_way(self) -> bool:
        """Whether a fresh run has failed where the emulator expected none, and the proposal hardly draws."""
        study = self._study
        stage = study.shape.stage
        if not stage or not stage.proposal or not stage.centres or self._aim.thresholds is None:
            return False
        count = min(self._estimate.lengths[study.main], self._tuning.evidence_samples)
        is_unexpected = self._aim.values(study.main, count) > self._aim.thresholds
        is_unexpected &= self._estimate.mean[self._aim.outputs] < self._tuning.elite_share
        if stage.emulator:
            is_unexpected &= self._aim.values(study.main._replace(model=EMULATOR), count) <= self._aim.thresholds
        scores = study.runs.sampler.proposed_scores(study.main.stream, count)[is_unexpected.any(axis=1)]
        shares = self._share_of_the_way(scores, np.array(stage.proposal.centres))
        return bool((shares < self._tuning.other_way_share).any())

    def _share_of_the_way(self, scores: Array, centres: Array) -> Array:
        """Towards the centre that each comes nearest to passing. Those of common events lead nowhere."""
        squares = (centres**2).sum(axis=1)
        is_far = squares > special.ndtri(self._tuning.elite_share) ** 2
        if not is_far.any():
            return np.ones(len(scores))
        return (scores @ centres[is_far].T / squares[is_far]).max(axis=1)

    @cached_property
    def _lone_failures(self) -> Array:
        """The scores of failed runs that no known way explains, and around which nothing was tried. Nearest first."""
        assert self._region.ways
        centres = self._region.ways.centres
        runs = self._emulator.training.scores
        failed = runs[~self._region.is_safe(runs)]
        failed = failed[self._share_of_the_way(failed, centres) < self._tuning.lone_share]
        distances = np.linalg.norm(failed, axis=1)
        neighbours = (distance.cdist(failed, runs) < distances[:, None] / 2).sum(axis=1) - 1
        order = np.argsort(distances, kind="stable")
        return failed[order[neighbours[order] < self._width / 2]]

    def _around_lone_failures(self, most: int) -> Array:
        """For each, enough runs to fit a plane, a little nearer to the inputs' medians."""
        each = self._width + 2
        centres = np.repeat(self._lone_failures[: most // each], each, axis=0)
        noise = np.random.Generator(np.random.Philox(key=self._key + 1)).standard_normal(centres.shape)
        return np.clip(self._tuning.lone_share * centres + self._tuning.lone_spread * noise, -MAX_SCORE, MAX_SCORE)

    @cached_property
    def _change(self) -> float:
        """The greatest factor by which the last batch has changed a chance. It is infinite before the first."""
        before = self._steps[-1].chances
        now = self._region.chances
        if before and self._aim.tail:
            now = self._region.chances_beyond(before)
            before = [self._aim.tail] * len(now)
        if not before or len(before) != len(now):
            return math.inf
        factors = (now + TINY) / (np.array(before) + TINY)
        return float(np.maximum(factors, 1 / factors).max())

    @property
    def _may_have_more_ways(self) -> bool:
        return self._change > self._tuning.settled_factors[1] or bool(len(self._lone_failures))

    def _has_learnt_enough(self) -> bool:
        least, usual, most = self._tuning.batches
        batches = sum(step.chances is not None for step in self._steps)
        if batches < least or self._may_have_more_ways:
            return batches >= most
        return batches >= usual or self._change < self._tuning.settled_factors[0]

    def _count(self, rule: tuple[int, int, int]) -> int:
        """Under a budget, a step takes a share of what is left, and leaves enough for an estimate."""
        spare = self._affordable - self._tuning.least_fresh_runs
        return int(min(_runs_for(self._width, rule), self._tuning.first_look_share * self._affordable, max(spare, 0)))

    def _reach_for(self, chance: float) -> float:
        least, _, most = self._tuning.exploring_reach
        return float(np.clip(1 - special.ndtri(min(chance, 1)), least, most))

    def _first_reach(self) -> float:
        """A chance far below an absolute epsilon is of no interest."""
        asked = self._study.campaign.target
        if self._aim.tail:
            return self._reach_for(self._aim.tail)
        unknown = self._tuning.exploring_reach[1]
        chance = self._estimate.mean[self._aim.outputs].min()
        epsilon = self._study.epsilon(self._estimate.mean)
        if epsilon is not None and not asked.relative:
            chance = max(chance, epsilon.min())
        return min(self._reach_for(chance), unknown) if chance > 0 else unknown

    def _spread_out(self, count: int, reach: float) -> Array:
        """Sobol points in a cube. They reach far in every direction, though no one input is more than so far out."""
        return reach * (2 * sobol_uniforms(self._key, 0, count, self._width, scramblings=1) - 1)

    def _explore(self, reach: float) -> Decision:
        count = max(self._count(self._tuning.exploring_runs), 1)
        scores = self._spread_out(self._with_cheap_runs(count), reach)
        return self._begin(Stage(), scores, count)

    def _learn(self) -> Decision:
        region = self._region
        count = self._count(self._tuning.batch_runs)
        total = self._with_cheap_runs(count)
        elsewhere = self._spread_out(CANDIDATE_SAMPLES, self._reach_for(region.chances.min()))
        elsewhere = elsewhere[region.is_safe(elsewhere)][: int(self._tuning.exploring_share * total)]
        around = self._around_lone_failures(count // 2)
        near_limits = region.most_telling(total - len(elsewhere) - len(around))
        # The high-fidelity model runs the first, so the two kinds are interleaved.
        places = np.concatenate([(np.arange(len(part)) + 0.5) / max(len(part), 1) for part in (near_limits, elsewhere)])
        scores = np.vstack([near_limits, elsewhere])[np.argsort(places, kind="stable")]
        scores = np.vstack([around, scores])
        known = region.levels() if self._aim.tail else region.chances.tolist()
        return self._begin(Stage(chances=[float(f"{number:.4g}") for number in known]), scores, count)

    def _with_cheap_runs(self, count: int) -> int:
        return count * self._tuning.cheap_runs_for_each if self._cheap else count

    def _begin(self, stage: Stage, scores: Array, count: int) -> Decision:
        counts = {self._study.finest: min(count, len(scores))}
        if self._cheap:
            counts[self._cheap] = len(scores)
        stage = replace(stage, scores=exploring.stored(self._study, scores), phase=Phase.LEARN)
        return begin(stage, self._estimate, counts)

    def _sample(self) -> Decision:
        study = self._study
        tuning = self._tuning
        ways = self._region.ways if self._has_ways else None
        proposal = self._region.proposal() if ways else aiming.blind(self._space.dimensions, 0.5, 5, tuning)
        controls = (self._cheap,) if self._cheap else ()
        stage = Stage(controls=controls, proposal=proposal, phase=Phase.SAMPLE, explored=study.finest)
        stage = replace(stage, centres=len(ways.centres) if ways else 0)
        if ways and not self._samplings:
            stage = replace(stage, is_unsettled=self._may_have_more_ways)
        if ways and study.campaign.method.emulator:
            stage = training.with_emulator(stage, study, self._emulator)
        first = tuning.first_runs_emulated if stage.emulator or controls else tuning.first_runs_alone
        count = max(int(min(first, self._affordable)), tuning.least_evidence)
        if count < first:
            stage = replace(stage, least_runs=tuning.least_evidence)
        return begin(stage, self._estimate, dict.fromkeys([study.finest, *controls], count))
