"""One-dimensional distributions, as maps from a uniform number to a value."""

import math
from typing import Any

import numpy as np
from scipy import stats

from mlmf_hpc.arrays import Array


class Truncated:
    """A frozen SciPy distribution, conditioned on `lower` <= x <= `upper`."""

    def __init__(self, base: Any, lower: float | None = None, upper: float | None = None) -> None:
        self.base = base
        self.discrete = isinstance(getattr(base, "dist", base), stats.rv_discrete)
        low, high = base.support()
        if math.isnan(low):
            raise ValueError("has parameters that SciPy does not accept; see its documentation")
        self.lower = float(low if lower is None else max(low, lower))
        self.upper = float(high if upper is None else min(high, upper))
        below = np.ceil(self.lower) - 1 if self.discrete else self.lower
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
