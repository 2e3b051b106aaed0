"""Quantiles of an output that jumps, from its probabilities of exceedance.

A sum of the columns' own quantiles fails there: a short column that has seen no flood has a quantile of zero. The
probability of exceeding a threshold allows for that, so the quantile's interval is the range of thresholds whose
probability may equal the one asked for.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.quantiles import Ranked

# Thresholds are taken from each column at this many probabilities, evenly spaced in their logits.
SPREAD_OUT = 48
# If few quantiles are asked for, each gets this many more, within four binomial standard errors of it.
FEW_QUANTILES, CLOSE_BY = 8, 25


def thresholds_for(tails: Array, columns: Sequence[Ranked]) -> Array:
    """Rising values of one output. The first column is the high-fidelity model's longest."""
    found = []
    for column in columns:
        count = len(column.values)
        reach = np.log(max(count, 1 / max(column.at_least[0], 1e-15)))
        # Many quantiles, as for a plot, need a closer grid throughout.
        points = SPREAD_OUT * (4 if len(tails) > FEW_QUANTILES and column is columns[0] else 1)
        found += [column.quantile(special.expit(np.linspace(-reach, reach, points))), column.values[[0, -1]]]
    for tail in tails if len(tails) <= FEW_QUANTILES else ():
        error = np.sqrt(tail * (1 - tail) / len(columns[0].values))
        found.append(columns[0].quantile(np.clip(tail + error * np.linspace(-4, 4, CLOSE_BY), 0, 1)))
    return np.unique(np.concatenate(found))


def inverted(tails: Array, thresholds: Array, chances: Array, half_widths: Array) -> tuple[Array, Array, Array, Array]:
    """Each quantile, the two ends of its interval, and whether the upper end lies beyond every threshold."""
    # Multilevel probabilities need not fall with the threshold. Sorting them never moves them away from the truth.
    falling, last = np.sort(chances)[::-1], len(thresholds) - 1
    after = np.minimum(np.searchsorted(-falling, -tails * (1 + 1e-9)), last)
    before = np.maximum(after - 1, 0)
    share = np.clip((falling[before] - tails) / np.maximum(falling[before] - falling[after], 1e-300), 0, 1)
    value = thresholds[before] + share * (thresholds[after] - thresholds[before])
    # The ends are the thresholds on the far side of the band's first and last crossing.
    low = np.searchsorted(-np.minimum.accumulate(chances - half_widths), -tails) - 1
    high = np.searchsorted(-np.maximum.accumulate((chances + half_widths)[::-1])[::-1], -tails, side="right")
    ends = thresholds[np.clip([low, high], 0, last)]
    return value, np.minimum(ends[0], value), np.maximum(ends[1], value), high > last
