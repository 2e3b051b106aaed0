"""The variance of a combination in each cell. It holds for any weights, whether or not they suit the cell."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.combination import Chain, Combination, WeightedMean
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.estimators.regression import Spread, cross_validated_spread, spread, spread_of_folds, sum_of_spreads
from mlmf_hpc.inference.quantity import Quantity
from mlmf_hpc.tuning import Tuning


class IndependentPart(NamedTuple):
    """Of an estimate. Each array has an entry for every cell."""

    draws: int  # the independent ones that show its variance
    seen: Spread  # what they add to the estimate's variance
    unseen: Array  # further variance, for what they may have missed

    @property
    def kurtosis(self) -> Array:
        """As the disagreement of its folds shows it."""
        return 1 + 2 * self.draws / self.seen.degrees_of_freedom


class Uncertainty(NamedTuple):
    variance: Array
    degrees_of_freedom: Array
    rests_on_few_samples: Array  # whether a few extreme ones dominate the variance
    seen_variance: Array  # without the allowances


def uncertainty(quantity: Quantity, combination: Combination) -> Uncertainty:
    design = quantity.design
    if design.is_exact:
        none = np.zeros(quantity.width)
        return Uncertainty(none, np.full(quantity.width, np.inf), np.zeros(quantity.width, bool), none)
    tuning = design.tuning
    parts = [part for chain in combination.chains for part in _independent_parts(quantity, chain)]
    # The square of each extra sample is as uncertain as that of a normal value with two degrees of freedom.
    unseen = [Spread(part.unseen, np.full(quantity.width, 2.0 * tuning.extra_samples)) for part in parts]
    total = sum_of_spreads([*(part.seen for part in parts), *unseen])
    allowed = _with_own_tails(total, parts, design.can_stop_early, tuning)
    if design.is_probed:
        # One large error of an emulator leaves few degrees of freedom, but its probes show how large such errors get.
        allowed = Spread(allowed.variance, np.maximum(allowed.degrees_of_freedom, tuning.least_probed_freedom))
    seen = np.sum([part.seen.variance for part in parts], axis=0)
    return Uncertainty(*allowed, _rests_on_few_samples(total.variance, parts, tuning), seen)


def _independent_parts(quantity: Quantity, chain: Chain) -> Iterator[IndependentPart]:
    of_sobol_points = [mean for mean in chain if quantity.is_folded(mean.variables, mean.length)]
    of_random_samples = chain[: len(chain) - len(of_sobol_points)]
    start = 0
    for position, mean in enumerate(of_random_samples):
        yield _stretch(quantity, of_random_samples[position:], start)
        start = mean.length
    if of_sobol_points:
        yield _scramblings(quantity, of_sobol_points)


def _stretch(quantity: Quantity, means: Sequence[WeightedMean], start: int) -> IndependentPart:
    """The samples from `start` to the end of the first mean, with all that they add to it and to the longer ones."""
    shortest, *longer = means
    count = shortest.length
    from_longer = np.zeros(shortest.weights.shape)
    for mean in longer:
        from_longer[:, -len(mean.variables) :] += mean.weights * count / mean.length
    weights = shortest.weights + from_longer
    scatter = quantity.scatter(shortest.variables, count)
    if shortest.held_out_weights is None:
        of_one_sample = spread(scatter, weights)
    else:
        of_one_sample = cross_validated_spread(scatter, shortest.held_out_weights + from_longer, shortest.fitted)
    share = (count - start) / count
    seen = Spread(of_one_sample.variance * share / count, of_one_sample.degrees_of_freedom)
    return IndependentPart(count, seen, quantity.unseen_squares(shortest.variables, weights, count) * share / count**2)


def _scramblings(quantity: Quantity, means: Sequence[WeightedMean]) -> IndependentPart:
    """Each scrambling of the Sobol points gives an independent estimate of the sum of these means (Owen 1997)."""
    deviations = np.zeros((FOLDS, quantity.width))
    unseen = np.zeros(quantity.width)
    for mean in means:
        fold_means = quantity.samples.moments(mean.variables, mean.length).fold_means
        weights = mean.weights if mean.held_out_weights is None else mean.held_out_weights
        differences = fold_means - fold_means[0]
        deviations += (weights * (differences - differences.mean(axis=0))).sum(axis=-1)
        unseen += quantity.unseen_squares(mean.variables, mean.weights, mean.length) / mean.length**2
    squares = deviations**2 / (FOLDS - 1)
    return IndependentPart(FOLDS, spread_of_folds(squares, np.ones(FOLDS), FOLDS - 1 - means[0].fitted), unseen)


def _with_own_tails(total: Spread, parts: Sequence[IndependentPart], can_stop_early: bool, tuning: Tuning) -> Spread:
    """A part that has missed its tail has too low a mean and too low a variance, and the low variance stops it early.

    So its extra samples are at least as large as those that carry its own variance: of kurtosis - 1 variances each. The
    mean of such a sample is also skewed, which is allowed for by fewer degrees of freedom.
    """
    variance = total.variance
    inverse_freedom = 1 / total.degrees_of_freedom
    for part in parts:
        for_own_tail = tuning.extra_samples * (part.kurtosis - 1) * part.seen.variance / part.draws
        lacking = np.maximum(for_own_tail - part.unseen, 0)
        if can_stop_early:
            variance = variance + lacking
        heaviness = np.maximum(part.kurtosis - 3, 0) / part.draws * ratio(lacking, for_own_tail)
        share = ratio(part.seen.variance, total.variance)
        inverse_freedom = inverse_freedom + tuning.skew_factor * share**2 * heaviness
    # Below two degrees of freedom, the quantiles of Student's t grow without bound.
    return Spread(variance, np.maximum(1 / inverse_freedom, np.minimum(total.degrees_of_freedom, 2)))


def _rests_on_few_samples(variance: Array, parts: Sequence[IndependentPart], tuning: Tuning) -> Array:
    """A part's variance is known as well as from n / kurtosis samples of equal size."""
    inverse_count = np.zeros(len(variance))
    for part in parts:
        is_heavy = part.kurtosis > tuning.heavy_kurtosis
        inverse_count += is_heavy * ratio(part.seen.variance, variance) ** 2 * part.kurtosis / part.draws
    return inverse_count * tuning.few_large_samples > 1


@functools.cache
def _student_table() -> tuple[Array, Array]:
    inverse_freedom = np.linspace(1e-9, 1, 1000)
    return inverse_freedom, np.log(special.stdtrit(1 / inverse_freedom, 0.975))


def half_width(variance: Array, degrees_of_freedom: Array | float) -> Array:
    """Of the 95% interval. Student's t is interpolated, since computing it for each cell would be slow."""
    return np.exp(np.interp(1 / degrees_of_freedom, *_student_table())) * np.sqrt(variance)
