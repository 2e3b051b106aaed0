"""Maximum likelihood fits, with standard errors and profile intervals. `nllh` is a negative log-likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import optimize, stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError

Objective = Callable[[Array], float]
# The rise in the negative log-likelihood at the ends of a 95% interval: half of chi-squared's 3.841.
RISE = 1.920729
# Candidates for each resampled draw. A judgement: more give fewer repeated draws, and cost more evaluations.
_PROPOSALS = 8
# Candidates must spread wider than the likelihood. A judgement: wider covers more skew, but wastes more of them.
_PROPOSAL_WIDENING, _PROPOSAL_FREEDOM = 1.3, 5
# A search has converged once a restart gains less log-likelihood than this, which is negligible beside RISE.
_LEAST_GAIN = 1e-3
# Judgements: higher limits let harder fits converge, and delay the error for those that never will.
_MOST_RESTARTS, _EVALUATIONS_PER_PARAMETER = 5, 1500
# A flatter likelihood would give a standard error above 30 in parameters of order 1. The cut-off is a judgement.
_LEAST_CURVATURE = 1e-3
# The search for an interval's end goes out to 1.5^21, about 5,000, standard errors. A judgement: further is slower.
_PROFILE_GROWTH, _PROFILE_STEPS = 1.5, 21


def guarded(nllh: Objective) -> Objective:
    """Wrap `nllh` to return infinity wherever it is not defined."""

    def call(parameters: Array) -> float:
        with np.errstate(all="ignore"):
            try:
                value = float(nllh(parameters))
            except (ValueError, ArithmeticError, np.linalg.LinAlgError):
                return math.inf
        return value if math.isfinite(value) else math.inf

    return call


@dataclass(frozen=True)
class Maximum:
    """The peak of a likelihood. Parameters should be of order 1, so data are standardised first."""

    nllh: Objective
    parameters: Array
    value: float
    covariance: Array | None  # None if the likelihood has no peak here, as at a bound

    def error_of(self, function: Callable[[Array], float]) -> float | None:
        """The standard error of a function of the parameters, by the delta method."""
        if self.covariance is None:
            return None
        steps = 1e-5 * np.eye(len(self.parameters))
        slope = np.array([function(self.parameters + step) - function(self.parameters - step) for step in steps]) / 2e-5
        return math.sqrt(slope @ self.covariance @ slope)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Parameters in proportion to their likelihood, by resampling from a wider Student distribution."""
        if self.covariance is None:
            return np.tile(self.parameters, (count, 1))
        wider = stats.multivariate_t(
            self.parameters, _PROPOSAL_WIDENING * self.covariance, df=_PROPOSAL_FREEDOM, allow_singular=True
        )
        proposed = wider.rvs(_PROPOSALS * count, random_state=rng).reshape(_PROPOSALS * count, -1)
        logs = self.value - np.array([self.nllh(row) for row in proposed]) - wider.logpdf(proposed)
        weights = np.exp(logs - logs.max())
        return proposed[rng.choice(len(proposed), count, p=weights / weights.sum())]


def descend(nllh: Objective, start: Array, step: float = 0.1, tolerance: float = 1e-9) -> optimize.OptimizeResult:
    """One Nelder-Mead minimisation from `start`."""
    simplex = np.vstack([start, start + step * np.eye(len(start))])
    options = {
        "initial_simplex": simplex,
        "xatol": math.sqrt(tolerance) / 10,
        "fatol": tolerance,
        "adaptive": len(start) > 3,
    }
    with np.errstate(invalid="ignore"):
        return optimize.minimize(
            nllh, start, method="Nelder-Mead", options=options | {"maxfev": _EVALUATIONS_PER_PARAMETER * len(start)}
        )


def maximise(nllh: Objective, starts: Sequence[Sequence[float] | Array], what: str) -> Maximum:
    nllh = guarded(nllh)
    tried = [
        descend(nllh, np.array(start, float), tolerance=_LEAST_GAIN)
        for start in starts
        if nllh(np.array(start)) < math.inf
    ]
    best = min(tried, key=lambda result: result.fun, default=None)
    # The simplex can collapse short of the peak, so it is started afresh until that gains nothing.
    for _ in range(_MOST_RESTARTS if best else 0):
        assert best
        before = best.fun
        best = descend(nllh, best.x, step=0.02)
        if before - best.fun < _LEAST_GAIN:
            return Maximum(nllh, best.x, float(best.fun), _covariance(nllh, best.x))
    raise InputError(f"the fit of {what} did not converge; the data may be too few, or may not suit that model")


def _covariance(nllh: Objective, at: Array, step: float = 2e-4) -> Array | None:
    steps = step * np.eye(len(at))
    hessian = np.empty((len(at), len(at)))
    for i, j in combinations_with_replacement(range(len(at)), 2):
        corners = [a * b * nllh(at + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)]
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * step**2)
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] < _LEAST_CURVATURE:
        return None
    return np.linalg.inv(hessian)


def profile_interval(rise: Callable[[float], float], value: float, error: float) -> tuple[float | None, float | None]:
    """Where the profile of the negative log-likelihood has risen by RISE. None on a side where it never does."""

    def end(direction: int) -> float | None:
        near = value
        for far in value + direction * error * _PROFILE_GROWTH ** np.arange(1, _PROFILE_STEPS + 1):
            if rise(far) > RISE:
                return float(optimize.brentq(lambda x: min(rise(x), 1e3) - RISE, near, far, xtol=error * 1e-3))
            near = far
        return None

    return end(-1), end(1)
