"""The models of the campaign: the water level at four gauges, an hour after a wave enters a dry plane."""

from collections.abc import Mapping

import numpy as np
from wave_solvers import INLET_SPEED, LENGTH, Array, local_inertial, shallow_water

DURATION = 3600.0  # s
GAUGES = {"x1000": 1000.0, "x1500": 1500.0, "x2000": 2000.0, "x2500": 2500.0}  # m from the inlet


def high(inputs: Mapping[str, float], level: int) -> dict[str, float]:
    """The shallow-water equations on 2^level cells."""
    depth, flow, bed = np.zeros((3, 2**level))
    shallow_water(depth, flow, bed, inputs["manning"], DURATION)
    return {name: float(_interpolate(depth, x)) for name, x in GAUGES.items()}


def low(inputs: Mapping[str, Array], level: int) -> dict[str, Array]:
    """The local-inertial equations on 2^level cells, for an array of samples."""
    depth = local_inertial(np.array(inputs["manning"], dtype=float, ndmin=1), 2**level, DURATION)
    return {name: _interpolate(depth, x) for name, x in GAUGES.items()}


def exact(manning: float | Array) -> dict[str, float | Array]:
    """The exact depths (m) of the shallow-water equations, for Manning's n in s/m^(1/3). Neither model uses it."""
    front = INLET_SPEED * DURATION
    return {name: (7 / 3 * (manning * INLET_SPEED) ** 2 * (front - x)) ** (3 / 7) for name, x in GAUGES.items()}


def _interpolate(depth: Array, x: float) -> Array:
    """The depth at x (both in m), linear between the centres of the cells, which are the first axis."""
    cell, weight = divmod(x / LENGTH * len(depth) - 0.5, 1)
    if cell < 0:
        raise ValueError(f"the gauge at {x:g} m lies before the first cell's centre: use a finer level")
    return (1 - weight) * depth[int(cell)] + weight * depth[int(cell) + 1]
