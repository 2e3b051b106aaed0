"""Quantiles from the estimated chance of exceeding each value (Woodruff 1952).

This serves a single column, and values that jump. There a sum of the columns' own quantiles fails, since a short column
that has seen no flood has a quantile of zero. The chance allows for that, and the interval is the range of values whose
chance may equal the one asked for. *Tails* are probabilities of exceedance, as (tails, 1).
"""

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.estimators.combination import Combination
from mlmf_hpc.inference.allowance import Allowance, Crossings
from mlmf_hpc.inference.estimation import Estimation, Function
from mlmf_hpc.inference.ranked import Ranked
from mlmf_hpc.inference.samples import Samples
from mlmf_hpc.inference.source import Read, has_succeeded
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.inference.statistics.interval import Doubt, Interval
from mlmf_hpc.numerics import TINY


class ExceedsOrdinaryLevel(Exceeds):
    """The level that a tenth of the samples exceed. Its weights serve all quantiles, whichever are asked for."""

    def __init__(self) -> None:
        super().__init__(np.nan)

    def thresholds(self, estimation: Estimation) -> Array:
        values = estimation.evidence.first_values(estimation.design.longest_high_fidelity)
        return np.quantile(values, 1 - estimation.design.tuning.elite_share, axis=0, method="lower")


class _ExceedsQuantile(Exceeds):
    """As the inversion counts it: run by run, and with no centre."""

    is_centred = False

    def function(self, estimation: Estimation) -> Function:
        return lambda values, column: (values > self.thresholds(estimation)).astype(float)

    def allowance(self, estimation: Estimation, read: Read, samples: Samples) -> Allowance:
        return Crossings(estimation.evidence, self.thresholds(estimation), estimation.design, read, known_to_jump=True)


def inverted(estimation: Estimation, combination: Combination, tails: Array) -> Interval:
    """`estimation` has the weights of `combination`."""
    ranked = _all_runs(estimation, combination)
    value = ranked.quantile(tails)
    if estimation.design.is_exact:
        return Interval(value, value, value, doubts={Doubt.RAREST_EVENT: ranked.rank(tails) == 0})
    half_width = np.array([estimation.mean_of(_ExceedsQuantile(level)).half_width for level in value])
    if estimation.design.is_weighted and len(combination.terms) == 1:
        # Under a proposal, the error of a chance is in proportion to it.
        factor = np.exp(np.minimum(half_width / tails, -np.log(TINY)))
        return Interval(value, ranked.quantile(tails * factor), ranked.quantile(tails / factor))
    is_unbounded = half_width >= tails
    high = np.where(is_unbounded, ranked.at_rank(0), ranked.quantile(tails - half_width))
    doubts = {Doubt.UNBOUNDED: is_unbounded & (high > value) & (len(combination.terms) > 1)}
    return Interval(value, ranked.quantile(tails + half_width), high, doubts=doubts)


def _all_runs(estimation: Estimation, combination: Combination) -> Ranked:
    """With what each adds to the chance of exceeding anything below its value."""
    design = estimation.design
    terms = combination.terms
    weighed_apart = max(len(term.weight) for term in terms)
    by_column: dict[Column, Array] = {}
    for column, length, weight in sorted(terms, key=lambda term: -term.length):
        by_column.setdefault(column, np.zeros((length, weighed_apart)))[:length] += weight / length
    all_values = []
    all_shares = []
    for column, shares in by_column.items():
        values = estimation.values(column, 0, len(shares))
        weights = design.weights(column, 0, len(shares))
        counts = has_succeeded(values) & (weights > 0)
        all_values.append(values[counts])
        all_shares.append((shares * weights[:, None])[counts] / design.success)
    return Ranked(np.concatenate(all_values), np.concatenate(all_shares))
