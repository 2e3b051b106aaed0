"""What the runs of a search for a proposal show: which of them fail, and where those lie.

A run *fails* if it exceeds a threshold. Its *scores* are the normal scores of its inputs.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column, Fidelity, Lengths, of_fidelity
from mlmf_hpc.inference.ranked import Ranked
from mlmf_hpc.inference.source import has_succeeded
from mlmf_hpc.numerics import evenly_chosen
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sources.tiles import scattered_cells


class Aim:
    """The scalars and the cells of fields that the target is about. Of many, it takes some, evenly chosen."""

    def __init__(self, study: Study) -> None:
        self.study = study
        most = study.tuning.most_learnt_cells // 2
        self._scalars = evenly_chosen(np.flatnonzero(study.targeted & ~study.is_field), most)
        self._cells = {
            int(position): scattered_cells(field.grid, most)
            for position, field in zip(np.flatnonzero(study.is_field), study.runs.fields.values(), strict=True)
        }
        of_cells = [np.full(len(cells), position) for position, cells in self._cells.items()]
        self.outputs = np.concatenate([self._scalars, *of_cells])  # for each scalar or cell, its output's position
        self.thresholds = None if study.thresholds is None else study.thresholds[self.outputs]
        self.tail = min(study.campaign.tails, default=0.0)

    def values(self, column: Column, count: int) -> Array:
        """In the model's own units, as (runs, scalars and cells). A skipped run gets the lowest value of each."""
        emulator = self.study.emulator if column.is_emulated else None
        scalars = (emulator or self.study.runs).values(column, 0, count)
        parts = [scalars[:, self._scalars]]
        for position, cells in self._cells.items():
            field = self.study.runs.fields[self.study.names[position]]
            if emulator:
                emulated = emulator.field(field.output.name, field)
                parts.append(emulated.cells(emulated.training_values(cells)).values(column, count))
            else:
                parts.append(field.reader(column, 0, count)(cells))
        values = np.where(has_succeeded(scalars)[:, None], np.hstack(parts), np.nan)
        return np.where(np.isnan(values), np.nan_to_num(np.fmin.reduce(values, axis=0)), values)


class Failures(NamedTuple):
    scores: Array
    weights: Array  # how much each run adds to the target's error, if it is not drawn more often
    is_reached: bool  # they fail the target itself, and not a step on the way to it


class Explored:
    """A fidelity's runs under learnt proposals, as one weighted sample of their mixture (Veach and Guibas 1995)."""

    def __init__(self, aim: Aim, lengths: Lengths, fidelity: Fidelity, ranking: dict[str, float] | None) -> None:
        """Only streams on which a catalogue has this ranking count."""
        self._aim = aim
        self._sampler = aim.study.runs.sampler
        self._tuning = aim.study.tuning
        self.lengths: Lengths = {}
        self._proposals = []
        for column, length in of_fidelity(lengths, fidelity).items():
            proposal = self._sampler.proposal(column.stream)
            if proposal and proposal.ranking == ranking and not proposal.odds:
                # More runs of one stream add little to a fit.
                self.lengths[column] = min(length, 2 * self._tuning.evidence_samples)
                self._proposals.append(proposal)

    @cached_property
    def scores(self) -> Array:
        each = [self._sampler.proposed_scores(column.stream, length) for column, length in self.lengths.items()]
        return np.concatenate(each)

    @cached_property
    def inputs(self) -> Array:
        return np.concatenate([self._sampler.draw(column.stream, 0, length) for column, length in self.lengths.items()])

    @cached_property
    def values(self) -> Array:
        return np.concatenate([self._aim.values(column, length) for column, length in self.lengths.items()])

    @cached_property
    def chances(self) -> Array:
        """The probability that each run stands for."""
        counts = zip(self._proposals, self.lengths.values(), strict=True)
        densities = np.sum([count * proposal.ratio(self.scores) for proposal, count in counts], axis=0)
        return self._sampler.space.weights(self.scores) / densities

    @property
    def target_levels(self) -> Array:
        """The target's thresholds, or these runs' own return levels."""
        if self._aim.thresholds is not None:
            return self._aim.thresholds
        return Ranked(self.values, self.chances).quantile(np.full((1, 1), self._aim.tail))[0]

    def failures(self, thresholds: Array, may_lower: bool = True) -> Failures:
        """Where too few runs exceed a threshold, the level of the elite stands in (Rubinstein 1999), if it may."""
        margins = self.values - thresholds
        elite = int(self._tuning.elite_share * list(self.lengths.values())[-1])
        lowering: Array | float = 0.0
        if may_lower:
            lowering = np.minimum(np.partition(margins, -elite - 1, axis=0)[-elite - 1], 0)
        fails = margins > lowering
        # The density that gives the least sum of squared relative errors, over all that is aimed at.
        weights = self.chances * np.sqrt(fails @ ratio(np.ones(1), (self.chances @ fails) ** 2))
        is_reached = ((margins > 0).sum(axis=0) >= elite / 2) | (np.ptp(margins, axis=0) == 0)
        return Failures(self.scores[weights > 0], weights[weights > 0], bool(is_reached.all() and fails.any()))
