"""Estimators made of nested columns: Monte Carlo, MLMC, MLMF and MFMC.

On each stream there is one main variable Y, the high-fidelity model's, and some controls, whose columns are
longer. Y is regressed on all the controls; the fitted part is regressed on those that are longer still; and so
on. The residuals are uncorrelated, so the estimate is the sum of their means, each over as many
samples as its shortest column has, and its variance is the sum of their variances over those counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.allocation import Part, balanced, cheapest, doubled, worth
from mlmf_hpc.estimators.columns import Column, Hierarchy, Lengths, Variable
from mlmf_hpc.estimators.moments import FOLDS, Data, Moments, columns_of
from mlmf_hpc.estimators.protocol import Estimate, Share, Term
from mlmf_hpc.estimators.regression import Spread, combine, regress
from mlmf_hpc.estimators.unseen import EXTRA_SAMPLES, Unseen

# Variables whose columns grow together.
Tier = tuple[Variable, ...]

# The pilot halves from level to level. A pilot of 50 on every level cost 3.6 times the optimum where the finest level
# needed 3 samples, and this one 1.4 times (tests/benchmarks/test_cost.py).
COARSEST_PILOT = 64
LEAST_PILOT = 10
# A control that does not seem to pay is followed for this many samples, in case the pilot misjudged
# it, as long as that adds no more than this share to the stream's cost. Both are judgements.
TRIAL_SAMPLES = 100
TRIAL_SHARE = 0.05
# Where there are many choices, only this many of the hardest outputs decide, which keeps a round quick.
DECIDING_OUTPUTS = 8


class Stream(NamedTuple):
    main: Variable
    controls: tuple[Tier, ...] = ()


class Step(NamedTuple):
    """One residual of the chain of regressions."""

    variables: Tier
    weights: Array
    length: int
    moments: Moments  # of its independent draws
    spread: Spread
    unseen: Array  # the sum of squares that is allowed for what its samples may have missed


def length_of(tier: Tier, lengths: Lengths) -> int:
    return min(variable.length(lengths) for variable in tier)


def steps(data: Data, tiers: Sequence[Tier], lengths: Lengths) -> list[Step]:
    """The chain of regressions of the first tier, which is the main variable, on the others."""
    chain, unseen, shared = [], Unseen.of(data, lengths), np.zeros(data.width)
    target = np.zeros((data.width, sum(map(len, tiers))))
    target[:, 0] = 1
    for position, tier in enumerate(tiers):
        variables = sum(tiers[position:], ())
        length = length_of(variables, lengths)
        moments = data.draws(variables, length)
        # A draw of Sobol points is the mean of many samples, in which one jump counts for less.
        fit = regress(moments, target, len(tier), unseen.restraint(variables, length) * (moments.n / length) ** 2)
        target[:, len(tier) :] -= fit.slopes
        unit = worth(length, data.runs.sobol) / moments.n  # from the variance of a draw to that of one sample
        spread = fit.residual._replace(variance=fit.residual.variance + shared / unit)
        chain.append(Step(variables, target, length, moments, spread, unseen.squares(variables, target, length)))
        target, shared = fit.slopes, 2 * fit.shared * unit
    return chain


def terms_of(variables: Tier, weights: Array, length: int) -> list[Term]:
    return [
        Term(column, length, sign * weight)
        for variable, weight in zip(variables, weights.T, strict=True)
        for column, sign in zip(variable.columns, (1, -1), strict=False)
    ]


def estimate_from(data: Data, chains: Sequence[Sequence[Step]]) -> Estimate:
    """The sum of the means of uncorrelated parts, with one chain of them for each level."""
    parts = [part for chain in chains for part in chain]
    spreads = [part.spread._replace(variance=part.spread.variance / part.moments.n) for part in parts]
    terms = [term for part in parts for term in terms_of(part.variables, part.weights, part.length)]
    shares = [
        Share(columns_of(part.variables), part.length, part.moments.n, *spread, part.unseen / part.length**2)
        for part, spread in zip(parts, spreads, strict=True)
    ]
    # The square of each extra sample is as uncertain as that of a normal value with two degrees of freedom.
    spreads += [Spread(share.unseen, np.full(data.width, 2.0 * EXTRA_SAMPLES)) for share in shares]
    means = np.array([sum((part.weights * part.moments.mean).sum(axis=1) for part in chain) for chain in chains])
    return Estimate(means.sum(axis=0), *combine(spreads), tuple(terms), tuple(shares), means, data)


@dataclass(frozen=True)
class Nested:
    streams: tuple[Stream, ...]
    first_step: int = 0

    @property
    def differences(self) -> tuple[Variable, ...]:
        return tuple(stream.main for stream in self.streams)

    def pilot(self, size: int | None = None) -> Lengths:
        lengths: Lengths = {}
        for step, stream in enumerate(self.streams, self.first_step):
            variables = sum(stream.controls, (stream.main,))
            tapered = max(COARSEST_PILOT >> step, LEAST_PILOT, 2 * len(variables) + 4)
            lengths |= dict.fromkeys(columns_of(variables), size or tapered)
        return lengths

    def uses(self, column: Column) -> bool:
        return column in self.pilot()

    def completed(self, lengths: Lengths) -> Lengths:
        return lengths

    def estimate(self, data: Data, lengths: Lengths) -> Estimate:
        return estimate_from(data, [steps(data, longer_tiers(stream, lengths), lengths) for stream in self.streams])

    def allocate(self, data: Data, lengths: Lengths, tolerance: Array, least: Lengths) -> Lengths:
        plans = [_best_plan(data, stream, lengths, tolerance) for stream in self.streams]
        parts = {tier: part._replace(length=length_of(tier, least)) for plan in plans for tier, part in plan.items()}
        counts = dict(
            zip(parts, (doubled if data.runs.sobol else cheapest)(list(parts.values()), tolerance), strict=True)
        )
        for stream, plan in zip(self.streams, plans, strict=True):
            spare = TRIAL_SHARE * sum(part.cost * counts[tier] for tier, part in plan.items())
            for tier in stream.controls:
                # Whether a control follows a rare exceedance shows only once that has happened a few times.
                most = TRIAL_SAMPLES if data.thresholds is None else counts[stream.main,]
                trial = min(counts[stream.main,], most, int(spare / data.cost(tier)))
                counts.setdefault(tier, balanced(trial + 1) // 2 if data.runs.sobol and trial > FOLDS else trial)
        needed = {column: count for tier, count in counts.items() for column in columns_of(tier)}
        return least | {column: max(count, least.get(column, 0)) for column, count in needed.items()}


def longer_tiers(stream: Stream, lengths: Lengths) -> list[Tier]:
    """The main variable, then the controls that reach beyond it, merged by length."""

    def length(tier: Tier) -> int:
        return length_of(tier, lengths)

    useful = sorted((tier for tier in stream.controls if length(tier) > length((stream.main,))), key=length)
    return [(stream.main,), *(sum(equal, ()) for _, equal in groupby(useful, key=length))]


def _variances(data: Data, tiers: Sequence[Tier], lengths: Lengths) -> list[tuple[Array, Array]]:
    """Each part's variance for one sample, and its allowance for what is unseen."""
    chain = steps(data, tiers, lengths)
    # A control that was dropped early is short, but the main variable's own variance is known better.
    now = data.moments(tiers[0], length_of(tiers[0], lengths)).variance[:, 0]
    then = data.moments(chain[0].variables, chain[0].length).variance[:, 0]
    sobol = data.runs.sobol
    variances = [s.spread.variance / s.moments.n * worth(s.length, sobol) * ratio(now, then) for s in chain]
    variances[0] = np.where(then > 0, variances[0], now)
    return [(variance, step.unseen) for variance, step in zip(variances, chain, strict=True)]


