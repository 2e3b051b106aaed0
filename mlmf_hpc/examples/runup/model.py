"""The models of the campaign: the highest level that a train of long waves reaches on a plane beach."""

from collections.abc import Mapping

import numpy as np
from runup_solvers import LENGTH, Array, local_inertial, shallow_water

DURATION = 384.0  # s
STILL_LEVEL = 5.0  # m
SHORELINE = 125.0  # m from the seaward end, in still water
AMPLITUDE = 0.030675  # m, of the waves at the seaward end
PERIOD = 32.0  # s
# The level at the seaward end in m, every 0.05 s.
SEA = STILL_LEVEL - AMPLITUDE * np.sin(2 * np.pi / PERIOD * np.linspace(0, DURATION, 7681))


def high(inputs: Mapping[str, float], level: int) -> dict[str, float]:
    """The shallow-water equations on 2^level cells."""
    depth, bed = beach(inputs["slope"], level)
    return {"runup": shallow_water(depth, np.zeros_like(depth), bed, SEA, DURATION)}


def low(inputs: Mapping[str, Array], level: int) -> dict[str, Array]:
    """The local-inertial equations on 2^level cells, for an array of samples."""
    depths, beds = beach(np.reshape(inputs["slope"], (-1, 1)), level)
    highest = [local_inertial(depth, bed, SEA, DURATION) for depth, bed in zip(depths, beds, strict=True)]
    return {"runup": np.array(highest)}


def beach(slope: float | Array, level: int) -> tuple[Array, Array]:
    """The depth of still water and the level of the bed in m, at the cells' centres. `slope` is rise over run."""
    centres = (np.arange(2**level) + 0.5) * LENGTH / 2**level
    bed = STILL_LEVEL + slope * (centres - SHORELINE)
    return np.maximum(STILL_LEVEL - bed, 0), bed
