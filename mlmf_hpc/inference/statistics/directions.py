"""Which way an estimate's error points, from which its correlation with another on the same samples follows.

A *direction* is (draws, cells). The sum of the products of two is their correlation. Its length is under 1 by the
share of the error that no run has shown, which so counts as independent.
"""

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.inference.emulator_error import errors_of_runs
from mlmf_hpc.inference.estimation import Estimation, Integrand
from mlmf_hpc.inference.source import EmulatedLevels


def of_mean(estimation: Estimation, integrand: Integrand) -> Array:
    """The draws are the folds of each stream, which are independent under any sampler."""
    design = estimation.design
    levels = estimation.emulator_error()
    if isinstance(levels, EmulatedLevels):
        fresh = estimation.values(design.main, 0, design.lengths[design.main])
        return of_runs(errors_of_runs(integrand.function(estimation), fresh, levels, design))
    estimate = estimation.mean_of(integrand)
    by_stream = {column.stream: np.zeros((FOLDS, estimation.width)) for column in design.lengths}
    for mean in estimate.combination.means:
        moments = estimate.quantity.samples.moments(mean.variables, mean.length)
        deviations = moments.sums - moments.counts[:, None, None] * (moments.mean - moments.origin)
        by_stream[mean.variables[0].plus.stream] += (mean.weights * deviations).sum(axis=-1) / mean.length
    return _scaled(np.vstack(list(by_stream.values())), ratio(estimate.seen_variance, estimate.variance))


def of_runs(errors: Array) -> Array:
    """From an emulator's errors, with the runs along the last axis but one. One more such run counts as unseen."""
    squares = errors**2
    effective_runs = ratio(squares.sum(axis=-2) ** 2, (squares**2).sum(axis=-2))
    return _scaled(errors, effective_runs / (effective_runs + 1))


def _scaled(errors: Array, seen_share: Array) -> Array:
    return errors * np.sqrt(ratio(np.minimum(seen_share, 1), (errors**2).sum(axis=-2)))[..., None, :]
