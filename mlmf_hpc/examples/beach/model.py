"""The models of the campaign: the highest water level at eight places, as a storm tide overtops the dunes."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from beach_solvers import LENGTH, WIDTH, Array, local_inertial, shallow_water

Solver = Callable[[Array, Array, float, float], tuple[Array, Array]]

DURATION = 10800.0  # s
COARSEST = 32.0  # m, the most that a cell is long at level 0; each level halves it
# Each gauge's x and y, in m.
GAUGES = {
    "nearshore": (150.0, 30.0),
    "beach": (380.0, 50.0),
    "inlet": (480.0, 10.0),
    "dune": (480.0, 50.0),
    "lee": (600.0, 50.0),
    "creek": (700.0, 10.0),
    "houses": (850.0, 50.0),
    "road": (1050.0, 30.0),
}


def high(inputs: Mapping[str, float], level: int) -> dict[str, float]:
    """The shallow-water equations, on rows 10 m wide."""
    return _highest_levels(shallow_water, inputs["tide"], level, rows=6)


def low(inputs: Mapping[str, float], level: int) -> dict[str, float]:
    """The local-inertial equations, on rows 30 m wide: one for the inlet and one for the dunes."""
    return _highest_levels(local_inertial, inputs["tide"], level, rows=2)


def bed_level(x: Array | float, y: Array | float) -> Array:
    """A synthetic coast, in m: a beach, dunes 4 m high with an inlet along y = 0, low land, and a raised road."""
    plain = -2 + 2 * (1 + np.tanh((x - 300) / 120))
    dunes = 2.2 * np.exp(-(((x - 480) / 60) ** 2))
    creek = 0.8 * np.exp(-(((x - 600) / 200) ** 2))
    road = 0.8 * np.exp(-(((x - 1050) / 80) ** 2))
    inlet = np.exp(-((y / 25) ** 4))
    return plain + (1 - inlet) * dunes - inlet * creek + road


def coast(level: int, rows: int) -> tuple[Array, Array]:
    """The depth of the sea at rest and the level of the bed, in m, by row and column."""
    columns = math.ceil(LENGTH / COARSEST * 2**level)
    bed = bed_level(_centres(columns, LENGTH), _centres(rows, WIDTH)[:, None])
    return np.maximum(-bed, 0), bed


def _centres(cells: int, extent: float) -> Array:
    return (np.arange(cells) + 0.5) * extent / cells


def _highest_levels(solver: Solver, tide: float, level: int, rows: int) -> dict[str, float]:
    """In m, bilinear between the centres of the cells. A cell that stays dry counts with the level of its bed."""
    depth, bed = coast(level, rows)
    _, deepest = solver(depth, bed, tide, DURATION)
    highest = bed + deepest
    xs = _centres(bed.shape[1], LENGTH)
    ys = _centres(rows, WIDTH)
    at_gauges = {}
    for name, (x, y) in GAUGES.items():
        by_row = [np.interp(x, xs, row) for row in highest]
        at_gauges[name] = float(np.interp(y, ys, by_row))
    return at_gauges
