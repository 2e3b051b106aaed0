"""Many small minimisations at once. A bootstrap needs thousands, and SciPy takes them one by one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array

# Takes points (one per row) and the index of each point's problem. Returns values and gradients.
Objectives = Callable[[Array, Array], tuple[Array, Array]]

# Both are judgements. More steps let slow fits converge, but delay those that never will. Longer steps cover more
# ground, but leave the likelihood's domain more often.
MOST_STEPS = 400
LONGEST_STEP = 0.5
# Give up on a problem once its step has shrunk by this factor: 15 rejections in a row. A judgement.
_LEAST_REACH = 1e-9
# The usual constant of the Armijo condition.
_SUFFICIENT_DECREASE = 1e-4


class Minima(NamedTuple):
    points: Array
    values: Array  # infinite where the start was outside the domain
    converged: Array


def descend_together(objectives: Objectives, starts: Array, inverse_hessian: Array, tolerance: float) -> Minima:
    """BFGS, with steps that shrink until they stay in the domain and descend. Coordinates should be of order 1."""
    points = starts.copy()
    (count, size) = starts.shape
    values, gradients = objectives(points, np.arange(count))
    inverses = np.tile(inverse_hessian, (count, 1, 1))
    reach = np.ones(count)
    converged = np.zeros(count, bool)
    active = np.flatnonzero(np.isfinite(values))
    for _ in range(MOST_STEPS):
        steps = -np.einsum("nij,nj->ni", inverses[active], gradients[active])
        converged[active] = -(steps * gradients[active]).sum(axis=1) < tolerance
        going = ~converged[active] & (reach[active] > _LEAST_REACH)
        active = active[going]
        steps = steps[going]
        if not len(active):
            break
        steps *= (reach[active] * np.minimum(1, LONGEST_STEP / np.abs(steps).max(axis=1)))[:, None]
        new_values, new_gradients = objectives(points[active] + steps, active)
        better = new_values <= values[active] + _SUFFICIENT_DECREASE * (steps * gradients[active]).sum(axis=1)
        reach[active] = np.where(better, 1, reach[active] / 4)

        moved = active[better]
        steps = steps[better]
        change = new_gradients[better] - gradients[moved]
        points[moved] += steps
        values[moved] = new_values[better]
        gradients[moved] = new_gradients[better]
        curvature = (steps * change).sum(axis=1)
        # The BFGS update needs positive curvature. Without it, skip the update and double the next step.
        inverses[moved[curvature <= 0]] *= 2
        scaled = steps / np.where(curvature > 0, curvature, np.inf)[:, None]
        turn = np.eye(size) - scaled[:, :, None] * change[:, None, :]
        inverses[moved] = turn @ inverses[moved] @ turn.transpose(0, 2, 1) + scaled[:, :, None] * steps[:, None, :]
    return Minima(points, values, converged)
