"""First-order indices by Saltelli's estimator of 2010, and total ones by Jansen's.

A block of a Sobol sequence is a good design by itself, so intervals come from leaving out one block at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.estimators.moments import ROUNDING, Runs

# Fewer blocks give a noisier interval, and more give smaller blocks, which are poorer designs.
BLOCKS = 16
_VALUES_AT_ONCE = 2**22


class Indices(NamedTuple):
    """`value` and `half_width` are (first order or total, groups, outputs), and NaN where an output is constant."""

    samples: int
    value: Array
    half_width: Array


class Analysis(NamedTuple):
    curve: list[Indices]  # on ever more samples; the last uses all
    kurtosis: Array  # of all runs; 0 for a constant output


def _block_edges(count: int) -> Array:
    return np.append(np.arange(0, count, 2 ** max((count // BLOCKS).bit_length() - 1, 0)), count)


def _from_sums(sums: Array) -> Array:
    """`sums` is (..., 3 + 3 groups, outputs), of the terms in `analyse`."""
    means = sums[..., 1:, :] / sums[..., :1, :]
    mean, square = means[..., :1, :], means[..., 1:2, :]
    change, product, squared_change = np.split(means[..., 2:, :], 3, axis=-2)
    parts = np.stack([product - mean * change, squared_change / 2], axis=-3)
    return ratio(parts, (square - mean**2)[..., None, :, :], otherwise=np.nan)


def _indices(blocks: Array) -> Indices:
    total, count = blocks.sum(axis=0), len(blocks)
    error = _from_sums(total - blocks).std(axis=0) * np.sqrt(count - 1)
    # If all the spread lies in one block, nothing is known.
    half_width = np.nan_to_num(special.stdtrit(count - 1, 0.975) * error, nan=1)
    return Indices(round(total[0, 0]), _from_sums(total), half_width)


def analyse(runs: Runs, columns: Sequence[Column], count: int) -> Analysis:
    """`columns` are A, B and one for each group."""
    sizes = [*(2**power for power in range(4, (count - 1).bit_length())), count]
    edges = np.unique(np.concatenate([_block_edges(size) for size in sizes]))
    sums = np.zeros((len(edges), 3 * len(columns) - 3, runs.width))
    first = runs.values(columns[0], 0, min(count, 64))
    # Indices do not depend on the origin or the unit, and these keep the digits.
    origin, powers = np.median(first, axis=0), np.zeros((4, runs.width))
    rounding = ROUNDING * np.abs(origin)
    unit = np.where(np.ptp(first, axis=0) > rounding, np.ptp(first, axis=0), 1)
    step = max(1, _VALUES_AT_ONCE // sums[0].size)
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, count, step):
            rows = np.arange(start, min(start + step, count))
            values = np.stack([runs.values(column, start, rows[-1] + 1) for column in columns], 1) - origin
            values = np.where(np.abs(values) <= rounding, 0, values / unit)  # Spread at rounding level is no spread.
            a, b, change = values[:, :1], values[:, 1:2], values[:, 2:] - values[:, :1]
            terms = np.hstack([np.ones_like(a), (a + b) / 2, (a * a + b * b) / 2, change, b * change, change**2])
            segments, starts = np.unique(np.searchsorted(edges, rows, side="right"), return_index=True)
            sums[segments] += np.add.reduceat(terms, starts)
            square = values * values
            powers += [term.sum(axis=(0, 1)) for term in (values, square, square * values, square * square)]
        sums = sums.cumsum(axis=0)
        curve = [_indices(np.diff(sums[np.searchsorted(edges, _block_edges(size))], axis=0)) for size in sizes]
        m1, m2, m3, m4 = powers / (count * len(columns))
        kurtosis = ratio(m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4, (m2 - m1**2) ** 2)
    return Analysis(curve, np.where(np.isfinite(m4), kurtosis, np.inf))
