"""One-dimensional distributions, as maps from a uniform number to a value."""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from mlmf_hpc.arrays import Array


class Truncated:
    """A frozen SciPy distribution, conditioned on `lower` <= x <= `upper`."""

    def __init__(self, base: Any, lower: float | None = None, upper: float | None = None) -> None:
        self.base = base
        self.discrete: bool = getattr(base, "discrete", isinstance(getattr(base, "dist", base), stats.rv_discrete))
        low, high = base.support()
        if math.isnan(low):
            raise ValueError("has parameters that SciPy does not accept; see its documentation")
        self.lower = float(low if lower is None else max(low, lower))
        self.upper = float(high if upper is None else min(high, upper))
        self.below = below = np.ceil(self.lower) - 1 if self.discrete else self.lower
        # Far in the upper tail the CDF rounds to 1, while the survival function keeps its digits.
        self._from_above = bool(base.cdf(below) > 0.5)
        self._tail = base.sf if self._from_above else base.cdf
        self._ends = float(self._tail(below)), float(self._tail(self.upper))
        self.mass = abs(self._ends[1] - self._ends[0])
        if self.lower > self.upper or not self.mass > 0:
            raise ValueError("has no probability between lower and upper; widen them")

    def ppf(self, u: Array) -> Array:
        start, end = self._ends
        inverse = self.base.isf if self._from_above else self.base.ppf
        inside = np.clip(start + u * (end - start), np.finfo(float).tiny, np.nextafter(1, 0))
        return np.clip(inverse(inside), self.lower, self.upper)

    def cdf(self, x: Array) -> Array:
        start, end = self._ends
        return np.clip((self._tail(x) - start) / (end - start), 0, 1)

    def sf(self, x: Array) -> Array:
        return np.clip((self.base.sf(x) - self.base.sf(self.upper)) / self.mass, 0, 1)

    def isf(self, q: Array) -> Array:
        return np.clip(self.base.isf(self.base.sf(self.upper) + q * self.mass), self.lower, self.upper)

    def logpdf(self, x: Array) -> Array:
        """For a discrete distribution, the logarithm of each value's probability."""
        with np.errstate(divide="ignore"):
            if self.discrete:
                return np.log(np.where(self.cdf(x) > 0.5, self.sf(x - 1) - self.sf(x), self.cdf(x) - self.cdf(x - 1)))
            return self.base.logpdf(x) - math.log(self.mass)

    def within(self, lower: float | None, upper: float | None) -> "Truncated":
        """The same distribution, truncated further to this range."""
        lower = -math.inf if lower is None else lower
        upper = math.inf if upper is None else upper
        return Truncated(self.base, max(lower, self.lower), min(upper, self.upper))


class Maximum:
    """The distribution of the largest of `count` independent draws, with the SciPy methods that `Truncated` needs."""

    def __init__(self, one: Truncated, count: float) -> None:
        self._one = one
        self._count = count
        self.discrete = one.discrete

    def support(self) -> tuple[float, float]:
        return self._one.lower, self._one.upper

    def cdf(self, x: Array) -> Array:
        return self._one.cdf(x) ** self._count

    def sf(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.expm1(self._count * np.log1p(-self._one.sf(x)))

    def ppf(self, u: Array) -> Array:
        return self._one.isf(-np.expm1(np.log(u) / self._count))

    def isf(self, q: Array) -> Array:
        return self._one.isf(-np.expm1(np.log1p(-q) / self._count))

    def logpdf(self, x: Array) -> Array:
        return math.log(self._count) + special.xlogy(self._count - 1, self._one.cdf(x)) + self._one.logpdf(x)
