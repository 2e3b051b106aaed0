"""Distributions for fitted margins, with as much of SciPy's interface as inputs need."""

from typing import Any

import numpy as np
import scipy

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.univariate import from_reduced_variate, to_reduced_variate

# In m/s².
GRAVITY = 9.81
# Wave height over wavelength. Waves break above 1/7, and the lower limit keeps periods finite.
STEEPNESS_RANGE = 0.001, 1 / 7
# Rescaling fades out at this multiple of the largest given exceedance probability. More is a gentler change, but moves
# more of the fitted distribution.
_RESCALE_FADE = 10


class MarginalDistribution:
    """Subclasses give `sf`, `isf` and `logpdf`."""

    sf: Any
    isf: Any

    def cdf(self, x: Array) -> Array:
        return 1 - self.sf(x)

    def ppf(self, u: Array) -> Array:
        return self.isf(1 - u)

    def support(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            lowest = self.isf(np.array(1.0))
            highest = np.nan_to_num(self.isf(np.array(0.0)), nan=np.inf, posinf=np.inf)
        return float(lowest), float(highest)


class ConditionalWeibullMargin(MarginalDistribution):
    """A Weibull distribution above `location`. In closed form, since the chance of exceeding that can underflow."""

    def __init__(self, location: float, scale: float, shape: float) -> None:
        self._location = location
        self._scale = scale
        self._shape = shape
        self._hazard_at_location = (location / scale) ** shape  # the cumulative hazard, -log sf

    def support(self) -> tuple[float, float]:
        return self._location, np.inf

    def sf(self, x: Array) -> Array:
        return np.exp(self._hazard_at_location - (np.maximum(x, self._location) / self._scale) ** self._shape)

    def isf(self, q: Array) -> Array:
        return self._scale * (self._hazard_at_location - np.log(q)) ** (1 / self._shape)

    def logpdf(self, x: Array) -> Array:
        z = x / self._scale
        log_hazard_rate = np.log(self._shape / self._scale) + scipy.special.xlogy(self._shape - 1, z)
        return log_hazard_rate + self._hazard_at_location - z**self._shape


class EmpiricalWithTail(MarginalDistribution):
    """Equally likely steps between `values`, and a GPD above the last, as in Hawkes et al. (2002)."""

    def __init__(self, values: Array, tail_probability: float, scale: float, shape: float) -> None:
        self._values = values
        self._threshold = values[-1]
        self._tail_probability = tail_probability
        self._scale = scale
        self._shape = shape
        self._exceedance_probabilities = np.linspace(1, tail_probability, len(values))

    def _reduced_excess(self, x: Array) -> Array:
        return to_reduced_variate(np.maximum(x - self._threshold, 0) / self._scale, self._shape)

    def sf(self, x: Array) -> Array:
        body = np.interp(x, self._values, self._exceedance_probabilities)
        tail = self._tail_probability * np.exp(-self._reduced_excess(x))
        return np.where(x >= self._threshold, tail, body)

    def isf(self, q: Array) -> Array:
        body = np.interp(q, self._exceedance_probabilities[::-1], self._values[::-1])
        tail = self._threshold + self._scale * from_reduced_variate(np.log(self._tail_probability / q), self._shape)
        return np.where(q < self._tail_probability, tail, body)

    def logpdf(self, x: Array) -> Array:
        variate = self._reduced_excess(x)
        step = np.clip(np.searchsorted(self._values, x, side="right") - 1, 0, len(self._values) - 2)
        step_probability = self._exceedance_probabilities[0] - self._exceedance_probabilities[1]
        with np.errstate(divide="ignore", invalid="ignore"):
            body = np.log(step_probability / np.diff(self._values)[step])
            tail = np.log(self._tail_probability / self._scale) - (1 + self._shape) * variate
        tail = np.where(np.isfinite(variate), tail, -np.inf)
        return np.where(x >= self._threshold, tail, body)


class Rescaled(MarginalDistribution):
    """A distribution whose tail is moved to pass through known quantiles, after Hawkes et al. (2002).

    The shift is linear between those quantiles. Much more common values do not move.
    """

    def __init__(self, base: Any, exceedance_probabilities: Array, values: Array) -> None:
        commonest_first = np.argsort(-exceedance_probabilities)
        largest = exceedance_probabilities.max()
        unmoved_probability = min(_RESCALE_FADE * largest, (1 + largest) / 2)
        self._base = base
        self._old_knots = base.isf(np.array([unmoved_probability, *exceedance_probabilities[commonest_first]]))
        self._new_knots = np.array([self._old_knots[0], *values[commonest_first]])
        if (np.diff(self._new_knots) <= 0).any() or (np.diff(self._old_knots) <= 0).any():
            raise ValueError(f"needs values that rise as they get rarer, from above {self._new_knots[0]:.4g}")

    def _to_base(self, x: Array) -> Array:
        return x + np.interp(x, self._new_knots, self._old_knots - self._new_knots)

    def sf(self, x: Array) -> Array:
        return self._base.sf(self._to_base(x))

    def isf(self, q: Array) -> Array:
        x = self._base.isf(q)
        return x + np.interp(x, self._old_knots, self._new_knots - self._old_knots)

    def logpdf(self, x: Array) -> Array:
        slopes_between_knots = np.diff(self._old_knots) / np.diff(self._new_knots)
        slopes = np.array([1, *slopes_between_knots, 1])
        jacobian = slopes[np.searchsorted(self._new_knots, x)]
        return self._base.logpdf(self._to_base(x)) + np.log(jacobian)


def steepness(height: Array, period: Array) -> Array:
    """Wave height over deep-water wavelength, for heights in metres and periods in seconds."""
    return 2 * np.pi * height / (GRAVITY * period**2)


def wave_period(u: Array, height: Array, mean: Array, std: float) -> Array:
    """The period's quantile in seconds, for a height in metres (Hawkes et al. 2002).

    The steepness is normal with this mean and standard deviation, and truncated to STEEPNESS_RANGE.
    """
    lowest, highest = STEEPNESS_RANGE
    mean = np.clip(mean, lowest, highest)
    cdf_at_lowest = scipy.special.ndtr((lowest - mean) / std)
    cdf_at_highest = scipy.special.ndtr((highest - mean) / std)
    # A longer period is a lower steepness, so u counts down from the highest.
    score = scipy.special.ndtri(cdf_at_highest - u * (cdf_at_highest - cdf_at_lowest))
    drawn_steepness = np.clip(mean + std * score, lowest, highest)
    return np.sqrt(2 * np.pi * np.maximum(height, 0) / (GRAVITY * drawn_steepness))
