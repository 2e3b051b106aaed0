"""The mean of a stationary series, alone and with the help of a longer, cheaper one.

The multifidelity estimator is that of Brown and Pipiras, section 3.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from mlmf_hpc.arrays import Array

# A longer series is averaged in batches, so that a few dozen lags cover its correlation time however
# finely it is sampled. More batches resolve short correlations, and fewer reach longer ones.
MOST_BATCHES = 4096
# The highest order that is tried is the customary 10 log10(n).
_LAGS_PER_DECADE = 10
# It is at most one lag for this many values, against overfitting short series. docs/multifidelity-extremes.md gives
# the resulting coverage.
_VALUES_PER_LAG = 5


class LongRunVariance(NamedTuple):
    value: float  # in the series' units squared, with time in steps
    degrees_of_freedom: float


def long_run_variance(values: Array) -> LongRunVariance:
    """The sum of the autocovariances at all lags: n times the variance of the mean of n values.

    This is the autoregressive spectral estimate at frequency zero (Berk 1974). The autoregression is fitted by the
    Yule-Walker equations, with its order chosen by AIC.
    """
    batch_size = math.ceil(len(values) / MOST_BATCHES)
    count = len(values) // batch_size
    if not np.ptp(values):
        return LongRunVariance(0.0, count - 1)
    batch_means = values[: count * batch_size].reshape(count, batch_size).mean(axis=1)
    centred = batch_means - batch_means.mean()
    highest_order = min(int(_LAGS_PER_DECADE * math.log10(count)), count // _VALUES_PER_LAG)
    autocovariances = np.array([centred[lag:] @ centred[: count - lag] for lag in range(highest_order + 1)]) / count
    if not autocovariances[0]:
        return LongRunVariance(0.0, count - 1)

    def solve(order: int, right_side: Array) -> Array:
        return linalg.solve_toeplitz(autocovariances[:order], right_side, check_finite=False)

    def coefficients(order: int) -> Array:
        return solve(order, autocovariances[1 : order + 1])

    def innovation_variance(order: int) -> float:
        return float(autocovariances[0] - coefficients(order) @ autocovariances[1 : order + 1])

    def criterion(order: int) -> float:
        """exp(AIC / count), which has the same minimum and needs no logarithm."""
        return innovation_variance(order) * math.exp(2 * order / count)

    # AIC alone misses weak, long-lasting correlation, which adds much to this sum, so the order has a minimum.
    lowest_order = round(count ** (1 / 3) / 2)
    order = min(range(lowest_order, highest_order + 1), key=criterion)
    of_batch_means = max(innovation_variance(order), 0) / (1 - coefficients(order).sum()) ** 2
    # The estimate's own relative variance is (2 + coefficients_term) / count, mostly from the fitted coefficients.
    coefficients_term = 4 * of_batch_means * solve(order, np.ones(order)).sum()
    return LongRunVariance(
        value=float(batch_size * of_batch_means * count / (count - order - 1)),
        degrees_of_freedom=float(2 * count / (2 + coefficients_term)),
    )


@dataclass(frozen=True)
class Mean:
    mean: float
    standard_error: float
    ci95: tuple[float, float]


def _with_interval(mean: float, weights: list[float], variances: list[LongRunVariance]) -> Mean:
    """A mean whose variance is a weighted sum of `variances`, with the degrees of freedom of Satterthwaite (1946)."""
    terms = np.array(weights) * [part.value for part in variances]
    variance = float(terms.sum())
    if not variance:
        return Mean(mean, 0.0, (mean, mean))
    degrees_of_freedom = 1 / ((terms / variance) ** 2 / [part.degrees_of_freedom for part in variances]).sum()
    standard_error = math.sqrt(variance)
    half_width = float(special.stdtrit(degrees_of_freedom, 0.975)) * standard_error
    return Mean(mean, standard_error, (mean - half_width, mean + half_width))


class SeriesMeans(NamedTuple):
    multifidelity: Mean
    baseline: Mean  # of the expensive series alone
    expensive_variance: LongRunVariance
    difference_variance: LongRunVariance  # of the expensive series minus the cheap one


def series_means(expensive: Array, cheap: Array, cheap_alone: Array) -> SeriesMeans:
    """`expensive` and `cheap` are paired. The estimate is the mean of all cheap values plus that of the differences."""
    pair_count = len(expensive)
    cheap_count = len(cheap) + len(cheap_alone)
    differences = expensive - cheap
    expensive_variance = long_run_variance(expensive)
    difference_variance = long_run_variance(differences)
    mean = float((cheap.sum() + cheap_alone.sum()) / cheap_count + differences.mean())
    # The two means share the paired stretch. With their covariance, the cheap series' own variance drops out.
    weights = [1 / pair_count - 1 / cheap_count, 1 / cheap_count]
    return SeriesMeans(
        multifidelity=_with_interval(mean, weights, [difference_variance, expensive_variance]),
        baseline=_with_interval(float(expensive.mean()), [1 / pair_count], [expensive_variance]),
        expensive_variance=expensive_variance,
        difference_variance=difference_variance,
    )
