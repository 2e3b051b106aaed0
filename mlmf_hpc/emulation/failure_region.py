"""Where an emulator fails, or may: the ways of failing, their chance, and the runs that would teach it most.

All is in normal scores. Random walkers drift from wherever a failure is plausible to its most likely part, and so find
each way, however small its chance beside the others. Importance sampling about their clusters then gives the chances.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation.margins import Margin
from mlmf_hpc.emulation.training import greedily_chosen
from mlmf_hpc.numerics import ROUNDING, TINY
from mlmf_hpc.sampling import aiming
from mlmf_hpc.sampling.mixture import Mixture, clusters
from mlmf_hpc.sampling.scores import MAX_SCORE, ScoreSpace
from mlmf_hpc.tuning import Tuning

# These cost no model run. More give the same ways more precisely, and take longer.
_WALKERS = 192
_STEPS = 40
_REFINEMENTS = 3
_POINTS = 2048
_CANDIDATES = 320


@dataclass
class LimitState:
    """A margin fails where its latent value, times `sign`, is above `level`."""

    margin: Margin
    sign: float
    level: float
    event: int  # Limits of the same event fail it together: it happens if any of them fails.
    tail: float | None = None  # the chance that sets the level, if no threshold does


class Ways(NamedTuple):
    """Clusters of the events at which the emulator may be wrong about failure."""

    centres: Array
    shares: Array
    shapes: Array  # the square roots of their covariances


class FailureRegion:
    def __init__(
        self,
        limits: Sequence[LimitState],
        space: ScoreSpace,
        runs: Array,
        generator: np.random.Generator,
        tuning: Tuning,
    ) -> None:
        """`runs` are the scores of the training runs."""
        self._limits = limits
        self._space = space
        self._generator = generator
        self._tuning = tuning
        self.ways: Ways | None = None  # None if no failure is plausible
        self.chances = np.zeros(max(limit.event for limit in limits) + 1)  # of each event
        starts = self._starts(runs)
        walkers = np.vstack([self._walked(limit, starts) for limit in limits])
        if not len(walkers):
            return
        centres, shares = clusters(walkers, np.ones(len(walkers)))
        self.ways = Ways(centres, shares, np.array([np.eye(runs.shape[1])] * len(shares)))
        for _ in range(_REFINEMENTS):
            self._sample()
            self.ways = self._fitted_ways(self._with_uncovered(self.ways.centres, walkers))
            if self.ways is None:
                return

    def proposal(self) -> Mixture:
        assert self.ways
        tuning = self._tuning
        mixture = aiming.aimed(
            self._space.dimensions, self.ways.centres, self.ways.shares, tuning.wide_shares[0], tuning
        )
        return aiming.narrowed(mixture, tuning, self.ways.shapes)

    def _starts(self, runs: Array) -> Array:
        reach = self._generator.uniform(1, MAX_SCORE, (_POINTS // 2, 1))
        return np.vstack([runs, reach * self._generator.uniform(-1, 1, (len(reach), runs.shape[1]))])

    def _latent(self, limit: LimitState, scores: Array) -> tuple[Array, Array]:
        latent, deviation = limit.margin.latent_and_deviation(self._space.coordinates(scores))
        return limit.sign * latent, np.maximum(deviation, ROUNDING)

    def _standardised(self, limit: LimitState, scores: Array) -> Array:
        """By how many of its standard deviations the emulator puts each sample beyond the limit."""
        latent, deviation = self._latent(limit, scores)
        return (latent - limit.level) / deviation

    def _walked(self, limit: LimitState, starts: Array) -> Array:
        """Each walker has its own allowance for the emulator's error. The steps are those of Cotter et al. (2013)."""
        generator = self._generator
        if limit.tail:
            directions = ratio(starts, np.linalg.norm(starts, axis=1, keepdims=True))
            limit.level = self._latent(limit, -special.ndtri(limit.tail) * directions)[0].max()
        allowances = generator.uniform(0, self._tuning.plausible_deviations, len(starts))
        plausible = np.flatnonzero(self._standardised(limit, starts) > -allowances)
        if not len(plausible):
            return starts[:0]
        # The runs come first, so that every failure that was seen starts a walker while there are enough.
        count = max(_WALKERS // len(self._limits), _WALKERS // 4)
        nearest = plausible[np.argsort(np.linalg.norm(starts[plausible], axis=1), kind="stable")]
        picked = np.resize(list(dict.fromkeys([*nearest[: count // 3], *plausible])), count)
        walkers = starts[picked]
        for _ in range(_STEPS):
            stride = generator.uniform(0.1, 0.7, (count, 1))
            moved = np.sqrt(1 - stride**2) * walkers + stride * generator.standard_normal(walkers.shape)
            is_inside = self._standardised(limit, moved) > -allowances[picked]
            walkers = np.where(is_inside[:, None], moved, walkers)
        return walkers

    def _sample(self) -> None:
        """Set the points, the probability that each stands for, and what the emulator says of them."""
        proposal = self.proposal()
        self._points = proposal.draw(self._generator.random((_POINTS, len(proposal.dimensions) + 1)))
        self._probabilities = self._space.weights(self._points) / proposal.ratio(self._points) / _POINTS
        self._beyond = np.full((len(self.chances), _POINTS), -np.inf)
        for limit in self._limits:
            latent, deviation = self._latent(limit, self._points)
            if limit.tail:
                falling = np.argsort(-latent)
                limit.level = np.interp(limit.tail, self._probabilities[falling].cumsum(), latent[falling]).item()
            self._beyond[limit.event] = np.maximum(self._beyond[limit.event], (latent - limit.level) / deviation)
        self.chances = (self._beyond > 0) @ self._probabilities

    def _importance(self, of_failure: float) -> Array:
        """How much each point may add to the events' relative errors, once the emulator is their control.

        `of_failure` is the chance that is allowed for its being wrong where it is sure of a failure.
        """
        failing = special.ndtr(self._beyond) * (self._beyond > -self._tuning.plausible_deviations)
        variances = failing * (1 - failing + of_failure)
        chances = failing @ self._probabilities
        return self._probabilities * np.sqrt(ratio(np.ones(1), chances**2) @ variances)

    def _responsibilities(self, centres: Array) -> Array:
        return special.softmax(self._points @ centres.T - (centres**2).sum(axis=1) / 2, axis=1)

    def _with_uncovered(self, centres: Array, walkers: Array) -> Array:
        """With those walkers as further centres that are about as likely as a centre, and far from them all."""
        radius = np.sqrt(walkers.shape[1]) + self._tuning.plausible_deviations
        for walker in walkers[np.argsort(np.linalg.norm(walkers, axis=1), kind="stable")[: len(walkers) // 2]]:
            if len(centres) < self._tuning.most_ways and np.linalg.norm(centres - walker, axis=1).min() > radius:
                centres = np.vstack([centres, walker])
        return centres

    def _fitted_ways(self, centres: Array) -> Ways | None:
        importance = self._importance(self._tuning.doubt_of_failure)
        by_way = self._responsibilities(centres).T * ratio(importance, importance.sum())
        by_way = by_way[by_way.sum(axis=1) > self._tuning.least_way_share]
        if not len(by_way):
            return None
        shares = by_way.sum(axis=1)
        shapes = np.array([_shape(self._points, weights / weights.sum(), self._tuning) for weights in by_way])
        return Ways(by_way @ self._points / shares[:, None], shares, shapes)

    def levels(self) -> list[float]:
        """For each limit, its level in the units of its margin."""
        return [limit.margin.value_of(np.array(limit.sign * limit.level)).item() for limit in self._limits]

    def chances_beyond(self, levels: Sequence[float]) -> Array:
        """For each limit, if it had this level in the units of its margin."""
        chances = []
        for limit, level in zip(self._limits, levels, strict=False):
            latent, _ = self._latent(limit, self._points)
            chances.append((latent > limit.sign * limit.margin.level_of(level)) @ self._probabilities)
        return np.array(chances)

    def is_safe(self, scores: Array) -> Array:
        """Whether the emulator expects no rare failure. An event that is common needs no search."""
        is_safe = np.ones(len(scores), bool)
        for limit in self._limits:
            if self.chances[limit.event] < self._tuning.elite_share:
                is_safe &= self._standardised(limit, scores) < 0
        return is_safe

    def most_telling(self, count: int) -> Array:
        """The scores of runs near the limits that most lower the emulator's variance there.

        A way's share of the candidates goes as the root of its share of the error, since a small one may be misjudged.
        """
        assert self.ways
        emphasis = self._responsibilities(self.ways.centres) @ self.ways.shares**-0.5
        weights = self._importance(self._tuning.doubt_of_failure / 10) * emphasis + TINY
        # The least of exponential times at these rates are a weighted sample without repeats.
        candidates = self._points[np.argsort(self._generator.exponential(size=_POINTS) / weights)[:_CANDIDATES]]
        coordinates = self._space.coordinates(candidates)
        margins = dict.fromkeys(limit.margin for limit in self._limits)
        processes = [process for margin in margins for process in margin.covariances(coordinates)]
        is_new = np.ones(_CANDIDATES, bool)
        return candidates[greedily_chosen(processes, np.ones(_CANDIDATES), is_new, count)]


def _shape(points: Array, weights: Array, tuning: Tuning) -> Array:
    """Their covariance's square root. It is drawn towards 1, the more so the fewer they count for."""
    offsets = points - weights @ points
    width = points.shape[1]
    covariance = (offsets.T * weights) @ offsets
    shrinkage = min(width * (weights @ weights), 1)
    variances, axes = np.linalg.eigh((1 - shrinkage) * covariance + shrinkage * np.eye(width))
    least, doubtful = tuning.shape_variances
    variances = np.where((variances > doubtful) & (variances < 1), 1, variances)
    return axes * np.sqrt(np.maximum(variances, least)) @ axes.T
