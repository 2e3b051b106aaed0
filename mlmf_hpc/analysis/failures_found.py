"""What the runs that explore for a proposal show: which of them fail, and where those lie."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.stored_fields import scattered_cells
from mlmf_hpc.analysis.study import Study
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.sampling.mixture import Mixture

# A proposal aims at this many of the outputs, and of each field's cells, evenly chosen. It bounds the time.
MOST_AIMED_AT = 200
# Each step of the search aims at what this share of the last step's runs exceeded, as is usual.
ELITE = 0.1
# A stream's runs beyond this many add little to a fit.
MOST_OF_A_STREAM = 4000


class Aim:
    """The numbers and cells that the target is about."""

    def __init__(self, study: Study) -> None:
        self._study = study
        numbers = np.flatnonzero(study.targeted & ~study.is_field)
        self._numbers, self._cells = numbers[:: len(numbers) // MOST_AIMED_AT + 1], {}
        owners = [self._numbers]
        for position, (name, field) in zip(np.flatnonzero(study.is_field), study.runs.fields.items(), strict=True):
            self._cells[name] = scattered_cells(field.grid, MOST_AIMED_AT)
            owners.append(np.full(len(self._cells[name]), position))
        self.owners = np.concatenate(owners)
        self.thresholds = None if study.thresholds is None else study.thresholds[self.owners]
        self.tail = 1 / (period * study.campaign.rate) if (period := study.target.return_period) else None

    def values(self, column: Column, count: int) -> Array:
        """A failed run gets each column's lowest value."""
        runs = self._study.runs
        numbers = runs.values(column, 0, count)
        parts = [
            numbers[:, self._numbers],
            *(runs.fields[n].reader(column, 0, count)(c) for n, c in self._cells.items()),
        ]
        values = np.where(np.isnan(numbers[:, :1]), np.nan, np.hstack(parts))
        return np.where(np.isnan(values), np.nan_to_num(np.fmin.reduce(values, axis=0)), values)


class Failures(NamedTuple):
    scores: Array
    weights: Array  # how much each run adds to the target's error, if it is not drawn more often
    is_reached: bool  # they fail the target itself, and not a step on the way to it


class Explored:
    """All runs of one model at one level under learnt proposals, weighted as one sample of their mixture."""

    def __init__(self, study: Study, aim: Aim, lengths: Lengths, pair: tuple[str, int], ranking: object) -> None:
        sampler, self._aim = study.runs.sampler, aim
        self.columns = {
            column: min(length, MOST_OF_A_STREAM)
            for column, length in lengths.items()
            if column.fidelity == pair and (proposal := sampler.proposal(column.stream)) and proposal.ranking == ranking
        }
        self._proposals: list[Mixture] = [p for column in self.columns if (p := sampler.proposal(column.stream))]
        self._sampler = sampler

    @cached_property
    def scores(self) -> Array:
        return np.concatenate([self._sampler.scores(column.stream, length) for column, length in self.columns.items()])

    @cached_property
    def values(self) -> Array:
        return np.concatenate([self._aim.values(column, length) for column, length in self.columns.items()])

    @cached_property
    def chances(self) -> Array:
        """The probability that each run stands for."""
        counts = zip(self._proposals, self.columns.values(), strict=True)
        return 1 / np.sum([count * proposal.ratio(self.scores) for proposal, count in counts], axis=0)

    def exceeded_with(self, chance: float) -> Array:
        order = np.argsort(-self.values, axis=0, kind="stable")
        ranks = np.minimum((self.chances[order].cumsum(axis=0) <= chance).sum(axis=0), len(order) - 1)
        return np.take_along_axis(self.values, np.take_along_axis(order, ranks[None], axis=0), axis=0)[0]

    @property
    def at_the_target(self) -> Array:
        """The target's thresholds, or these runs' own return levels."""
        return self.exceeded_with(self._aim.tail or 0.0) if self._aim.thresholds is None else self._aim.thresholds

    def failures(self, thresholds: Array, at_the_target: bool = False) -> Failures:
        """Where too few runs exceed a threshold, a lower one stands in, unless only those `at_the_target` count."""
        values, last = self.values - thresholds, next(reversed(self.columns.values()))
        enough = int(ELITE * last)
        highest = np.partition(values, -enough - 1, axis=0)[-enough - 1]
        fails = values > (0 if at_the_target else np.minimum(np.maximum(highest, values.min(axis=0)), 0))
        chances = self.chances @ fails
        # The density that gives the least sum of squared relative errors, over all that is aimed at.
        weights = self.chances * np.sqrt(fails @ ratio(np.ones(1), chances**2))
        is_reached = ((values > 0).sum(axis=0) >= enough / 2) | (np.ptp(values, axis=0) == 0)
        return Failures(self.scores[weights > 0], weights[weights > 0], bool(is_reached.all() and fails.any()))
