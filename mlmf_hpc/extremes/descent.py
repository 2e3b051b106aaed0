"""Many small minimisations at once. A bootstrap needs thousands, and SciPy takes them one by one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array

# From points, one to a row, and the numbers of their problems, to values and gradients.
Objectives = Callable[[Array, Array], tuple[Array, Array]]

MOST_STEPS = 400
LONGEST_STEP = 0.5


class Minima(NamedTuple):
    points: Array
    values: Array  # infinite where the start was outside the domain
    converged: Array


def descend_together(objectives: Objectives, starts: Array, inverse_hessian: Array, tolerance: float) -> Minima:
    """BFGS, with steps that shrink until they stay in the domain and descend. Coordinates should be of order 1."""
    points, (count, size) = starts.copy(), starts.shape
    values, gradients = objectives(points, np.arange(count))
    inverses, reach = np.tile(inverse_hessian, (count, 1, 1)), np.ones(count)
    converged, active = np.zeros(count, bool), np.flatnonzero(np.isfinite(values))
    for _ in range(MOST_STEPS):
        steps = -np.einsum("nij,nj->ni", inverses[active], gradients[active])
        converged[active] = -(steps * gradients[active]).sum(axis=1) < tolerance
        going = ~converged[active] & (reach[active] > 1e-9)
        active, steps = active[going], steps[going]
        if not len(active):
            break
        steps *= (reach[active] * np.minimum(1, LONGEST_STEP / np.abs(steps).max(axis=1)))[:, None]
        new_values, new_gradients = objectives(points[active] + steps, active)
        better = new_values <= values[active] + 1e-4 * (steps * gradients[active]).sum(axis=1)
        reach[active] = np.where(better, 1, reach[active] / 4)

        moved, steps = active[better], steps[better]
        change = new_gradients[better] - gradients[moved]
        points[moved] += steps
        values[moved], gradients[moved] = new_values[better], new_gradients[better]
        curvature = (steps * change).sum(axis=1)
        # Where the objective curves the wrong way there is nothing to learn but that the step was too short.
        inverses[moved[curvature <= 0]] *= 2
        scaled = steps / np.where(curvature > 0, curvature, np.inf)[:, None]
        turn = np.eye(size) - scaled[:, :, None] * change[:, None, :]
        inverses[moved] = turn @ inverses[moved] @ turn.transpose(0, 2, 1) + scaled[:, :, None] * steps[:, None, :]
    return Minima(points, values, converged)
