"""Two solvers for a tide that floods a strip of coast 1240 m by 60 m, in SI units.

Arrays are indexed by row (alongshore, y) and column (cross-shore, x). The sea's level is imposed at x = 0,
the sides are walls, and water that reaches the landward edge falls off it. Both solvers are compiled on
import, so that no run pays for compilation.

Inside, a field is one flat array with a rim of ghost cells, so that every sweep is one long loop that
compiles to vector instructions. Its indices are unsigned, which spares the check for negative ones.
"""

import math
from functools import partial
from typing import cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[np.float64]

GRAVITY = 9.81  # m/s²
LENGTH = 1240.0  # m, cross-shore
WIDTH = 60.0  # m, alongshore
MANNING = 0.02  # s/m^(1/3), the bed's roughness
DRY = 1e-6  # m; shallower cells count as dry. It is far below any depth of interest, and keeps divisions finite
RAMP = 3600.0  # s; the tide rises for this long, stands for as long, and falls for as long
COURANT = 0.9  # the shallow-water step, as a share of the longest stable one
INERTIAL_COURANT = 0.85  # the same for the local-inertial step
ONE = cast(int, np.uint64(1))  # in numba, adding a plain 1 would make an unsigned index signed

# The fields of the shallow-water state and of its slopes.
DEPTH = 0  # m
LEVEL = 1  # m
VELOCITY_X = 2  # m/s
VELOCITY_Y = 3  # m/s

# The fields of the fluxes through a face.
MASS = 0  # m²/s
LEAVING = 1  # m³/s², normal momentum out of the cell behind the face
ENTERING = 2  # m³/s², normal momentum into the cell ahead of it
CARRIED = 3  # m³/s², tangential momentum

compiled = partial(njit, cache=True, nogil=True, error_model="numpy", fastmath=True)


@compiled("f8(f8, f8)")
def sea_level(tide: float, time: float) -> float:
    """The level imposed at x = 0, in m, at `time` in s. `tide` is its peak."""
    return tide * max(min(time / RAMP, 1.0, 3 - time / RAMP), 0.0)


@compiled("f8(f8)")
def _inverse_cube_root(x: float) -> float:
    """x^(-1/3) to 4 digits. Unlike the library's power function, it compiles to vector instructions."""
    # A float's bits are nearly linear in its logarithm, which gives a first guess for Newton's method.
    bits = np.float32(x).view(np.int32)
    root = float(np.int32(np.float32(1419900000) - np.float32(bits) * np.float32(1 / 3)).view(np.float32))
    root *= (4 - x * root**3) * (1 / 3)
    return root * (4 - x * root**3) * (1 / 3)


@compiled("f8(f8, f8, f8)")
def _slope(left: float, centre: float, right: float) -> float:
    """The change across a cell, by the generalised minmod limiter."""
    behind = 1.5 * (centre - left)
    ahead = 1.5 * (right - centre)
    central = (right - left) / 2
    return max(min(behind, ahead, central), 0.0) + min(max(behind, ahead, central), 0.0)


@compiled("void(f8[:, ::1], f8[:, ::1], u8, u8)")
def _find_slopes(state: Array, slopes: Array, stride: int, row: int) -> None:
    """The change of each field across each cell, towards the neighbour `stride` entries on."""
    for field in range(4):
        for i in range(row, np.uint64(state.shape[1]) - row):
            slopes[field, i] = _slope(state[field, i - stride], state[field, i], state[field, i + stride])


