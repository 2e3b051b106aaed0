"""Choosing the candidates whose runs would teach an emulator most."""

from collections.abc import Sequence

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation.emulator import FittedEmulator


def most_telling(emulator: FittedEmulator, candidates: Array, weights: Array, first: int, count: int) -> list[int]:
    """The `first` candidates, and then others. A small catalogue may have fewer than `count` that have not been run.

    `weights` are their likelihood ratios.
    """
    known = emulator.examples.inputs
    _, first_occurrences = np.unique(np.vstack([known, candidates]), axis=0, return_index=True)
    is_new = np.isin(np.arange(len(candidates)), first_occurrences - len(known))
    is_new[:first] = True
    processes = [
        (group.process.predictive_covariance(group.features(candidates)), group.process.nugget)
        for group in emulator.groups
    ]
    return greedily_chosen(processes, weights, is_new, count, first)


def greedily_chosen(
    processes: Sequence[tuple[Array, float]], weights: Array, is_new: Array, count: int, first: int = 0
) -> list[int]:
    """After the `first`, each is the candidate that most lowers the predictive variance at them all (Cohn 1996).

    That does not depend on the values that the runs will give, so all are chosen at once. A process is given as its
    predictive covariance among the candidates, which is used up, and its nugget.
    """
    is_new = is_new.copy()
    covariances, nuggets = zip(*processes, strict=True)
    chosen: list[int] = []
    for step in range(min(count, int(is_new.sum()))):
        variances = [np.maximum(np.diag(c), 0) + nugget for c, nugget in zip(covariances, nuggets, strict=True)]
        best = step
        if step >= first:
            gains = np.zeros(len(weights))
            for covariance, variance in zip(covariances, variances, strict=True):
                gains += weights**2 @ covariance**2 / variance / (weights**2 @ variance)
            best = int(np.where(is_new, gains, -1).argmax())
        chosen.append(best)
        is_new[best] = False
        for covariance, variance in zip(covariances, variances, strict=True):
            covariance -= np.outer(covariance[best], covariance[best] / variance[best])
    return chosen


def surprises(emulator: FittedEmulator) -> Array:
    """For each training run: how badly the others predict it, as a share of all such errors at its worst output."""
    shares = []
    for group in emulator.groups:
        squares = ((group.fitted_to - group.process.leave_one_out(group.fitted_to)) ** 2).sum(axis=1)
        shares.append(ratio(squares, squares.sum()))
    return np.max(shares, axis=0)
