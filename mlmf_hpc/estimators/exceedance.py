"""The probability that an output exceeds a threshold: the mean of its indicator."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.averages import Average
from mlmf_hpc.estimators.moments import Runs
from mlmf_hpc.estimators.protocol import Column, Estimate, Estimator, Lengths, Share
from mlmf_hpc.estimators.quantiles import Ranked
from mlmf_hpc.estimators.regression import Spread, combine

_PAIRS = 256
_VALUES = 2**18
_NEAREST = 10


def _weight_near(thresholds: Array, values: Array, weights: Array) -> Array:
    # The many samples in which nothing happens may be near in value, but are no near misses.
    nothing = (values == np.fmin.reduce(values, axis=0)) | np.isnan(values)
    return weights[np.lexsort((np.abs(values - thresholds), nothing), axis=0)[:_NEAREST]].mean(axis=0)


class Exceedance(Average):
    """Two levels' indicators seldom differ, so a short column often shows no variance at all.

    Each part therefore gets the variance of one more disagreement, unless the gaps between its columns'
    values make even one unlikely.
    """

    def __init__(self, runs: Runs, thresholds: Array) -> None:
        super().__init__(runs, lambda values: (values > thresholds).astype(float))
        self._thresholds = np.broadcast_to(thresholds, runs.width)

    def estimate(self, estimator: Estimator, lengths: Lengths) -> Estimate:
        estimate = super().estimate(estimator, lengths)
        parts: dict[tuple[str, int], list[Column]] = defaultdict(list)
        for term in estimate.terms:
            parts[term.column.stream, term.length].append(term.column)
        column = max((variable.plus for variable in estimator.differences), key=lambda column: lengths[column])
        count = min(lengths[column], max(_VALUES // self._runs.width, _PAIRS))
        reference, weights = self._runs.values(column, 0, count), self._runs.weights(column, 0, count)
        ranked = [Ranked(values, weights) for values in reference.T]
        weight = np.ones(self._runs.width)
        if weights is not None:
            # A coarse level may lie lower, and so reach the threshold only on samples that weigh much less.
            alike = [own.quantile(p) if len(own.values) else 0 for own, p in zip(ranked, estimate.mean, strict=True)]
            weight = np.maximum(*(_weight_near(at, reference, weights) for at in (self._thresholds, np.array(alike))))
        unseen = []
        for (_, length), columns in parts.items():
            chance = weight / length
            if len(columns) > 1 and columns[0] != column:
                chance = np.minimum(chance, self._chance_to_differ(columns, min(length, _PAIRS), ranked))
            unseen.append(Share(tuple(columns), length, length, weight * chance / length, np.full(len(weight), 1e3)))
        spreads = [Spread(estimate.variance, estimate.degrees_of_freedom), *(Spread(*share[3:]) for share in unseen)]
        variance, freedom = combine(spreads)
        return replace(estimate, variance=variance, degrees_of_freedom=freedom, unseen=tuple(unseen))

    def _chance_to_differ(self, columns: list[Column], count: int, ranked: list[Ranked]) -> Array:
        first, *others = (self._runs.values(column, 0, count) for column in columns)
        chances = []
        for gaps, threshold, known in zip(
            np.nan_to_num(np.stack(others) - first).T, self._thresholds, ranked, strict=True
        ):
            curve = known.values[::-1], known.at_least[::-1]
            moved = np.interp(threshold + gaps, *curve) - np.interp(threshold, *curve)
            chances.append(np.abs(moved).mean(axis=0).max())
        return np.array(chances)