@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], u8, u8, u8)")
def _find_fluxes(state: Array, slopes: Array, fluxes: Array, normal: int, stride: int, row: int) -> None:
    """HLL fluxes through the face before each cell; `normal` is the field of the velocity across that face."""
    tangential = VELOCITY_X + VELOCITY_Y - normal
    h = state[DEPTH]
    level = state[LEVEL]
    u = state[normal]
    v = state[tangential]
    dh = slopes[DEPTH]
    dlevel = slopes[LEVEL]
    du = slopes[normal]
    dv = slopes[tangential]
    masses = fluxes[MASS]
    leaving = fluxes[LEAVING]
    entering = fluxes[ENTERING]
    carried = fluxes[CARRIED]
    for i in range(row, np.uint64(h.size) - row + stride):
        j = i - stride
        h_left = h[j] + dh[j] / 2
        level_left = level[j] + dlevel[j] / 2
        u_left = u[j] + du[j] / 2
        h_right = h[i] - dh[i] / 2
        level_right = level[i] - dlevel[i] / 2
        u_right = u[i] - du[i] / 2
        sill = max(level_left - h_left, level_right - h_right)
        left = max(level_left - sill, 0.0)
        right = max(level_right - sill, 0.0)
        celerity = math.sqrt(GRAVITY * max(left, right))
        slow = min(min(u_left, u_right) - celerity, 0.0)
        fast = max(max(u_left, u_right) + celerity, 1e-12)
        q_left = left * u_left
        q_right = right * u_right
        f_left = q_left * u_left + GRAVITY / 2 * left**2
        f_right = q_right * u_right + GRAVITY / 2 * right**2
        scale = 1 / (fast - slow)
        momentum = scale * (fast * f_left - slow * f_right + slow * fast * (q_right - q_left))
        masses[i] = scale * (fast * q_left - slow * q_right + slow * fast * (right - left))
        leaving[i] = momentum + GRAVITY / 2 * (h_left**2 - left**2)
        entering[i] = momentum + GRAVITY / 2 * (h_right**2 - right**2)
    for i in range(row, np.uint64(h.size) - row + stride):
        j = i - stride
        carried[i] = max(masses[i], 0.0) * (v[j] + dv[j] / 2) + min(masses[i], 0.0) * (v[i] - dv[i] / 2)


@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8, i8)")
def _fill_ghosts(state: Array, slopes_x: Array, slopes_y: Array, sea: float, row: int) -> None:
    """Impose the boundaries: the level `sea` at x = 0, dry land beyond the far edge, and walls at the sides."""
    size = state.shape[1]
    for start in range(row, size - row, row):
        end = start + row - 1
        for field in range(4):
            state[field, start] = state[field, start + 1]
            state[field, end] = 0.0
            slopes_x[field, start] = 0.0
            slopes_x[field, end] = 0.0
        sea_bed = state[LEVEL, start] - state[DEPTH, start]
        state[DEPTH, start] = max(sea - sea_bed, 0.0)
        state[LEVEL, start] = max(sea, sea_bed)
        state[LEVEL, end] = state[LEVEL, end - 1] - state[DEPTH, end - 1]
    for field in range(4):
        sign = -1.0 if field == VELOCITY_Y else 1.0
        for ghost, inside in ((0, row), (size - row, size - 2 * row)):
            for i in range(np.uint64(row)):
                to = np.uint64(ghost) + i
                source = np.uint64(inside) + i
                state[field, to] = sign * state[field, source]
                slopes_y[field, to] = -sign * slopes_y[field, source]


@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8, f8, f8, u8)")
def _half_step(
    state: Array, slopes_x: Array, slopes_y: Array, resistance: Array, dt: float, dx: float, dy: float, row: int
) -> None:
    """Advance the state by dt/2 within each cell, and note the rate (1/s) at which friction then slows it."""
    h = state[DEPTH]
    level = state[LEVEL]
    u = state[VELOCITY_X]
    v = state[VELOCITY_Y]
    h_x = slopes_x[DEPTH]
    level_x = slopes_x[LEVEL]
    u_x = slopes_x[VELOCITY_X]
    v_x = slopes_x[VELOCITY_Y]
    h_y = slopes_y[DEPTH]
    level_y = slopes_y[LEVEL]
    u_y = slopes_y[VELOCITY_X]
    v_y = slopes_y[VELOCITY_Y]
    ratio_x = dt / (2 * dx)
    ratio_y = dt / (2 * dy)
    for i in range(row, np.uint64(h.size) - row):
        rise = -ratio_x * (u[i] * h_x[i] + h[i] * u_x[i]) - ratio_y * (v[i] * h_y[i] + h[i] * v_y[i])
        rise = max(rise, max(abs(h_x[i]), abs(h_y[i])) / 2 - h[i])
        h[i] += rise
        level[i] += rise
    for i in range(row, np.uint64(h.size) - row):
        new_u = u[i] - ratio_x * (u[i] * u_x[i] + GRAVITY * level_x[i]) - ratio_y * v[i] * u_y[i]
        new_v = v[i] - ratio_y * (v[i] * v_y[i] + GRAVITY * level_y[i]) - ratio_x * u[i] * v_x[i]
        u[i] = new_u
        v[i] = new_v
    for i in range(row, np.uint64(h.size) - row):
        rate = GRAVITY * MANNING**2 * _inverse_cube_root(max(h[i], DRY)) ** 4 * math.sqrt(u[i] ** 2 + v[i] ** 2)
        kept = 2 / (1 + math.sqrt(1 + 2 * dt * rate))  # backward Euler, solved exactly
        u[i] = kept * u[i]
        v[i] = kept * v[i]
        resistance[i] = kept * rate


