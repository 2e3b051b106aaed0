"""What a sample shows of its distribution's shape: jumps, and how far its tail reaches beyond what is usually seen.

Samples are (samples, cells).
"""

from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.tuning import Tuning


class Jumps(NamedTuple):
    """Each has an entry for every cell. Sizes are in its units, and 0 if there is no jump."""

    size: Array
    sudden_size: Array  # the same, without a gradual rise from a value that most samples share
    samples: Array  # how many lie beyond a jump


def find_jumps(values: Array, weights: Array | None, tuning: Tuning) -> Jumps:
    """For each cell, the typical size of the largest jump among its values, times its weight.

    In a sample with an exponential tail, the gap below the k-th largest value, times k, is exponential with the same
    mean for every k (Rényi 1953). A gap is a jump if it is far larger than the next few, so scaled. Leaving a value
    that most samples share, such as a dry bed's, is therefore a jump too.
    """
    rising = np.array(values.T, order="C")
    rising_weights = falling_weights = None
    if weights is not None:
        rising_weights = weights[np.argsort(rising, axis=1)]
        falling_weights = rising_weights[:, ::-1]
    rising.sort(axis=1)
    upward = _jumps_at_the_low_end(-rising[:, ::-1], falling_weights, tuning)
    downward = _jumps_at_the_low_end(rising, rising_weights, tuning)
    return Jumps(
        size=np.maximum(upward.size, downward.size),
        sudden_size=np.maximum(upward.sudden_size, downward.sudden_size),
        samples=upward.samples + downward.samples,
    )


def _large_gaps(ordered: Array, tuning: Tuning) -> tuple[Array, Array, Array]:
    """The cell, the rank and the size of each gap that is a jump, in the lower half of the values."""
    half = ordered.shape[1] // 2
    compared = min(tuning.compared_gaps, (ordered.shape[1] - 1) // 2)
    factor = compared / tuning.jump_ratio
    # A jump is at least so large beside the plain sum of the next gaps. Few gaps are, and only those are tested.
    inner = ordered[:, 1 : half + 1]
    scaled_gaps = inner - ordered[:, :half]
    scaled_gaps *= factor
    next_gaps = ordered[:, compared + 1 : half + compared + 1] - inner
    cells, ranks = np.divmod(np.flatnonzero(scaled_gaps > next_gaps), half)
    nearby_ranks = ranks[:, None] + np.arange(compared + 2)
    gaps = np.diff(ordered[cells[:, None], nearby_ranks], axis=1)
    scaled_sum = np.einsum("jk,jk->j", gaps[:, 1:], nearby_ranks[:, 2:])
    # The half counts a lone value for less, since a heavy tail gives those too.
    is_jump = gaps[:, 0] * (ranks + 0.5) * factor > scaled_sum
    return cells[is_jump], ranks[is_jump], gaps[is_jump, 0]


def _jumps_at_the_low_end(ordered: Array, weights: Array | None, tuning: Tuning) -> Jumps:
    """The arrays have a row for each cell, in the order of its rising values."""
    width, count = ordered.shape
    half = count // 2
    jumps = Jumps(*np.zeros((3, width)))
    cells, ranks, gaps = _large_gaps(ordered, tuning)
    if not len(cells):
        return jumps
    jumping, rows = np.unique(cells, return_inverse=True)
    if weights is None:
        jumping_weights = None
        weight_at_gap: Array | float = 1.0
    else:
        jumping_weights = weights[jumping]
        weight_at_gap = np.minimum(weights[cells, ranks], weights[cells, ranks + 1])
    sizes = _distances_beyond(ordered[jumping, : ranks.max() + 2], jumping_weights, rows, ranks)
    # Half of the samples or more share the value just above the gap.
    leaves_a_common_value = ordered[cells, ranks + 1] == ordered[cells, ranks + half]
    sudden_sizes = np.minimum(sizes, tuning.most_gaps_in_a_jump * gaps * weight_at_gap)
    np.maximum.at(jumps.size, cells, np.where(leaves_a_common_value, sizes, sudden_sizes))
    np.maximum.at(jumps.sudden_size, cells, sudden_sizes)
    np.maximum.at(jumps.samples, cells, ranks + 1.0)
    return jumps


def _distances_beyond(ordered: Array, weights: Array | None, rows: Array, ranks: Array) -> Array:
    """For the gap after each rank: the root mean square of the outer values' weighted distances from it."""
    outer = ordered - ordered[:, -1:]
    edge = outer[rows, ranks + 1]
    if weights is None:
        weighted = outer
        total = ranks + 1.0
    else:
        squared_weights = weights[:, : outer.shape[1]] ** 2
        weighted = squared_weights * outer
        total = squared_weights.cumsum(axis=1)[rows, ranks]
    first = weighted.cumsum(axis=1)[rows, ranks]
    second = (weighted * outer).cumsum(axis=1)[rows, ranks]
    return np.sqrt(np.maximum(second - 2 * edge * first + edge**2 * total, 0) / (ranks + 1))


class TailReach(NamedTuple):
    """Mean squares, for each cell, as a sample of some length n would find them."""

    seen: Array  # of the distances from the median, without the outermost that it often misses
    missed: Array  # of how much further the outermost 1/n reaches


class Distances:
    """How far a sample's values lie from their median."""

    def __init__(self, values: Array, weights: Array | None = None) -> None:
        by_cell = np.array(values.T, order="C")
        by_cell -= _medians(by_cell)
        if weights is not None:
            by_cell *= weights
            by_cell -= _medians(by_cell)
        np.abs(by_cell, out=by_cell)
        by_cell.sort(axis=1)
        self._falling = by_cell[:, ::-1]

    def reach(self, length: int) -> TailReach:
        """A sample of n misses the outermost 2/n of a distribution one time in seven."""
        outermost = max(self._falling.shape[1] // length, 1)
        inner = self._falling[:, 2 * outermost :]
        further = self._falling[:, :outermost] - inner[:, :1]
        return TailReach(np.einsum("cn,cn->c", inner, inner) / inner.shape[1], (further**2).mean(axis=1))


def _medians(by_cell: Array) -> Array:
    """Sorting is quicker than `numpy.median`."""
    rising = np.sort(by_cell, axis=1)
    count = rising.shape[1]
    return (rising[:, [(count - 1) // 2]] + rising[:, [count // 2]]) / 2
