"""The ranked columns of a combination, from which both ways to a quantile start."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.combination import Combination, Term
from mlmf_hpc.inference.estimation import Estimation
from mlmf_hpc.inference.ranked import Ranked
from mlmf_hpc.inference.source import has_succeeded


class RankedTerm(NamedTuple):
    term: Term
    samples: Array  # the numbers of its runs that succeeded and have any weight
    ranked: Ranked


class RankedColumns:
    def __init__(self, estimation: Estimation, combination: Combination) -> None:
        self._estimation = estimation
        self._design = estimation.design
        self.terms = [entry for entry in map(self._ranked, combination.terms) if entry is not None]

    def _ranked(self, term: Term) -> RankedTerm | None:
        values = self._estimation.values(term.column, 0, term.length)
        weights = self._design.weights(term.column, 0, term.length)
        is_good = has_succeeded(values)
        # Weights average 1 by their nature, which is surer than their sum, and matters in the tail.
        total = term.length - weights[~is_good].sum() / self._design.covered
        samples = np.flatnonzero(is_good & (weights > 0))
        if not len(samples) or total <= 0:
            return None
        if len(samples) < term.length:
            values = values[samples]
        return RankedTerm(term, samples, Ranked(values, weights[samples] / total))

    @cached_property
    def _of_high_fidelity(self) -> list[RankedTerm]:
        return [entry for entry in self.terms if entry.term.column.model == self._design.high_fidelity]

    def _most_beyond(self, terms: list[RankedTerm], tails: Array) -> Array:
        beyond = [entry.ranked.beyond(tails) for entry in terms]
        return np.max([np.zeros((len(tails), self._estimation.width)), *beyond], axis=0)

    def is_supported(self, tails: Array) -> Array:
        """Whether some column has three runs on each side of the quantile, which a 95% interval needs for two ends."""
        return self._most_beyond(self.terms, tails) >= self._design.tuning.rule_of_three

    def is_borrowed(self, tails: Array) -> Array:
        """Whether no high-fidelity run lies beyond the quantile."""
        return self._most_beyond(self._of_high_fidelity, tails) < 1

    @cached_property
    def floor(self) -> Array:
        """A lowest value that many high-fidelity runs share, such as a dry bed's; otherwise minus infinity."""
        columns = [entry.ranked.values for entry in self._of_high_fidelity]
        if not columns:
            return np.full(self._estimation.width, -np.inf)
        lowest = np.min([values.min(axis=0) for values in columns], axis=0)
        sharing = np.sum([(values == lowest).sum(axis=0) for values in columns], axis=0)
        return np.where(sharing >= self._design.tuning.few_events, lowest, -np.inf)
