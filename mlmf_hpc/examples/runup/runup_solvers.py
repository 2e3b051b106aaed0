"""Two solvers for long waves on a frictionless beach 150 m long, in SI units.

The water level at x = 0 is imposed by `sea`, a table in m at equal steps from time 0 to `duration` in s. The far end
is a wall. Both solvers are compiled on import, so that no run pays for compilation.
"""

import math
from functools import partial

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[np.float64]

GRAVITY = 9.81  # m/s²
LENGTH = 150.0  # m
WET = 0.005  # m; the run-up is read in the last cell that is deeper than this
FILM = 1e-4  # m; thinner water is held still: without friction, nothing else would limit its speed
DAMPING = 0.02  # the local-inertial scheme's viscosity, in units of dx²/dt
COURANT = 0.8  # the share of a cell that the fastest wave crosses in a shallow-water step
INERTIAL_COURANT = 0.85  # the same for a local-inertial step

# The last two options let the loops over cells use vector instructions.
compiled = partial(njit, cache=True, nogil=True, error_model="numpy", fastmath=True)


@compiled("f8(f8[::1], f8)")
def _look_up(table: Array, fraction: float) -> float:
    """The table's value a fraction of the way from its first entry to its last."""
    position = fraction * (table.size - 1)
    i = min(int(position), table.size - 2)
    return table[i] + (position - i) * (table[i + 1] - table[i])


@compiled("f8(f8[::1], f8[::1])")
def _shoreline_level(depth: Array, bed: Array) -> float:
    """The water level in the last wet cell, in m."""
    i = depth.size - 1
    while i > 0 and depth[i] <= WET:
        i -= 1
    return depth[i] + bed[i]


@compiled("f8(f8, f8, f8)")
def _slope(left: float, centre: float, right: float) -> float:
    """The change across a cell, by the generalised minmod limiter."""
    behind = 1.5 * (centre - left)
    ahead = 1.5 * (right - centre)
    central = (right - left) / 2
    return max(min(behind, ahead, central), 0.0) + min(max(behind, ahead, central), 0.0)


@compiled("UniTuple(f8, 2)(f8, f8, f8, f8)")
def _hll_flux(h_left: float, u_left: float, h_right: float, u_right: float) -> tuple[float, float]:
    """The fluxes of mass (m²/s) and momentum (m³/s²) between two states of depth h (m) and velocity u (m/s)."""
    c_left = math.sqrt(GRAVITY * h_left)
    c_right = math.sqrt(GRAVITY * h_right)
    slow = min(u_left - c_left, u_right - c_right, 0.0)
    fast = max(u_left + c_left, u_right + c_right, 1e-12)
    q_left = h_left * u_left
    q_right = h_right * u_right
    f_left = q_left * u_left + GRAVITY / 2 * h_left**2
    f_right = q_right * u_right + GRAVITY / 2 * h_right**2
    mass = fast * q_left - slow * q_right + slow * fast * (h_right - h_left)
    momentum = fast * f_left - slow * f_right + slow * fast * (q_right - q_left)
    return mass / (fast - slow), momentum / (fast - slow)


