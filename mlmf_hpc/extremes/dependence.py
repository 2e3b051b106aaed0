"""Models of the dependence between two maxima, with the parameters of the R package evd.

With y = -log F for each margin, the joint distribution is exp(-V(y1, y2)), and Pickands' dependence
function is A(t) = V(t, 1 - t). A Gumbel variate is -log y.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array

# The tolerance is relative, and far below the step of the likelihood's finite differences. The cap is a judgement.
_MOST_NEWTON_STEPS, _NEWTON_TOLERANCE = 50, 1e-12


class Exponent(NamedTuple):
    """V, and the logarithms of y1 ∂V/∂y1, y2 ∂V/∂y2 and -y1 y2 ∂²V/∂y1∂y2, which strong dependence makes tiny."""

    value: Array
    first: Array
    second: Array
    mixed: Array


# Each takes log y1, log y2 and its parameters, all of which broadcast.
def _logistic(a: Array, b: Array, dep: Array) -> Exponent:
    total = np.logaddexp(a / dep, b / dep)
    first = a / dep - total
    second = b / dep - total
    size = dep * total
    return Exponent(np.exp(size), size + first, size + second, np.log(1 / dep - 1) + size + first + second)


def _asymmetric_logistic(a: Array, b: Array, asy1: Array, asy2: Array, dep: Array) -> Exponent:
    shared = _logistic(a + np.log(asy1), b + np.log(asy2), dep)
    own_a = a + np.log1p(-asy1)
    own_b = b + np.log1p(-asy2)
    value = shared.value + np.exp(own_a) + np.exp(own_b)
    return Exponent(value, np.logaddexp(own_a, shared.first), np.logaddexp(own_b, shared.second), shared.mixed)


def _husler_reiss(a: Array, b: Array, dep: Array) -> Exponent:
    score = 1 / dep + dep / 2 * (a - b)
    first = a + special.log_ndtr(score)
    second = b + special.log_ndtr(2 / dep - score)
    mixed = a - score**2 / 2 + np.log(dep / np.sqrt(8 * np.pi))
    return Exponent(np.exp(first) + np.exp(second), first, second, mixed)


def _negative_logistic(a: Array, b: Array, dep: Array) -> Exponent:
    share_a = special.log_expit(dep * (b - a))
    share_b = special.log_expit(dep * (a - b))
    first, second = (own + np.log(-np.expm1((1 + 1 / dep) * share)) for own, share in ((a, share_a), (b, share_b)))
    mixed = np.log1p(dep) + a + (1 + 1 / dep) * share_a + share_b
    return Exponent(np.exp(first) + np.exp(second), first, second, mixed)


def _bilogistic(a: Array, b: Array, alpha: Array, beta: Array) -> Exponent:
    # Solves alpha log q - beta log(1 - q) = target. In logit q the left side rises and has no
    # inflection, so Newton's method converges from anywhere.
    target = a - b + np.log1p(-alpha) - np.log1p(-beta)
    logit = target / np.where(target < 0, alpha, beta)
    for _ in range(_MOST_NEWTON_STEPS):
        log_q = special.log_expit(logit)
        log_rest = log_q - logit
        slope = alpha + (beta - alpha) * np.exp(log_q)
        step = (alpha * log_q - beta * log_rest - target) / slope
        if not (np.abs(step) > _NEWTON_TOLERANCE * (1 + np.abs(logit))).any():
            break
        logit = logit - step
    first = a + (1 - alpha) * log_q
    second = b + (1 - beta) * log_rest
    return Exponent(np.exp(first) + np.exp(second), first, second, first + log_rest + np.log((1 - alpha) / slope))


@dataclass(frozen=True)
class Dependence:
    """A dependence model. Each parameter is fitted as an angle, so that a fit at the end of its range is smooth."""

    exponent: Callable[..., Exponent]
    ranges: dict[str, tuple[float, float]]  # from independence to the strongest dependence that is tried

    def natural(self, angles: Array) -> Array:
        """Convert angles to the model's own parameters."""
        weakest, strongest = np.array(list(self.ranges.values())).T
        return weakest * (strongest / weakest) ** (np.sin(angles) ** 2)

    def pickands(self, t: Array | float, parameters: Sequence[float] | Array) -> Array:
        with np.errstate(divide="ignore"):
            return self.exponent(np.log(t), np.log1p(-t), *parameters).value

    def log_density(self, first: Array, second: Array, parameters: Sequence[float] | Array) -> Array:
        """The joint log density of two Gumbel variates."""
        with np.errstate(divide="ignore"):
            found = self.exponent(-first, -second, *parameters)
        return np.logaddexp(found.first + found.second, found.mixed) - found.value

    def sample(self, shape: tuple[int, ...], parameters: Sequence[float] | Array, rng: np.random.Generator) -> Array:
        """Pairs of Gumbel variates, along a new first axis.

        The share t = y1 / (y1 + y2) has the distribution function (y1 ∂V/∂y1) / V. Given t, V(y1, y2) is
        a gamma variate of shape 1 or 2.
        """
        with np.errstate(divide="ignore"):
            grid = 0.01 * np.sinh(np.linspace(-8.5, 8.5, 2**14))
            along = self.exponent(special.log_expit(grid), special.log_expit(-grid), *parameters)
            logit = np.interp(rng.random(shape), np.exp(along.first) / along.value, grid)
            logs = special.log_expit(np.array([logit, -logit]))
            at = self.exponent(*logs, *parameters)
        twice = rng.random(shape) < special.expit(at.first + at.second - at.mixed - np.log(at.value))
        return -logs - np.log(rng.gamma(1 + twice) / at.value)


# The ends of the ranges are judgements: close to independence and to full dependence, but short of the singular limits.
MODELS = {
    "logistic": Dependence(_logistic, {"dep": (1, 0.002)}),
    "asymmetric-logistic": Dependence(_asymmetric_logistic, {"asy1": (0.01, 1), "asy2": (0.01, 1), "dep": (1, 0.002)}),
    "husler-reiss": Dependence(_husler_reiss, {"dep": (0.25, 500)}),
    "negative-logistic": Dependence(_negative_logistic, {"dep": (0.07, 500)}),
    "bilogistic": Dependence(_bilogistic, {"alpha": (0.999, 0.002), "beta": (0.999, 0.002)}),
}
