"""Estimators made of nested columns: Monte Carlo, MLMC (Giles 2008), MLMF (Clare et al. 2022) and MFMC (Peherstorfer
et al. 2016).

On each stream there is one main variable Y, the high-fidelity model's, and some controls, whose columns are longer.
Y is regressed on all of them; the fitted part is regressed on those that are longer still; and so on. The estimate is
the sum of the residuals' means, each over as many samples as its shortest column has.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.allocation import Count, allocated, balanced_below, effective_size
from mlmf_hpc.estimators.columns import (
    Column,
    Fidelity,
    Hierarchy,
    Lengths,
    Variable,
    Variables,
    at_least,
    columns_of,
    length_of,
)
from mlmf_hpc.estimators.combination import Chain, Combination, WeightedMean
from mlmf_hpc.estimators.protocol import Data
from mlmf_hpc.estimators.regression import less_slopes, regress
from mlmf_hpc.tuning import Tuning

# Variables whose columns grow together.
Tier = Variables
# The tiers of one stream that are worth running, from the shortest on.
StreamPlan = dict[Tier, Count]


class Controlled(NamedTuple):
    """The variables of one stream."""

    main: Variable
    controls: tuple[Tier, ...] = ()

    def tiers(self, lengths: Lengths) -> list[Tier]:
        """The main variable, then the controls that reach beyond it, merged by length."""

        def length(tier: Tier) -> int:
            return length_of(tier, lengths)

        longer = sorted((tier for tier in self.controls if length(tier) > self.main.length(lengths)), key=length)
        return [(self.main,), *(sum(equal, ()) for _, equal in groupby(longer, key=length))]


class Residual(NamedTuple):
    """One step of the chain of regressions."""

    mean: WeightedMean
    variance: Array  # of one sample, or of one unit of effective size
    unseen: Array  # the sum of squares that is allowed for what its samples may have missed


def residuals(data: Data, tiers: Sequence[Tier], lengths: Lengths) -> list[Residual]:
    """The chain of regressions of the first tier, which is the main variable, on the others."""
    chain = []
    response = np.eye(1, sum(map(len, tiers))).repeat(data.width, axis=0)
    overlap = np.zeros(data.width)
    for position, tier in enumerate(tiers):
        variables = sum(tiers[position:], ())
        length = length_of(variables, lengths)
        size = effective_size(length, data.is_sobol(variables))
        draws = data.draws(variables, length)
        # A draw of Sobol points is the mean of many samples, in which one jump counts for less.
        unseen_products = data.unseen_products(variables, length) * (draws.count / length) ** 2
        fit = regress(draws, response, len(tier), unseen_products)
        weights = less_slopes(response, fit.slopes)
        variance = fit.residual_variance * size / draws.count + 2 * overlap
        unseen = data.unseen_squares(variables, weights, length)
        mean = WeightedMean(variables, length, weights, variance / size + unseen / length**2)
        if fit.held_out_slopes is not None:
            held_out_weights = less_slopes(response, fit.held_out_slopes)
            mean = mean._replace(held_out_weights=held_out_weights, fitted=fit.slopes.shape[1])
        chain.append(Residual(mean, variance, unseen))
        response = fit.slopes
        overlap = fit.overlap * size / draws.count
    return chain


def chain_of(data: Data, stream: Controlled, lengths: Lengths) -> Chain:
    return tuple(residual.mean for residual in residuals(data, stream.tiers(lengths), lengths))


def value_of(data: Data, means: Sequence[WeightedMean]) -> Array:
    """For each output, the sum of these means."""
    return np.sum([(mean.weights * data.draws(mean.variables, mean.length).mean).sum(axis=1) for mean in means], axis=0)


@dataclass(frozen=True)
class Nested:
    streams: tuple[Controlled, ...]
    tuning: Tuning
    first_step: int = 0  # the position among the levels of its first stream, which sets the size of its pilot

    @property
    def differences(self) -> Variables:
        return tuple(stream.main for stream in self.streams)

    def pilot(self, size: int | None = None) -> Lengths:
        lengths: Lengths = {}
        for step, stream in enumerate(self.streams, self.first_step):
            variables = sum(stream.controls, (stream.main,))
            tapered = max(self.tuning.pilot >> step, self.tuning.few_events, least_to_regress(len(variables)))
            lengths |= dict.fromkeys(columns_of(variables), size or tapered)
        return lengths

    def uses(self, column: Column) -> bool:
        return column in self.pilot()

    def completed(self, lengths: Lengths) -> Lengths:
        return lengths

    def combine(self, data: Data, lengths: Lengths) -> Combination:
        chains = tuple(chain_of(data, stream, lengths) for stream in self.streams)
        return Combination(chains, np.array([value_of(data, chain) for chain in chains]))

    def allocate(self, data: Data, lengths: Lengths, tolerance: Array, least: Lengths) -> Lengths:
        plans = [self._best_plan(data, stream, lengths, tolerance) for stream in self.streams]
        counts = {tier: count._replace(length=length_of(tier, least)) for plan in plans for tier, count in plan.items()}
        optimum = allocated(list(counts.values()), tolerance, data.is_sobol(self.differences), self.tuning)
        by_tier = dict(zip(counts, optimum, strict=True))
        for stream, plan in zip(self.streams, plans, strict=True):
            stream_cost = sum(count.cost * by_tier[tier] for tier, count in plan.items())
            for tier in stream.controls:
                if tier not in plan and data.is_indicator:
                    by_tier[tier] = self._trial_length(data, tier, by_tier[stream.main,], stream_cost)
        return at_least({column: length for tier, length in by_tier.items() for column in columns_of(tier)}, least)

    def _trial_length(self, data: Data, tier: Tier, main_length: int, stream_cost: float) -> int:
        """For a control that does not seem to pay. Only a few exceedances can show whether it follows them."""
        length = min(main_length, int(self.tuning.trial_share * stream_cost / data.cost(tier)))
        if data.is_sobol(tier):
            return balanced_below(length)
        return length

    def _best_plan(self, data: Data, stream: Controlled, lengths: Lengths, tolerance: Array) -> StreamPlan:
        """Add controls one at a time, the most useful first, while they pay."""
        candidates = [tier for tier in stream.controls if length_of(tier, lengths) >= 2]
        deciding = data
        if len(candidates) > 2:
            hardness = data.variance(stream.main, lengths) / tolerance
            deciding, outputs = data.hardest(hardness, self.tuning.deciding_outputs)
            tolerance = tolerance[outputs]

        def cost_of(tiers: Sequence[Tier]) -> float:
            return _least_cost_alone(_plan(deciding, tiers, lengths), tolerance, data.is_sobol((stream.main,)))

        best: list[Tier] = [(stream.main,)]
        while len(best) <= len(candidates):
            main, *controls = best
            unused = [tier for tier in candidates if tier not in controls]
            options = [[main, *sorted([*controls, tier], key=data.cost, reverse=True)] for tier in unused]
            option = min(options, key=cost_of)
            if cost_of(option) >= cost_of(best):
                break
            best = option
        return _plan(data, best, lengths)


def least_to_regress(variables: int) -> int:
    """The samples that a cross-validated regression among so many variables needs."""
    return 2 * variables + 4


def _plan(data: Data, tiers: Sequence[Tier], lengths: Lengths) -> StreamPlan:
    # Budgets and forecasts ask about the same runs at many tolerances.
    key = tuple((tier, length_of(tier, lengths)) for tier in tiers)
    if key in data.remembered:
        return data.remembered[key]
    chain = residuals(data, tiers, lengths)
    # A control that was dropped early is short, but the main variable's own variance is known better.
    [main] = tiers[0]
    variance_now = data.variance(main, lengths)
    variance_then = data.scatter(chain[0].mean.variables, chain[0].mean.length).variance[:, 0]
    variances = [residual.variance * ratio(variance_now, variance_then) for residual in chain]
    variances[0] = np.where(variance_then > 0, variances[0], variance_now)
    data.remembered[key] = {
        tier: Count(variances[position], data.cost(tier), length, position > 0, chain[position].unseen)
        for position, (tier, length) in enumerate(key)
    }
    return data.remembered[key]


def _least_cost_alone(plan: StreamPlan, tolerance: Array, is_sobol: bool) -> float:
    """The least cost at which this stream alone could serve its hardest output."""
    rate = 2 if is_sobol else 1  # Variances fall as n to the minus this power.
    seen = np.array([count.variance for count in plan.values()]) / tolerance
    unseen = np.array([count.unseen for count in plan.values()]) / tolerance
    # What is unseen falls as 1 / n², and alone would need its square root in samples.
    loads = seen + unseen ** (rate / 2)
    costs = np.array([[count.cost] for count in plan.values()])
    proportions = np.maximum.accumulate((loads / costs) ** (1 / (rate + 1)), axis=0)
    scale = ratio(loads, proportions**rate).sum(axis=0) ** (1 / rate)
    return float((scale * (costs * proportions).sum(axis=0)).max())


def plain_mean(column: Column, tuning: Tuning) -> Nested:
    return Nested((Controlled(Variable(column)),), tuning)


def monte_carlo(hierarchy: Hierarchy, tuning: Tuning) -> Nested:
    return plain_mean(hierarchy.column(hierarchy.high_fidelity, -1), tuning)


def multilevel(hierarchy: Hierarchy, tuning: Tuning) -> Nested:
    return Nested(tuple(map(Controlled, hierarchy.differences())), tuning)


def multilevel_multifidelity(hierarchy: Hierarchy, tuning: Tuning) -> Nested:
    def control(model: str, step: int) -> Tier:
        difference = hierarchy.difference(model, step)
        if step == 0:
            return (difference,)
        # F - C and F span every γ F - C, and lose fewer digits than F and C, which nearly coincide.
        return (difference, Variable(difference.plus))

    _, *cheap_models = hierarchy.models
    streams = [
        Controlled(main, tuple(control(model, step) for model in cheap_models))
        for step, main in enumerate(hierarchy.differences())
    ]
    return Nested(tuple(streams), tuning)


def multifidelity(hierarchy: Hierarchy, tuning: Tuning) -> Nested:
    """Every other model and level is a control, on the finest level's stream."""
    main = hierarchy.column(hierarchy.high_fidelity, -1)
    fidelities = dict.fromkeys(Fidelity(model, level) for model, levels in hierarchy.models.items() for level in levels)
    controls = tuple((Variable(fidelity.on(main.stream)),) for fidelity in fidelities if fidelity != main.fidelity)
    return Nested((Controlled(Variable(main), controls),), tuning, first_step=len(hierarchy.levels) - 1)
