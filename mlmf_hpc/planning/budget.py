"""What the rest of a budget can buy."""

import math
from collections.abc import Callable

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.allocation import balanced_below, half_balanced_below
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.numerics import TINY
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.study import Study

# With a budget and no epsilon, the aim is this share of the present variance, which no budget reaches.
UNREACHABLE = 1e-12
# The widest factor on a variance that is tried. From that aim, it reaches far beyond the present variance.
WIDEST_FACTOR = 1e30
# Two runs give a variance, and the second a cost that leaves out the first one's start-up.
LEAST_PILOT = 2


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


def affordable_pilot(study: Study, lengths: Lengths, cost: Callable[[Column], float]) -> Lengths:
    """These lengths, cut to a first look's share of the budget. A cost that is not known yet counts as infinite."""
    hours = study.campaign.target.max_core_hours
    if not hours:
        return lengths
    allowed = study.tuning.first_look_share * 3600 * hours
    share = min(allowed / max(sum(length * cost(column) for column, length in lengths.items()), TINY), 1)
    return {column: balanced_below(max(int(share * length), LEAST_PILOT)) for column, length in lengths.items()}


def within_limits(estimate: Estimate, needed: Lengths, tolerance: Array, spendable: float) -> Lengths:
    """`needed`, or else what a step of the budget buys. The last of a budget is spent at once."""
    if fits(estimate, needed, spendable):
        return needed
    study = estimate.study
    step = study.tuning.budget_step
    lengths = estimate.lengths
    if spendable > (1 - step) * study.core_seconds(lengths):
        stepped = _affordable(estimate, tolerance, step * spendable)
        if stepped != lengths:
            return stepped
    best = _affordable(estimate, tolerance, spendable)
    return _part_of_the_way(estimate, needed, spendable) if best == lengths else best


def _part_of_the_way(estimate: Estimate, needed: Lengths, spendable: float) -> Lengths:
    """For runs that are wanted only to look, and for Sobol points whose next doubling cannot be paid for."""
    lengths = estimate.lengths

    def part(factor: float) -> Lengths:
        longer = {}
        for column, length in lengths.items():
            count = length + int((needed.get(column, length) - length) / factor)
            is_sobol = column.stream.is_sobol(estimate.study.runs.sampler.sobol)
            longer[column] = max(half_balanced_below(count), length) if is_sobol else count
        return longer

    factor = least_factor(lambda factor: fits(estimate, part(factor), spendable))
    return part(factor) if factor else lengths


def _affordable(estimate: Estimate, tolerance: Array, spendable: float) -> Lengths:
    """The optimum for the tightest multiple of the tolerance that `spendable` pays for."""
    lengths = estimate.lengths

    def optimum(factor: float) -> Lengths:
        return estimate.study.estimator.allocate(estimate.data, lengths, tolerance * factor, lengths)

    if spendable <= 0:
        return lengths
    factor = least_factor(lambda factor: fits(estimate, optimum(factor), spendable))
    return optimum(factor) if factor else lengths
