"""Copulas of two variables, each defined by its density, its conditional distribution and the inverse of that.

The Archimedean families are parameterised as in Nelsen (2006), An Introduction to Copulas. The limits on parameters are
wide enough for near-perfect dependence, yet safe in floating point.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from mlmf_hpc import lazy_scipy as scipy
from mlmf_hpc.arrays import Array

# The abscissae of tanh-sinh quadrature (Takahasi and Mori 1974). More are more accurate, and slower.
_ABSCISSAE = np.linspace(-3, 3, 401)
# Its nodes on (0, 1), which cluster at both ends and come within about 2e-14 of them.
_NODES = np.array([1 / (1 + math.exp(-x)) for x in np.pi * np.sinh(_ABSCISSAE)])
_WEIGHTS = _NODES * (1 - _NODES) * np.pi * np.cosh(_ABSCISSAE) * (_ABSCISSAE[1] - _ABSCISSAE[0])
# Steps of Newton's method. The count is fixed, so that a sample does not depend on the rest of its batch.
_NEWTON_STEPS = 12


def inside(u: Array) -> Array:
    """Clip probabilities to lie strictly between 0 and 1."""
    return np.clip(u, 2.0**-53, 1 - 2.0**-53)


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


class Copula(ABC):
    """A dataclass whose fields are its parameters."""

    starts: ClassVar[tuple[tuple[float, ...], ...]]  # the parameters from which a fit searches

    @abstractmethod
    def log_density(self, u: Array, v: Array) -> Array: ...

    @abstractmethod
    def conditional(self, v: Array, u: Array) -> Array:
        """P(V <= v | U = u)."""

    @abstractmethod
    def inverse(self, w: Array, u: Array) -> Array:
        """The v at which `conditional` is w."""

    def transform(self, uniforms: Array) -> Array:
        """From independent columns to dependent ones, by the inverse Rosenblatt transform. The first is unchanged."""
        u, w = uniforms.T
        return np.column_stack([u, inside(self.inverse(w, u))])

    def reordered(self, order: Sequence[int]) -> "Copula":
        """The same dependence, with the variables in this order."""
        return self

    def both_exceed(self, u: Array | float, v: Array | float) -> Array:
        """1 - u - v + C(u, v), by an integral that stays accurate in the tail."""
        u, v = np.broadcast_arrays(u, v)
        u = np.asarray(u)[..., None]
        v = np.asarray(v)[..., None]
        nodes_above_u = inside(1 - (1 - u) * _NODES)
        v_exceeded = 1 - self.conditional(inside(v), nodes_above_u)
        return ((1 - u) * v_exceeded) @ _WEIGHTS


@dataclass(frozen=True)
class GumbelCopula(Copula):
    """Gumbel (1960). It has upper tail dependence, and theta = 1 is independence."""

    theta: float
    starts = ((1.5,),)

    def __post_init__(self) -> None:
        _require(1 <= self.theta <= 200, "theta must lie between 1 and 200")

    def _minus_logs(self, u: Array, v: Array) -> tuple[Array, Array, Array]:
        """-log u, -log v and -log C(u, v)."""
        x = -np.log(u)
        y = -np.log(v)
        return x, y, np.exp(np.logaddexp(self.theta * np.log(x), self.theta * np.log(y)) / self.theta)

    def log_density(self, u: Array, v: Array) -> Array:
        x, y, z = self._minus_logs(u, v)
        return x + y - z + (self.theta - 1) * np.log(x * y / z**2) + np.log1p((self.theta - 1) / z)

    def conditional(self, v: Array, u: Array) -> Array:
        x, _, z = self._minus_logs(u, v)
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
class ClaytonCopula(Copula):
    """Clayton (1978). It has lower tail dependence, and tends to independence as theta falls to 0."""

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
class FrankCopula(Copula):
    """Frank (1979). It has no tail dependence, and a negative theta is negative dependence."""

    theta: float
    starts = ((2.0,), (-2.0,))

    def __post_init__(self) -> None:
        _require(1e-6 <= abs(self.theta) <= 200, "theta must lie between -200 and 200, and not be 0")

    def _conditional_odds(self, u: Array, v: Array) -> tuple[Array, Array]:
        """P(V <= v | U = u) and P(V > v | U = u), both times the same factor."""
        below = np.exp(-self.theta * u) * np.expm1(-self.theta * v)
        above = np.exp(-self.theta * v) * np.expm1(-self.theta * (1 - v))
        return below, above

    def log_density(self, u: Array, v: Array) -> Array:
        below, above = self._conditional_odds(u, v)
        log_numerator = np.log(-self.theta * np.expm1(-self.theta)) - self.theta * (u + v)
        return log_numerator - 2 * np.log(np.abs(below + above))

    def conditional(self, v: Array, u: Array) -> Array:
        below, above = self._conditional_odds(u, v)
        return below / (below + above)

    def inverse(self, w: Array, u: Array) -> Array:
        rest = (1 - w) * np.exp(-self.theta * u)
        return np.log((w + rest) / (w * np.exp(-self.theta) + rest)) / self.theta


def _normal_log_density(x: Array, y: Array, rho: float) -> Array:
    return -(x * x - 2 * rho * x * y + y * y) / (2 * (1 - rho**2)) - np.log(2 * np.pi * np.sqrt(1 - rho**2))


@dataclass(frozen=True)
class GaussianCopula(Copula):
    """The copula of a bivariate normal distribution. It has no tail dependence."""

    correlation: float
    starts = ((0.3,),)

    def __post_init__(self) -> None:
        _require(abs(self.correlation) < 1, "correlation must lie strictly between -1 and 1")

    def log_density(self, u: Array, v: Array) -> Array:
        x = scipy.special.ndtri(u)
        y = scipy.special.ndtri(v)
        return _normal_log_density(x, y, self.correlation) - _normal_log_density(x, y, 0)

    def conditional(self, v: Array, u: Array) -> Array:
        return scipy.special.ndtr(
            (scipy.special.ndtri(v) - self.correlation * scipy.special.ndtri(u)) / np.sqrt(1 - self.correlation**2)
        )

    def inverse(self, w: Array, u: Array) -> Array:
        return scipy.special.ndtr(
            self.correlation * scipy.special.ndtri(u) + np.sqrt(1 - self.correlation**2) * scipy.special.ndtri(w)
        )


@dataclass(frozen=True)
class StudentCopula(Copula):
    """The t copula (Demarta and McNeil 2005). It has the same dependence in both tails."""

    correlation: float
    degrees_of_freedom: float
    starts = ((0.3, 6.0),)

    def __post_init__(self) -> None:
        _require(abs(self.correlation) < 1, "correlation must lie strictly between -1 and 1")
        _require(1 <= self.degrees_of_freedom <= 100, "degrees_of_freedom must lie between 1 and 100")

    def log_density(self, u: Array, v: Array) -> Array:
        n = self.degrees_of_freedom
        rho = self.correlation
        x = scipy.special.stdtrit(n, u)
        y = scipy.special.stdtrit(n, v)
        constant = (
            scipy.special.gammaln(n / 2 + 1) + scipy.special.gammaln(n / 2) - 2 * scipy.special.gammaln((n + 1) / 2)
        )
        joint = (n / 2 + 1) * np.log1p((x * x - 2 * rho * x * y + y * y) / (n * (1 - rho**2)))
        margins = (n + 1) / 2 * (np.log1p(x * x / n) + np.log1p(y * y / n))
        return constant - np.log1p(-(rho**2)) / 2 - joint + margins

    def _conditional_location_and_scale(self, u: Array) -> tuple[Array, Array]:
        """Given U = u, the second t variate is again t, with these and one more degree of freedom."""
        n = self.degrees_of_freedom
        x = scipy.special.stdtrit(n, u)
        return self.correlation * x, np.sqrt((n + x * x) * (1 - self.correlation**2) / (n + 1))

    def conditional(self, v: Array, u: Array) -> Array:
        n = self.degrees_of_freedom
        location, scale = self._conditional_location_and_scale(u)
        return scipy.special.stdtr(n + 1, (scipy.special.stdtrit(n, v) - location) / scale)

    def inverse(self, w: Array, u: Array) -> Array:
        n = self.degrees_of_freedom
        location, scale = self._conditional_location_and_scale(u)
        return scipy.special.stdtr(n, location + scale * scipy.special.stdtrit(n + 1, w))


class _TwoNormals(NamedTuple):
    """A mixture of two normal distributions of one variable. The parameters broadcast."""

    share: Array | float  # of the second
    mean_1: Array | float
    std_1: Array | float
    mean_2: Array | float
    std_2: Array | float

    def cdf(self, x: Array) -> Array:
        first = scipy.special.ndtr((x - self.mean_1) / self.std_1)
        second = scipy.special.ndtr((x - self.mean_2) / self.std_2)
        return (1 - self.share) * first + self.share * second

    def quantile(self, u: Array) -> Array:
        """By root finding between the quantiles of the two components."""
        # The upper tail is mirrored into a lower one, where floating point is more accurate.
        sign = np.where(u > 0.5, -1.0, 1.0)
        mirrored = self._replace(mean_1=sign * self.mean_1, mean_2=sign * self.mean_2)
        probability = np.minimum(u, 1 - u)
        score = scipy.special.ndtri(probability)
        first = mirrored.mean_1 + mirrored.std_1 * score
        second = mirrored.mean_2 + mirrored.std_2 * score
        from scipy.optimize import elementwise

        root = elementwise.find_root(
            lambda x, probability, *parameters: _TwoNormals(*parameters).cdf(x) / probability - 1,
            (np.minimum(first, second) - 1e-6, np.maximum(first, second) + 1e-6),
            args=(probability, *mirrored),
            tolerances={"xatol": 1e-11},
        )
        return np.asarray(sign * root.x)


@dataclass(frozen=True)
class MixtureCopula(Copula):
    """The copula of a mixture of two bivariate normals (Hawkes et al. 2002).

    The first has standard margins. The second has `share` of the events, and the means and standard deviations.
    """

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

    def _margin(self, mean: float, std: float) -> _TwoNormals:
        return _TwoNormals(self.share, mean_1=0.0, std_1=1.0, mean_2=mean, std_2=std)

    def _margin_density(self, x: Array, mean: float, std: float) -> Array:
        first = (1 - self.share) * np.exp(-x * x / 2)
        second = self.share / std * np.exp(-(((x - mean) / std) ** 2) / 2)
        return (first + second) / np.sqrt(2 * np.pi)

    def _quick_margin_quantile(self, u: Array, mean: float, std: float) -> Array:
        """A table and one step of Newton's method are far faster than root finding, and a fit calls this often."""
        margin = self._margin(mean, std)
        scores = np.linspace(-6, 6, 300)
        table = np.sort(np.concatenate([scores, mean + std * scores]))
        x = np.interp(u, margin.cdf(table), table)
        return x - (margin.cdf(x) - u) / self._margin_density(x, mean, std)

    def log_density(self, u: Array, v: Array) -> Array:
        x = self._quick_margin_quantile(u, self.mean_x, self.std_x)
        y = self._quick_margin_quantile(v, self.mean_y, self.std_y)
        log_margin_x = np.log(self._margin_density(x, self.mean_x, self.std_x))
        log_margin_y = np.log(self._margin_density(y, self.mean_y, self.std_y))
        log_first = np.log1p(-self.share) + _normal_log_density(x, y, self.correlation)
        z_x = (x - self.mean_x) / self.std_x
        z_y = (y - self.mean_y) / self.std_y
        log_weight = np.log(self.share / self.std_x / self.std_y)
        log_second = log_weight + _normal_log_density(z_x, z_y, self.second_correlation)
        return np.logaddexp(log_first, log_second) - (log_margin_x + log_margin_y)

    def reordered(self, order: Sequence[int]) -> "Copula":
        if order[0] == 0:
            return self
        return replace(self, mean_x=self.mean_y, mean_y=self.mean_x, std_x=self.std_y, std_y=self.std_x)

    def _y_given(self, u: Array) -> _TwoNormals:
        """The conditional distribution of the second variable, on the mixture's own scale."""
        x = self._margin(self.mean_x, self.std_x).quantile(u)
        z = (x - self.mean_x) / self.std_x
        log_odds_of_second = scipy.special.logit(self.share) - np.log(self.std_x) + (x * x - z * z) / 2
        return _TwoNormals(
            share=scipy.special.expit(log_odds_of_second),
            mean_1=self.correlation * x,
            std_1=np.sqrt(1 - self.correlation**2),
            mean_2=self.mean_y + self.std_y * (self.second_correlation * z),
            std_2=self.std_y * np.sqrt(1 - self.second_correlation**2),
        )

    def conditional(self, v: Array, u: Array) -> Array:
        y = self._margin(self.mean_y, self.std_y).quantile(v)
        return self._y_given(u).cdf(y)

    def inverse(self, w: Array, u: Array) -> Array:
        y = self._y_given(u).quantile(w)
        return self._margin(self.mean_y, self.std_y).cdf(y)


