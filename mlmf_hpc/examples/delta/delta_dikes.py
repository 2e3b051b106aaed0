"""The dikes: the level at which each breaches, and what a breach takes from the river. All synthetic."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from delta_water import BRANCHES, KM, Array, river_rise, water_levels

# Each branch passes six polders, numbered from the sea. These are the places along each.
REACHES = [slice(start, stop) for start, stop in pairwise((0, 9, 18, 27, 37, 47, len(KM)))]
INTAKE = 0.15  # the share of a branch's discharge that a flooding polder takes

# In m above datum: the higher of a river flood of 16,000 m³/s and a storm of 3.6 m with the barrier open.
DESIGN_LEVEL = water_levels(
    discharge=np.array([16_000.0, 3_000.0]),
    sea_level=np.array([2.0, 3.6]),
    barrier_fails=np.ones(2),
).max(axis=0)


class Fragility(NamedTuple):
    """The chance of a breach is a normal distribution function of the water's height above the design level."""

    median: float  # m
    std: float  # m


MECHANISMS = {
    "erosion of the inner slope": Fragility(0.7, 0.2),
    "piping": Fragility(1.5, 0.55),
    "slope instability": Fragility(1.2, 0.4),
}


class RiverFlood(NamedTuple):
    levels: Array  # m above datum, by event, branch and distance
    # By event, branch and polder: the water's mean height above the design level in m, or -inf if the polder stays dry.
    overload: Array


def breaching_levels(events: int, rng: np.random.Generator) -> Array:
    """In m above datum: an independent draw from every fragility curve of every place, of which the weakest decides."""
    median, std = np.array(list(MECHANISMS.values())).T
    margins = rng.normal(median, std, (events, len(BRANCHES), len(KM), len(MECHANISMS)))
    return DESIGN_LEVEL + margins.min(axis=-1)


def flood(intact: Array, discharge: Array, strength: Array, intake: float = INTAKE) -> RiverFlood:
    """Follow each branch down from the apex. A polder's first breach lowers the river at every place below it.

    `intact` holds the levels without breaches and `strength` the breaching levels, in m. `discharge` is in m³/s.
    """
    discharge = discharge.reshape(-1, 1, 1)
    undiminished = river_rise(discharge)
    levels = intact.copy()
    overload = np.empty((*intact.shape[:2], len(REACHES)))
    for polder, reach in reversed(list(enumerate(REACHES))):
        breached = levels[..., reach] > strength[..., reach]
        flooded = breached.any(axis=-1)
        above_design = (levels - DESIGN_LEVEL)[..., reach].mean(axis=-1)
        overload[..., polder] = np.where(flooded, above_design, -np.inf)
        discharge = discharge * (1 - intake * flooded[..., None])
        first_breach_km = np.where(breached, KM[reach], 0.0).max(axis=-1, keepdims=True)
        is_downstream = first_breach_km > KM
        drop = undiminished - river_rise(discharge)
        levels = np.where(is_downstream, intact - drop, levels)
    return RiverFlood(levels, overload)
