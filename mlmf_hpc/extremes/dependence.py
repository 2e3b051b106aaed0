"""Bivariate extreme value dependence models, with the parameters of the R package evd (Stephenson 2002).

With y = -log F for each margin, the joint distribution is exp(-V(y1, y2)), where V is the exponent function. The
dependence function of Pickands (1981) is A(t) = V(t, 1 - t). A Gumbel variate is -log y.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array

# Newton's method stops at this relative step, which is far below the step of the likelihood's finite differences.
_NEWTON_TOLERANCE = 1e-12
# It also stops after this many steps, which bounds the time if rounding keeps it from the tolerance.
_MOST_NEWTON_STEPS = 50


class Exponent(NamedTuple):
    """V and its derivatives. Those are held as logarithms, because strong dependence makes them tiny."""

    value: Array
    log_first: Array  # of y1 ∂V/∂y1
    log_second: Array  # of y2 ∂V/∂y2
    log_mixed: Array  # of -y1 y2 ∂²V/∂y1∂y2


def _from_derivatives(log_first: Array, log_second: Array, log_mixed: Array) -> Exponent:
    """V is homogeneous of order 1, so by Euler's theorem it is y1 ∂V/∂y1 + y2 ∂V/∂y2."""
    return Exponent(np.exp(log_first) + np.exp(log_second), log_first, log_second, log_mixed)


def _logistic(log_y1: Array, log_y2: Array, dep: Array) -> Exponent:
    """Gumbel (1960): V = (y1^(1/dep) + y2^(1/dep))^dep."""
    log_sum = np.logaddexp(log_y1 / dep, log_y2 / dep)
    log_share_1 = log_y1 / dep - log_sum
    log_share_2 = log_y2 / dep - log_sum
    log_value = dep * log_sum
    return Exponent(
        value=np.exp(log_value),
        log_first=log_value + log_share_1,
        log_second=log_value + log_share_2,
        log_mixed=np.log(1 / dep - 1) + log_value + log_share_1 + log_share_2,
    )


def _asymmetric_logistic(log_y1: Array, log_y2: Array, asy1: Array, asy2: Array, dep: Array) -> Exponent:
    """Tawn (1988): V = (1 - asy1) y1 + (1 - asy2) y2 + the logistic V(asy1 y1, asy2 y2)."""
    shared = _logistic(log_y1 + np.log(asy1), log_y2 + np.log(asy2), dep)
    log_independent_1 = log_y1 + np.log1p(-asy1)
    log_independent_2 = log_y2 + np.log1p(-asy2)
    return Exponent(
        value=shared.value + np.exp(log_independent_1) + np.exp(log_independent_2),
        log_first=np.logaddexp(log_independent_1, shared.log_first),
        log_second=np.logaddexp(log_independent_2, shared.log_second),
        log_mixed=shared.log_mixed,
    )


def _husler_reiss(log_y1: Array, log_y2: Array, dep: Array) -> Exponent:
    """Hüsler and Reiss (1989): V = y1 Φ(1/dep + dep/2 log(y1/y2)) + y2 Φ(1/dep + dep/2 log(y2/y1))."""
    score = 1 / dep + dep / 2 * (log_y1 - log_y2)
    return _from_derivatives(
        log_first=log_y1 + special.log_ndtr(score),
        log_second=log_y2 + special.log_ndtr(2 / dep - score),
        log_mixed=log_y1 - score**2 / 2 + np.log(dep / np.sqrt(8 * np.pi)),
    )


def _negative_logistic(log_y1: Array, log_y2: Array, dep: Array) -> Exponent:
    """Galambos (1975): V = y1 + y2 - (y1^-dep + y2^-dep)^(-1/dep)."""
    log_share_1 = special.log_expit(dep * (log_y2 - log_y1))
    log_share_2 = special.log_expit(dep * (log_y1 - log_y2))
    power = 1 + 1 / dep
    return _from_derivatives(
        log_first=log_y1 + np.log(-np.expm1(power * log_share_1)),
        log_second=log_y2 + np.log(-np.expm1(power * log_share_2)),
        log_mixed=np.log1p(dep) + log_y1 + power * log_share_1 + log_share_2,
    )


