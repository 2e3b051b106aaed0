"""The mean of a stationary series, alone and with the help of a longer, cheaper one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from mlmf_hpc.arrays import Array

# A longer series is averaged in batches, so that a few dozen lags cover its correlation time however
# finely it is sampled. A judgement: more batches resolve short correlations, fewer reach longer ones.
MOST_BATCHES = 4096
# The highest order tried is the customary 10 log10(n). The cap of one lag for every 5 values is a judgement against
# overfitting short series. docs/multifidelity-extremes.md gives the resulting coverage.
_LAGS_PER_DECADE, _VALUES_PER_LAG = 10, 5


class Variance(NamedTuple):
    value: float
    degrees_of_freedom: float


def long_run_variance(values: Array) -> Variance:
    """The sum of the autocovariances at all lags: n times the variance of the mean of n values.

    It is that of an autoregression, fitted by the Yule-Walker equations, with its order chosen by AIC.
    """
    batch = math.ceil(len(values) / MOST_BATCHES)
    count = len(values) // batch
    if not np.ptp(values):
        return Variance(0.0, count - 1)
    means = values[: count * batch].reshape(count, batch).mean(axis=1)
    means = means - means.mean()
    lags = range(min(int(_LAGS_PER_DECADE * math.log10(count)), count // _VALUES_PER_LAG) + 1)
    covariances = np.array([means[lag:] @ means[: count - lag] for lag in lags]) / count
    if not covariances[0]:
        return Variance(0.0, count - 1)

    def solved(order: int, side: Array) -> Array:
        return linalg.solve_toeplitz(covariances[:order], side[:order], check_finite=False)

    def noise(order: int) -> float:
        return float(covariances[0] - solved(order, covariances[1:]) @ covariances[1 : order + 1])

    # AIC alone misses weak, long-lasting correlation, which adds much to this sum, so the order has a minimum.
    orders = lags[round(count ** (1 / 3) / 2) :]
    order = min(orders, key=lambda order: noise(order) * math.exp(2 * order / count))
    value = max(noise(order), 0) / (1 - solved(order, covariances[1:]).sum()) ** 2
    # The estimate's own relative variance is (2 + weights_term) / count, mostly from the fitted weights.
    weights_term = 4 * value * solved(order, np.ones(order)).sum()
    return Variance(float(batch * value * count / (count - order - 1)), float(2 * count / (2 + weights_term)))


@dataclass(frozen=True)
class Mean:
    mean: float
    standard_error: float
    ci95: tuple[float, float]


def _mean(mean: float, *parts: tuple[float, Variance]) -> Mean:
    """A mean whose variance is a weighted sum of `parts`, with Satterthwaite's degrees of freedom."""
    terms = np.array([weight * part.value for weight, part in parts])
    if not (variance := float(terms.sum())):
        return Mean(mean, 0.0, (mean, mean))
    freedom = 1 / ((terms / variance) ** 2 / [part.degrees_of_freedom for _, part in parts]).sum()
    half = float(special.stdtrit(freedom, 0.975)) * math.sqrt(variance)
    return Mean(mean, math.sqrt(variance), (mean - half, mean + half))


class SeriesMeans(NamedTuple):
    multifidelity: Mean
    baseline: Mean
    expensive: Variance
    difference: Variance


def series_means(expensive: Array, cheap: Array, cheap_alone: Array) -> SeriesMeans:
    """`expensive` and `cheap` are paired. The estimate is the mean of all cheap values plus that of the differences."""
    pairs = len(expensive)
    total = len(cheap) + len(cheap_alone)
    own = long_run_variance(expensive)
    difference = long_run_variance(expensive - cheap)
    mean = float((cheap.sum() + cheap_alone.sum()) / total + (expensive - cheap).mean())
    # The two means share the paired stretch. With their covariance, the cheap series' own variance drops out.
    multifidelity = _mean(mean, (1 / pairs - 1 / total, difference), (1 / total, own))
    return SeriesMeans(multifidelity, _mean(float(expensive.mean()), (1 / pairs, own)), own, difference)
