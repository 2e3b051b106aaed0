"""A two-dimensional flood solver: the local-inertial equations (Bates et al. 2010) on square cells, in SI units.

Arrays are indexed by row (y, from the south) and column (x). The sea's level is imposed half a cell beyond the
southern edge, and the other edges are walls. Water levels are held at the cells' centres and flows at their faces.
Each face has a sill that water must top, so a dyke can be much narrower than a cell.

Inside, a field is one flat array of 32-bit floats with a rim of ghost cells, so that every sweep is one long loop
that compiles to vector instructions. Its indices are unsigned, which spares the check for negative ones. The solver
is compiled on import, so that no run pays for compilation.
"""

import math
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[np.floating]
f4 = np.float32  # in numba, a plain constant would turn a whole expression into 64-bit floats

GRAVITY = 9.81  # m/s²
WEIR = (2 / 3) ** 1.5 * math.sqrt(GRAVITY)  # m^0.5/s; critical flow over a broad crest is WEIR * head^1.5
COURANT = 0.62  # with the smoothing below, the scheme is stable up to sqrt((1 - 2 * SMOOTHING) / 2) = 0.67
SMOOTHING = 0.05  # the weight of each neighbouring flow; it damps ripples in deep water, where friction is weak
DRY = 1e-3  # m; no water crosses a sill with less above it. It is far below any depth of interest
WALL = 1e4  # m; a sill that no water tops
ONE = cast(int, np.uint64(1))  # in numba, adding a plain 1 would make an unsigned index signed

compiled = partial(njit, cache=True, nogil=True, error_model="numpy", fastmath=True)


class Ground(NamedTuple):
    """The bed, and any crest on each cell's western and southern face. A crest below the bed has no effect."""

    spacing: float  # m, the side of a cell
    bed: Array  # m
    west_crest: Array | float = -WALL  # m
    south_crest: Array | float = -WALL  # m


class FloodRun(NamedTuple):
    depth: Array  # m, at the end
    deepest: Array  # m, the greatest depth at any step
    gauge: Array  # m, the water level of one cell, at each time
    inflow: float  # m³, the net volume that came from the sea


@compiled("f4(f4)")
def _inverse_cube_root(x: f4) -> f4:
    """x^(-1/3) to 4 digits. Unlike the library's power function, it compiles to vector instructions."""
    # A float's bits are nearly linear in its logarithm, which gives a first guess for Newton's method.
    bits = f4(x).view(np.int32)
    root = np.int32(f4(1419900000) - f4(bits) * f4(1 / 3)).view(f4)
    root *= (f4(4) - x * root * root * root) * f4(1 / 3)
    return root * (f4(4) - x * root * root * root) * f4(1 / 3)


@compiled("void(f4[::1], f4[::1], f4[::1], f4[::1], f8, f8, f8, u8, u8)")
def _accelerate(
    flow: Array, previous: Array, level: Array, sill: Array, manning: float, dt: float, dx: float, stride: int, row: int
) -> None:
    """The new flow (m²/s) through the face before each cell, whose neighbour there is `stride` entries back."""
    pull = f4(GRAVITY * dt / dx)
    friction = f4(4 * GRAVITY * dt * manning**2)
    drain = f4(dx / (4 * dt))
    for i in range(row, np.uint64(level.size) - row):
        j = i - stride
        behind = level[j] - sill[i]
        ahead = level[i] - sill[i]
        depth = max(behind, ahead, f4(DRY))
        pushed = f4(1 - 2 * SMOOTHING) * previous[i] + f4(SMOOTHING) * (previous[j] + previous[i + stride])
        pushed += pull * depth * (level[j] - level[i])
        root = _inverse_cube_root(depth)
        cube = root * root * root
        # Backward Euler for Manning's friction, solved exactly.
        slowed = f4(2) * pushed / (f4(1) + np.sqrt(f4(1) + friction * cube * cube * root * abs(pushed)))
        # Flow is at most critical, which makes a crest a weir on any grid. And a face takes at most a quarter of a
        # cell's water, so depths stay positive.
        head = behind if pushed > 0 else ahead
        most = head * min(f4(WEIR) * np.sqrt(max(head, f4(0))), drain)
        flow[i] = max(min(slowed, most), -most) if head > f4(DRY) else f4(0)