def _plan(data: Data, tiers: Sequence[Tier], lengths: Lengths) -> dict[Tier, Part]:
    # Budgets and forecasts ask about the same runs at many tolerances.
    key = Unseen.of(data, lengths).key, *((tier, length_of(tier, lengths)) for tier in tiers)
    variances = data.remembered(key, lambda: _variances(data, tiers, lengths))
    return {
        tier: Part(variance, data.cost(tier), length_of(tier, lengths), position > 0, unseen)
        for position, (tier, (variance, unseen)) in enumerate(zip(tiers, variances, strict=True))
    }


def _effort(plan: dict[Tier, Part], tolerance: Array, rate: int) -> float:
    """The least cost at which this stream alone could serve its hardest output, if variances fall as n^-rate."""
    seen, unseen = np.array([(part.variance, part.unseen) for part in plan.values()]).transpose(1, 0, 2) / tolerance
    # What is unseen falls as 1 / n^2, and alone would need its square root in samples.
    loads = seen + unseen ** (rate / 2)
    costs = np.array([part.cost for part in plan.values()])[:, None]
    counts = np.maximum.accumulate((loads / costs) ** (1 / (rate + 1)), axis=0)
    return float((ratio(loads, counts**rate).sum(axis=0) ** (1 / rate) * (costs * counts).sum(axis=0)).max())


