"""One-dimensional distributions, as maps from a uniform number to a value."""

import math
from typing import Any

import numpy as np

from mlmf_hpc import lazy_scipy as scipy
from mlmf_hpc.arrays import Array


def _is_discrete(distribution: Any) -> bool:
    if hasattr(distribution, "discrete"):
        return distribution.discrete
    family = getattr(distribution, "dist", distribution)
    return isinstance(family, scipy.stats.rv_discrete)


class Truncated:
    """A frozen SciPy distribution, conditioned on `lower` <= x <= `upper`."""

    def __init__(self, base: Any, lower: float | None = None, upper: float | None = None) -> None:
        self.base = base
        self.discrete = _is_discrete(base)
        low, high = base.support()
        if math.isnan(low):
            raise ValueError("has parameters that SciPy does not accept; see its documentation")
        if lower is not None:
            low = max(low, lower)
        if upper is not None:
            high = min(high, upper)
        self.lower = float(low)
        self.upper = float(high)
        # The value at which the base's CDF is the probability of all that lies below the range.
        self.below = np.ceil(self.lower) - 1 if self.discrete else self.lower
        # Far in the upper tail the CDF rounds to 1, while the survival function keeps its digits.
        self._from_above = bool(base.cdf(self.below) > 0.5)
        self._probability = base.sf if self._from_above else base.cdf
        self._at_lower = float(self._probability(self.below))
        self._at_upper = float(self._probability(self.upper))
        self.mass = abs(self._at_upper - self._at_lower)
        if self.lower > self.upper or not self.mass > 0:
            raise ValueError("has no probability between lower and upper; widen them")

    def ppf(self, u: Array) -> Array:
        probability = self._at_lower + u * (self._at_upper - self._at_lower)
        inside = np.clip(probability, np.finfo(float).tiny, np.nextafter(1, 0))
        inverse = self.base.isf if self._from_above else self.base.ppf
        return np.clip(inverse(inside), self.lower, self.upper)

    def cdf(self, x: Array) -> Array:
        return np.clip((self._probability(x) - self._at_lower) / (self._at_upper - self._at_lower), 0, 1)

    def sf(self, x: Array) -> Array:
        return np.clip((self.base.sf(x) - self.base.sf(self.upper)) / self.mass, 0, 1)

    def isf(self, q: Array) -> Array:
        return np.clip(self.base.isf(self.base.sf(self.upper) + q * self.mass), self.lower, self.upper)

    def logpdf(self, x: Array) -> Array:
        """For a discrete distribution, the logarithm of each value's probability."""
        with np.errstate(divide="ignore"):
            if self.discrete:
                from_above = self.sf(x - 1) - self.sf(x)
                from_below = self.cdf(x) - self.cdf(x - 1)
                return np.log(np.where(self.cdf(x) > 0.5, from_above, from_below))
            return self.base.logpdf(x) - math.log(self.mass)

    def within(self, lower: float | None, upper: float | None) -> "Truncated":
        """The same distribution, truncated further to this range."""
        if lower is None:
            lower = -math.inf
        if upper is None:
            upper = math.inf
        return Truncated(self.base, max(lower, self.lower), min(upper, self.upper))


class Maximum:
    """The distribution of the largest of `count` independent draws, with the SciPy methods that `Truncated` needs."""

    def __init__(self, parent: Truncated, count: float) -> None:
        self._parent = parent
        self._count = count
        self.discrete = parent.discrete

    def support(self) -> tuple[float, float]:
        return self._parent.lower, self._parent.upper

    def cdf(self, x: Array) -> Array:
        return self._parent.cdf(x) ** self._count

    def sf(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.expm1(self._count * np.log1p(-self._parent.sf(x)))

    def ppf(self, u: Array) -> Array:
        return self._parent.isf(-np.expm1(np.log(u) / self._count))

    def isf(self, q: Array) -> Array:
        return self._parent.isf(-np.expm1(np.log1p(-q) / self._count))

    def logpdf(self, x: Array) -> Array:
        return (
            math.log(self._count) + scipy.special.xlogy(self._count - 1, self._parent.cdf(x)) + self._parent.logpdf(x)
        )
