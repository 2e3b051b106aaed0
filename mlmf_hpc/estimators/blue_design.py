"""The linear algebra of MLBLUE: the weights of given groups, and how many samples each should have."""

from collections.abc import Sequence

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.allocation import MAX_COUNT, worth

# On the scale of correlations. It makes models that are nearly or wholly the same harmless.
RIDGE = 1e-10
MAX_ITERATIONS = 150
# Iterations end when the cost moves by less than this share. Each step is lengthened by the second factor, which is
# below the 2 at which it would no longer converge. Both are checked on the polynomial ensemble.
SETTLED = 2e-4
OVERSHOOT = 1.7
# A new group that would take less than this share of the cost is not worth its own pilot. It is a judgement.
LEAST_SHARE = 0.005


def _scales(matrix: Array) -> Array:
    diagonal = np.abs(np.einsum("...ii->...i", matrix))  # Rounding can leave a variance of zero just below it.
    return 1 / np.sqrt(np.maximum(diagonal, 1e-24 * diagonal.max(axis=-1, keepdims=True) + 1e-150))


def _ridged(covariance: Array) -> Array:
    return covariance + RIDGE * np.eye(covariance.shape[-1]) / _scales(covariance)[..., None] ** 2


def precision(covariance: Array) -> Array:
    scales = _scales(covariance)
    outer = scales[..., :, None] * scales[..., None, :]
    return np.linalg.inv(_ridged(covariance) * outer) * outer


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def _solve(information: Array, right: Array) -> Array:
    scales = 1 / np.sqrt(np.abs(np.einsum("...ii->...i", information)) + 1e-300)
    scaled = information * scales[..., :, None] * scales[..., None, :] + 1e-15 * np.eye(scales.shape[-1])
    return np.linalg.solve(scaled, (right * scales)[..., None])[..., 0] * scales


class Groups:
    """Each group is a list of positions among `size` unknown means."""

    def __init__(self, positions: Sequence[list[int]], size: int) -> None:
        self._positions, self._size = positions, size

    def _embedded(self, matrix: Array, positions: list[int]) -> Array:
        full = np.zeros((*matrix.shape[:-2], self._size, self._size))
        full[..., np.array(positions)[:, None], positions] = matrix
        return full

    def _totals(self, vectors: Sequence[Array]) -> Array:
        """For each mean, over the groups that have it."""
        totals = np.zeros((*vectors[0].shape[:-1], self._size))
        for own, positions in zip(vectors, self._positions, strict=True):
            totals[..., positions] += own
        return totals

    def weights(self, covariances: Sequence[Array], sought: int) -> list[Array]:
        """Of each group's means, given their covariances."""
        groups = [(_ridged(c), precision(c), i) for c, i in zip(covariances, self._positions, strict=True)]
        information = np.zeros((*covariances[0].shape[:-2], self._size, self._size))
        for _, inverse, positions in groups:
            information[..., np.array(positions)[:, None], positions] += inverse
        unit, solution = np.eye(self._size)[sought], np.zeros(information.shape[:-1])
        weights = [solution[..., positions] for positions in self._positions]
        # Where models are collinear, one pass loses ten digits, and loses them differently on each processor.
        # The second solves for what the first left over.
        for _ in range(2):
            weights = [
                own + _times(p, solution[..., i] - _times(c, own))
                for own, (c, p, i) in zip(weights, groups, strict=True)
            ]
            step = _solve(information, unit - self._totals(weights))
            weights = [own + _times(p, step[..., i]) for own, (_, p, i) in zip(weights, groups, strict=True)]
            solution = solution + step
        # Rounding may cost a little variance, but never a bias: each mean's weights must add up exactly.
        sizes = [np.abs(own) + 1e-300 for own in weights]
        missing = (unit - self._totals(weights)) / np.maximum(self._totals(sizes), 1e-300)
        return [own + missing[..., i] * size for own, size, i in zip(weights, sizes, self._positions, strict=True)]

    def optimise(
        self,
        precisions: Sequence[Array],
        sought: int,
        costs: Array,
        tolerance: Array,
        floor: Array,
        start: Array,
        sobol: bool,
    ) -> Array:
        """The cheapest counts. A group has at least its `floor`; if that is 0, it has none or at least its `start`.

        The problem is convex. It is solved by alternating between the best weights for the counts and the best
        counts for the weights, which needs no solver and is the same in any units.
        """
        stacked = np.array([self._embedded(p, i) for p, i in zip(precisions, self._positions, strict=True)])
        counts = _iterate(stacked, sought, costs, tolerance, floor, np.maximum(floor, costs.max() / costs), sobol)
        share = counts * costs / (counts @ costs)
        kept = (floor > 0) | ((counts > start / 2) & (share > LEAST_SHARE)) | (counts > 10 * start)
        least = np.where(floor > 0, floor, start)[kept]
        counts[kept] = _iterate(
            stacked[kept], sought, costs[kept], tolerance, least, np.maximum(counts[kept], least), sobol
        )
        return counts * kept


def _iterate(
    stacked: Array, sought: int, costs: Array, tolerance: Array, floor: Array, counts: Array, sobol: bool
) -> Array:
    multipliers, rate = np.ones(len(tolerance)), 2 if sobol else 1
    flat, calm = stacked.reshape(len(stacked), -1), 0
    for _ in range(MAX_ITERATIONS):
        values = worth(counts, sobol)
        solution = _solve((values @ flat).reshape(stacked.shape[1:]), np.eye(stacked.shape[-1])[sought])
        # Each group's share of each output's variance, over its tolerance.
        loads = (
            np.maximum(((stacked * solution[:, None, :]).sum(-1) * solution).sum(-1), 0) * values[:, None] / tolerance
        )
        excess = loads.sum(axis=0)
        if not excess.max() > 0:
            return floor.copy()
        multipliers = np.maximum(multipliers * excess / (multipliers * excess).max(), 1e-9)
        shape = (loads @ multipliers * counts**rate / costs) ** (1 / (rate + 1)) + 1e-200
        # The scale at which the worst output just meets its tolerance, with the weights as they are.
        scale = float((counts * costs).sum() / (shape * costs).sum())
        for _ in range(2):
            trial = np.maximum(floor, scale * shape)
            scale *= min(max(float(((values / worth(trial, sobol)) @ loads).max()), 1e-6), 1e6) ** (1 / rate)
        step = np.maximum(scale * shape, floor) / counts
        change = step @ (counts * costs) / (counts @ costs)
        counts = np.minimum(np.maximum(counts * change * (step / change) ** OVERSHOOT, floor + 1e-9), MAX_COUNT)
        calm = calm + 1 if abs(change - 1) < SETTLED else 0
        if calm == 2:
            break
    return counts
