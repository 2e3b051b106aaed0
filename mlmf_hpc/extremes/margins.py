"""Distributions for fitted margins, with as much of SciPy's interface as inputs need."""

from typing import Any

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.univariate import expanded, reduced

GRAVITY = 9.81
# Waves break above a steepness of 1/7. The lower limit is a judgement that keeps periods finite.
STEEPNESS_RANGE = 0.001, 1 / 7
# Rescaling fades out at this multiple of the largest given probability. A judgement: more is a gentler change, but
# moves more of the fitted distribution.
_RESCALE_FADE = 10


class Margin:
    """Subclasses give `sf`, `isf` and `logpdf`."""

    sf: Any
    isf: Any

    def cdf(self, x: Array) -> Array:
        return 1 - self.sf(x)

    def ppf(self, u: Array) -> Array:
        return self.isf(1 - u)

    def support(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            return float(self.isf(np.array(1.0))), float(
                np.nan_to_num(self.isf(np.array(0.0)), nan=np.inf, posinf=np.inf)
            )


class ConditionalWeibullMargin(Margin):
    """A Weibull distribution above `location`. In closed form, since the chance of exceeding that can underflow."""

    def __init__(self, location: float, scale: float, shape: float) -> None:
        self._location = location
        self._scale = scale
        self._shape = shape
        self._start = (location / scale) ** shape

    def support(self) -> tuple[float, float]:
        return self._location, np.inf

    def sf(self, x: Array) -> Array:
        return np.exp(self._start - (np.maximum(x, self._location) / self._scale) ** self._shape)

    def isf(self, q: Array) -> Array:
        return self._scale * (self._start - np.log(q)) ** (1 / self._shape)

    def logpdf(self, x: Array) -> Array:
        z = x / self._scale
        return np.log(self._shape / self._scale) + special.xlogy(self._shape - 1, z) + self._start - z**self._shape


class EmpiricalWithTail(Margin):
    """Equally likely steps between `values`, and a GPD above the last."""

    def __init__(self, values: Array, tail_probability: float, scale: float, shape: float) -> None:
        self._values = values
        self._share = tail_probability
        self._scale = scale
        self._shape = shape
        self._tails = np.linspace(1, tail_probability, len(values))

    def sf(self, x: Array) -> Array:
        tail = self._share * np.exp(-reduced(np.maximum(x - self._values[-1], 0) / self._scale, self._shape))
        return np.where(x >= self._values[-1], tail, np.interp(x, self._values, self._tails))

    def isf(self, q: Array) -> Array:
        tail = self._values[-1] + self._scale * expanded(np.log(self._share / q), self._shape)
        return np.where(q < self._share, tail, np.interp(q, self._tails[::-1], self._values[::-1]))

    def logpdf(self, x: Array) -> Array:
        y = reduced(np.maximum(x - self._values[-1], 0) / self._scale, self._shape)
        step = np.clip(np.searchsorted(self._values, x, side="right") - 1, 0, len(self._values) - 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            body = np.log((self._tails[0] - self._tails[1]) / np.diff(self._values)[step])
            tail = np.where(np.isfinite(y), np.log(self._share / self._scale) - (1 + self._shape) * y, -np.inf)
        return np.where(x >= self._values[-1], tail, body)


class Rescaled(Margin):
    """A distribution whose tail is moved to pass through known values. Much more common values do not move."""

    def __init__(self, base: Any, tails: Array, values: Array) -> None:
        order = np.argsort(-tails)
        self._base = base
        self._old = base.isf(np.array([min(_RESCALE_FADE * tails.max(), (1 + tails.max()) / 2), *tails[order]]))
        self._new = np.array([self._old[0], *values[order]])
        if (np.diff(self._new) <= 0).any() or (np.diff(self._old) <= 0).any():
            raise ValueError(f"needs values that rise as they get rarer, from above {self._new[0]:.4g}")

    def sf(self, x: Array) -> Array:
        return self._base.sf(x + np.interp(x, self._new, self._old - self._new))

    def isf(self, q: Array) -> Array:
        x = self._base.isf(q)
        return x + np.interp(x, self._old, self._new - self._old)

    def logpdf(self, x: Array) -> Array:
        stretch = np.array([1, *np.diff(self._old) / np.diff(self._new), 1])[np.searchsorted(self._new, x)]
        return self._base.logpdf(x + np.interp(x, self._new, self._old - self._new)) + np.log(stretch)


def steepness(height: Array, period: Array) -> Array:
    return 2 * np.pi * height / (GRAVITY * period**2)


def wave_period(u: Array, height: Array, mean: Array, std: float) -> Array:
    """The period's quantile, if the steepness is normal and truncated to STEEPNESS_RANGE."""
    mean = np.clip(mean, *STEEPNESS_RANGE)
    low, high = (special.ndtr((bound - mean) / std) for bound in STEEPNESS_RANGE)
    drawn = np.clip(mean + std * special.ndtri(high - u * (high - low)), *STEEPNESS_RANGE)
    return np.sqrt(2 * np.pi * np.maximum(height, 0) / (GRAVITY * drawn))