def _best_plan(data: Data, stream: Stream, lengths: Lengths, tolerance: Array) -> dict[Tier, Part]:
    """Add controls one at a time, the most useful first, while they pay."""
    candidates = [tier for tier in stream.controls if length_of(tier, lengths) >= 2]
    few, outputs = data, list(range(data.width))
    if len(candidates) > 2:
        variance = data.moments((stream.main,), stream.main.length(lengths)).variance[:, 0]
        few, outputs = data.narrowed(variance / tolerance, DECIDING_OUTPUTS)

    def effort(plan: dict[Tier, Part]) -> float:
        return _effort(plan, tolerance[outputs], 2 if data.runs.sobol else 1)

    best = _plan(few, [(stream.main,)], lengths)
    while unused := [tier for tier in candidates if tier not in best]:
        main, *chosen = best
        options = [[main, *sorted([*chosen, tier], key=data.cost, reverse=True)] for tier in unused]
        plan = min((_plan(few, tiers, lengths) for tiers in options), key=effort)
        if effort(plan) >= effort(best):
            break
        best = plan
    return best if few is data else _plan(data, list(best), lengths)


def monte_carlo(hierarchy: Hierarchy) -> Nested:
    return Nested((Stream(Variable(hierarchy.column(hierarchy.high_fidelity, -1))),))


def multilevel(hierarchy: Hierarchy) -> Nested:
    return multilevel_multifidelity(Hierarchy(hierarchy.levels, dict([*hierarchy.models.items()][:1])))


def multilevel_multifidelity(hierarchy: Hierarchy) -> Nested:
    def control(model: str, step: int) -> Tier:
        # F - C and F span every gamma F - C, and lose fewer digits than F and C, which nearly coincide.
        difference = hierarchy.difference(model, step)
        return (difference, Variable(difference.plus)) if step else (difference,)

    high, *cheaper = hierarchy.models
    return Nested(
        tuple(
            Stream(hierarchy.difference(high, step), tuple(control(model, step) for model in cheaper))
            for step in range(len(hierarchy.levels))
        )
    )


def multifidelity(hierarchy: Hierarchy) -> Nested:
    """Every other model and level is a control, on the finest level's stream."""
    main = hierarchy.column(hierarchy.high_fidelity, -1)
    columns = dict.fromkeys(main._replace(model=m, level=n) for m, levels in hierarchy.models.items() for n in levels)
    controls = tuple((Variable(column),) for column in columns if column != main)
    # Its one stream is that of the finest level, and as expensive.
    return Nested((Stream(Variable(main), controls),), first_step=len(hierarchy.levels) - 1)
