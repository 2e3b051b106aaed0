"""What a sample shows of its distribution's shape: jumps, and how far its tail reaches beyond what is usually seen.

Samples are (samples, outputs).
"""

from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array

# Sort a sample with an exponential tail. The gap below its k-th largest value, times k, is exponential with the same
# mean for every k. A gap is a jump if it is this many times the mean of the next few so scaled. With 16 of those, that
# has a chance of (1 + 30/16)^-16 = 5e-8 for each gap, and about 1 in 200 for the largest value of a lognormal sample.
JUMP_RATIO, COMPARED_GAPS = 30.0, 16
# Values that were rounded have many small gaps, so the size of a jump is taken as at most this many times its gap.
MOST_GAPS = 3.0
# A sample of n misses the outermost 2/n of a distribution one time in seven.
OFTEN_MISSED = 2


class Jumps(NamedTuple):
    size: Array
    samples: Array  # how many lie beyond a jump


def find_jumps(values: Array, weights: Array | None) -> Jumps:
    """For each output, the typical size of the largest jump among its values, times its weight. 0 if there is none.

    Leaving a value that most samples share, such as a dry bed's, counts as a jump.
    """
    order = np.argsort(values, axis=0)
    rising = np.take_along_axis(values, order, axis=0)
    weights = np.ones((len(values), 1)) if weights is None else weights[order]
    up, down = _jumps_from_top(rising[::-1], weights[::-1]), _jumps_from_top(-rising, weights)
    return Jumps(np.maximum(up.size, down.size), up.samples + down.samples)


def _jumps_from_top(falling: Array, weights: Array) -> Jumps:
    half, compared = len(falling) // 2, min(COMPARED_GAPS, (len(falling) - 1) // 2)
    beyond = np.arange(1, half + compared + 1)[:, None]
    gaps = falling[: half + compared] - falling[1 : half + compared + 1]
    sums = np.cumsum(beyond * gaps, axis=0)
    usual = (sums[compared:] - sums[:half]) / compared
    gaps, beyond = gaps[:half], beyond[:half]
    # The half counts a lone value for less, since a heavy tail gives those too.
    is_jump = (beyond - 0.5) * gaps > JUMP_RATIO * usual
    if not is_jump.any():
        return Jumps(*np.zeros((2, falling.shape[1])))
    middle = falling[half]
    outer, edge, squared = falling[:half] - middle, falling[1 : half + 1] - middle, weights[:half] ** 2
    count, first, second = (np.cumsum(squared * outer**power, axis=0) for power in range(3))
    sizes = np.sqrt(np.maximum(second - 2 * edge * first + edge**2 * count, 0) / beyond)
    is_shared = (edge == 0) & ((falling == middle).sum(axis=0) >= half)
    near = np.minimum(weights[:half], weights[1 : half + 1])
    sizes = np.where(is_shared, sizes, np.minimum(sizes, MOST_GAPS * gaps * near))
    return Jumps((sizes * is_jump).max(axis=0), (beyond * is_jump).max(axis=0))


class Tail(NamedTuple):
    """Mean squares, for each output, as a sample of some length n would find them."""

    seen: Array  # of the distances from the median, without those that it often misses
    missed: Array  # of how much further the outermost 1/n reaches


def tails(values: Array, lengths: list[int]) -> list[Tail]:
    """One for each length, of which none is above that of `values`."""
    distances = -np.sort(-np.abs(values - np.median(values, axis=0)), axis=0)
    found = []
    for length in lengths:
        outermost = max(len(values) // length, 1)
        inner = distances[OFTEN_MISSED * outermost :]
        found.append(Tail((inner**2).mean(axis=0), ((distances[:outermost] - inner[0]) ** 2).mean(axis=0)))
    return found
