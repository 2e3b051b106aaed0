"""The cheapest sample counts that bring every output's variance within its tolerance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.numerics import MAX_COUNT
from mlmf_hpc.tuning import Tuning


class Count(NamedTuple):
    """One count n to choose. It adds `variance` / `effective_size(n)` + `unseen` / n² to each output's variance."""

    variance: Array
    cost: float  # core-seconds for one sample
    length: int  # what it has already, and so the least it can have
    is_nested: bool = False  # it must be at least as long as the count before it
    unseen: Array | float = 0.0


def effective_size(length: Array | int, is_sobol: bool) -> Array:
    """How many independent samples a column is taken to be worth.

    The variance of Sobol points falls between 1 / n and 1 / n³. Assuming too fast a fall costs only a round.
    """
    lengths = np.asarray(length, float)
    if is_sobol:
        return lengths * np.maximum(lengths / FOLDS, 1)
    return lengths


def balanced(length: int) -> int:
    """The least length from this one on at which every scrambling has the same power of two, or at most one point."""
    if length <= FOLDS:
        return length
    points_in_a_fold = math.ceil(length / FOLDS)
    return FOLDS << (points_in_a_fold - 1).bit_length()


def balanced_below(length: int) -> int:
    """The greatest such length up to this one."""
    if balanced(length) == length:
        return length
    return balanced(length) // 2


def half_balanced_below(length: int) -> int:
    """The same, or half as long again. Any length serves while each scrambling has too few points to gain much."""
    if length <= 8 * FOLDS:
        return length
    whole = balanced_below(length)
    return whole + whole // 2 if length >= whole + whole // 2 else whole


def allocated(counts: Sequence[Count], tolerance: Array, is_sobol: bool, tuning: Tuning) -> list[int]:
    """The length of each count. `tolerance` is each output's greatest variance."""
    seen = np.array([count.variance for count in counts]).T / tolerance[:, None]
    unseen = np.array([np.broadcast_to(count.unseen, len(tolerance)) for count in counts]).T / tolerance[:, None]
    # What is unseen is judged again as a column grows, and may then be dropped. So one plan does not follow it far.
    furthest = np.array([max(2.0 * count.length, tuning.evidence_samples) for count in counts])
    unseen = np.minimum(unseen, furthest**2)
    if is_sobol:
        return _by_doubling(counts, seen, unseen)
    return _by_cone_program(counts, seen, unseen)


def _by_cone_program(counts: Sequence[Count], seen: Array, unseen: Array) -> list[int]:
    """`seen` and `unseen` are the two kinds of variance over their tolerances, as (outputs, counts)."""
    costs = np.array([count.cost for count in counts])
    least = _nested(counts, np.array([max(count.length, 1) for count in counts], float))

    def excess(lengths: Array) -> Array:
        return (seen / lengths + unseen / lengths**2).sum(axis=1)

    is_unmet = excess(least) > 1
    if not is_unmet.any():
        return [int(length) for length in least]
    seen = seen[is_unmet]
    unseen = unseen[is_unmet]
    # Each output's own optimum has a closed form for either kind of variance (Giles 2008). Those set the scale.
    for_seen = np.sqrt(seen / costs) * np.sqrt(seen * costs).sum(axis=1, keepdims=True)
    for_unseen = np.cbrt(unseen / costs) * np.sqrt(np.cbrt(unseen * costs**2).sum(axis=1, keepdims=True))
    scale = _nested(counts, np.maximum((for_seen + for_unseen).max(axis=0), least))
    shares = _least_cost(counts, seen / scale, unseen / scale**2, costs * scale, least / scale, scale)
    lengths = _nested(counts, np.maximum(scale * shares, least))
    # The solver's slack must neither add a run to an expensive column nor leave a constraint unmet.
    lengths = np.where(lengths < least * (1 + 1e-4), least, lengths)
    lengths[lengths > least] *= max(1.0, excess(lengths).max())
    return [math.ceil(min(length, MAX_COUNT)) for length in _nested(counts, lengths)]


def _by_doubling(counts: Sequence[Count], seen: Array, unseen: Array) -> list[int]:
    """Double whichever count removes the most excess variance for its cost, until none is left."""
    costs = np.array([count.cost for count in counts])

    def excess(lengths: Array) -> float:
        over_tolerance = seen @ (1 / effective_size(lengths, True)) + unseen @ lengths**-2.0
        return float(np.maximum(over_tolerance - 1, 0).sum())

    def doubled(lengths: Array, position: int) -> Array:
        longer = lengths.copy()
        longer[position] *= 2
        if lengths[position] < FOLDS:
            longer[position] = min(longer[position], FOLDS)
        return _nested(counts, longer)

    lengths = _nested(counts, np.array([balanced(max(count.length, 1)) for count in counts], float))
    while excess(lengths) > 0 and lengths.max() < MAX_COUNT:
        options = [doubled(lengths, position) for position in range(len(counts))]
        gains = excess(lengths) - np.array([excess(option) for option in options])
        added_costs = (np.array(options) - lengths) @ costs
        lengths = options[int(np.argmax(gains / added_costs))]
    return [int(length) for length in lengths]


def _nested(counts: Sequence[Count], lengths: Array) -> Array:
    """The lengths, with each nested one raised to the one before it."""
    for position, count in enumerate(counts):
        if count.is_nested:
            lengths[position] = max(lengths[position], lengths[position - 1])
    return lengths


def _least_cost(counts: Sequence[Count], seen: Array, unseen: Array, costs: Array, least: Array, scale: Array) -> Array:
    """Minimise costs . x subject to seen @ y + unseen @ z <= 1, as a cone program in x, y >= 1 / x and z >= y²."""
    size = len(counts)
    x, y, z = np.eye(3 * size).reshape(3, size, 3 * size)
    nesting = [x[j - 1] * scale[j - 1] / scale[j] - x[j] for j, count in enumerate(counts) if count.is_nested]
    linear_rows = np.vstack([seen @ y + unseen @ z, -x, *nesting])
    linear_bounds = np.concatenate([np.ones(len(seen)), -least, np.zeros(len(nesting))])
    # x y >= 1 is the cone x + y >= |(x - y, 2)|, and z >= y² the cone z + 1 >= |(z - 1, 2 y)|.
    cone_rows = np.stack([-x - y, y - x, 0 * x, -z, -z, -2 * y], axis=1).reshape(6 * size, 3 * size)
    cone_bounds = np.tile([0.0, 0.0, 2.0, 1.0, -1.0, 0.0], size)
    # The second term bounds a z that nothing else does.
    objective = costs @ x / costs.sum() + 1e-9 * z.sum(axis=0)
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix((3 * size, 3 * size)),
        objective,
        scipy.sparse.csc_matrix(np.vstack([linear_rows, cone_rows])),
        np.concatenate([linear_bounds, cone_bounds]),
        [clarabel.NonnegativeConeT(len(linear_rows)), *[clarabel.SecondOrderConeT(3)] * (2 * size)],
        settings,
    ).solve()
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        return np.ones(size)
    return np.array(solution.x)[:size]
