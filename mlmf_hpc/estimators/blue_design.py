"""The linear algebra of MLBLUE: the weights of given groups, and how many samples each should have."""

from collections.abc import Sequence

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.allocation import effective_size
from mlmf_hpc.numerics import MAX_COUNT, TINY

# On the scale of correlations. It makes models that are nearly or wholly the same harmless.
RIDGE = 1e-10


def _diagonal(matrix: Array) -> Array:
    """Rounding can leave a variance of zero just below it."""
    return np.abs(np.einsum("...ii->...i", matrix))


def _inverse_deviations(covariance: Array) -> Array:
    variances = _diagonal(covariance)
    least = 1e-24 * variances.max(axis=-1, keepdims=True) + TINY**0.5
    return 1 / np.sqrt(np.maximum(variances, least))


def _ridged(covariance: Array) -> Array:
    return covariance + RIDGE * np.eye(covariance.shape[-1]) / _inverse_deviations(covariance)[..., None] ** 2


def precision(covariance: Array) -> Array:
    """Its inverse, taken on the scale of correlations."""
    scales = _inverse_deviations(covariance)
    outer = scales[..., :, None] * scales[..., None, :]
    return np.linalg.inv(_ridged(covariance) * outer) * outer


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def _solve(information: Array, right_side: Array) -> Array:
    scales = 1 / np.sqrt(_diagonal(information) + TINY)
    scaled = information * scales[..., :, None] * scales[..., None, :] + 1e-15 * np.eye(scales.shape[-1])
    return np.linalg.solve(scaled, (right_side * scales)[..., None])[..., 0] * scales


class GroupDesign:
    """Each group is a list of positions among `size` unknown means."""

    def __init__(self, positions: Sequence[list[int]], size: int) -> None:
        self._positions = positions
        self._size = size

    def _embedded(self, matrix: Array, positions: list[int]) -> Array:
        full = np.zeros((*matrix.shape[:-2], self._size, self._size))
        full[..., np.array(positions)[:, None], positions] = matrix
        return full

    def _totals(self, vectors: Sequence[Array]) -> Array:
        """For each mean, over the groups that have it."""
        totals = np.zeros((*vectors[0].shape[:-1], self._size))
        for vector, positions in zip(vectors, self._positions, strict=True):
            totals[..., positions] += vector
        return totals

    def weights(self, covariances: Sequence[Array], sought: int) -> list[Array]:
        """Of each group's means in the best estimate of the mean at `sought`, given the covariances of those means."""
        precisions = [precision(covariance) for covariance in covariances]
        ridged = [_ridged(covariance) for covariance in covariances]
        information = np.zeros((*covariances[0].shape[:-2], self._size, self._size))
        for inverse, positions in zip(precisions, self._positions, strict=True):
            information[..., np.array(positions)[:, None], positions] += inverse
        wanted_totals = np.eye(self._size)[sought]
        multipliers = np.zeros(information.shape[:-1])
        weights = [multipliers[..., positions] for positions in self._positions]
        # Where models are collinear, one pass loses ten digits, and loses them differently on each processor.
        # The second solves for what the first left over.
        for _ in range(2):
            for group, positions in enumerate(self._positions):
                residual = multipliers[..., positions] - _times(ridged[group], weights[group])
                weights[group] = weights[group] + _times(precisions[group], residual)
            step = _solve(information, wanted_totals - self._totals(weights))
            for group, positions in enumerate(self._positions):
                weights[group] = weights[group] + _times(precisions[group], step[..., positions])
            multipliers = multipliers + step
        return self._unbiased(weights, wanted_totals)

    def _unbiased(self, weights: list[Array], wanted_totals: Array) -> list[Array]:
        """Rounding may cost a little variance, but never a bias: each mean's weights must add up exactly."""
        sizes = [np.abs(group_weights) + TINY for group_weights in weights]
        missing = (wanted_totals - self._totals(weights)) / np.maximum(self._totals(sizes), TINY)
        return [
            group_weights + missing[..., positions] * size
            for group_weights, size, positions in zip(weights, sizes, self._positions, strict=True)
        ]

    def cheapest_counts(
        self,
        precisions: Sequence[Array],
        sought: int,
        costs: Array,
        tolerance: Array,
        least: Array,
        first: Array,
        is_sobol: bool,
        least_share: float,
    ) -> Array:
        """A group has at least its `least` samples. If that is 0, it has none, or at least its `first`.

        A new group is kept if it wants half of its first samples and `least_share` of the cost, or far more samples.
        """
        pairs = zip(precisions, self._positions, strict=True)
        embedded = np.array([self._embedded(inverse, positions) for inverse, positions in pairs])
        guess = np.maximum(least, costs.max() / costs)
        counts = _optimised(embedded, sought, costs, tolerance, least, guess, is_sobol)
        cost_shares = counts * costs / (counts @ costs)
        is_kept = (least > 0) | ((counts > first / 2) & (cost_shares > least_share)) | (counts > 10 * first)
        least = np.where(least > 0, least, first)[is_kept]
        guess = np.maximum(counts[is_kept], least)
        counts[is_kept] = _optimised(embedded[is_kept], sought, costs[is_kept], tolerance, least, guess, is_sobol)
        return counts * is_kept


def _optimised(
    precisions: Array, sought: int, costs: Array, tolerance: Array, least: Array, counts: Array, is_sobol: bool
) -> Array:
    """The cheapest counts, from a first guess. `precisions` is (groups, outputs, means, means).

    The problem is convex. It is solved by alternating between the best weights for the counts and the best counts for
    the weights, which needs no solver and is the same in any units. It ends when the cost has twice moved by under
    0.02%, which leaves the polynomial ensemble within 0.01% of its optimum.
    """
    rate = 2 if is_sobol else 1  # Variances fall as n to the minus this power.
    multipliers = np.ones(len(tolerance))
    calm_steps = 0
    for _ in range(150):
        sizes = effective_size(counts, is_sobol)
        solution = _solve(np.tensordot(sizes, precisions, 1), np.eye(precisions.shape[-1])[sought])
        # Each group's share of each output's variance, over its tolerance.
        variances = ((precisions * solution[:, None, :]).sum(axis=-1) * solution).sum(axis=-1)
        loads = np.maximum(variances, 0) * sizes[:, None] / tolerance
        excess = loads.sum(axis=0)
        if not excess.max() > 0:
            return least.copy()
        multipliers = np.maximum(multipliers * excess / (multipliers * excess).max(), 1e-9)
        proportions = (loads @ multipliers * counts**rate / costs) ** (1 / (rate + 1)) + TINY**0.5
        # The scale at which the worst output just meets its tolerance, with the weights as they are.
        scale = float((counts @ costs) / (proportions @ costs))
        for _ in range(2):
            trial_sizes = effective_size(np.maximum(least, scale * proportions), is_sobol)
            scale *= np.clip(((sizes / trial_sizes) @ loads).max(), 1e-6, 1e6) ** (1 / rate)
        step = np.maximum(scale * proportions, least) / counts
        change_in_cost = step @ (counts * costs) / (counts @ costs)
        # Over-relaxation speeds it up. At a power of 2 it would no longer converge.
        counts = np.clip(counts * change_in_cost * (step / change_in_cost) ** 1.7, least + 1e-9, MAX_COUNT)
        calm_steps = calm_steps + 1 if abs(change_in_cost - 1) < 2e-4 else 0
        if calm_steps == 2:
            break
    return counts
