"""The polynomial ensemble with its exact covariances."""

from itertools import combinations

import numpy as np

from mlmf_hpc.estimators.blue_design import GroupDesign, precision

# The least variance times cost, from a cone program.
LEAST = 2.7164e-4


def variance_times_cost(unit=1.0, cost_unit=1.0):
    """Of the allocation that MLBLUE chooses, judged by plain linear algebra."""
    powers = np.arange(5, 0, -1)
    covariance = 1 / (powers[:, None] + powers + 1) - 1 / np.outer(powers + 1, powers + 1)
    groups = [list(group) for size in range(1, 6) for group in combinations(range(5), size)]
    costs = np.array([(10.0 ** -np.array(group)).sum() for group in groups])
    blocks = [covariance[np.ix_(group, group)] for group in groups]
    precisions = [precision(block[None] * unit**2) for block in blocks]
    bounds = np.zeros(len(groups)), np.ones(len(groups))
    counts = GroupDesign(groups, 5).cheapest_counts(
        precisions, 0, costs * cost_unit, np.array([1e-9 * unit**2]), *bounds, False, 0.005
    )
    information = np.zeros((5, 5))
    for group, block, count in zip(groups, blocks, counts, strict=True):
        information[np.ix_(group, group)] += count * np.linalg.inv(block)
    return np.linalg.inv(information)[0, 0] * (counts @ costs)