@compiled("void(f8[:, ::1], f8[::1], f8[::1], f8[::1], f8, f8, f8, f8, u8)")
def _advance(
    water: Array,
    bed: Array,
    inside: Array,
    deepest: Array,
    tide: float,
    duration: float,
    dx: float,
    dy: float,
    row: int,
) -> None:
    """The time loop of `shallow_water`. The fields of `water` are the depth (m) and the x and y flows (m²/s)."""
    depth = water[0]
    flow_x = water[1]
    flow_y = water[2]
    work = np.zeros((5, 4, bed.size))
    state = work[0]
    slopes_x = work[1]
    slopes_y = work[2]
    fluxes_x = work[3]
    fluxes_y = work[4]
    h = state[DEPTH]
    level = state[LEVEL]
    u = state[VELOCITY_X]
    v = state[VELOCITY_Y]
    resistance = np.zeros(bed.size)
    end = np.uint64(bed.size) - row

    time = 0.0
    while time < duration:
        pace = 1e-12  # 1/s, the most cells that a wave crosses in a second
        for i in range(row, end):
            h[i] = depth[i]
            level[i] = depth[i] + bed[i]
        for i in range(row, end):
            inverse = 1 / max(depth[i], DRY)
            celerity = math.sqrt(GRAVITY * depth[i])
            speed_x = flow_x[i] * inverse
            speed_y = flow_y[i] * inverse
            u[i] = speed_x
            v[i] = speed_y
            pace = max(pace, (abs(speed_x) + celerity) / dx + (abs(speed_y) + celerity) / dy)
        dt = min(COURANT / pace, duration - time)

        _fill_ghosts(state, slopes_x, slopes_y, sea_level(tide, time), row)
        _find_slopes(state, slopes_x, ONE, row)
        _find_slopes(state, slopes_y, row, row)
        _half_step(state, slopes_x, slopes_y, resistance, dt, dx, dy, row)
        _fill_ghosts(state, slopes_x, slopes_y, sea_level(tide, time + dt / 2), row)
        _find_fluxes(state, slopes_x, fluxes_x, VELOCITY_X, ONE, row)
        _find_fluxes(state, slopes_y, fluxes_y, VELOCITY_Y, row, row)

        ratio_x = dt / dx
        ratio_y = dt / dy
        for i in range(row, end):
            inflow_x = fluxes_x[MASS, i] - fluxes_x[MASS, i + ONE]
            inflow_y = fluxes_y[MASS, i] - fluxes_y[MASS, i + row]
            gain = ratio_x * inflow_x + ratio_y * inflow_y
            depth[i] = inside[i] * max(depth[i] + gain, 0.0)
            deepest[i] = max(deepest[i], depth[i])
        for flow, slopes, normal, tangent, ahead, aside, ratio, side_ratio in (
            (flow_x, slopes_x, fluxes_x, fluxes_y, ONE, row, ratio_x, ratio_y),
            (flow_y, slopes_y, fluxes_y, fluxes_x, row, ONE, ratio_y, ratio_x),
        ):
            for i in range(row, end):
                bed_force = GRAVITY * h[i] * (slopes[DEPTH, i] - slopes[LEVEL, i])
                push = ratio * (normal[ENTERING, i] - normal[LEAVING, i + ahead] + bed_force)
                push += side_ratio * (tangent[CARRIED, i] - tangent[CARRIED, i + aside])
                # This implicit (0, 2) Padé step for friction is second order, and damps fully in thin water.
                z = dt * resistance[i]
                pushed = (flow[i] + push * (1 + z / 2)) / (1 + z + z**2 / 2)
                flow[i] = pushed if depth[i] > DRY else 0.0
        time += dt


def shallow_water(depth: Array, bed: Array, tide: float, duration: float) -> tuple[Array, Array]:
    """The final and the greatest depth of each cell, from a start at rest. `duration` is in s, and all else in m.

    MUSCL-Hancock with HLL fluxes (Harten, Lax and van Leer 1983), second order in space and time where the flow is
    smooth. The hydrostatic reconstruction of Audusse et al. (2004) keeps still water still over any bed, and lets
    cells wet and dry.
    """
    rows, columns = bed.shape
    water = np.zeros((3, rows + 2, columns + 2))
    deepest = np.pad(depth, 1)
    water[0] = deepest
    inside = np.pad(np.ones_like(bed), 1).ravel()
    dx = LENGTH / columns
    dy = WIDTH / rows
    flat_bed = np.pad(bed, 1, mode="edge").ravel()
    _advance(water.reshape(3, -1), flat_bed, inside, deepest.ravel(), tide, duration, dx, dy, columns + 2)
    return water[0, 1:-1, 1:-1], deepest[1:-1, 1:-1]


