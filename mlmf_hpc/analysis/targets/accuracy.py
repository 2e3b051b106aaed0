"""The usual target: a variance of at most epsilon squared over 2, or the least that a budget can buy."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from mlmf_hpc.analysis.level_checks import too_biased
from mlmf_hpc.analysis.return_level import return_level
from mlmf_hpc.analysis.safeguards import ENOUGH_TO_LOOK, least_lengths
from mlmf_hpc.analysis.scouting import scouting
from mlmf_hpc.analysis.study import GROWTH, Decision, Shape
from mlmf_hpc.analysis.targets.sampled import Sampled
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.errors import ModelError, some
from mlmf_hpc.estimators import AUTO, ESTIMATORS
from mlmf_hpc.estimators.allocation import balanced
from mlmf_hpc.estimators.columns import Column, Lengths, Variable, is_emulated
from mlmf_hpc.estimators.moments import Data
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.sampling.names import is_sobol

# The finest level's pilot is cut to this many core-seconds, but not below this many runs. With 12, intervals on Park's
# function hold as well as with 64. The hour is a judgement.
PILOT_SECONDS, EXPENSIVE_PILOT = 3600.0, 12
# Nor does it take more than this share of a budget, so that most of that is spent with what the pilot has shown.
PILOT_SHARE = 0.3
# A rare exceedance is given up once a cheaper model has run this often without one. Its chance is then below 1 in
# 30,000, for which plain sampling would need millions of high-fidelity runs.
HOPELESS = 100_000
# Adaptive levels begin with three, which give two differences and so a rate of convergence.
FIRST_DEPTH = 3
# With a budget and no epsilon, the aim is this share of the present variance, which no budget reaches.
UNREACHABLE = 1e-12
# Each round aims 2% below the target. Aiming exactly at it would miss half of the time, and add tiny rounds.
AIM = 0.98
# A round spends at most this share of what is left of a budget, so that the next can correct its allocation.
BUDGET_STEP = 0.7
# `auto` leaves mlmf only for an estimator that is forecast to cost 10% less. A pilot's forecasts are about that noisy.
CLEAR_LEAD = 1.1
# A level can become the coarsest only once it has shown this share of the variance that the coarsest has.
LEAST_KNOWN = 0.25
# An output that never exceeds its threshold is searched for until the others have 16 times the samples that they need.
LONGEST_SEARCH = 16
# The search for what a budget can buy halves the range of the variance's logarithm, from 0 to 70, this many times.
# That finds the variance to within 0.5%.
BUDGET_HALVINGS, WIDEST_LOG_FACTOR = 14, 70.0


class Accuracy(Sampled):
    has_costs_by_epsilon = True

    def first_shape(self) -> Shape:
        shape = super().first_shape()
        return shape._replace(depth=min(FIRST_DEPTH, shape.depth)) if self.campaign.method.adaptive_levels else shape

    def pilot(self) -> Lengths:
        """An expensive model starts with few runs. So does a single level of unknown cost, until that is measured."""
        is_single = len(self.hierarchy.levels) == 1
        return self.pilot_at(lambda column: self.campaign.declared_cost(column) or (math.inf if is_single else 0.0))

    def pilot_at(self, cost: Callable[[Column], float]) -> Lengths:
        estimator = ESTIMATORS["mlmf"](self.hierarchy) if self.shape.skipped else self.estimator
        lengths = estimator.pilot(self.campaign.method.pilot)
        finest = estimator.differences[-1]
        if not self.campaign.method.pilot:
            least = max(EXPENSIVE_PILOT, 2 * sum(column.stream == finest.plus.stream for column in lengths) + 4)
            seconds = min(PILOT_SECONDS, PILOT_SHARE * 3600 * (self.target.max_core_hours or math.inf))
            affordable = max(least, int(seconds / max(cost(finest.plus), 1e-9)))
            lengths |= dict.fromkeys(finest.columns, min(lengths[finest.plus], affordable))
        return self.admissible(lengths)

    def uses(self, column: Column) -> bool:
        return super().uses(column) or column in self.pilot()

    def admissible(self, lengths: Lengths) -> Lengths:
        sobol = self.runs.sampler.sobol
        return {column: balanced(n) if is_sobol(column.stream, sobol) else n for column, n in lengths.items()}

    def _level_excesses(self, estimate: Estimate) -> Array:
        """For a target on a return level: its variance over the target's."""
        lengths = estimate.lengths
        levels, errors = estimate.data.remembered(
            ("level", *lengths.items()), lambda: return_level(self, lengths, estimate)
        )
        epsilon = self.epsilon(np.nan_to_num(levels))
        excesses = errors**2 / np.maximum((errors**2 * UNREACHABLE if epsilon is None else epsilon**2 / 2), 1e-300)
        return np.where(np.isnan(excesses), GROWTH, excesses)

    def _excesses(self, estimate: Estimate) -> Array | None:
        if self.target.return_period:
            return self._level_excesses(estimate)
        epsilon = self.epsilon(estimate.mean)
        least = estimate.variance * 1e-30 + 1e-300
        return None if epsilon is None else estimate.variance / np.maximum(epsilon**2 / 2, least)

    def _given_up(self, estimate: Estimate) -> Array:
        """The outputs that have no target, or whose relative target is dropped."""
        return ~self.targeted | self._always_zero(estimate)

    def _always_zero(self, estimate: Estimate) -> Array:
        """The outputs whose relative target is dropped, because their mean is 0. A warning names them.

        A rare exceedance is searched for, unless other outputs have their answer and this one is always dry or has
        already multiplied the campaign's cost.
        """
        is_zero, excesses = self.target.relative & (estimate.mean == 0), self._excesses(estimate)
        if self.target.exceed is None or not is_zero.any() or is_zero[self.targeted].all():
            return is_zero & (self.target.exceed is None)
        column, length, _ = estimate.terms[0]
        is_dry = np.ptp(estimate.data.first_values(column, min(length, ENOUGH_TO_LOOK), False), axis=0) == 0
        return is_zero & (is_dry | (excesses is not None and excesses[~is_zero].max() < 1 / LONGEST_SEARCH))

    def excess(self, estimate: Estimate) -> float | None:
        excesses = self._excesses(estimate)
        return None if excesses is None else float(excesses[~self._given_up(estimate)].max(initial=0))

    def target_variance(self, estimate: Estimate) -> Array:
        if self.target.return_period:
            # The runs that shrink the mean's variance by some factor are taken to do the same for the level's.
            excesses = np.where(self.targeted, self._level_excesses(estimate), 0)
            return np.maximum(estimate.variance, 1e-300) / np.maximum(excesses, 1e-30)
        # A mean that is still within its error of zero would make a relative target look endless.
        size, given_up = np.maximum(np.abs(estimate.mean), estimate.standard_error), self._given_up(estimate)
        epsilon = self.epsilon(size)
        if epsilon is None:
            scale = size**2 if self.target.relative else np.ones_like(size)
            variance = scale * UNREACHABLE * (estimate.variance / np.maximum(scale, 1e-300))[~given_up].max(initial=0)
        else:
            variance = np.where(self.targeted, epsilon**2 / 2, 1)
        return np.maximum(variance, estimate.variance * np.where(given_up, 1e30, 1e-30) + 1e-300)

    def refusal(self, estimate: Estimate | None, forecast: Lengths) -> str:
        names = np.array(self.campaign.output_names)
        unseen = names[(estimate.mean == 0) & ~self._given_up(estimate)] if estimate and self.target.relative else ()
        cause = f"no sample of {some(unseen)} has exceeded the threshold, so " if len(unseen) else ""
        excesses = self._excesses(estimate) if estimate else None
        if not cause and excesses is not None and (worst := self.campaign.outputs[int(excesses.argmax())]).of:
            cause = f"epsilon applies to the total {worst.name} too, unless it is a table that leaves it out; so "
        is_rare = estimate and self.target.exceed is not None and estimate.mean[self.targeted].min() < 1e-3
        if (is_rare or self.target.return_period) and not self.runs.sampler.weighted_samples:
            cure = 'set proposal = "auto" under [method], which learns where such events lie'
            if len(unseen):
                runs = max(self.runs.available(forecast).values())
                return f"no sample of {some(unseen)} has exceeded the threshold in {runs:,} runs; {cure}"
            return f"{super().refusal(estimate, forecast)}. The event is rare, so better {cure}"
        return cause + super().refusal(estimate, forecast)

    def tolerance(self, estimate: Estimate) -> Array:
        """The variances that the estimator must plan for, so that the target is met once allowances are added."""
        share = ratio(estimate.planned_variance, estimate.variance, otherwise=1)
        return np.maximum(self.target_variance(estimate) * share, 1e-300)

    def settled(self, lengths: Lengths) -> Self:
        estimate = self.estimate(lengths) if self.campaign.method.estimator == AUTO else None
        if estimate is None:
            return self
        study = self._with_best_estimator(lengths, estimate) if self.shape.estimator == AUTO else self
        # A pilot may have missed the jumps that decide which levels pay.
        is_early = self.shape.estimator == AUTO and not self.is_field.any()
        return study if is_early else study._with_levels_that_pay(lengths, estimate)

    def _cost(self, lengths: Lengths, data: Data, tolerance: Array) -> float:
        """Of the whole campaign, if this study's estimator finishes it."""
        return self.cost_of(self.estimator.allocate(data, lengths, tolerance, lengths))

    def _with_best_estimator(self, lengths: Lengths, estimate: Estimate) -> Self:
        """Among those that can use this pilot. With one level, they include mc and mfmc."""
        options = {name: self.reshaped(self.shape._replace(estimator=name)) for name in ESTIMATORS}
        costs = {
            name: option._cost(lengths, estimate.data, self.tolerance(estimate))
            for name, option in options.items()
            if option.differences == self.differences
        }
        best = min(costs, key=lambda name: costs[name] * (1 if name == "mlmf" else CLEAR_LEAD))
        others = ", ".join(f"{name} {cost / costs[best]:.3g}" for name, cost in costs.items() if name != best)
        close = "; a smaller lead than 10% is within the pilot's noise" if costs[best] > min(costs.values()) else ""
        reason = f"auto chose {best}. Forecast costs, as multiples of its own: {others}{close}"
        return self.reshaped(self.shape._replace(estimator=best, reason=reason))

    def _with_levels_that_pay(self, lengths: Lengths, estimate: Estimate) -> Self:
        """Coarse levels can be useless, above all with jumps. That shows as columns grow, so each round judges it."""

        def spread(study: Accuracy) -> Array:
            first = study.estimator.differences[0]
            return estimate.data.moments((first,), first.length(lengths)).variance[:, 0]

        tolerance, best = self.tolerance(estimate), self
        least = self._cost(lengths, estimate.data, tolerance) / CLEAR_LEAD
        for skipped in [skipped for skipped in range(self.shape.depth) if skipped != self.shape.skipped]:
            is_plain = 0 < skipped == self.shape.depth - 1 and len(self.campaign.models) == 1
            name, level = "mc" if is_plain else "mlmf", self.hierarchy.levels[skipped]
            reason = f"auto chose {name} from level {level} on, since coarser levels do not pay"
            reason = reason if skipped else f"auto chose {name} on all levels, which is forecast to cost least"
            option = self.reshaped(Shape(name, self.shape.depth, reason, skipped))
            # A short column that has seen no flood would seem cheap, so it is taken to vary as the longer one does.
            known = np.minimum(ratio(spread(option), spread(self), otherwise=1), 1)
            if known.min() > LEAST_KNOWN and (cost := option._cost(lengths, estimate.data, tolerance * known)) < least:
                best, least = option, cost
        return best

    def decide(self, lengths: Lengths, estimate: Estimate, spendable: float) -> Decision:
        excess = self.excess(estimate)
        is_met = excess is not None and excess <= 1
        least = self.least_lengths(lengths, estimate)
        if not is_met and spendable == math.inf and (searching := self._search(lengths, estimate)):
            return searching
        if is_met and least == lengths:
            checked = lengths | scouting(self, lengths, estimate)
            is_checked = checked == lengths or not self._fits(checked, lengths, spendable)
            return self._finish_or_add_a_level(lengths, estimate) if is_checked else self._go_to(checked)
        needed = least if is_met else self._optimum(lengths, estimate, least)
        if needed == lengths and spendable == math.inf:
            raise ModelError("the variance is above its target, but no further run would lower it")
        forecast = needed if spendable == math.inf else self._within_limits(needed, lengths, estimate, spendable)
        if forecast != lengths and sum(forecast.values()) <= self.target.max_runs:
            following = {column: min(n, GROWTH * max(lengths.get(column, 0), 4)) for column, n in forecast.items()}
            return self._go_to(self.admissible(following), forecast)
        # Both limits may be in the way. The one on runs is named only if much of the budget is left.
        has_time = spendable > self.core_seconds(lengths) * (1 - BUDGET_STEP)
        too_many = has_time and sum(needed.values()) > self.target.max_runs
        return self.stop("refused", lengths, needed) if too_many else self.stop("budget", lengths)

    def least_lengths(self, lengths: Lengths, estimate: Estimate) -> Lengths:
        """With the safeguards' samples, and the whole pilot of a model that has proved to be cheap."""
        least, pilot = (
            least_lengths(self, lengths, estimate),
            self.pilot_at(self.runs.cost) if not self.shape.stage else {},
        )
        return least | {column: length for column, length in pilot.items() if length > least.get(column, length)}

    def _search(self, lengths: Lengths, estimate: Estimate) -> Decision | None:
        """While nothing has exceeded a relative target's threshold, a cheaper model looks for it, up to equal cost."""
        if (
            self.target.exceed is None
            or not self.target.relative
            or self.shape.stage
            or estimate.mean[self.targeted].any()
        ):
            return None
        cheapest, main = (
            min(lengths, key=lambda c: (self.runs.cost(c), -lengths[c])),
            self.estimator.differences[0].plus,
        )
        if cheapest.model == main.model or estimate.data.moments((Variable(cheapest),), lengths[cheapest]).mean.any():
            return None
        if lengths[cheapest] >= HOPELESS and not self.runs.sampler.weighted_samples:
            return self.stop("refused", lengths)
        longer = min(GROWTH**2 * lengths[cheapest], self.target.max_runs - sum(lengths.values()))
        if (
            lengths[cheapest] * self.runs.cost(cheapest) >= lengths[main] * self.runs.cost(main)
            or longer <= lengths[cheapest]
        ):
            return None
        return self._go_to(self.admissible(lengths | {cheapest: min(longer, 2 * HOPELESS)}))

    def _go_to(self, following: Lengths, forecast: Lengths | None = None) -> Decision:
        return Decision(self.shape, None, following, forecast or following)

    def _finish_or_add_a_level(self, lengths: Lengths, estimate: Estimate) -> Decision:
        if self.shape.depth == len(self.campaign.levels) or not too_biased(self, estimate).any():
            return self.stop("converged", lengths)
        estimator = "mlmf" if self.shape.skipped else self.shape.estimator
        deeper = self.reshaped(self.shape._replace(estimator=estimator, depth=self.shape.depth + 1))
        return deeper._go_to(deeper.pilot() | lengths)

    def _optimum(self, lengths: Lengths, estimate: Estimate, least: Lengths) -> Lengths:
        tolerance, excess = self.tolerance(estimate), self.excess(estimate) or 1.0
        optimum = self.estimator.allocate(estimate.data, lengths, tolerance * AIM, least)
        if max(n / max(lengths.get(column, 0), 1) for column, n in optimum.items()) >= math.sqrt(excess):
            return optimum
        # Cross-validation found more variance than was planned for, so add samples to the part that has the most.
        worst = (estimate.variance / self.target_variance(estimate)).argmax()
        real = (share for share in estimate.shares if not is_emulated(share.columns[0]))
        share = max(real, key=lambda share: share.variance[worst] + share.unseen[worst])
        longer = math.ceil(share.length * min(excess / AIM, 2))
        return self.admissible(
            optimum | {column: max(optimum[column], longer) for column in share.columns if column in optimum}
        )

    def _fits(self, forecast: Lengths, lengths: Lengths, spendable: float) -> bool:
        return self.core_seconds(forecast, lengths) <= spendable and sum(forecast.values()) <= self.target.max_runs

    def _within_limits(self, forecast: Lengths, lengths: Lengths, estimate: Estimate, spendable: float) -> Lengths:
        if not self._fits(forecast, lengths, spendable):
            forecast = self._affordable(lengths, estimate, spendable * BUDGET_STEP)
        return self._affordable(lengths, estimate, spendable) if forecast == lengths else forecast

    def _affordable(self, lengths: Lengths, estimate: Estimate, spendable: float) -> Lengths:
        """The optimum for the tightest multiple of the tolerance that `spendable` pays for."""
        tolerance = self.tolerance(estimate)

        def optimum(factor: float) -> Lengths:
            return self.estimator.allocate(estimate.data, lengths, tolerance * factor, lengths)

        factor = spendable > 0 and least_factor(lambda factor: self._fits(optimum(factor), lengths, spendable))
        return optimum(factor) if factor else lengths


def least_factor(is_affordable: Callable[[float], bool]) -> float | None:
    """The least multiple of a variance, above 1, that can be paid for. None if there is none."""
    too_tight, affordable = 0.0, WIDEST_LOG_FACTOR
    for _ in range(BUDGET_HALVINGS):
        middle = (too_tight + affordable) / 2
        too_tight, affordable = (too_tight, middle) if is_affordable(math.exp(middle)) else (middle, affordable)
    return math.exp(affordable) if affordable < WIDEST_LOG_FACTOR else None
