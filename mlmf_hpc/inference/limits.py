"""What proposals hide: the inputs beyond their limits, heavy weights, and ways of failing that they hardly draw.

*Chances* are probabilities of exceedance, as (chances, cells).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Variable
from mlmf_hpc.inference.design import Design, Limit, Witness
from mlmf_hpc.inference.estimation import MeanEstimate
from mlmf_hpc.inference.ranked import Ranked
from mlmf_hpc.inference.source import Source
from mlmf_hpc.tuning import Tuning


class Undrawn(NamedTuple):
    """The part of each chance that lies where nothing is drawn."""

    likely: Array
    certain: Array


def _runs_of(witness: Witness, source: Source, design: Design) -> tuple[Array, Array]:
    count = int(witness.samples[-1]) + 1
    values = source.values(witness.column, 0, count)
    return values[witness.samples], design.weights(witness.column, 0, count)[witness.samples]


def _nearest(limit: Limit, share: float, tuning: Tuning) -> Array:
    return limit.nearest_first[: max(round(share * len(limit.nearest_first)), tuning.few_events // 2)]


def _sum_above(values: Array, levels: Array, amounts: Array) -> Array:
    """For each level and cell: the sum of `amounts` over the runs that exceed it."""
    return np.array([amounts @ (values > level) for level in levels])


def _count_above(values: Array, levels: Array) -> Array:
    return _sum_above(values, levels, np.ones(len(values)))


def missing_from_mean(source: Source, design: Design) -> Array:
    """What the inputs that are never drawn would add to each cell's mean, if it stayed as it is near the limits."""
    if not design.left_out or not design.witnesses():
        return np.zeros(source.width)
    witness = design.witnesses()[0]
    values, weights = _runs_of(witness, source, design)
    means = []
    for limit in witness.limits:
        near = _nearest(limit, design.tuning.near_limit_shares[0], design.tuning)
        means.append(ratio(weights[near] @ values[near], weights[near].sum()))
    return design.left_out * np.average(means, axis=0, weights=[limit.probability for limit in witness.limits])


def undrawn(source: Source, design: Design, chances: Array) -> Undrawn:
    likely = np.zeros((len(chances), source.width))
    certain = np.zeros((len(chances), source.width))
    if design.left_out:
        for witness in design.witnesses():
            shown = _beyond_limits(*_runs_of(witness, source, design), witness.limits, chances, design.tuning)
            likely = np.maximum(likely, shown.likely)
            certain = np.maximum(certain, shown.certain)
    return Undrawn(likely + design.scarce_chance, certain)


def _beyond_limits(values: Array, weights: Array, limits: list[Limit], chances: Array, tuning: Tuning) -> Undrawn:
    """The levels are the column's own at these chances, so that a coarse or cheap model can speak for a fine one."""
    ranked = Ranked(values, weights / len(values))
    levels = ranked.quantile(chances)
    # A level that too few samples exceed is judged by the highest ones.
    is_unreached = _count_above(values, levels) < tuning.rule_of_three
    reached_levels = np.where(is_unreached, ranked.at_rank(tuning.few_events), levels)
    total = Undrawn(np.zeros(levels.shape), np.zeros(levels.shape))
    for limit in limits:
        share = _share_exceeding_near(values, weights, limit, levels, tuning)
        is_certain = (share > 1 - tuning.doubtful_share) | _is_clustered_at(values, limit, reached_levels, tuning)
        total.likely[:] += limit.probability * np.where(is_certain, 1, share)
        total.certain[:] += limit.probability * is_certain
    return total


def _share_exceeding_near(values: Array, weights: Array, limit: Limit, levels: Array, tuning: Tuning) -> Array:
    """Among the fewest samples near a limit that would hold some exceedances, if those were spread evenly."""
    everywhere = _count_above(values[limit.nearest_first], levels)
    share = None
    for size in reversed(tuning.near_limit_shares):
        near = _nearest(limit, size, tuning)
        among_these = ratio(_sum_above(values[near], levels, weights[near]), weights[near].sum())
        if share is None:
            share = among_these
        else:
            share = np.where(everywhere * size >= tuning.few_events / 2, among_these, share)
    assert share is not None
    return share


def _is_clustered_at(values: Array, limit: Limit, levels: Array, tuning: Tuning) -> Array:
    """Exceedances that cluster at a limit are taken to continue past it."""
    near = _nearest(limit, tuning.near_limit_shares[0], tuning)
    needed = np.maximum(
        tuning.clustered_share * _count_above(values[limit.nearest_first], levels), tuning.rule_of_three
    )
    return (_count_above(values[near], levels) >= needed) & (len(limit.nearest_first) > 3 * len(near))


def has_heavy_weights(source: Source, design: Design, chances: Array) -> Array:
    """Whether a few heavy weights carry each chance, though many samples add to it."""
    if not design.witnesses():
        return np.zeros((len(chances), source.width), bool)
    values, weights = _runs_of(design.witnesses()[-1], source, design)
    levels = Ranked(values, weights / len(values)).quantile(chances)
    effective_count = ratio(_sum_above(values, levels, weights) ** 2, _sum_above(values, levels, weights**2))
    tuning = design.tuning
    return (_count_above(values, levels) > tuning.rough_variance_samples) & (effective_count < tuning.few_events)


def missed_by_proposals(estimate: MeanEstimate) -> Array:
    """For each cell: an upper bound on the chance of exceedance that the proposals miss. 0 if none is found.

    A proposal that aims at one of several ways of failing gives a precise estimate of that one alone. So the cheapest
    column is also run on the inputs' own distributions, and its two probabilities are compared.
    """
    design = estimate.quantity.design
    if design.scouting is None:
        return np.zeros(len(estimate.mean))
    scout, twin = (estimate.quantity.scatter((Variable(c),), design.all_lengths[c]) for c in design.scouting)
    failures = np.rint(scout.mean[:, 0] * scout.count)
    chance = np.maximum(twin.mean[:, 0], 0)
    # A short twin may have seen no failure at all, so the campaign's own estimate counts too.
    highest = np.maximum(chance + 2 * np.sqrt(twin.variance[:, 0] / twin.count), estimate.mean + estimate.half_width)
    as_many_by_chance = special.bdtrc(failures - 1, scout.count, np.clip(highest, 0, 1))
    upper_bound = special.gammaincinv(failures + 1, 0.975) / scout.count
    return np.where(as_many_by_chance < design.tuning.false_alarm, upper_bound - chance, 0)
