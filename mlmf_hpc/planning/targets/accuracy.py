"""The usual target: a variance of at most epsilon squared over 2, or the least that a budget can buy."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import ModelError, some
from mlmf_hpc.estimators import AUTO
from mlmf_hpc.estimators.columns import Column, Lengths, at_least, columns_of
from mlmf_hpc.estimators.nested import least_to_regress
from mlmf_hpc.estimators.registry import ESTIMATORS
from mlmf_hpc.numerics import TINY
from mlmf_hpc.planning import budget, choosing, safeguards
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.shape import Decision, Shape
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.planning.warnings import too_biased


class Accuracy(Target):
    """Of each output's mean, or of its chance of exceeding a threshold.

    For another statistic, override `excesses` and `target_variance`; see `return_level.py`.
    """

    has_costs_by_epsilon = True

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return True

    # The first round

    def first_shape(self) -> Shape:
        shape = super().first_shape()
        if self.campaign.method.adaptive_levels:
            # Three levels give two differences, and so a rate of convergence.
            return replace(shape, depth=min(3, shape.depth))
        return shape

    def pilot(self, study: Study) -> Lengths:
        """An expensive model starts with few runs. So does one of unknown cost, if it has one level or a budget."""
        is_wary = len(study.hierarchy.levels) == 1 or self.asked.max_core_hours
        if_undeclared = math.inf if is_wary else 0.0
        return self.pilot_at(study, lambda column: self.campaign.declared_cost(column) or if_undeclared)

    def pilot_at(self, study: Study, cost: Callable[[Column], float]) -> Lengths:
        estimator = study.estimator
        if study.shape.skipped:
            estimator = ESTIMATORS["mlmf"](study.hierarchy, self.tuning)
        lengths = estimator.pilot(self.campaign.method.pilot)
        if self.campaign.method.pilot:
            return study.balanced(lengths)
        finest = estimator.differences[-1]
        on_its_stream = sum(column.stream == finest.plus.stream for column in lengths)
        least = max(self.tuning.least_expensive_pilot, least_to_regress(on_its_stream))
        affordable = max(least, self.tuning.pilot_seconds / max(cost(finest.plus), TINY))
        lengths |= dict.fromkeys(finest.columns, int(min(lengths[finest.plus], affordable)))
        return budget.affordable_pilot(study, study.balanced(lengths), cost)

    def rest_of_pilot(self, estimate: Estimate, spendable: float) -> Lengths | None:
        """Under a budget, the first few runs may only have measured the costs."""
        study = estimate.study
        lengths = estimate.lengths
        if study.shape.stage or lengths[study.main] > budget.LEAST_PILOT:
            return None
        pilot = at_least(self.pilot_at(study, self.runs.cost), lengths)
        return pilot if pilot != lengths and budget.fits(estimate, pilot, spendable) else None

    def admissible(self, study: Study, lengths: Lengths) -> Lengths:
        return study.balanced(lengths)

    # How far it is from epsilon

    def excesses(self, estimate: Estimate) -> Array | None:
        """Each output's variance over its target. None if there is only a budget."""
        epsilon = estimate.study.epsilon(estimate.mean)
        if epsilon is None:
            return None
        return estimate.variance / np.maximum(epsilon**2 / 2, estimate.variance / budget.WIDEST_FACTOR + TINY)

    def excess(self, estimate: Estimate) -> float | None:
        excesses = self.excesses(estimate)
        if excesses is None:
            return None
        return float(excesses[~self._given_up(estimate)].max(initial=0))

    def is_met(self, estimate: Estimate) -> bool:
        excess = self.excess(estimate)
        return excess is not None and excess <= 1

    def _given_up(self, estimate: Estimate) -> Array:
        """The outputs that have no target, or whose relative target is dropped because their mean is 0.

        A rare exceedance is searched for, unless other outputs have their answer and this one is always dry, or has
        already made the campaign two rounds of growth longer than they need.
        """
        targeted = estimate.study.targeted
        is_zero = self.asked.relative & (estimate.mean == 0)
        if self.asked.exceed is None:
            return ~targeted | is_zero
        if not is_zero.any() or is_zero[targeted].all():
            return ~targeted
        excesses = self.excesses(estimate)
        is_long = excesses is not None and excesses[~is_zero].max() < 1 / self.tuning.growth**2
        return ~targeted | (is_zero & (is_long | estimate.outputs.scalars.evidence.is_constant))

    def target_variance(self, estimate: Estimate) -> Array:
        """For each output, the variance of `estimate` at which the target would be met."""
        # A mean that is still within its error of zero would make a relative target look endless.
        size = np.maximum(np.abs(estimate.mean), estimate.standard_error)
        given_up = self._given_up(estimate)
        epsilon = estimate.study.epsilon(size)
        if epsilon is None:
            scale = size**2 if self.asked.relative else np.ones_like(size)
            worst = (estimate.variance / np.maximum(scale, TINY))[~given_up].max(initial=0)
            variance = scale * budget.UNREACHABLE * worst
        else:
            variance = np.where(estimate.study.targeted, epsilon**2 / 2, 1)
        least = estimate.variance * np.where(given_up, budget.WIDEST_FACTOR, 1 / budget.WIDEST_FACTOR)
        return np.maximum(variance, least + TINY)

    def tolerance(self, estimate: Estimate, variance: Array | None = None) -> Array:
        """What the estimator must plan for, so that the variance is the target's, or this, once all is allowed for."""
        if variance is None:
            variance = self.target_variance(estimate)
        planned_share = ratio(estimate.combination.planned_variance, estimate.variance, otherwise=1)
        return np.maximum(variance * np.where(planned_share > 0, planned_share, 1), TINY)

    # What follows a round

    def settled(self, estimate: Estimate) -> Study:
        """The levels are not judged on the pilot, which may have missed the jumps that decide whether they pay."""
        study = estimate.study
        if self.rest_of_pilot(estimate, math.inf):
            return study
        if study.shape.estimator == AUTO:
            return choosing.with_best_estimator(estimate, self.tolerance(estimate))
        if self.campaign.method.estimator == AUTO and not self.is_met(estimate):
            return choosing.with_levels_that_pay(estimate, self.tolerance(estimate))
        return study

    def decide(self, estimate: Estimate, spendable: float) -> Decision:
        lengths = estimate.lengths
        pilot = self.rest_of_pilot(estimate, spendable)
        if pilot:
            return estimate.go_to(pilot)
        least = self._least_lengths(estimate)
        if self.is_met(estimate):
            if least == lengths:
                return self._finish(estimate, spendable)
            return self._towards(least, estimate, spendable)
        searching = safeguards.search_on_cheap_model(estimate) if spendable == math.inf else None
        if searching:
            return searching
        needed = self._optimum(estimate, least)
        if needed == lengths and spendable == math.inf:
            raise ModelError("the variance is above its target, but no further run would lower it")
        if needed == lengths:  # Nothing has varied, so the budget goes on looking.
            in_use = filter(estimate.study.estimator.uses, lengths)
            needed = lengths | {column: self.tuning.growth * lengths[column] for column in in_use}
        return self._towards(needed, estimate, spendable)

    def _least_lengths(self, estimate: Estimate) -> Lengths:
        """With the safeguards' samples, and the whole pilot of a model that has proved to be cheap."""
        study = estimate.study
        if study.shape.stage and study.shape.stage.proposal:
            return estimate.lengths  # The search for the proposal has looked already.
        plain = study.without_stage()
        pilot = self.pilot_at(plain, self.runs.cost)
        first = pilot if self.asked.max_core_hours else self.pilot(plain)
        least = safeguards.least_lengths(estimate, first, self.target_variance(estimate))
        if study.shape.stage:
            return least
        return at_least({column: length for column, length in pilot.items() if column in least}, least)

    def _finish(self, estimate: Estimate, spendable: float) -> Decision:
        """Unless the proposals are still to be checked, or the bias asks for another level."""
        study = estimate.study
        checked = estimate.lengths | safeguards.scouting(estimate)
        if checked != estimate.lengths and budget.fits(estimate, checked, spendable):
            return estimate.go_to(checked)
        if study.shape.depth == len(self.campaign.levels) or not too_biased(estimate).any():
            return estimate.stop("converged")
        estimator = "mlmf" if study.shape.skipped else study.shape.estimator
        deeper = study.changed(estimator=estimator, depth=study.shape.depth + 1)
        following = self.pilot(deeper) | estimate.lengths
        return Decision(deeper.shape, None, following, following)

    def _optimum(self, estimate: Estimate, least: Lengths) -> Lengths:
        study = estimate.study
        lengths = estimate.lengths
        excess = self.excess(estimate) or 1.0
        optimum = study.estimator.allocate(estimate.data, lengths, self.tolerance(estimate) * self.tuning.aim, least)
        greatest_growth = max(length / max(lengths.get(column, 0), 1) for column, length in optimum.items())
        if greatest_growth >= math.sqrt(excess):
            return optimum
        # Cross-validation found more variance than was planned for, so add samples to the mean that has the most.
        worst = (estimate.variance / self.target_variance(estimate)).argmax()
        of_runs = [mean for mean in estimate.combination.means if not mean.variables[0].plus.is_emulated]
        mean = max(of_runs, key=lambda mean: mean.planned_variance[worst])
        longer = math.ceil(mean.length * min(excess / self.tuning.aim, 2))
        columns = [column for column in columns_of(mean.variables) if column in optimum]
        return study.balanced(at_least(dict.fromkeys(columns, longer), optimum))

    def _towards(self, needed: Lengths, estimate: Estimate, spendable: float) -> Decision:
        study = estimate.study
        lengths = estimate.lengths
        forecast = needed
        if spendable < math.inf:
            forecast = budget.within_limits(estimate, needed, self.tolerance(estimate), spendable)
        if forecast != lengths and sum(forecast.values()) <= self.asked.max_runs:
            growth = self.tuning.growth
            most = study.balanced({column: growth * max(lengths.get(column, 0), growth) for column in forecast})
            return estimate.go_to({column: min(length, most[column]) for column, length in forecast.items()}, forecast)
        # Both limits may be in the way. The one on runs is named only if much of the budget is left.
        has_time = spendable > study.core_seconds(lengths) * (1 - self.tuning.budget_step)
        if has_time and sum(needed.values()) > self.asked.max_runs:
            return estimate.stop("refused", needed)
        return estimate.stop("budget", self.beyond_the_budget(estimate))

    def beyond_the_budget(self, estimate: Estimate) -> Lengths:
        tolerance = self.tolerance(estimate, None if self.asked.epsilon else estimate.variance / 4)
        least = self._least_lengths(estimate)
        return estimate.study.estimator.allocate(estimate.data, estimate.lengths, tolerance, least)

    # Messages

    def is_rare(self, estimate: Estimate) -> bool:
        """Whether a learnt proposal would suit the target."""
        return self.asked.exceed is not None and estimate.mean[estimate.study.targeted].min() < 1e-3

    def refusal(self, estimate: Estimate, forecast: Lengths) -> str:
        over_the_limit = super().refusal(estimate, forecast)
        is_unseen = self.asked.relative & (estimate.mean == 0) & ~self._given_up(estimate)
        unseen = f"no sample of {some(estimate.study.names[is_unseen])} has exceeded the threshold"
        if self.is_rare(estimate) and not self.runs.sampler.weighted_samples:
            cure = 'set method = "auto", or proposal = "auto" under [method], which learns where such events lie'
            if is_unseen.any():
                return f"{unseen} in {max(self.runs.available(forecast).values()):,} runs; {cure}"
            return f"{over_the_limit}. The event is rare, so better {cure}"
        if is_unseen.any():
            return f"{unseen}, so {over_the_limit}"
        excesses = self.excesses(estimate)
        if excesses is not None and self.campaign.outputs[int(excesses.argmax())].of:
            total = estimate.study.names[excesses.argmax()]
            cause = f"epsilon applies to the total {total} too, unless it is a table that leaves it out"
            return f"{cause}; so {over_the_limit}"
        return over_the_limit
