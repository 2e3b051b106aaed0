"""The cheapest sample counts that bring every output's variance within its tolerance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.moments import FOLDS

# Far beyond any limit on runs, and still an exact integer.
MAX_COUNT = 1e15
# About the length at which a column's own evidence takes over from that of other models.
FURTHEST_FOR_UNSEEN = 2000.0


class Part(NamedTuple):
    """One count n to choose. It adds `variance` / `worth(n)` + `unseen` / n^2 to each output's variance."""

    variance: Array
    cost: float
    length: int  # what it has already, and so the least it can have
    nested: bool = False  # it must be at least as long as the part before it
    unseen: Array | float = 0.0


def _loads(parts: Sequence[Part], tolerance: Array) -> Array:
    """The two kinds of variance over their tolerances, as (2, outputs, parts)."""
    kinds = [[part.variance, np.broadcast_to(part.unseen, len(tolerance))] for part in parts]
    loads = np.transpose(kinds, (1, 2, 0)) / tolerance[:, None]
    # What is unseen is judged again as a part grows, and may then be dropped. So one plan does not follow it far.
    loads[1] = np.minimum(loads[1], [max(2 * part.length, FURTHEST_FOR_UNSEEN) ** 2 for part in parts])
    return loads


def cheapest(parts: Sequence[Part], tolerance: Array) -> list[int]:
    loads, costs = _loads(parts, tolerance), np.array([part.cost for part in parts])
    least = _nest(parts, np.array([max(part.length, 1) for part in parts], dtype=float))
    load, unseen = loads[:, (loads[0] / least + loads[1] / least**2).sum(axis=1) > 1]
    if not len(load):
        return [int(count) for count in least]
    # Each output's own optimum has a closed form for either kind of variance. Those set the scale.
    own = np.sqrt(load / costs) * np.sqrt(load * costs).sum(axis=1, keepdims=True)
    own += np.cbrt(unseen / costs) * np.sqrt(np.cbrt(unseen * costs**2).sum(axis=1, keepdims=True))
    scale = _nest(parts, np.maximum(own.max(axis=0), least))
    counts = scale * _shrink(parts, load / scale, unseen / scale**2, costs * scale, least / scale, scale)
    counts = _nest(parts, np.maximum(counts, least))
    # The solver's slack must neither add a run to an expensive column nor leave a constraint unmet.
    counts[counts < least * (1 + 1e-4)] = least[counts < least * (1 + 1e-4)]
    counts[counts > least] *= max(1.0, (load / counts + unseen / counts**2).sum(axis=1).max())
    return [math.ceil(min(count, MAX_COUNT)) for count in _nest(parts, counts)]


def worth(length: Array | int, sobol: bool) -> Array:
    """How many independent samples a column is taken to be worth.

    The variance of Sobol points falls between 1 / n and 1 / n^3. Assuming too fast a fall costs only a round.
    """
    return np.asarray(length) * (np.maximum(np.asarray(length) / FOLDS, 1) if sobol else 1.0)


def balanced(length: int) -> int:
    """The least length at which every scrambling has the same power of two, or at most one point."""
    return length if length <= FOLDS else FOLDS << (-(-length // FOLDS) - 1).bit_length()


def doubled(parts: Sequence[Part], tolerance: Array) -> list[int]:
    """For Sobol points: double whichever part removes the most excess variance for its cost, until none is left."""
    load, unseen = _loads(parts, tolerance)
    costs = np.array([part.cost for part in parts])

    def excess(counts: Array) -> float:
        return float(np.maximum(load @ (1 / worth(counts, True)) + unseen @ counts**-2.0 - 1, 0).sum())

    counts = _nest(parts, np.array([balanced(max(part.length, 1)) for part in parts], dtype=float))
    while (left := excess(counts)) > 0 and counts.max() < MAX_COUNT:
        longer = [min(2 * n, FOLDS) if n < FOLDS else 2 * n for n in counts]
        options = [_nest(parts, np.where(np.arange(len(parts)) == j, longer, counts)) for j in range(len(parts))]
        counts = max(options, key=lambda option: (left - excess(option)) / (costs @ (option - counts)))
    return [int(count) for count in counts]


def _nest(parts: Sequence[Part], counts: Array) -> Array:
    for position, part in enumerate(parts):
        if part.nested:
            counts[position] = max(counts[position], counts[position - 1])
    return counts


def _shrink(parts: Sequence[Part], load: Array, unseen: Array, costs: Array, least: Array, scale: Array) -> Array:
    """Minimise costs . x subject to load @ y + unseen @ z <= 1, as a cone program in x, y >= 1 / x and z >= y^2."""
    size = len(parts)
    x, y, z = np.eye(3 * size).reshape(3, size, 3 * size)
    nesting = [x[j - 1] * scale[j - 1] / scale[j] - x[j] for j, part in enumerate(parts) if part.nested]
    linear = np.vstack([load @ y + unseen @ z, -x, *nesting])
    bounds = np.concatenate([np.ones(len(load)), -least, np.zeros(len(nesting))])
    # x y >= 1 is the cone x + y >= |(x - y, 2)|, and z >= y^2 the cone z + 1 >= |(z - 1, 2 y)|.
    cones = np.stack([-x - y, y - x, 0 * x, -z, -z, -2 * y], axis=1).reshape(6 * size, 3 * size)
    solution = solve_cone_program(
        costs @ x / costs.sum() + 1e-9 * z.sum(axis=0),  # The second term bounds a z that nothing else does.
        sparse.csc_matrix(np.vstack([linear, cones])),
        np.concatenate([bounds, np.tile([0.0, 0.0, 2.0, 1.0, -1.0, 0.0], size)]),
        [clarabel.NonnegativeConeT(len(linear)), *[clarabel.SecondOrderConeT(3)] * (2 * size)],
    )
    return np.ones(size) if solution is None else solution[:size]


def solve_cone_program(costs: Array, matrix: sparse.csc_matrix, bounds: Array, cones: list[object]) -> Array | None:
    """Minimise costs . x with bounds - matrix @ x in the cones. None if the solver gave up."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    quadratic = sparse.csc_matrix((len(costs), len(costs)))
    solution = clarabel.DefaultSolver(quadratic, costs, matrix, bounds, cones, settings).solve()
    return np.array(solution.x) if str(solution.status) in ("Solved", "AlmostSolved") else None
