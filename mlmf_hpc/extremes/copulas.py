"""Copulas of two variables, each defined by its density, its conditional distribution and the inverse of that.

The limits on parameters are judgements: wide enough for near-perfect dependence, yet safe in floating point.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from mlmf_hpc.arrays import Array

# Tanh-sinh quadrature on (0, 1), whose nodes cluster at both ends and come within about 2e-14 of them.
# The number of nodes is a judgement between accuracy and speed.
_STEPS = np.linspace(-3, 3, 401)
_NODES = special.expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = _NODES * (1 - _NODES) * np.pi * np.cosh(_STEPS) * (_STEPS[1] - _STEPS[0])
# A fixed count, so that a sample does not depend on the rest of its batch. A judgement: more only cost time.
_NEWTON_STEPS = 12


def inside(u: Array) -> Array:
    """Clip probabilities to lie strictly between 0 and 1."""
    return np.clip(u, 2.0**-53, 1 - 2.0**-53)


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


class Copula(ABC):
    """A dataclass whose fields are its parameters."""

    starts: ClassVar[tuple[tuple[float, ...], ...]]

    @abstractmethod
    def log_density(self, u: Array, v: Array) -> Array: ...

    @abstractmethod
    def conditional(self, v: Array, u: Array) -> Array:
        """P(V <= v | U = u)."""

    @abstractmethod
    def inverse(self, w: Array, u: Array) -> Array:
        """The v at which `conditional` is w."""

    def transform(self, uniforms: Array) -> Array:
        """From independent columns to dependent ones. The first stays as it is."""
        u, w = uniforms.T
        return np.column_stack([u, inside(self.inverse(w, u))])

    def reordered(self, order: Sequence[int]) -> "Copula":
        """The same dependence, with the variables in this order."""
        return self

    def both_exceed(self, u: Array | float, v: Array | float) -> Array:
        """1 - u - v + C(u, v), by an integral that stays accurate in the tail."""
        u, v = (np.asarray(value)[..., None] for value in np.broadcast_arrays(u, v))
        return ((1 - u) * (1 - self.conditional(inside(v), inside(1 - (1 - u) * _NODES)))) @ _WEIGHTS


@dataclass(frozen=True)
class Gumbel(Copula):
    theta: float
    starts = ((1.5,),)

    def __post_init__(self) -> None:
        _require(1 <= self.theta <= 200, "theta must lie between 1 and 200")

    def _parts(self, u: Array, v: Array) -> tuple[Array, Array, Array]:
        x = -np.log(u)
        y = -np.log(v)
        return x, y, np.exp(np.logaddexp(self.theta * np.log(x), self.theta * np.log(y)) / self.theta)

    def log_density(self, u: Array, v: Array) -> Array:
        x, y, z = self._parts(u, v)
        return x + y - z + (self.theta - 1) * np.log(x * y / z**2) + np.log1p((self.theta - 1) / z)

    def conditional(self, v: Array, u: Array) -> Array:
        x, _, z = self._parts(u, v)
        return np.exp(x - z) * (x / z) ** (self.theta - 1)

    def inverse(self, w: Array, u: Array) -> Array:
        if self.theta < 1 + 1e-9:
            return w
        x = -np.log(u)
        k = self.theta - 1
        # With r = log(z / x), the equation is x (e^r - 1) + k r = -log w. Newton's method converges from above.
        r = np.minimum(-np.log(w) / (x + k), np.log1p(-np.log(w) / x))
        for _ in range(_NEWTON_STEPS):
            r = r - (x * np.expm1(r) + k * r + np.log(w)) / (x * np.exp(r) + k)
        return np.exp(-x * np.exp(r) * (-np.expm1(-self.theta * r)) ** (1 / self.theta))


@dataclass(frozen=True)
class Clayton(Copula):
    theta: float
    starts = ((0.5,),)

    def __post_init__(self) -> None:
        _require(1e-6 <= self.theta <= 200, "theta must lie between 1e-6 and 200")

    def _log_sum(self, u: Array, v: Array) -> Array:
        """log(u^-theta + v^-theta - 1)."""
        a = -self.theta * np.log(u)
        b = -self.theta * np.log(v)
        return np.logaddexp(a, b + np.log(-np.expm1(-b)))

    def log_density(self, u: Array, v: Array) -> Array:
        return np.log1p(self.theta) - (1 + self.theta) * np.log(u * v) - (2 + 1 / self.theta) * self._log_sum(u, v)

    def conditional(self, v: Array, u: Array) -> Array:
        return np.exp(-(1 + self.theta) * (np.log(u) + self._log_sum(u, v) / self.theta))

    def inverse(self, w: Array, u: Array) -> Array:
        power = np.log(np.expm1(-self.theta / (1 + self.theta) * np.log(w))) - self.theta * np.log(u)
        return np.exp(-np.logaddexp(0, power) / self.theta)


@dataclass(frozen=True)
class Frank(Copula):
    theta: float
    starts = ((2.0,), (-2.0,))

    def __post_init__(self) -> None:
        _require(1e-6 <= abs(self.theta) <= 200, "theta must lie between -200 and 200, and not be 0")

    def _parts(self, u: Array, v: Array) -> tuple[Array, Array]:
        t = self.theta
        return np.exp(-t * u) * np.expm1(-t * v), np.exp(-t * v) * np.expm1(-t * (1 - v))

    def log_density(self, u: Array, v: Array) -> Array:
        t = self.theta
        return np.log(-t * np.expm1(-t)) - t * (u + v) - 2 * np.log(np.abs(np.add(*self._parts(u, v))))

    def conditional(self, v: Array, u: Array) -> Array:
        below, above = self._parts(u, v)
        return below / (below + above)

    def inverse(self, w: Array, u: Array) -> Array:
        rest = (1 - w) * np.exp(-self.theta * u)
        return np.log((w + rest) / (w * np.exp(-self.theta) + rest)) / self.theta


def _normal_log_density(x: Array, y: Array, rho: float) -> Array:
    return -(x * x - 2 * rho * x * y + y * y) / (2 * (1 - rho**2)) - np.log(2 * np.pi * np.sqrt(1 - rho**2))


@dataclass(frozen=True)
class Gaussian(Copula):
    correlation: float
    starts = ((0.3,),)

    def __post_init__(self) -> None:
        _require(abs(self.correlation) < 1, "correlation must lie strictly between -1 and 1")

    def log_density(self, u: Array, v: Array) -> Array:
        x = special.ndtri(u)
        y = special.ndtri(v)
        return _normal_log_density(x, y, self.correlation) - _normal_log_density(x, y, 0)

    def conditional(self, v: Array, u: Array) -> Array:
        return special.ndtr((special.ndtri(v) - self.correlation * special.ndtri(u)) / np.sqrt(1 - self.correlation**2))

    def inverse(self, w: Array, u: Array) -> Array:
        return special.ndtr(self.correlation * special.ndtri(u) + np.sqrt(1 - self.correlation**2) * special.ndtri(w))


@dataclass(frozen=True)
class Student(Copula):
    correlation: float
    degrees_of_freedom: float
    starts = ((0.3, 6.0),)

    def __post_init__(self) -> None:
        _require(abs(self.correlation) < 1, "correlation must lie strictly between -1 and 1")
        _require(1 <= self.degrees_of_freedom <= 100, "degrees_of_freedom must lie between 1 and 100")

    def log_density(self, u: Array, v: Array) -> Array:
        n = self.degrees_of_freedom
        rho = self.correlation
        x = special.stdtrit(n, u)
        y = special.stdtrit(n, v)
        constant = special.gammaln(n / 2 + 1) + special.gammaln(n / 2) - 2 * special.gammaln((n + 1) / 2)
        joint = (n / 2 + 1) * np.log1p((x * x - 2 * rho * x * y + y * y) / (n * (1 - rho**2)))
        return constant - np.log1p(-(rho**2)) / 2 - joint + (n + 1) / 2 * (np.log1p(x * x / n) + np.log1p(y * y / n))

    def _given(self, u: Array) -> tuple[Array, Array]:
        n = self.degrees_of_freedom
        x = special.stdtrit(self.degrees_of_freedom, u)
        return self.correlation * x, np.sqrt((n + x * x) * (1 - self.correlation**2) / (n + 1))

    def conditional(self, v: Array, u: Array) -> Array:
        n = self.degrees_of_freedom
        (centre, scale) = self._given(u)
        return special.stdtr(n + 1, (special.stdtrit(n, v) - centre) / scale)

    def inverse(self, w: Array, u: Array) -> Array:
        n = self.degrees_of_freedom
        (centre, scale) = self._given(u)
        return special.stdtr(n, centre + scale * special.stdtrit(n + 1, w))


def _mixed_cdf(x: Array, share: Array, mean_1: Array, std_1: Array, mean_2: Array, std_2: Array) -> Array:
    return (1 - share) * special.ndtr((x - mean_1) / std_1) + share * special.ndtr((x - mean_2) / std_2)


def _mixed_quantile(u: Array, *parts: Array | float) -> Array:
    """The quantile of a mixture of two normals, which lies between their own quantiles."""
    # The upper tail is mirrored into a lower one, where floating point is more accurate.
    share, mean_1, std_1, mean_2, std_2 = (np.asarray(part) for part in parts)
    side = np.where(u > 0.5, -1.0, 1.0)
    tail = np.minimum(u, 1 - u)
    ends = side * mean_1 + std_1 * special.ndtri(tail), side * mean_2 + std_2 * special.ndtri(tail)
    found = elementwise.find_root(
        lambda x, tail, *parts: _mixed_cdf(x, *parts) / tail - 1,
        (np.minimum(*ends) - 1e-6, np.maximum(*ends) + 1e-6),
        args=(tail, share, side * mean_1, std_1, side * mean_2, std_2),
        tolerances={"xatol": 1e-11},
    )
    return np.asarray(side * found.x)


@dataclass(frozen=True)
class Mixture(Copula):
    """The copula of a mixture of two bivariate normals; the second has `share` of the events (Hawkes et al.)."""

    share: float
    correlation: float
    second_correlation: float
    mean_x: float
    mean_y: float
    std_x: float
    std_y: float
    starts = ((0.3, 0.0, 0.6, 1.5, 1.0, 1.0, 1.0), (0.3, 0.5, 0.0, 1.0, -0.5, 1.0, 1.0))

    def __post_init__(self) -> None:
        _require(0.01 <= self.share <= 0.99, "share must lie between 0.01 and 0.99")
        _require(
            max(abs(self.correlation), abs(self.second_correlation)) <= 0.995, "correlations must lie within ±0.995"
        )
        _require(0.1 <= min(self.std_x, self.std_y) <= max(self.std_x, self.std_y) <= 10, "stds must be 0.1 to 10")
        _require(max(abs(self.mean_x), abs(self.mean_y)) <= 8, "means must lie within ±8")

    def log_density(self, u: Array, v: Array) -> Array:
        points = []
        margins = 0.0
        for uniform, mean, std in (u, self.mean_x, self.std_x), (v, self.mean_y, self.std_y):
            # A table and one step of Newton's method are far faster than root finding, and a fit calls this often.
            grid = np.sort(np.concatenate([line := np.linspace(-6, 6, 300), mean + std * line]))
            parts = np.array([self.share, 0, 1, mean, std])
            x = np.interp(uniform, _mixed_cdf(grid, *parts), grid)
            for step in (1, 0):
                second = self.share / std * np.exp(-(((x - mean) / std) ** 2) / 2)
                density = ((1 - self.share) * np.exp(-x * x / 2) + second) / np.sqrt(2 * np.pi)
                x = x - (_mixed_cdf(x, *parts) - uniform) / density if step else x
            points.append(x)
            margins += np.log(density)
        x, y = points
        standard = (x - self.mean_x) / self.std_x, (y - self.mean_y) / self.std_y
        first = np.log1p(-self.share) + _normal_log_density(x, y, self.correlation)
        second = np.log(self.share / self.std_x / self.std_y) + _normal_log_density(*standard, self.second_correlation)
        return np.logaddexp(first, second) - margins

    def reordered(self, order: Sequence[int]) -> "Copula":
        swapped = replace(self, mean_x=self.mean_y, mean_y=self.mean_x, std_x=self.std_y, std_y=self.std_x)
        return swapped if order[0] else self

    def _given(self, u: Array) -> tuple[Array, ...]:
        x = _mixed_quantile(u, self.share, 0, 1, self.mean_x, self.std_x)
        z = (x - self.mean_x) / self.std_x
        share = special.expit(special.logit(self.share) - np.log(self.std_x) + (x * x - z * z) / 2)
        first = self.correlation * x, np.sqrt(1 - self.correlation**2)
        second = self.second_correlation * z, np.sqrt(1 - self.second_correlation**2)
        return share, *first, self.mean_y + self.std_y * second[0], self.std_y * second[1]

    def conditional(self, v: Array, u: Array) -> Array:
        return _mixed_cdf(_mixed_quantile(v, self.share, 0, 1, self.mean_y, self.std_y), *self._given(u))

    def inverse(self, w: Array, u: Array) -> Array:
        return _mixed_cdf(_mixed_quantile(w, *self._given(u)), *np.array([self.share, 0, 1, self.mean_y, self.std_y]))


class MultivariateNormal:
    """The Gaussian copula of any number of variables."""

    def __init__(self, correlation: Array) -> None:
        _require(np.array_equal(correlation, correlation.T) and (np.diag(correlation) == 1).all(), _SQUARE)
        _require(np.linalg.eigvalsh(correlation)[0] > 0, "its correlations are not consistent with each other")
        self.correlation = correlation
        self._root = np.linalg.cholesky(correlation)

    def reordered(self, order: Sequence[int]) -> "MultivariateNormal":
        return MultivariateNormal(self.correlation[np.ix_(order, order)])

    def log_density(self, *uniforms: Array) -> Array:
        scores = special.ndtri(np.array(uniforms))
        independent = np.linalg.solve(self._root, scores)
        return (scores**2 - independent**2).sum(axis=0) / 2 - np.log(np.diag(self._root)).sum()

    def transform(self, uniforms: Array) -> Array:
        # Not by a matrix product, whose rounding could depend on the size of the batch.
        mixed = (special.ndtri(uniforms)[:, None, :] * self._root).sum(axis=2)
        return np.column_stack([uniforms[:, 0], inside(special.ndtr(mixed[:, 1:]))])


_SQUARE = "correlation must be symmetric, with ones on its diagonal"
FAMILIES: dict[str, type[Copula]] = {
    "gumbel": Gumbel,
    "clayton": Clayton,
    "frank": Frank,
    "gaussian": Gaussian,
    "student": Student,
    "mixture": Mixture,
}