@compiled("f8(f4[::1], f4[::1], f4[:, ::1], f4[:, ::1], f8, f8, f8, f8, i8, f8, u8)")
def _advance(
    level: Array,
    highest: Array,
    flows: Array,
    sills: Array,
    first_sea: float,
    last_sea: float,
    manning: float,
    dt: float,
    pairs: int,
    dx: float,
    row: int,
) -> float:
    """Take pairs of steps while the sea's level changes linearly, and return the volume (m³) that came in."""
    # After each pair of steps, the newest flows are back in the first two rows of `flows`.
    flow_x = flows[0]
    flow_y = flows[1]
    previous_x = flows[2]
    previous_y = flows[3]
    ratio = f4(dt / dx)
    inflow = 0.0
    for step in range(2 * pairs):
        level[:row] = first_sea + (last_sea - first_sea) * step / (2 * pairs)
        flow_y[:row] = flow_y[row : row + row]
        flow_x, previous_x = previous_x, flow_x
        flow_y, previous_y = previous_y, flow_y
        _accelerate(flow_x, previous_x, level, sills[0], manning, dt, dx, ONE, row)
        _accelerate(flow_y, previous_y, level, sills[1], manning, dt, dx, row, row)
        inflow += dt * dx * flow_y[row : row + row].sum()
        for i in range(row, np.uint64(level.size) - row):
            level[i] += ratio * (flow_x[i] - flow_x[i + ONE] + flow_y[i] - flow_y[i + row])
            highest[i] = max(highest[i], level[i])
    return inflow


def _sills(ground: Ground) -> Array:
    """The level that water must top at the western and at the southern face of each cell, ghosts included."""
    with_sea = np.pad(ground.bed, ((1, 0), (0, 0)), mode="edge")
    walled = np.pad(with_sea, ((0, 1), (1, 1)), constant_values=WALL)
    to_the_west = np.roll(walled, 1, axis=1)
    to_the_south = np.roll(walled, 1, axis=0)
    sills = np.maximum(walled, [to_the_west, to_the_south]).astype(f4)
    for sill, crest in zip(sills[:, 1:-1, 1:-1], (ground.west_crest, ground.south_crest), strict=True):
        np.maximum(sill, crest, out=sill)
    return sills.reshape(2, -1)


def flood(
    ground: Ground, start: Array | float, times: Array, sea: Array, manning: float, gauge: tuple[int, int] = (0, 0)
) -> FloodRun:
    """Run from rest at the level `start`, with the sea's level linear between its values at `times`.

    Levels are in m, times in s, and Manning's n in s/m^(1/3). Cells whose bed is above `start` begin dry. `gauge` is
    a row and a column.
    """
    bed = ground.bed.astype(f4)
    level = np.pad(np.maximum(bed, start).astype(f4), 1)
    highest = level.copy()
    flows = np.zeros((4, level.size), f4)
    sills = _sills(ground)
    flat_level = level.ravel()
    flat_highest = highest.ravel()
    row = level.shape[1]
    inside = level[1:-1, 1:-1]
    dx = ground.spacing
    gauged = [inside[gauge]]
    inflow = 0.0
    for interval, first_sea, last_sea in zip(np.diff(times), sea[:-1], sea[1:], strict=True):
        deepest = max(float((inside - bed).max()), max(first_sea, last_sea) - float(bed.min()), DRY)
        pairs = math.ceil(interval * math.sqrt(GRAVITY * deepest) / (2 * COURANT * dx))
        dt = interval / (2 * pairs)
        inflow += _advance(flat_level, flat_highest, flows, sills, first_sea, last_sea, manning, dt, pairs, dx, row)
        gauged.append(inside[gauge])
    return FloodRun(depth=inside - bed, deepest=highest[1:-1, 1:-1] - bed, gauge=np.array(gauged), inflow=inflow)
