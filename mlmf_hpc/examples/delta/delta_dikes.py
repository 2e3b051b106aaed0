"""The dikes: the level at which each breaches, and what a breach takes from the river. All synthetic."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from delta_water import BRANCHES, KM, Array, river_rise, water_levels

# Each branch passes six polders, numbered from the sea. These are the places along each.
REACHES = [slice(start, stop) for start, stop in pairwise((0, 9, 18, 27, 37, 47, len(KM)))]
INTAKE = 0.15  # the share of a branch's discharge that a flooding polder takes

# The higher of a river flood of 16,000 m³/s and a storm of 3.6 m with the barrier open.
DESIGN_LEVEL = water_levels(np.array([16_000.0, 3_000.0]), np.array([2.0, 3.6]), np.ones(2)).max(axis=0)


class Fragility(NamedTuple):
    """The chance of a breach is a normal distribution function of the water's height above the design level."""

    median: float
    std: float


MECHANISMS = {
    "erosion of the inner slope": Fragility(0.7, 0.2),
    "piping": Fragility(1.5, 0.55),
    "slope instability": Fragility(1.2, 0.4),
}


class Flood(NamedTuple):
    levels: Array  # by event, branch and distance
    overload: Array  # by event, branch and polder: the water's mean height above the design level; -inf if it stays dry


def breaching_levels(events: int, rng: np.random.Generator) -> Array:
    """One draw from every fragility curve of every place, independently. The weakest mechanism decides."""
    median, std = np.array(list(MECHANISMS.values())).T
    return DESIGN_LEVEL + rng.normal(median, std, (events, len(BRANCHES), len(KM), len(MECHANISMS))).min(axis=-1)


def flood(intact: Array, discharge: Array, strength: Array, intake: float = INTAKE) -> Flood:
    """Follow each branch down from the apex. A polder's first breach lowers the river at every place below it."""
    discharge = discharge.reshape(-1, 1, 1)
    undiminished = river_rise(discharge)
    levels = intact.copy()
    overload = np.empty((*intact.shape[:2], len(REACHES)))
    for polder, reach in reversed(list(enumerate(REACHES))):
        breached = levels[..., reach] > strength[..., reach]
        flooded = breached.any(axis=-1)
        overload[..., polder] = np.where(flooded, (levels - DESIGN_LEVEL)[..., reach].mean(axis=-1), -np.inf)
        discharge = discharge * (1 - intake * flooded[..., None])
        below = np.max(breached * KM[reach], axis=-1, keepdims=True) > KM
        levels = np.where(below, intact - (undiminished - river_rise(discharge)), levels)
    return Flood(levels, overload)
