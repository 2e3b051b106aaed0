"""Quantiles of a continuous value from several columns, by inverse transform sampling (Clare et al. 2022).

An estimate of the mean is a weighted sum of columns' means. The same sum of their quantiles estimates the quantile.
Two levels that lie close together then add an error as small as the gap between them, which counting exceedances cannot
match. *Tails* are probabilities of exceedance, as (tails, cells) or (tails, 1).
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import linalg, special

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.moments import FOLDS, fold_counts, fold_sums
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.statistics.columns import RankedColumns, RankedTerm
from mlmf_hpc.inference.variance import half_width
from mlmf_hpc.numerics import TINY


def sum_of_quantiles(terms: Iterable[RankedTerm], tails: Array) -> Array:
    return np.sum([entry.term.weight * entry.ranked.quantile(tails) for entry in terms], axis=0)


def half_width_of_sum(columns: RankedColumns, design: Design, tails: Array) -> Array:
    """Of the 95% interval."""
    variances = [_variance(columns, judged) for judged in _tails_to_judge(design, tails)]
    return half_width(np.max(variances, axis=0), FOLDS - 1)


def _tails_to_judge(design: Design, tails: Array) -> list[Array]:
    """Samples that have missed the heavy weights beyond a level show too little error. Those just below it help."""
    if not design.is_weighted:
        return [tails]
    return [np.where(factor * tails < 0.5, factor * tails, tails) for factor in design.tuning.commoner_levels]


def _variance(columns: RankedColumns, tails: Array) -> Array:
    """By balanced repeated replication of each stream's folds (McCarthy 1969), which draws no random numbers."""
    by_stream = defaultdict(list)
    for entry in columns.terms:
        by_stream[entry.term.column.stream].append(entry)
    variances = []
    for tail in tails:
        replicates = [
            sum(entry.term.weight * _replicates(entry, tail) for entry in terms) for terms in by_stream.values()
        ]
        variances.append(np.var(np.array(replicates), axis=1).sum(axis=0))
    return np.array(variances)


def _replicates(entry: RankedTerm, tail: Array) -> Array:
    """A column's quantile in each half-sample, as (replicates, cells).

    A half-sample changes the chance of exceeding the quantile, and the column's own quantile function turns that change
    into one of the value (Woodruff 1952). So no replicate needs sorting.
    """
    ranked = entry.ranked
    length = entry.term.length
    # Beyond a column's outermost run, that run's own variation stands in.
    tail = np.clip(tail, ranked.chance_at_rank(0), ranked.chance_at_rank(ranked.count - 2))
    level = ranked.quantile(tail)
    is_above = (ranked.values > level) | (ranked.values == ranked.at_rank(0))
    shares = np.zeros((length, ranked.width))
    shares[entry.samples] = is_above * ranked.shares
    by_fold = fold_sums(shares)
    folds = min(length, FOLDS)
    deviations = (by_fold - np.outer(fold_counts(length) / length, by_fold.sum(axis=0))) * np.sqrt(folds / (folds - 1))
    changes = linalg.hadamard(FOLDS, float) @ deviations
    # On the scale of its logit, a chance stays above 0 however heavy the weights are.
    tail = np.clip(tail, TINY, 1 - 1 / length)
    return ranked.quantile(special.expit(special.logit(tail) + changes / (tail * (1 - tail))))
