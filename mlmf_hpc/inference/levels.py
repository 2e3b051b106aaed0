"""What the levels say of each other: rates of decay, the finest level's bias, and whether they are coupled.

*Steps* are the means of the differences between levels, as (levels, outputs). The first is the coarsest level itself.
"""

from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Hierarchy, Lengths, Variable, Variables, length_of
from mlmf_hpc.estimators.moments import Scatter
from mlmf_hpc.estimators.protocol import Data
from mlmf_hpc.estimators.regression import regress
from mlmf_hpc.numerics import ROUNDING
from mlmf_hpc.tuning import Tuning


def decay(steps: Array) -> Array:
    """The a in 2^(-a level), fitted to each output's differences, the coarsest level left out. NaN without two."""
    is_known = np.abs(steps[1:]) > 0
    logarithms = np.log2(np.where(is_known, np.abs(steps[1:]), 1))
    positions = np.arange(1, len(steps))[:, None] * is_known
    centred = (positions - ratio(positions.sum(axis=0), is_known.sum(axis=0))) * is_known
    return -ratio((centred * logarithms).sum(axis=0), (centred**2).sum(axis=0), otherwise=np.nan)


def _rate(steps: Array) -> Array:
    """One difference gives no rate, so first order is assumed."""
    return np.nan_to_num(decay(steps), nan=1.0)


def shows_no_rate(steps: Array, tuning: Tuning) -> Array:
    """The outputs whose differences shrink too slowly, if at all, for their sum to be extrapolated."""
    return _rate(steps) < tuning.convergence_rates[0]


def bias(steps: Array, tuning: Tuning) -> Array | None:
    """The size of all the differences that would follow the finest (Giles 2015). Where they show no rate, its own."""
    if len(steps) < 2:
        return None
    factor = 2 ** np.clip(_rate(steps), *tuning.convergence_rates)
    last = np.abs(steps[-1])
    if len(steps) > 2:
        # The finest difference may be small by chance, or where the error changes sign.
        last = np.maximum(last, np.abs(steps[-2]) / factor / 2)
    return np.where(shows_no_rate(steps, tuning), np.abs(steps[-1]), last / (factor - 1))


@dataclass(frozen=True)
class Level:
    """Of one difference. The arrays have an entry for each output."""

    level: int
    samples: int
    cost: float  # core-seconds for one sample
    mean: Array
    variance: Array
    kurtosis: Array
    coupling: Array  # the correlation with the level below; 1 at the coarsest
    mismatch: Array  # between the level below as run on this stream and on its own, in standard errors


def describe(data: Data, differences: Variables, lengths: Lengths) -> list[Level]:
    levels = []
    below = None
    for difference in differences:
        # At the coarsest level, the difference and the level itself are one.
        variables = tuple(dict.fromkeys((difference, Variable(difference.plus))))
        scatter = data.scatter(variables, difference.length(lengths))
        coupling = np.ones(data.width)
        mismatch = np.zeros(data.width)
        if below is not None:
            coupling, mismatch = _compared(scatter, below)
        level = Level(
            level=difference.plus.level,
            samples=scatter.count,
            cost=data.cost((difference,)),
            mean=scatter.mean[:, 0],
            variance=scatter.variance[:, 0],
            kurtosis=data.kurtosis(difference, scatter.count),
            coupling=coupling,
            mismatch=mismatch,
        )
        levels.append(level)
        below = scatter
    return levels


def _compared(scatter: Scatter, below: Scatter) -> tuple[Array, Array]:
    """The coupling and the mismatch. Each scatter is of a difference and of its finer level."""
    of_difference, of_fine = scatter.variance.T
    covariance = scatter.covariance[:, 0, 1]
    of_coarse = np.maximum(of_fine + of_difference - 2 * covariance, 0)
    coarse_varies = of_coarse > 10 * ROUNDING * of_fine
    coupling = ratio(of_fine - covariance, np.sqrt(of_fine * of_coarse) * coarse_varies, otherwise=1)
    coarse_mean = scatter.mean[:, 1] - scatter.mean[:, 0]
    error = np.sqrt(np.maximum(of_coarse, below.variance[:, -1]) * (1 / scatter.count + 1 / below.count))
    mismatch = ratio(np.abs(coarse_mean - below.mean[:, -1]), error + 1e-9 * np.abs(below.mean[:, -1]))
    return coupling, mismatch


def correlations(data: Data, hierarchy: Hierarchy, model: str, step: int, lengths: Lengths) -> Array | None:
    """Of a low-fidelity model's difference with the high-fidelity one's: plain, and modified by the best γ."""
    cheap = hierarchy.difference(model, step)
    variables = tuple(dict.fromkeys((hierarchy.difference(hierarchy.high_fidelity, step), cheap, Variable(cheap.plus))))
    count = length_of(variables, lengths)
    if count < len(variables) + 2:
        return None
    scatter = data.scatter(variables, count)
    plain = ratio(scatter.covariance[:, 0, 1], np.sqrt(scatter.variance[:, 0] * scatter.variance[:, 1]))
    slopes = regress(scatter, np.eye(1, len(variables)).repeat(data.width, axis=0), 1).slopes
    explained = ratio((slopes * scatter.covariance[:, 0, 1:]).sum(axis=1), scatter.variance[:, 0])
    return np.array([plain, np.maximum(np.sqrt(np.clip(explained, 0, 1)), np.abs(plain))])
