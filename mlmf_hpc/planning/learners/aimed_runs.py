"""Where a hazard map's runs go. The search is made on the emulator, so it costs no run.

An event's *rarity* in a cell is the chance of the level that is aimed at, over the chance of the event's own.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import distance

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.inference.ranked import Ranked
from mlmf_hpc.numerics import TINY, VALUES_IN_CACHE, blocks, evenly_chosen
from mlmf_hpc.planning.learners import exploring
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sampling import aiming
from mlmf_hpc.sampling.catalogue import CatalogueInputs, spelt
from mlmf_hpc.sampling.mixture import Mixture
from mlmf_hpc.sampling.roles import SOBOL_POINTS
from mlmf_hpc.sources.emulators.of_floods import EmulatorOfFloods, FittedOutputs

# From inputs to levels, as (samples, cells).
Predict = Callable[[Array], Array]


class _Points(NamedTuple):
    """Sobol points under a proposal."""

    inputs: Array
    shares: Array  # the probability that each stands for
    scores: Array  # those that the proposal moves


class _Wanted:
    """How much each event is wanted by some cells. Their root mean square gives the least sum of variances."""

    def __init__(self, study: Study, predict: Predict, points: _Points, thresholds: Array | None, tails: Array) -> None:
        """With `thresholds`, each cell is aimed at its own chance of exceeding them, and not at the `tails`."""
        self._tuning = study.tuning
        self._predict = predict
        self._ranked = Ranked(predict(points.inputs), points.shares / points.shares.sum())
        self._tails = tails[:, None]
        if thresholds is not None:
            self._tails = self._ranked.chance_above(thresholds + np.zeros((1, self._ranked.width)))

    @cached_property
    def on_points(self) -> Array:
        return self._of_levels(self._ranked.values)

    def __call__(self, inputs: Array) -> Array:
        return self._of_levels(self._predict(inputs))

    def _of_levels(self, levels: Array) -> Array:
        """Each period gets an equal share."""
        chances = self._ranked.chance_above(levels)
        most, falling = self._tuning.aim_factors
        by_period = []
        for tails in self._tails:
            is_mild = tails > 0.5
            aimed_at = np.where(is_mild, np.maximum(1 - tails, 0), tails)
            rarities = aimed_at / np.maximum(np.where(is_mild, 1 - chances, chances), TINY)
            wanted = np.minimum(rarities, most) ** self._tuning.aim_power * falling / np.maximum(rarities, falling)
            by_period.append(np.sqrt((wanted**2).mean(axis=1)) / max(aimed_at.max(), TINY))
        return np.sum(by_period, axis=0)


class _WantedForMean:
    """How much each event is wanted for a mean: as much as the emulator may err there.

    That is its own standard deviation, times the error of the training runs that it predicts most alike, each left out.
    Where alternatives do not differ it is small, and where a defence is topped it is large.
    """

    def __init__(self, study: Study, group: FittedOutputs, training_inputs: Array, points: _Points) -> None:
        self._group = group
        self._neighbours = min(study.tuning.alike_runs, len(training_inputs) - 1)
        self._cells = evenly_chosen(np.arange(group.cells.floor.size), study.tuning.aimed_cells)
        self._squared_errors = (group.cells.left_out_errors[:, self._cells] ** 2).mean(axis=1)
        self._training_levels = group.unbounded_levels(training_inputs, self._cells)
        self.on_points = self(points.inputs)

    def __call__(self, inputs: Array) -> Array:
        distances = distance.cdist(self._group.unbounded_levels(inputs, self._cells), self._training_levels)
        reach = np.partition(distances, self._neighbours, axis=1)[:, [self._neighbours]]
        likeness = np.exp(-(ratio(distances, reach) ** 2))
        mean_square = likeness @ self._squared_errors / likeness.sum(axis=1)
        return np.sqrt(mean_square * self._group.emulator.relative_variance(inputs))


class AimedRuns:
    def __init__(self, study: Study, emulator: EmulatorOfFloods) -> None:
        self._study = study
        self._tuning = study.tuning
        self._sampler = study.runs.sampler
        inputs = self._sampler.inputs
        self._catalogue = inputs if isinstance(inputs, CatalogueInputs) else None
        chooser = self._catalogue.chooser if self._catalogue else None
        self._dimensions = [dimension for dimension in self._sampler.space.dimensions if dimension != chooser]
        self._tails = np.array(study.campaign.tails or [1 / self._tuning.enough_to_look])
        self._tail = self._tails.min()
        scalars = [group for group in emulator.scalars if not study.is_field[group.positions].any()]
        self._wet_runs = emulator.wet_runs
        self._training_inputs = emulator.training.inputs
        self._is_of_means = not study.campaign.tails and study.thresholds is None
        self._aimed_at = [g for g in (*emulator.fields.values(), *scalars) if study.targeted[g.positions].any()]

    def proposal(self) -> Mixture:
        """The first points are wide, and show roughly where to put the second."""
        proposal = aiming.blind(self._dimensions, 0.5, self._end, self._tuning) if self._dimensions else self._plain()
        if self._catalogue:
            proposal = proposal._replace(odds=spelt(1 + 1 / (len(self._catalogue.chances) * self._catalogue.chances)))
        for _ in range(2):
            proposal = self._better_than(proposal)
        return proposal

    def _plain(self) -> Mixture:
        return aiming.following([], np.empty((0, 0)), np.empty(0), self._tuning)

    @property
    def _end(self) -> float:
        """The normal score that an input passes as seldom as the runs are aimed."""
        return max(-float(special.ndtri(self._tail / self._tuning.aim_factors[0])), self._tuning.corner_score)

    def _points(self, proposal: Mixture) -> _Points:
        inputs, weights, scores = self._sampler.under(proposal, SOBOL_POINTS, 0, self._tuning.aimed_points[0])
        return _Points(inputs, weights / len(weights), scores)

    def _thresholds(self, group: FittedOutputs) -> Array | None:
        return None if self._study.thresholds is None else self._study.thresholds[group.positions]

    def _wanted_by(self, group: FittedOutputs, points: _Points) -> _Wanted | _WantedForMean | None:
        """By some of its cells. Land that floods far more rarely than the target has a say only if no other floods."""
        if self._is_of_means:
            for_mean = _WantedForMean(self._study, group, self._training_inputs, points)
            return for_mean if for_mean.on_points.any() else None
        ranked = Ranked(group.levels(points.inputs), points.shares)
        [level] = ranked.quantile(np.full((1, 1), self._tail / self._tuning.aim_factors[0]))
        counts = np.ptp(ranked.values, axis=0) > 0
        if not counts.any():
            return None
        if (counts & (level > group.cells.floor)).any():
            counts &= level > group.cells.floor
        cells = evenly_chosen(np.flatnonzero(counts), self._tuning.aimed_cells)
        thresholds = self._thresholds(group)
        if thresholds is not None and len(thresholds) > 1:
            thresholds = thresholds[cells]
        wanted = _Wanted(self._study, partial(group.levels, cells=cells), points, thresholds, self._tails)
        return wanted if wanted.on_points.any() else None

    def _better_than(self, proposal: Mixture) -> Mixture:
        """Each output gets an equal share. While a map has seldom flooded, so do both ends of every input."""
        points = self._points(proposal)
        by_output = [wanted for group in self._aimed_at if (wanted := self._wanted_by(group, points))]
        if not by_output or self._wet_runs < self._tuning.rule_of_three:
            by_output.append(_Wanted(self._study, lambda x: np.hstack([x, -x]), points, None, self._tails))
        on_points = np.array([wanted.on_points for wanted in by_output])
        scales = ratio(np.ones(1), len(by_output) * on_points @ points.shares)
        ordinary = self._tuning.ordinary_share
        # The inputs' own distribution gives the events that are wanted least.
        masses = points.shares * np.maximum(scales @ on_points - ordinary, TINY)
        better = aiming.following(self._dimensions, points.scores, masses, self._tuning)
        if not self._catalogue:
            return better
        odds = np.zeros(len(self._catalogue.table))
        for other_scores, weight in self._other_inputs(better):
            events = self._events(other_scores)
            for rows in blocks(len(events), VALUES_IN_CACHE // self._tuning.aimed_cells):
                by_event = scales @ [wanted(events[rows.start : rows.stop]) for wanted in by_output]
                odds[rows.start : rows.stop] += weight * by_event
        return better._replace(odds=spelt(ordinary + (1 - ordinary) * ratio(odds, self._catalogue.chances @ odds)))

    def _other_inputs(self, proposal: Mixture) -> Iterable[tuple[Array, float]]:
        """The scores and the weights of a few samples of them, over which a catalogue's odds are averaged."""
        count = self._tuning.few_events if self._dimensions else 1
        _, weights, scores = self._sampler.under(proposal, SOBOL_POINTS, 0, count)
        return zip(scores, weights.tolist(), strict=True)

    def _events(self, other_scores: Array) -> Array:
        """Every event of the catalogue, with these normal scores for the other inputs."""
        assert self._catalogue
        rows = np.arange(len(self._catalogue.table))
        uniforms = np.full((len(rows), len(self._sampler.names)), 0.5)
        uniforms[:, self._dimensions] = special.ndtr(other_scores)
        events, _ = self._catalogue.transform(uniforms, rows)
        return events

    def points_needed(self, proposal: Mixture) -> int:
        """For the emulator's own chances and levels, so that their error hardly counts."""
        least, _, most = self._tuning.aimed_points
        points = self._points(proposal)
        sizes = np.zeros(len(self._study.names))
        variances = np.zeros(len(sizes))
        for group in self._aimed_at:
            sizes[group.positions], variances[group.positions] = self._size_and_variance(group, points)
        epsilon = self._study.epsilon(sizes)
        if epsilon is None:
            return most
        factor = ratio(variances, self._tuning.points_share * epsilon**2 / 2).max()
        return least * 2 ** math.ceil(math.log2(np.clip(factor, 1, most / least)))

    def _size_and_variance(self, group: FittedOutputs, points: _Points) -> tuple[float, float]:
        """Over the cells that differ between a few sets of the scramblings."""
        values = np.maximum(group.levels(points.inputs), group.cells.floor)
        thresholds = self._thresholds(group)
        set_count = FOLDS // 4
        estimates = np.empty((set_count, values.shape[1]))
        for first in range(set_count):
            ranked = Ranked(values[first::set_count], set_count * points.shares[first::set_count])
            if self._is_of_means:
                estimates[first] = np.average(ranked.values, axis=0, weights=points.shares[first::set_count])
            elif thresholds is None:
                estimates[first] = ranked.quantile(np.full((1, 1), self._tail))
            else:
                estimates[first] = ranked.chance_above(thresholds + np.zeros((1, ranked.width)))
        estimates = estimates[:, np.ptp(estimates, axis=0) > 0]
        if not estimates.size:
            return 0.0, 0.0
        return np.abs(estimates).mean(), estimates.var(axis=0, ddof=1).mean() / set_count

    def ends(self) -> list[list[float]]:
        """Scores for every input, of runs that look for causes that the pilot has not shown.

        Each input goes to both of its ends. The others go a little way out, so every pair meets in all four corners.
        """
        of_events = self._scores_of_events()
        width = len(self._dimensions) + of_events.shape[1]
        own, other = np.indices((width, width))
        signs = np.where((own < other) == ((own + other) % 2 == 0), 1, -1)
        highs = np.where(own == other, self._end, self._tuning.beside_an_end * signs)
        wanted = np.vstack([highs, -highs])
        scores = np.zeros((len(wanted), len(self._sampler.names)))
        scores[:, self._dimensions] = wanted[:, : len(self._dimensions)].round(5)
        if self._catalogue:
            chances = self._catalogue.chances
            rows = distance.cdist(wanted[:, len(self._dimensions) :], of_events).argmin(axis=1)
            scores[:, self._catalogue.chooser] = special.ndtri((chances.cumsum() - chances / 2)[rows])
        return (np.unique(scores, axis=0) + 0.0).tolist()

    def corners(self) -> list[list[float]]:
        """Scores for every input, of severe runs. They show in which direction a flood lies, if no other run has."""
        scores = exploring.corner_scores(self._study)
        further = 1 if self._catalogue else max(self._end / self._tuning.end_score, 1)
        return exploring.stored(self._study, further * scores)

    def _scores_of_events(self) -> Array:
        """The normal scores of a catalogue's columns, as (events, columns that vary)."""
        if not self._catalogue:
            return np.empty((0, 0))
        scores = [np.empty((len(self._catalogue.table), 0))]
        for name, column in sorted(self._catalogue.table.columns.items()):
            if name != self._catalogue.rate and np.ptp(column):
                _, positions = np.unique(column, return_inverse=True)
                chances = np.bincount(positions, self._catalogue.chances)
                scores.append(special.ndtri(chances.cumsum() - chances / 2)[positions, None])
        return np.hstack(scores)
