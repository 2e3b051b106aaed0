"""The round loop: run, estimate, and choose the next lengths."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

from mlmf_hpc.arrays import Array
from mlmf_hpc.driver import safeguards
from mlmf_hpc.driver.sensitivity import Sensitivity
from mlmf_hpc.driver.study import Study
from mlmf_hpc.errors import ModelError
from mlmf_hpc.estimators import AUTO, ESTIMATORS
from mlmf_hpc.estimators.protocol import Estimate, Lengths

# One noisy variance must not be able to order a year of core-time.
GROWTH = 4
# Aiming a little below the target saves a tail of tiny rounds.
AIM = 0.98
# A round spends this share of what is left of a budget, and the last few per cent are left alone.
BUDGET_STEP = 0.7
BUDGET_LEFT = 0.02
CLEAR_LEAD = 1.1
# The next round is nearly sure to want this share of the forecast. The last may be topped up by a little.
SURE = 0.7
TOP_UP = 1.02

Verdict = Literal["converged", "budget", "refused"]


class Filler(Protocol):
    def fill(self, lengths: Lengths, later: float, ahead: Lengths) -> bool: ...

    def allocated(self) -> float: ...


@dataclass(frozen=True)
class Round:
    lengths: Lengths
    estimate: Estimate | None
    verdict: Verdict | None  # why this round is the last
    following: Lengths  # the next round's lengths
    forecast: Lengths  # the lengths at which the campaign is expected to end


def rounds(study: Study, pool: Filler, lengths: Lengths, allowance: float = math.inf) -> Iterator[Round]:
    later = 0.0 if study.target.samples else math.inf
    ahead: Lengths = {}
    while True:
        before, held = study.runs.available(lengths), pool.allocated()
        if not pool.fill(lengths, later, ahead):
            reached = study.runs.available(lengths)
            yield Round(reached, study.estimate(reached), "budget", lengths, lengths)
            return
        # Workers also start, idle and write, so only a part of what they hold turns into runs.
        done, took = study.core_seconds(lengths, before), pool.allocated() - held
        left = allowance - pool.allocated()
        efficiency = min(done / took, 1.0) if done and took else 1.0
        current = decide(study, lengths, left * efficiency if left >= BUDGET_LEFT * allowance else 0.0)
        yield current
        if current.verdict:
            return
        lengths, later = current.following, study.core_seconds(current.forecast, current.following)
        ahead = {c: int(min(max(SURE * current.forecast[c], TOP_UP * n), GROWTH * n)) for c, n in lengths.items()}


def decide(study: Study, lengths: Lengths, spendable: float = math.inf) -> Round:
    """Judge a finished round. `spendable` is the model time that the budget can still buy."""
    estimate = study.estimate(lengths)
    if estimate and study.shape.estimator == AUTO:
        _choose_estimator(study, lengths, study.tolerance(estimate))
        estimate = study.estimate(lengths)
    if estimate is None or not math.isfinite(estimate.variance.max()):
        raise ModelError("the variance cannot be computed: the outputs are too large, or every run failed")
    if isinstance(study, Sensitivity):
        return _decide_sensitivity(study, lengths, estimate, spendable)
    if study.target.samples:
        return Round(lengths, estimate, "converged", lengths, lengths)
    tolerance, excess = study.tolerance(estimate), study.excess(estimate)
    floor = safeguards.least_lengths(study, lengths, estimate, tolerance)
    if excess is not None and excess <= 1:
        if floor == lengths:
            if study.shape.depth == len(study.campaign.levels) or not study.too_biased(estimate).any():
                return Round(lengths, estimate, "converged", lengths, lengths)
            study.reshape(study.shape._replace(depth=study.shape.depth + 1))
            deeper = study.pilot() | lengths
            return Round(lengths, estimate, None, deeper, deeper)
        forecast = floor
    else:
        forecast = _optimum(study, lengths, estimate, floor)
    if spendable < math.inf:
        if study.core_seconds(forecast, lengths) > spendable:
            forecast = _affordable(study, lengths, tolerance, spendable * BUDGET_STEP)
        if forecast == lengths:
            forecast = _affordable(study, lengths, tolerance, spendable)
        if forecast == lengths:
            return Round(lengths, estimate, "budget", lengths, lengths)
    elif forecast == lengths:
        raise ModelError("the variance is above its target, but no further run would lower it")
    elif sum(forecast.values()) > study.target.max_runs:
        return Round(lengths, estimate, "refused", lengths, forecast)
    following = {column: min(n, GROWTH * max(lengths.get(column, 0), 4)) for column, n in forecast.items()}
    return Round(lengths, estimate, None, study.admissible(following), forecast)


def _decide_sensitivity(study: Sensitivity, lengths: Lengths, estimate: Estimate, spendable: float) -> Round:
    """An index needs a sample's runs on every stream, so all columns grow together."""
    count, needed = min(lengths.values()), study.samples_needed(estimate)
    if needed is None or needed <= count:
        return Round(lengths, estimate, "refused" if needed is None else "converged", lengths, lengths)
    if sum((forecast := study.of(needed)).values()) > study.target.max_runs and spendable == math.inf:
        return Round(lengths, estimate, "refused", lengths, forecast)
    power_of_two = 2 ** (GROWTH * count).bit_length() // 2
    following = int(min(needed, power_of_two, count + spendable / study.core_seconds(study.of(1))))
    return Round(lengths, estimate, None if following > count else "budget", study.of(following), forecast)


