"""Maximum likelihood fits, with standard errors and profile-likelihood intervals (Coles 2001, section 2.6).

`nllh` is a negative log-likelihood, as a function of the parameters.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
import scipy

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError

Objective = Callable[[Array], float]

# The rise in the negative log-likelihood at the ends of a 95% interval: half of chi-squared's 3.841.
RISE_AT_95 = 1.920729
# Proposals for each resampled draw. More give fewer repeated draws, and cost more evaluations.
_PROPOSALS_PER_DRAW = 8
# The proposal's scale matrix over the estimate's covariance. Wider covers more skew, but wastes more proposals.
_PROPOSAL_INFLATION = 1.3
# Few degrees of freedom give the proposal the heavy tails that importance sampling needs.
_PROPOSAL_DEGREES_OF_FREEDOM = 5
# A search has converged once a restart gains less log-likelihood than this, which is negligible beside RISE_AT_95.
_LEAST_GAIN = 1e-3
# Restarts of one search. More let harder fits converge, and delay the error for those that never will.
_MOST_RESTARTS = 5
# Evaluations in one Nelder-Mead search, for each parameter. The trade-off is that of the restarts.
_EVALUATIONS_PER_PARAMETER = 1500
# The least eigenvalue of the observed information. Less gives a standard error above 30 in parameters of order 1.
_LEAST_INFORMATION = 1e-3
# Each step of the search for an interval's end goes this many times further from the estimate.
_PROFILE_GROWTH = 1.5
# Steps of that search, which so goes out to 1.5^21, about 5,000, standard errors. Each step costs a fit.
_PROFILE_STEPS = 21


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
class LikelihoodMaximum:
    """A maximum likelihood estimate. Parameters should be of order 1, so data are standardised first."""

    nllh: Objective
    parameters: Array
    value: float  # of `nllh` at `parameters`
    covariance: Array | None  # the inverse of the observed information; None if there is no peak here, as at a bound

    def standard_error_of(self, function: Callable[[Array], float]) -> float | None:
        """The standard error of a function of the parameters, by the delta method."""
        if self.covariance is None:
            return None
        step = 1e-5
        shifts = step * np.eye(len(self.parameters))
        differences = [function(self.parameters + shift) - function(self.parameters - shift) for shift in shifts]
        gradient = np.array(differences) / (2 * step)
        return math.sqrt(gradient @ self.covariance @ gradient)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Rows of parameters in proportion to their likelihood, by sampling importance resampling (Rubin 1987)."""
        if self.covariance is None:
            return np.tile(self.parameters, (count, 1))
        proposal = scipy.stats.multivariate_t(
            self.parameters, _PROPOSAL_INFLATION * self.covariance, df=_PROPOSAL_DEGREES_OF_FREEDOM, allow_singular=True
        )
        proposal_count = _PROPOSALS_PER_DRAW * count
        proposed = proposal.rvs(proposal_count, random_state=rng).reshape(proposal_count, -1)
        log_likelihood_ratios = self.value - np.array([self.nllh(row) for row in proposed])
        log_weights = log_likelihood_ratios - proposal.logpdf(proposed)
        weights = np.exp(log_weights - log_weights.max())
        return proposed[rng.choice(proposal_count, count, p=weights / weights.sum())]


def nelder_mead(
    nllh: Objective, start: Array, step: float = 0.1, tolerance: float = 1e-9
) -> "scipy.optimize.OptimizeResult":
    """One minimisation by the method of Nelder and Mead (1965). `step` is the size of the first simplex."""
    options = {
        "initial_simplex": np.vstack([start, start + step * np.eye(len(start))]),
        "xatol": math.sqrt(tolerance) / 10,
        "fatol": tolerance,
        "adaptive": len(start) > 3,
        "maxfev": _EVALUATIONS_PER_PARAMETER * len(start),
    }
    with np.errstate(invalid="ignore"):
        return scipy.optimize.minimize(nllh, start, method="Nelder-Mead", options=options)


def maximise(nllh: Objective, starts: Sequence[Sequence[float] | Array], what: str) -> LikelihoodMaximum:
    """Search roughly from each start, and refine the best. `what` names the model in the error if that fails."""
    nllh = guarded(nllh)
    feasible_starts = [start for start in starts if nllh(np.array(start)) < math.inf]
    searches = [nelder_mead(nllh, np.array(start, float), tolerance=_LEAST_GAIN) for start in feasible_starts]
    if searches:
        best = min(searches, key=lambda search: search.fun)
        # The simplex can collapse short of the peak, so it is started afresh until that gains nothing.
        for _ in range(_MOST_RESTARTS):
            before = best.fun
            best = nelder_mead(nllh, best.x, step=0.02)
            if before - best.fun < _LEAST_GAIN:
                return LikelihoodMaximum(nllh, best.x, float(best.fun), _covariance(nllh, best.x))
    raise InputError(f"the fit of {what} did not converge; the data may be too few, or may not suit that model")


def _covariance(nllh: Objective, estimate: Array, step: float = 2e-4) -> Array | None:
    """The inverse of the observed information, which is found by central differences."""
    size = len(estimate)
    shifts = step * np.eye(size)
    information = np.empty((size, size))
    for i, j in combinations_with_replacement(range(size), 2):
        corners = []
        for sign_i, sign_j in product((1, -1), repeat=2):
            corners.append(sign_i * sign_j * nllh(estimate + sign_i * shifts[i] + sign_j * shifts[j]))
        information[i, j] = sum(corners) / (4 * step**2)
        information[j, i] = information[i, j]
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] < _LEAST_INFORMATION:
        return None
    return np.linalg.inv(information)


def profile_interval(
    rise: Callable[[float], float], estimate: float, standard_error: float
) -> tuple[float | None, float | None]:
    """The 95% profile-likelihood interval. An end is None if the data do not bound that side.

    `rise` gives the profile negative log-likelihood at a value, minus its minimum.
    """

    def excess(value: float) -> float:
        return min(rise(value), 1e3) - RISE_AT_95  # Root finding needs finite values.

    def end(direction: int) -> float | None:
        near = estimate
        for far in estimate + direction * standard_error * _PROFILE_GROWTH ** np.arange(1, _PROFILE_STEPS + 1):
            if rise(far) > RISE_AT_95:
                return float(scipy.optimize.brentq(excess, near, far, xtol=standard_error * 1e-3))
            near = far
        return None

    return end(-1), end(1)
