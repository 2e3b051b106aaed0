"""What an estimator decides: weighted means of columns, whose sum is the estimate."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column, Variables


class Term(NamedTuple):
    """`weight` times the mean of the first `length` runs of a column."""

    column: Column
    length: int
    weight: Array  # one for each output, or one for all


class WeightedMean(NamedTuple):
    """The mean of a weighted sum of variables, over their first `length` samples."""

    variables: Variables
    length: int
    weights: Array  # (outputs, variables), or one row for all outputs
    planned_variance: Array  # what it adds to the estimate's variance, as the allocation counts it
    held_out_weights: Array | None = None  # (folds, outputs, variables), if the weights were fitted to these samples
    fitted: int = 0  # how many of the weights were

    def picked(self, outputs: Array) -> "WeightedMean":
        if len(self.weights) == 1:
            return self
        picked = self._replace(weights=self.weights[outputs], planned_variance=self.planned_variance[outputs])
        if self.held_out_weights is None:
            return picked
        return picked._replace(held_out_weights=self.held_out_weights[:, outputs])


# Means on one stream. Each is longer than the one before, and its variables are the last of that one's.
Chain = tuple[WeightedMean, ...]


@dataclass(frozen=True)
class Combination:
    chains: tuple[Chain, ...]  # each on a stream of its own, and so independent
    level_means: Array  # of the estimator's `differences`, as (levels, outputs)

    @property
    def means(self) -> list[WeightedMean]:
        return [mean for chain in self.chains for mean in chain]

    @property
    def planned_variance(self) -> Array:
        return np.sum([mean.planned_variance for mean in self.means], axis=0)

    @property
    def terms(self) -> list[Term]:
        """The same sum, column by column. A column whose weights are all 0 is left out."""
        weights: dict[tuple[Column, int], Array] = defaultdict(lambda: np.zeros(1))
        for mean in self.means:
            for variable, weight in zip(mean.variables, mean.weights.T, strict=True):
                for column in variable.columns:
                    weights[column, mean.length] = weights[column, mean.length] + variable.sign_of(column) * weight
        return [Term(column, length, weight) for (column, length), weight in weights.items() if weight.any()]

    def picked(self, outputs: Array) -> "Combination":
        """For some of the outputs. Weights that all outputs share stay as they are."""
        chains = tuple(tuple(mean.picked(outputs) for mean in chain) for chain in self.chains)
        return Combination(chains, self.level_means)
