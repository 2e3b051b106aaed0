"""Sobol indices: first-order ones by the estimator of Saltelli et al. (2010), and total ones by that of Jansen (1999).

A block of a Sobol sequence is a good design by itself, so intervals come from leaving out one block at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.inference.source import Source
from mlmf_hpc.numerics import ROUNDING, VALUES_IN_MEMORY, blocks
from mlmf_hpc.tuning import Tuning


class Indices(NamedTuple):
    """`value` and `half_width` are (first order or total, groups, cells), and NaN where a cell is constant."""

    samples: int
    value: Array
    half_width: Array


class SobolAnalysis(NamedTuple):
    curve: list[Indices]  # on ever more samples; the last uses all
    kurtosis: Array  # of all runs; 0 for a constant cell


def analyse(source: Source, columns: Sequence[Column], count: int, tuning: Tuning) -> SobolAnalysis:
    """`columns` are A, B, and for each group of inputs, A with that group taken from B."""
    first_power = tuning.jackknife_blocks.bit_length() - 1
    sizes = [*(2**power for power in range(first_power, (count - 1).bit_length())), count]
    edges_by_size = [_block_edges(size, tuning.jackknife_blocks) for size in sizes]
    edges = np.unique(np.concatenate(edges_by_size))
    sums = np.zeros((len(edges), 3 * len(columns) - 3, source.width))
    power_sums = np.zeros((4, source.width))
    # Indices do not depend on the origin or the unit, and these keep the digits.
    first = source.values(columns[0], 0, min(count, tuning.pilot))
    origin = np.median(first, axis=0)
    rounding = ROUNDING * np.abs(origin)
    unit = np.where(np.ptp(first, axis=0) > rounding, np.ptp(first, axis=0), 1)
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in blocks(count, VALUES_IN_MEMORY // 4 // sums[0].size):
            values = np.stack([source.values(column, rows.start, rows.stop) for column in columns], axis=1) - origin
            values = np.where(np.abs(values) <= rounding, 0, values / unit)
            stretches, starts = np.unique(np.searchsorted(edges, rows, side="right"), return_index=True)
            sums[stretches] += np.add.reduceat(_terms(values), starts)
            squares = values * values
            power_sums += [term.sum(axis=(0, 1)) for term in (values, squares, squares * values, squares * squares)]
        up_to_edges = sums.cumsum(axis=0)
        curve = [_jackknifed(np.diff(up_to_edges[np.searchsorted(edges, ends)], axis=0)) for ends in edges_by_size]
        return SobolAnalysis(curve, _kurtosis(*(power_sums / (count * len(columns)))))


def _block_edges(count: int, least_blocks: int) -> Array:
    power_of_two = 2 ** max((count // least_blocks).bit_length() - 1, 0)
    return np.append(np.arange(0, count, power_of_two), count)


def _terms(values: Array) -> Array:
    """From (samples, 2 + groups, cells) to the terms whose sums give the indices, as (samples, 3 + 3 groups, cells)."""
    a = values[:, :1]
    b = values[:, 1:2]
    change = values[:, 2:] - a
    return np.hstack([np.ones_like(a), (a + b) / 2, (a * a + b * b) / 2, change, b * change, change**2])


def _indices(sums: Array) -> Array:
    """From sums of the terms."""
    means = sums[..., 1:, :] / sums[..., :1, :]
    mean = means[..., :1, :]
    variance = means[..., 1:2, :] - mean**2
    change, product, squared_change = np.split(means[..., 2:, :], 3, axis=-2)
    partial_variances = np.stack([product - mean * change, squared_change / 2], axis=-3)
    return ratio(partial_variances, variance[..., None, :, :], otherwise=np.nan)


def _jackknifed(sums_by_block: Array) -> Indices:
    total = sums_by_block.sum(axis=0)
    freedom = len(sums_by_block) - 1
    standard_error = _indices(total - sums_by_block).std(axis=0) * np.sqrt(freedom)
    # If all the spread lies in one block, nothing is known.
    half_width = np.nan_to_num(special.stdtrit(freedom, 0.975) * standard_error, nan=1)
    return Indices(round(total[0, 0]), _indices(total), half_width)


def _kurtosis(first: Array, second: Array, third: Array, fourth: Array) -> Array:
    """From the moments about zero."""
    central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
    return np.where(np.isfinite(fourth), ratio(central, (second - first**2) ** 2), np.inf)
