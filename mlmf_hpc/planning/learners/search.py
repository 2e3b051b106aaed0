"""The search for a proposal on real runs: explore on a cheap model, check on the high-fidelity one, and sample.

It serves the campaigns that `emulated_search.py` cannot. Exploring is the cross-entropy method (Rubinstein 1999), with
a mixture that can hold separate ways of failing.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Fidelity, Lengths
from mlmf_hpc.numerics import TINY
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.learner import begin, of_stages
from mlmf_hpc.planning.learners.cheap_model import CheapModel, fidelity_to_explore
from mlmf_hpc.planning.learners.failures import Aim, Explored, Failures
from mlmf_hpc.planning.shape import Decision
from mlmf_hpc.sampling import aiming
from mlmf_hpc.sampling.catalogue import CatalogueInputs
from mlmf_hpc.sampling.mixture import Mixture, clusters
from mlmf_hpc.store.stages import Phase, Stage


class Ways(NamedTuple):
    """The ways of failing that are known."""

    centres: Array  # (ways, dimensions), in normal scores
    shares: Array

    def with_those_of(self, failures: Failures) -> "Ways":
        """The new ones' shares are not known, so they get the mean of the others."""
        centres, _ = clusters(failures.scores, failures.weights)
        return Ways(np.vstack([self.centres, centres]), np.append(self.shares, [self.shares.mean()] * len(centres)))