@compiled("void(f8[::1], f8[::1], f8[::1], f8[::1], f8, f8, u8, u8)")
def _accelerate(
    flow: Array, previous: Array, depth: Array, bed: Array, dt: float, spacing: float, stride: int, row: int
) -> None:
    """The new flow (m²/s) through the face before each cell, from the slope of the surface and friction."""
    # The four faces of a cell together take no more than its water, so depths stay positive.
    share = 0.4 if stride == 1 else 0.1
    pull = GRAVITY * dt / spacing
    drain = share * spacing / dt
    friction = 4 * GRAVITY * dt * MANNING**2
    for i in range(row + stride, np.uint64(bed.size) - row):
        j = i - stride
        left = depth[j] + bed[j]
        right = depth[i] + bed[i]
        h = max(max(left, right) - max(bed[j], bed[i]), DRY)
        # The scheme has no dissipation of its own but friction, which is weak in deep water.
        smoothed = 0.9 * previous[i] + 0.05 * (previous[j] + previous[i + stride])
        pushed = smoothed + pull * h * (left - right)
        q = 2 * pushed / (1 + math.sqrt(1 + friction * _inverse_cube_root(h) ** 7 * abs(pushed)))
        flow[i] = max(min(q, drain * depth[j]), -drain * depth[i])


@compiled("void(f8[::1], f8[::1], f8[::1], f8, f8, f8, f8, u8)")
def _advance_inertial(
    depth: Array, bed: Array, deepest: Array, tide: float, duration: float, dx: float, dy: float, row: int
) -> None:
    """The time loop of `local_inertial`."""
    flows = np.zeros((4, bed.size))
    flow_x = flows[0]
    flow_y = flows[1]
    previous_x = flows[2]
    previous_y = flows[3]
    end = np.uint64(bed.size) - row
    greatest_start = depth.max()

    time = 0.0
    while time < duration:
        # The step follows the tide and not the solution, which saves a sweep.
        reach = max(tide * min(time / RAMP, 1.0), 0.0) + greatest_start
        dt = INERTIAL_COURANT / math.sqrt(GRAVITY * reach * (1 / dx**2 + 1 / dy**2))
        for i in range(row, end, row):
            last = i + row - ONE
            depth[i] = max(sea_level(tide, time) - bed[i], 0.0)
            depth[last - ONE] = 0.0
            depth[last] = 0.0
            flow_x[i] = flow_x[i + ONE]
            flow_x[last] = flow_x[last - ONE]
        flow_x, previous_x = previous_x, flow_x
        flow_y, previous_y = previous_y, flow_y
        _accelerate(flow_x, previous_x, depth, bed, dt, dx, ONE, row)
        _accelerate(flow_y, previous_y, depth, bed, dt, dy, row, row)
        dt = min(dt, duration - time)
        for i in range(row, end):
            gain = dt / dx * (flow_x[i] - flow_x[i + ONE]) + dt / dy * (flow_y[i] - flow_y[i + row])
            depth[i] = max(depth[i] + gain, 0.0)
            deepest[i] = max(deepest[i], depth[i])
        time += dt


def local_inertial(depth: Array, bed: Array, tide: float, duration: float) -> tuple[Array, Array]:
    """The final and the greatest depth of each cell, from a start at rest. `duration` is in s, and all else in m.

    The staggered scheme of Bates et al. (2010), which leaves out the advection of momentum. Friction is implicit.
    """
    rows, columns = bed.shape
    rim = (1, 1), (1, 2)  # the smoothing at the landward edge needs one more face
    water = np.pad(depth, rim)
    deepest = np.pad(depth, rim)
    dx = LENGTH / columns
    dy = WIDTH / rows
    flat_bed = np.pad(bed, rim, mode="edge").ravel()
    _advance_inertial(water.ravel(), flat_bed, deepest.ravel(), tide, duration, dx, dy, columns + 3)
    return water[1:-1, 1:-2], deepest[1:-1, 1:-2]
