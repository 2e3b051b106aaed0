"""The people behind the dikes, and how many of them a flood kills. All synthetic."""

import numpy as np
from delta_water import BRANCHES, Array

# By branch, from the sea to the apex.
INHABITANTS = 1000 * np.array(
    [
        [30, 90, 120, 150, 110, 70],
        [20, 60, 140, 180, 90, 120],
        [10, 30, 60, 100, 130, 50],
    ]
)
POLDERS = [f"polder_{branch}{number + 1}" for branch in BRANCHES for number in range(INHABITANTS.shape[1])]

DESIGN_DEPTH = 3.0  # m of water in a polder that floods with the river at its design level
MORTALITY = 0.003  # of those who stay, for each metre of water


def fatalities(overload: Array, evacuated: Array) -> Array:
    """The expected number, by event, branch and polder.

    `overload` is in m above the design level, and `evacuated` is the share of people who left in each event.
    """
    depth = np.maximum(DESIGN_DEPTH + overload, 0)
    return INHABITANTS * (1 - evacuated.reshape(-1, 1, 1)) * MORTALITY * depth
