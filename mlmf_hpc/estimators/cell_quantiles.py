"""Quantiles in every cell of a field, by inverting the cell's probability of exceedance.

That probability is a sum over the runs of all columns, some with negative weights, so it need not fall steadily. The
quantile is therefore the lowest value plus the length of the range over which the probability is above the one asked
for, which is the same as sorting it first. The interval's ends invert the ends of the probability's own interval.
"""

from collections.abc import Sequence

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.cells import Cells, Part, Samples, success_of, unseen_chance
from mlmf_hpc.estimators.columns import Column, is_emulated
from mlmf_hpc.estimators.quantiles import LEAST_BEYOND
from mlmf_hpc.sampling.names import CANDIDATE_SAMPLES


def _shares(parts: Sequence[Part], samples: Samples) -> dict[Column, Array]:
    """What each run adds to the probability of exceeding anything below its value."""
    lengths = {column: part.length for part in sorted(parts, key=lambda part: part.length) for column in part.mix}
    shares = {column: np.zeros(length) for column, length in lengths.items()}
    for mix, length, start, _ in parts:
        for column, weight in mix.items():
            shares[column][start:length] += weight / length
    success = success_of(parts, samples)
    return {c: own * samples.weights.get(c, np.ones(1))[: len(own)] / success for c, own in shares.items()}


def is_supported(parts: Sequence[Part], samples: Samples, tails: Array) -> Array:
    """Whether the longest column can have a few runs on either side of each quantile."""
    if samples.exact:
        return np.ones(len(tails), bool)
    longest = max(parts, key=_reach)
    length = _reach(longest)
    weights = samples.weights.get(next(iter(longest.mix)), np.ones(length))[:length]
    return np.sort(weights[weights > 0])[:LEAST_BEYOND].sum() / length <= np.minimum(tails, 1 - tails) * (1 + 1e-9)


def _reach(part: Part) -> int:
    """An emulator knows no more of the tail than the candidates that its training runs were picked from."""
    return min(part.length, CANDIDATE_SAMPLES) if all(map(is_emulated, part.mix)) else part.length


def quantiles(cells: Cells, parts: Sequence[Part], tails: Array) -> Array:
    """The values and the two ends of their intervals, as (3, tails, cells). NaN where too few runs lie beyond."""
    shares = _shares(parts, cells.samples)
    values = np.ascontiguousarray(np.concatenate([cells.values[c][: len(own)] for c, own in shares.items()]).T)
    weights, order = np.concatenate(list(shares.values())), np.argsort(values, axis=1)[:, ::-1]
    falling = np.take_along_axis(values, order, axis=1).astype(float)
    gaps, above = -np.diff(falling, axis=1), np.cumsum(weights[order[:, :-1]], axis=1)

    def inverse(chances: Array) -> Array:
        return falling[:, -1] + np.einsum("cn,cn->c", gaps, above > np.reshape(chances, (-1, 1)) * (1 + 1e-9))

    found = np.empty((3, len(tails), cells.count))
    for position, tail in enumerate(tails):
        value = inverse(tail)
        half = cells.exceeding(value).estimate(parts).half_width
        half = np.where(half > 0, half, unseen_chance(parts, cells.samples))
        # Under proposals, each cell has its own reach into the tail.
        is_beyond = (above[:, min(LEAST_BEYOND, above.shape[1]) - 1] > tail * (1 + 1e-9)) & (value > falling[:, -1])
        is_beyond &= not cells.samples.exact and weights.min() >= 0
        found[:, position] = np.where(is_beyond, np.nan, [value, inverse(tail + half), inverse(tail - half)])
    return found
