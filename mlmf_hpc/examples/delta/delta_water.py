"""The peak water level at each place, from the discharge, the sea level and the state of the barrier.

The formulas are synthetic. Arrays of levels are indexed by event, branch and distance from the barrier.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

BRANCHES = "NMS"  # north, middle and south
KM = np.arange(57) * 3.0  # from the barrier up to the apex, where the river divides
PLACES = [f"{branch}{km:03.0f}" for branch in BRANCHES for km in KM]

CLOSING_LEVEL = 3.0  # m; the sea reaches it once in ten years
# By branch: the share of the surge above that level which gets round the closed barrier.
LEAK = np.array([[0.15], [0.25], [0.40]])
# By branch: how far inland the sea is felt, in km.
TIDAL_REACH = np.array([[65.0], [80.0], [95.0]])
# By branch: the power of the distance with which the river's rise fades towards the sea.
FADING = np.array([[1.3], [1.6], [1.9]])

SEA_SHARE = np.exp(-((KM / TIDAL_REACH) ** 3))  # of the level behind the barrier, felt at each place
_BED = 5.9 * (KM / KM[-1]) ** 4  # m above datum
_DEPTH_AT_10000 = 9.3 * (KM / KM[-1]) ** FADING  # m, at a discharge of 10,000 m³/s


def river_rise(discharge: Array) -> Array:
    """The part of the level that the river gives, in m, at a discharge in m³/s. Depth grows as in Manning's law."""
    return _BED + _DEPTH_AT_10000 * (discharge / 10_000) ** 0.6


def surge_passed(discharge: Array, barrier_fails: Array) -> Array:
    """The share of the surge above the closing level that is felt inside, where the river also piles up."""
    return np.where(barrier_fails > 0, 1.0, np.minimum(LEAK + discharge / 40_000, 1.0))


def water_levels(discharge: Array, sea_level: Array, barrier_fails: Array) -> Array:
    """In m above datum, with every dike standing.

    Each argument has one value for each event: `discharge` in m³/s, `sea_level` in m, and `barrier_fails` 0 or 1.
    """
    discharge = np.reshape(discharge, (-1, 1, 1))
    sea_level = np.reshape(sea_level, (-1, 1, 1))
    barrier_fails = np.reshape(barrier_fails, (-1, 1, 1))
    held_back = (1 - surge_passed(discharge, barrier_fails)) * np.maximum(sea_level - CLOSING_LEVEL, 0)
    return river_rise(discharge) + SEA_SHARE * (sea_level - held_back)
