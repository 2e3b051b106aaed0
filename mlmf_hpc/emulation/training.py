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
    is_due = np.flatnonzero(is_new[:first])
    processes = [
        (group.process.predictive_covariance(group.features(candidates)), group.process.nugget)
        for group in emulator.groups
    ]
    return greedily_chosen(processes, weights, is_new, count, is_due.tolist())


def greedily_chosen(
    processes: Sequence[tuple[Array, float]], weights: Array, is_new: Array, count: int, first: Sequence[int] = ()
) -> list[int]:
    """After the `first`, each is the candidate that most lowers the predictive variance at them all (Cohn 1996).

    That does not depend on the values that the runs will give, so all are chosen at once. A process is given as its
    predictive covariance among the candidates, which is used up, and its nugget.
    """
    is_new = is_new.copy()
    covariances, nuggets = zip(*processes, strict=True)
    # Rounding would grow without bound once the variances have fallen this far.
    floors = [nugget + 1e-6 * np.abs(c).max() for c, nugget in zip(covariances, nuggets, strict=True)]
    chosen: list[int] = []
    for step in range(min(count, int(is_new.sum()))):
        variances = [np.maximum(np.diag(c), 0) + floor for c, floor in zip(covariances, floors, strict=True)]
        if step < len(first):
            best = first[step]
        else:
            gains = np.zeros(len(weights))
            for covariance, variance in zip(covariances, variances, strict=True):
                gains += weights**2 @ covariance**2 / variance / (weights**2 @ variance)
            best = int(np.where(is_new, gains, -1).argmax())
        chosen.append(best)
        is_new[best] = False
        for covariance, variance in zip(covariances, variances, strict=True):
            covariance -= np.outer(covariance[best], covariance[best] / variance[best])
    return chosen


def most_surprising(emulator: FittedEmulator, is_random: Array, count: int) -> list[int]:
    """Training runs: in turn, the furthest from a plane through the random ones, and the worst predicted by the others.

    The first finds a breach that several corners share, in which they predict each other well.
    """
    regressors = np.column_stack([emulator.scaling(emulator.examples.inputs), np.ones(len(is_random))])
    ordinary = regressors[is_random]
    # The small ridge serves where the random runs are fewer than the inputs.
    smoother = regressors @ np.linalg.solve(ordinary.T @ ordinary + 1e-3 * np.eye(ordinary.shape[1]), ordinary.T)
    off_plane = []
    left_out = []
    for group in emulator.groups:
        values = group.fitted_to - group.fitted_to[is_random].mean(axis=0)
        off_plane.append(values - smoother @ values[is_random])
        left_out.append(values - group.process.leave_one_out(values))
    in_turn = np.column_stack([_worst_first(off_plane), _worst_first(left_out)]).ravel()
    return list(dict.fromkeys(in_turn.tolist()))[:count]


def _worst_first(errors_by_group: list[Array]) -> Array:
    """By a run's share of the squared errors, in the group where that is greatest."""
    squares = [(errors**2).sum(axis=1) for errors in errors_by_group]
    shares = np.max([ratio(own, own.sum()) for own in squares], axis=0)
    return np.argsort(-shares.round(6), kind="stable")