def _bilogistic(log_y1: Array, log_y2: Array, alpha: Array, beta: Array) -> Exponent:
    """Smith (1990): V = y1 q^(1 - alpha) + y2 (1 - q)^(1 - beta), at the q where that is greatest."""
    # There alpha log q - beta log(1 - q) = target. In logit q the left side rises and has no
    # inflection, so Newton's method converges from anywhere.
    target = log_y1 - log_y2 + np.log1p(-alpha) - np.log1p(-beta)
    logit = target / np.where(target < 0, alpha, beta)
    for _ in range(_MOST_NEWTON_STEPS):
        log_q = special.log_expit(logit)
        log_complement = log_q - logit
        slope = alpha + (beta - alpha) * np.exp(log_q)
        step = (alpha * log_q - beta * log_complement - target) / slope
        if not (np.abs(step) > _NEWTON_TOLERANCE * (1 + np.abs(logit))).any():
            break
        logit = logit - step
    log_first = log_y1 + (1 - alpha) * log_q
    return _from_derivatives(
        log_first=log_first,
        log_second=log_y2 + (1 - beta) * log_complement,
        log_mixed=log_first + log_complement + np.log((1 - alpha) / slope),
    )


@dataclass(frozen=True)
class DependenceModel:
    """Each parameter is fitted as an angle, so that a fit at the end of its range is smooth."""

    exponent: Callable[..., Exponent]  # takes log y1, log y2 and the parameters, all of which broadcast
    ranges: dict[str, tuple[float, float]]  # from independence to the strongest dependence that is tried

    def parameters_at(self, angles: Array) -> Array:
        """An angle of 0 radians gives the start of a parameter's range, and pi/2 its end."""
        weakest, strongest = np.array(list(self.ranges.values())).T
        return weakest * (strongest / weakest) ** (np.sin(angles) ** 2)

    def pickands(self, t: Array | float, parameters: Sequence[float] | Array) -> Array:
        with np.errstate(divide="ignore"):
            return self.exponent(np.log(t), np.log1p(-t), *parameters).value

    def log_density(self, first: Array, second: Array, parameters: Sequence[float] | Array) -> Array:
        """The joint log density of two Gumbel variates."""
        with np.errstate(divide="ignore"):
            exponent = self.exponent(-first, -second, *parameters)
        return np.logaddexp(exponent.log_first + exponent.log_second, exponent.log_mixed) - exponent.value

    def sample(self, shape: tuple[int, ...], parameters: Sequence[float] | Array, rng: np.random.Generator) -> Array:
        """Pairs of Gumbel variates, along a new first axis (Ghoudi, Khoudraji and Rivest 1998).

        The share t = y1 / (y1 + y2) has the distribution function (y1 ∂V/∂y1) / V. Given t, V(y1, y2) is
        a gamma variate of shape 1 or 2.
        """
        with np.errstate(divide="ignore"):
            # The table is densest near t = 1/2, where strong dependence puts nearly all of the probability.
            table_logits = 0.01 * np.sinh(np.linspace(-8.5, 8.5, 2**14))
            table = self.exponent(special.log_expit(table_logits), special.log_expit(-table_logits), *parameters)
            table_cdf = np.exp(table.log_first) / table.value
            logits = np.interp(rng.random(shape), table_cdf, table_logits)
            log_shares = special.log_expit(np.array([logits, -logits]))
            exponent = self.exponent(*log_shares, *parameters)
        log_odds_of_shape_2 = exponent.log_first + exponent.log_second - exponent.log_mixed - np.log(exponent.value)
        has_shape_2 = rng.random(shape) < special.expit(log_odds_of_shape_2)
        y_sums = rng.gamma(np.where(has_shape_2, 2, 1)) / exponent.value
        return -log_shares - np.log(y_sums)


# Each range comes close to independence and to full dependence, but stops short of the limits that are singular.
MODELS = {
    "logistic": DependenceModel(_logistic, {"dep": (1, 0.002)}),
    "asymmetric-logistic": DependenceModel(
        _asymmetric_logistic, {"asy1": (0.01, 1), "asy2": (0.01, 1), "dep": (1, 0.002)}
    ),
    "husler-reiss": DependenceModel(_husler_reiss, {"dep": (0.25, 500)}),
    "negative-logistic": DependenceModel(_negative_logistic, {"dep": (0.07, 500)}),
    "bilogistic": DependenceModel(_bilogistic, {"alpha": (0.999, 0.002), "beta": (0.999, 0.002)}),
}