class Search:
    """One decision of a search, after the round of `estimate`."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._study = estimate.study
        self._tuning = estimate.study.tuning
        self._aim = Aim(estimate.study)
        self._stage = estimate.study.shape.stage or Stage()
        self._ranking = self._stage.proposal and self._stage.proposal.ranking
        self._dimensions = self._study.runs.sampler.space.dimensions
        self._usual_wide_share = self._tuning.wide_shares[0]
        stages = self._study.runs.stages
        self._steps = Counter(stages[stream].phase for stream in {c.stream for c in of_stages(estimate.lengths)})
        del self._steps[None]
        self._fidelity = self._stage.explored or fidelity_to_explore(self._aim, estimate.lengths, most_cost_share=0.5)
        if self._stage.phase is Phase.CHECK and self._cheap_model().disagrees():
            self._fidelity = self._study.finest

    def _cheap_model(self) -> CheapModel:
        return CheapModel(self._aim, self._estimate.lengths, self._fidelity)

    @property
    def _is_on_cheap_model(self) -> bool:
        return self._fidelity != self._study.finest

    def next_step(self, going_on: Decision | None) -> Decision:
        """`going_on` is what would follow under the present proposal, if that is being sampled from."""
        if self._fidelity != self._stage.explored:
            return self._explore(self._blind(self._usual_wide_share, reach=3))
        explored = Explored(self._aim, self._runs_to_learn_from(), self._fidelity, self._ranking)
        inputs = self._study.runs.sampler.inputs
        if isinstance(inputs, CatalogueInputs) and not self._ranking:
            self._ranking = inputs.ranking(explored.inputs, explored.values)
            return self._explore(self._blind(self._usual_wide_share, reach=3))
        failures = explored.failures(self._thresholds(explored))
        if len(failures.weights):
            return self._after_failures(failures, going_on)
        # Nothing has changed from run to run, so look further out; and in the end, give up.
        if self._steps[Phase.EXPLORE] < self._tuning.most_steps / 2:
            return self._explore(self._blind(1 - self._usual_wide_share, reach=3 + self._steps.total()))
        return going_on or self._sample(self._blind(0.5, reach=5), centres=0)

    def _runs_to_learn_from(self) -> Lengths:
        """A check's runs crowd the cheap model's failures, and would end a new search before it found others."""
        lengths = of_stages(self._estimate.lengths)
        if self._is_on_cheap_model:
            return lengths
        stages = self._study.runs.stages
        return {column: length for column, length in lengths.items() if stages[column.stream].phase is not Phase.CHECK}

    def _thresholds(self, explored: Explored) -> Array:
        if self._aim.thresholds is not None and self._is_on_cheap_model:
            return self._cheap_model().thresholds(self._aim.thresholds, explored)
        return explored.target_levels

    def _after_failures(self, failures: Failures, going_on: Decision | None) -> Decision:
        tuning = self._tuning
        ways = Ways(*clusters(failures.scores, failures.weights))
        is_unchecked = self._is_on_cheap_model and not self._steps[Phase.CHECK]
        has_too_few = len(failures.weights) < tuning.failures_for_each_coordinate * ways.centres.size
        is_unsure = not failures.is_reached or (has_too_few and is_unchecked and not going_on)
        if is_unsure and self._steps[Phase.EXPLORE] < tuning.most_steps:
            return self._explore(self._aimed(ways, self._usual_wide_share))
        missed = self._missed(ways) if self._is_on_cheap_model else None
        if missed:
            ways = ways.with_those_of(missed)
        has_new_way = missed is not None and self._stage.centres != len(ways.centres)
        if is_unchecked or (has_new_way and self._steps[Phase.CHECK] < tuning.most_checks):
            return self._check(ways)
        proposal = aiming.narrowed(self._aimed(ways, self._usual_wide_share), tuning)
        if going_on:
            has_tried_enough = self._steps[Phase.SAMPLE] >= tuning.most_checks
            if has_tried_enough or not self._is_much_better(proposal, [failures, missed]):
                return going_on
        return self._sample(proposal, len(ways.centres))

    def _missed(self, ways: Ways) -> Failures | None:
        """The high-fidelity model's failures that the cheap model's proposal would hardly draw."""
        checked = Explored(self._aim, self._estimate.lengths, self._study.finest, self._ranking)
        if not checked.lengths:
            return None
        failures = checked.failures(checked.target_levels, may_lower=False)
        distances_of_ways = np.maximum(np.linalg.norm(ways.centres, axis=1), TINY**0.5)
        distances = np.maximum(np.linalg.norm(failures.scores, axis=1, keepdims=True), TINY)
        # A failure far out matters little itself, but shows a direction. So it is tried at the known ones' distance.
        usual_distance = math.sqrt(distances_of_ways.min() ** 2 + len(self._dimensions))
        nearer = failures.scores * np.minimum(usual_distance / distances, 1)
        is_missed = (nearer @ ways.centres.T / distances_of_ways**2).max(axis=1) < self._tuning.other_way_share
        if not is_missed.any():
            return None
        return Failures(nearer[is_missed], np.sqrt(failures.weights[is_missed]), is_reached=True)

    def _is_much_better(self, proposal: Mixture, known: list[Failures | None]) -> bool:
        """Whether it would leave under half of the present proposal's variance."""
        present = self._stage.proposal
        assert present
        scores = np.concatenate([failures.scores for failures in known if failures])
        weights = np.concatenate([failures.weights for failures in known if failures])
        return bool(weights @ (1 / proposal.ratio(scores)) < weights @ (1 / present.ratio(scores)) / 2)

    def _blind(self, wide_share: float, reach: float) -> Mixture:
        return aiming.blind(self._dimensions, wide_share, reach, self._tuning)._replace(ranking=self._ranking)

    def _aimed(self, ways: Ways, wide_share: float) -> Mixture:
        return aiming.aimed(self._dimensions, *ways, wide_share, self._tuning)._replace(ranking=self._ranking)

    def _cost_of(self, fidelity: Fidelity) -> float:
        return self._study.runs.cost(fidelity.on(""))

    def _explore(self, proposal: Mixture) -> Decision:
        tuning = self._tuning
        for_its_cost = tuning.step_cost * self._cost_of(self._study.finest) / self._cost_of(self._fidelity)
        wanted = max(tuning.enough_to_look, tuning.step_runs_for_each_input * len(self._dimensions), for_its_cost)
        stage = Stage(proposal=proposal, phase=Phase.EXPLORE, explored=self._fidelity)
        return begin(stage, self._estimate, {self._fidelity: int(min(wanted, tuning.evidence_samples))})

    def _check(self, ways: Ways) -> Decision:
        proposal = self._aimed(ways, self._tuning.wide_shares[1])
        stage = Stage(proposal=proposal, phase=Phase.CHECK, explored=self._fidelity, centres=len(ways.centres))
        return begin(stage, self._estimate, dict.fromkeys([self._study.finest, self._fidelity], self._tuning.pilot))

    def _sample(self, proposal: Mixture, centres: int) -> Decision:
        study = self._study
        tuning = self._tuning
        controls: tuple[Fidelity, ...] = ()
        counts = {study.finest: tuning.first_runs_alone}
        if self._is_on_cheap_model:
            controls = (self._fidelity,)
            counts = {study.finest: tuning.pilot, self._fidelity: tuning.growth * tuning.pilot}
        stage = Stage(
            controls=controls, proposal=proposal, phase=Phase.SAMPLE, explored=self._fidelity, centres=centres
        )
        return begin(stage, self._estimate, counts)