def _choose_estimator(study: Study, lengths: Lengths, tolerance: Array) -> None:
    """Among those that can build on this pilot. Monte Carlo and MFMC can only if there is one level."""
    data, costs = study.average.data, {}
    for name, make in ESTIMATORS.items():
        estimator = make(study.hierarchy)
        if estimator.differences == study.estimator.differences:
            needed = estimator.allocate(data, lengths, tolerance, lengths)
            costs[name] = sum(length * study.runs.cost(column) for column, length in needed.items())
    best = min(costs, key=lambda name: costs[name] * (1 if name == "mlmf" else CLEAR_LEAD))
    others = ", ".join(f"{name} {cost / costs[best]:.3g}" for name, cost in costs.items() if name != best)
    close = "; a smaller lead than 10% is within the pilot's noise" if costs[best] > min(costs.values()) else ""
    reason = f"auto chose {best}. Forecast costs, as multiples of its own: {others}{close}"
    study.reshape(study.shape._replace(estimator=best, reason=reason))


def _optimum(study: Study, lengths: Lengths, estimate: Estimate, floor: Lengths) -> Lengths:
    tolerance, excess = study.tolerance(estimate), study.excess(estimate) or 1.0
    optimum = study.estimator.allocate(study.average.data, lengths, tolerance * AIM, floor)
    if max(n / max(lengths.get(column, 0), 1) for column, n in optimum.items()) >= math.sqrt(excess):
        return optimum
    # The plan trusts a variance that the estimate's cross-validation does not, so that part must grow.
    worst = (estimate.variance / study.wanted_variance(estimate)).argmax()
    share = max(estimate.shares, key=lambda share: share.variance[worst])
    longer = math.ceil(share.length * min(excess / AIM, 2))
    return study.admissible(optimum | {column: max(optimum[column], longer) for column in share.columns})


def _affordable(study: Study, lengths: Lengths, tolerance: Array, spendable: float) -> Lengths:
    """The optimum for the tightest multiple of the tolerance that `spendable` pays for."""
    best, too_tight, affordable = lengths, 0.0, 70.0
    for _ in range(14 if spendable > 0 else 0):
        middle = (too_tight + affordable) / 2
        candidate = study.estimator.allocate(study.average.data, lengths, tolerance * math.exp(middle), lengths)
        if study.core_seconds(candidate, lengths) <= spendable:
            best, affordable = candidate, middle
        else:
            too_tight = middle
    return best
