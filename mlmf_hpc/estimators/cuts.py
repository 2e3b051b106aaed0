"""What lies beyond the ends of the proposals, judged by the samples that are nearest to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.quantiles import LEAST_BEYOND, Ranked

# The samples that count as near a limit are the smallest of these shares that would hold a few exceedances, if those
# were spread evenly. All constants here are judgements, which tests/analysis/test_rare_events.py checks.
NEAREST, FEW = (0.1, 0.35, 0.7), 5
# A probability needs this effective number of samples beyond its threshold.
LEAST_EFFECTIVE_BEYOND = 10
# Exceedances cluster at a limit if this share of them is among its nearest samples, and surely go on if nearly all do.
CLUSTERED, NEARLY_ALL = 0.7, 0.9


class Edge(NamedTuple):
    probability: float  # beyond it
    rows: Array  # the samples on this side, from the nearest on

    def nearest(self, share: float) -> Array:
        return self.rows[: max(round(share * len(self.rows)), FEW)]


def _above(values: Array, thresholds: Array, *amounts: Array) -> Array:
    """How many values exceed each threshold, and the sum of each of `amounts` over those."""
    order = np.argsort(-values)
    counts = np.searchsorted(-values[order], -np.nan_to_num(thresholds, nan=np.inf), side="left")
    return np.array([counts, *(np.append(0, amount[order].cumsum())[counts] for amount in amounts)])


def mean_at_edges(values: Array, weights: Array, edges: Sequence[Edge]) -> Array:
    windows = [edge.nearest(NEAREST[0]) for edge in edges]
    means = [ratio(weights[near] @ values[near], weights[near].sum()) for near in windows]
    return np.average(means, axis=0, weights=[edge.probability for edge in edges])


def is_thin(values: Array, weights: Array, chances: Array) -> Array:
    """Whether a few heavy weights carry each chance of exceedance of one output, though many samples add to it."""
    count, total, squares = _above(values, Ranked(values, weights).quantile(chances), weights, weights**2)
    return (count > 3 * LEAST_EFFECTIVE_BEYOND) & (total**2 < LEAST_EFFECTIVE_BEYOND * squares)


def beyond_edges(values: Array, weights: Array, edges: Sequence[Edge], chances: Array) -> Array:
    """For the levels that one output exceeds with these chances: the chance beyond the edges, likely and certain.

    The levels are the column's own, so that a coarse or cheap model can speak for a fine one.
    """
    levels, found = Ranked(values, weights).quantile(chances), np.zeros((2, len(chances)))
    # A level that too few samples exceed is judged by the highest ones.
    unreached = _above(values, levels)[0] < LEAST_BEYOND
    highest = -np.sort(-values)[[min(2 * FEW, len(values) - 1)]]
    for edge in edges:
        windows = [edge.nearest(share) for share in NEAREST]
        [everywhere] = _above(values[edge.rows], levels)
        shares = [ratio(_above(values[near], levels, weights[near])[1], weights[near].sum()) for near in windows]
        share = np.select([everywhere * size >= FEW for size in NEAREST[:-1]], shares[:-1], shares[-1])
        # If exceedances cluster at the sampling limit, assume that they continue past it.
        tried = np.where(unreached, highest, levels)
        [near], [anywhere] = _above(values[windows[0]], tried), _above(values[edge.rows], tried)
        crowded = (near >= np.maximum(CLUSTERED * anywhere, LEAST_BEYOND)) & (len(edge.rows) > 3 * len(windows[0]))
        share = np.where(crowded, 1, share)
        found += edge.probability * np.array([share, share > NEARLY_ALL])
    return found
