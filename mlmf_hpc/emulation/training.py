"""Choosing the candidates whose runs would teach an emulator most."""

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation.emulator import FittedEmulator
from mlmf_hpc.tuning import Tuning


def unexplored_ends(emulator: FittedEmulator, candidates: Array, has_imports: bool, tuning: Tuning) -> list[int]:
    """The candidates with the highest and lowest of each input and prediction, where no run has been near.

    A dyke is topped out there. Runs that all stay below it would make a smooth emulator, and a confident one.
    """
    offered = _coordinates(emulator, candidates)
    known = _coordinates(emulator, emulator.examples.inputs)
    is_near = offered.max(axis=0) - known.max(axis=0) <= tuning.near_an_end * offered.std(axis=0)
    if has_imports and is_near.reshape(2, -1)[:, : len(emulator.scaling.used)].all():
        return []
    is_unexplored = (offered > known.max(axis=0)).mean(axis=0) > tuning.unexplored_share
    return sorted(set(offered.argmax(axis=0)[is_unexplored].tolist()))


def _coordinates(emulator: FittedEmulator, inputs: Array) -> Array:
    """The inputs and each group's mean standardised prediction; and then the same times -1."""
    values = emulator.examples.values
    scores = ratio(emulator.predict(inputs) - values.mean(axis=0), values.std(axis=0))
    by_group = [scores[:, group.outputs].mean(axis=1) for group in emulator.groups]
    coordinates = np.column_stack([inputs[:, emulator.scaling.used], *by_group])
    return np.hstack([coordinates, -coordinates])


def most_telling(
    emulator: FittedEmulator, candidates: Array, weights: Array, first: list[int], count: int
) -> list[int]:
    """The `first`, and then each that most lowers the predictive variance at all candidates (Cohn 1996).

    That does not depend on the values that the runs will give, so all are chosen at once. `weights` are the candidates'
    likelihood ratios. A small catalogue may have fewer than `count` that have not been run.
    """
    known = emulator.examples.inputs
    _, first_occurrences = np.unique(np.vstack([known, candidates]), axis=0, return_index=True)
    is_new = np.isin(np.arange(len(candidates)), first_occurrences - len(known))
    covariances = [group.process.predictive_covariance(group.features(candidates)) for group in emulator.groups]
    nuggets = [group.process.nugget for group in emulator.groups]
    chosen: list[int] = []
    for step in range(min(count, int(is_new.sum()))):
        variances = [np.maximum(np.diag(c), 0) + nugget for c, nugget in zip(covariances, nuggets, strict=True)]
        if step < len(first):
            best = first[step]
        else:
            gains = np.zeros(len(candidates))
            for covariance, variance in zip(covariances, variances, strict=True):
                gains += weights**2 @ covariance**2 / variance / (weights**2 @ variance)
            best = int(np.where(is_new, gains, -1).argmax())
        chosen.append(best)
        is_new[best] = False
        for covariance, variance in zip(covariances, variances, strict=True):
            covariance -= np.outer(covariance[best], covariance[best] / variance[best])
    return chosen