class MultivariateNormal:
    """The Gaussian copula of any number of variables."""

    def __init__(self, correlation: Array) -> None:
        _require(
            np.array_equal(correlation, correlation.T) and (np.diag(correlation) == 1).all(),
            "correlation must be symmetric, with ones on its diagonal",
        )
        _require(np.linalg.eigvalsh(correlation)[0] > 0, "its correlations are not consistent with each other")
        self.correlation = correlation
        self._cholesky = np.linalg.cholesky(correlation)

    def reordered(self, order: Sequence[int]) -> "MultivariateNormal":
        return MultivariateNormal(self.correlation[np.ix_(order, order)])

    def log_density(self, *uniforms: Array) -> Array:
        scores = scipy.special.ndtri(np.array(uniforms))
        independent = np.linalg.solve(self._cholesky, scores)
        return (scores**2 - independent**2).sum(axis=0) / 2 - np.log(np.diag(self._cholesky)).sum()

    def transform(self, uniforms: Array) -> Array:
        # Not by a matrix product, whose rounding could depend on the size of the batch.
        correlated = (scipy.special.ndtri(uniforms)[:, None, :] * self._cholesky).sum(axis=2)
        return np.column_stack([uniforms[:, 0], inside(scipy.special.ndtr(correlated[:, 1:]))])


FAMILIES: dict[str, type[Copula]] = {
    "gumbel": GumbelCopula,
    "clayton": ClaytonCopula,
    "frank": FrankCopula,
    "gaussian": GaussianCopula,
    "student": StudentCopula,
    "mixture": MixtureCopula,
}
