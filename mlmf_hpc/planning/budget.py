"""What the rest of a budget can buy."""

import math
from collections.abc import Callable

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.planning.estimate import Estimate

# With a budget and no epsilon, the aim is this share of the present variance, which no budget reaches.
UNREACHABLE = 1e-12
# The widest factor on a variance that is tried. From that aim, it reaches far beyond the present variance.
WIDEST_FACTOR = 1e30


def least_factor(is_affordable: Callable[[float], bool]) -> float | None:
    """The least multiple of a variance, above 1 and to within 0.5%, that can be paid for. None if there is none."""
    too_tight = 1.0
    affordable = WIDEST_FACTOR
    while affordable > 1.005 * too_tight:
        middle = math.sqrt(too_tight * affordable)
        if is_affordable(middle):
            affordable = middle
        else:
            too_tight = middle
    return affordable if affordable < WIDEST_FACTOR else None


def fits(estimate: Estimate, forecast: Lengths, spendable: float) -> bool:
    """Within both the core-seconds and the limit on runs."""
    study = estimate.study
    is_affordable = study.core_seconds(forecast, estimate.lengths) <= spendable
    return is_affordable and sum(forecast.values()) <= study.campaign.target.max_runs


def within_limits(estimate: Estimate, needed: Lengths, tolerance: Array, spendable: float) -> Lengths:
    """`needed`, or else what a step of the budget buys. Once a step buys nothing, all that is left is spent."""
    if not fits(estimate, needed, spendable):
        needed = _affordable(estimate, tolerance, spendable * estimate.study.tuning.budget_step)
    if needed == estimate.lengths:
        return _affordable(estimate, tolerance, spendable)
    return needed


def _affordable(estimate: Estimate, tolerance: Array, spendable: float) -> Lengths:
    """The optimum for the tightest multiple of the tolerance that `spendable` pays for."""
    lengths = estimate.lengths

    def optimum(factor: float) -> Lengths:
        return estimate.study.estimator.allocate(estimate.data, lengths, tolerance * factor, lengths)

    if spendable <= 0:
        return lengths
    factor = least_factor(lambda factor: fits(estimate, optimum(factor), spendable))
    return optimum(factor) if factor else lengths
