"""Many small minimisations at once. A bootstrap needs thousands, and SciPy takes them one by one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array

# Takes points (one per row) and the index of each point's problem. Returns values and gradients.
Objectives = Callable[[Array, Array], tuple[Array, Array]]

# Iterations, counting rejected steps. More let slow fits converge, but delay those that never will.
MOST_STEPS = 400
# The most that one step changes any coordinate. Longer steps cover more ground, but leave the domain more often.
LONGEST_STEP = 0.5
# A rejected step is tried again, this many times shorter.
_BACKTRACKING_DIVISOR = 4
# Give up on a problem once its step has shrunk to this share: after 15 rejections in a row.
_LEAST_STEP_SHARE = 1e-9
# The usual constant of the Armijo condition.
_SUFFICIENT_DECREASE = 1e-4


class Minima(NamedTuple):
    points: Array
    values: Array  # infinite where the start was outside the domain
    converged: Array


def minimise_together(objectives: Objectives, starts: Array, inverse_hessian: Array, tolerance: float) -> Minima:
    """BFGS with a backtracking line search (Nocedal and Wright 2006, chapters 3 and 6), for each row of `starts`.

    Coordinates should be of order 1. A problem has converged once a full step promises, to first order, a decrease of
    less than `tolerance`.
    """
    count = len(starts)
    points = starts.copy()
    values, gradients = objectives(points, np.arange(count))
    inverse_hessians = np.tile(inverse_hessian, (count, 1, 1))
    step_shares = np.ones(count)
    converged = np.zeros(count, bool)
    active = np.flatnonzero(np.isfinite(values))
    for _ in range(MOST_STEPS):
        steps = -np.einsum("nij,nj->ni", inverse_hessians[active], gradients[active])
        converged[active] = -(steps * gradients[active]).sum(axis=1) < tolerance
        continuing = ~converged[active] & (step_shares[active] > _LEAST_STEP_SHARE)
        active = active[continuing]
        steps = steps[continuing]
        if not len(active):
            break

        length_limits = np.minimum(1, LONGEST_STEP / np.abs(steps).max(axis=1))
        steps *= (step_shares[active] * length_limits)[:, None]
        new_values, new_gradients = objectives(points[active] + steps, active)
        expected_changes = (steps * gradients[active]).sum(axis=1)
        accepted = new_values <= values[active] + _SUFFICIENT_DECREASE * expected_changes
        step_shares[active] = np.where(accepted, 1, step_shares[active] / _BACKTRACKING_DIVISOR)

        moved = active[accepted]
        gradient_changes = new_gradients[accepted] - gradients[moved]
        inverse_hessians[moved] = _bfgs_update(inverse_hessians[moved], steps[accepted], gradient_changes)
        points[moved] += steps[accepted]
        values[moved] = new_values[accepted]
        gradients[moved] = new_gradients[accepted]
    return Minima(points, values, converged)


def _bfgs_update(inverse_hessians: Array, steps: Array, gradient_changes: Array) -> Array:
    """The update needs positive curvature. Without it, the matrix is only doubled, and so is the next step."""
    curvatures = (steps * gradient_changes).sum(axis=1)
    inverse_hessians = np.where(curvatures <= 0, 2, 1)[:, None, None] * inverse_hessians
    scaled_steps = steps / np.where(curvatures > 0, curvatures, np.inf)[:, None]
    projections = np.eye(steps.shape[1]) - scaled_steps[:, :, None] * gradient_changes[:, None, :]
    projected = projections @ inverse_hessians @ projections.transpose(0, 2, 1)
    return projected + scaled_steps[:, :, None] * steps[:, None, :]