@compiled("f8(f8[::1], f8[::1], f8[::1], f8[::1], f8)")
def shallow_water(depth: Array, flow: Array, bed: Array, sea: Array, duration: float) -> float:
    """Advance the cell means of depth (m) and flow (m²/s) in place, and return the highest shoreline level (m).

    MUSCL-Hancock with HLL fluxes (Harten, Lax and van Leer 1983), second order in space and time where the flow is
    smooth. The hydrostatic reconstruction of Audusse et al. (2004) keeps still water still over any bed, and lets
    cells wet and dry.
    """
    cells = depth.size
    dx = LENGTH / cells
    # Cell i is entry i + 1 of these, between two ghost cells.
    h, u, level = np.zeros((3, cells + 2))
    dh, du, dlevel = np.zeros((3, cells + 2))
    mass, momentum_in, momentum_out = np.zeros((3, cells + 2))
    sea_bed = 1.5 * bed[0] - 0.5 * bed[1]
    highest = _shoreline_level(depth, bed)

    time = 0.0
    while time < duration:
        speed = 1e-12
        for i in range(cells):
            h[i + 1] = depth[i]
            level[i + 1] = depth[i] + bed[i]
            u[i + 1] = flow[i] / max(depth[i], FILM)
            speed = max(speed, abs(u[i + 1]) + math.sqrt(GRAVITY * depth[i]))
        dt = min(COURANT * dx / speed, duration - time)

        # The ghost cells: the sea at one end, and a wall at the other.
        level[0] = 2 * _look_up(sea, time / duration) - level[1]
        h[0] = level[0] - (2 * sea_bed - bed[0])
        u[0] = 2 * u[1] - u[2]
        h[-1] = h[-2]
        u[-1] = -u[-2]
        level[-1] = level[-2]

        for i in range(cells):
            dh[i + 1] = _slope(h[i], h[i + 1], h[i + 2])
            du[i + 1] = _slope(u[i], u[i + 1], u[i + 2])
            dlevel[i + 1] = _slope(level[i], level[i + 1], level[i + 2])

        # Half a step within each cell.
        for i in range(1, cells + 1):
            rise = max(-dt / (2 * dx) * (u[i] * dh[i] + h[i] * du[i]), abs(dh[i]) / 2 - h[i])
            h[i] += rise
            level[i] += rise
            if h[i] > FILM:
                u[i] -= dt / (2 * dx) * (u[i] * du[i] + GRAVITY * dlevel[i])
            else:
                u[i] = 0.0

        # The sea's velocity follows from the Riemann invariant that leaves the domain.
        level[0] = _look_up(sea, (time + dt / 2) / duration)
        h[0] = level[0] - sea_bed
        inside = max(level[1] - dlevel[1] / 2 - sea_bed, 0.0)
        u[0] = u[1] - du[1] / 2 + 2 * (math.sqrt(GRAVITY * h[0]) - math.sqrt(GRAVITY * inside))
        h[-1] = h[-2] + dh[-2] / 2
        u[-1] = -u[-2] - du[-2] / 2
        level[-1] = level[-2] + dlevel[-2] / 2

        # The fluxes through each face, by hydrostatic reconstruction.
        for i in range(cells + 1):
            h_left = h[i] + dh[i] / 2
            level_left = level[i] + dlevel[i] / 2
            h_right = h[i + 1] - dh[i + 1] / 2
            level_right = level[i + 1] - dlevel[i + 1] / 2
            sill = max(level_left - h_left, level_right - h_right)
            over_left = max(level_left - sill, 0.0)
            over_right = max(level_right - sill, 0.0)
            mass[i], momentum = _hll_flux(over_left, u[i] + du[i] / 2, over_right, u[i + 1] - du[i + 1] / 2)
            momentum_out[i] = momentum + GRAVITY / 2 * (h_left**2 - over_left**2)
            momentum_in[i] = momentum + GRAVITY / 2 * (h_right**2 - over_right**2)

        # The whole step.
        for i in range(cells):
            depth[i] = max(depth[i] - dt / dx * (mass[i + 1] - mass[i]), 0.0)
            bed_force = GRAVITY * h[i + 1] * (dh[i + 1] - dlevel[i + 1])
            pushed = flow[i] + dt / dx * (momentum_in[i] - momentum_out[i + 1] + bed_force)
            flow[i] = pushed if depth[i] > FILM else 0.0
        highest = max(highest, _shoreline_level(depth, bed))
        time += dt
    return highest


@compiled("f8(f8[::1], f8[::1], f8[::1], f8)")
def local_inertial(depth: Array, bed: Array, sea: Array, duration: float) -> float:
    """Advance the depths (m) in place from rest, and return the highest shoreline level (m).

    A staggered scheme without advection: only the slope of the surface drives the velocity. Its bores are
    wrong, but a step takes no square root and no division.
    """
    cells = depth.size
    dx = LENGTH / cells
    step = INERTIAL_COURANT * dx / math.sqrt(GRAVITY * max(depth.max(), sea.max() - bed.min()))
    # At this speed two faces together empty a cell in one step, so depths stay positive.
    limit = dx / (3 * step)
    # Face i lies before cell i.
    u = np.zeros(cells + 1)
    flow = np.zeros(cells + 1)
    head = np.zeros(cells)
    highest = _shoreline_level(depth, bed)

    time = 0.0
    while time < duration:
        dt = min(step, duration - time)
        ratio = dt / dx
        # Without friction, only this viscosity damps the ripples that the moving shoreline sheds.
        for i in range(cells):
            head[i] = GRAVITY * (depth[i] + bed[i]) - DAMPING * dx / step * (u[i + 1] - u[i])
        u[0] += 2 * ratio * GRAVITY * (_look_up(sea, time / duration) - depth[0] - bed[0])
        flow[0] = u[0] * depth[0]
        for i in range(cells - 1):
            left = depth[i]
            right = depth[i + 1]
            speed = max(min(u[i + 1] + ratio * (head[i] - head[i + 1]), limit), -limit)
            upstream = left if speed > 0 else right
            speed = speed if upstream > FILM else 0.0
            u[i + 1] = speed
            flow[i + 1] = speed * min((left + right) / 2, 1.5 * upstream)
        for i in range(cells):
            depth[i] = max(depth[i] + ratio * (flow[i] - flow[i + 1]), 0.0)
        highest = max(highest, _shoreline_level(depth, bed))
        time += dt
    return highest
