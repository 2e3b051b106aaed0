"""What the levels say of each other: rates of decay, the finest level's bias, and whether they are coupled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Hierarchy, Lengths, Variable
from mlmf_hpc.estimators.moments import Data
from mlmf_hpc.estimators.regression import regress

# One difference gives no rate, so first order is assumed. Shock-capturing schemes converge at order 0.5 to 2, and a
# fit to a few noisy differences is not believed far outside that.
ASSUMED_RATE = 1.0
RATE_BOUNDS = 0.5, 3.0
# Below this correlation, the difference of two levels varies more than either of them, so it saves nothing.
LEAST_CORRELATION = 0.5
# Two means of one level that are this far apart are no accident, even among 20,000 outputs.
MOST_STANDARD_ERRORS = 6.0


def decay(values: Array) -> Array:
    """The a in 2^(-a step), fitted to each output's differences, the coarsest level left out. NaN without two."""
    known = np.abs(values[1:]) > 0
    logs, steps = np.log2(np.where(known, np.abs(values[1:]), 1)), np.arange(1, len(values))[:, None] * known
    centred = (steps - ratio(steps.sum(axis=0), known.sum(axis=0))) * known
    return -ratio((centred * logs).sum(axis=0), (centred**2).sum(axis=0), otherwise=np.nan)


def shows_no_rate(means: Array) -> Array:
    """The outputs whose differences shrink too slowly, if at all, for their sum to be extrapolated."""
    return np.nan_to_num(decay(means), nan=ASSUMED_RATE) < RATE_BOUNDS[0]


def bias(means: Array) -> Array | None:
    """The size of all the differences that would follow the finest. Where they show no rate, that of the finest."""
    if len(means) < 2:
        return None
    factor = 2 ** np.clip(np.nan_to_num(decay(means), nan=ASSUMED_RATE), *RATE_BOUNDS)
    # The finest difference may be small by chance, or where the error changes sign.
    last = np.maximum(np.abs(means[-1]), np.abs(means[-2]) / factor / 2 if len(means) > 2 else 0)
    return np.where(shows_no_rate(means), np.abs(means[-1]), last / (factor - 1))


@dataclass(frozen=True)
class Level:
    """Of one difference. The arrays have an entry for each output."""

    level: int
    samples: int
    cost: float
    mean: Array
    variance: Array
    kurtosis: Array
    coupling: Array  # the correlation with the level below; 1 at the coarsest
    mismatch: Array  # between the level below as run on this stream and on its own, in standard errors


def describe(data: Data, differences: Sequence[Variable], lengths: Lengths) -> list[Level]:
    levels, below = [], None
    for variable in differences:
        # At the coarsest level the two are one, whose moments are known already.
        pair = data.moments(tuple(dict.fromkeys((variable, Variable(variable.plus)))), variable.length(lengths))
        of_difference, of_fine, both = pair.variance[:, 0], pair.variance[:, -1], pair.covariance[:, 0, -1]
        coupling, mismatch = np.ones(data.width), np.zeros(data.width)
        if below is not None:
            of_coarse = np.maximum(of_fine + of_difference - 2 * both, 0)
            coupling = ratio(of_fine - both, np.sqrt(of_fine * of_coarse) * (of_coarse > 1e-12 * of_fine), otherwise=1)
            gap = np.abs(pair.mean[:, 1] - pair.mean[:, 0] - below.mean[:, -1])
            error = np.sqrt(np.maximum(of_coarse, below.variance[:, -1]) * (1 / pair.n + 1 / below.n))
            mismatch = ratio(gap, error + 1e-9 * np.abs(below.mean[:, -1]))
        cost, mean = data.cost((variable,)), pair.mean[:, 0]
        levels.append(
            Level(variable.plus.level, pair.n, cost, mean, of_difference, pair.kurtosis[:, 0], coupling, mismatch)
        )
        below = pair
    return levels


def correlations(data: Data, hierarchy: Hierarchy, model: str, step: int, lengths: Lengths) -> Array | None:
    """Of a low-fidelity model's difference with the high-fidelity one's: plain, and modified by the best gamma."""
    high, low = (hierarchy.difference(name, step) for name in (hierarchy.high_fidelity, model))
    variables = (high, low, Variable(low.plus)) if step else (high, low)
    if (count := min(variable.length(lengths) for variable in variables)) < len(variables) + 2:
        return None
    moments = data.moments(variables, count)
    covariance, variance = moments.covariance, moments.variance
    slopes = regress(moments, np.eye(1, len(variables)).repeat(data.width, axis=0), 1).slopes
    plain = ratio(covariance[:, 0, 1], np.sqrt(variance[:, 0] * variance[:, 1]))
    explained = ratio((slopes * covariance[:, 0, 1:]).sum(axis=1), variance[:, 0])
    return np.array([plain, np.maximum(np.sqrt(np.clip(explained, 0, 1)), np.abs(plain))])
