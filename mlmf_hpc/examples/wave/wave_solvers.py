"""Two solvers for a wave that runs into a channel 5000 m long, in SI units. Manning's n is in s/m^(1/3).

`shallow_water` solves the full equations, one sample at a time. `local_inertial` drops the advection of
momentum and solves many samples at once. Both are compiled on import, so that no run pays for compilation.
"""

import math
from functools import partial

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[np.float64]
Fields = tuple[Array, Array, Array]

GRAVITY = 9.81  # m/s²
LENGTH = 5000.0  # m
INLET_SPEED = 1.0  # m/s
DRY = 1e-8  # m; shallower cells count as dry. It is far below any depth of interest, and keeps divisions finite
COURANT = 0.45  # the share of a cell that the fastest wave crosses in a shallow-water step
INERTIAL_COURANT = 0.9  # the most that it crosses in a local-inertial step
# A change in the number of local-inertial steps is a jump in the output. With this floor there is none below n = 0.08.
MIN_STEPS_PER_CELL = 6
BLOCK = 128  # samples solved together: enough to fill the vector units, few enough to stay in cache

# Python's check for division by zero would keep the loops from using vector instructions.
compiled = partial(njit, cache=True, nogil=True, error_model="numpy")


@compiled("f8(f8, f8)")
def inlet_depth(manning: float, time: float) -> float:
    """The depth imposed at x = 0, in m, at `time` in s."""
    return (7 / 3 * manning**2 * INLET_SPEED**3 * time) ** (3 / 7)


@compiled("f8(f8, f8)")
def _after_friction(flow: float, drag: float) -> float:
    """Solve q + drag q |q| = flow: a backward Euler step, which never reverses the flow."""
    return 2 * flow / (1 + math.sqrt(1 + 4 * drag * abs(flow)))


@compiled("f8(f8, f8, f8)")
def _slope(left: float, centre: float, right: float) -> float:
    """The change across a cell, by van Leer's limiter."""
    product = (centre - left) * (right - centre)
    return 2 * product / (right - left) if product > 0 else 0.0


@compiled("UniTuple(f8, 2)(f8, f8, f8, f8)")
def _hll_flux(h_left: float, u_left: float, h_right: float, u_right: float) -> tuple[float, float]:
    """The fluxes of mass (m²/s) and momentum (m³/s²) between two states of depth h (m) and velocity u (m/s)."""
    if h_left <= 0 and h_right <= 0:
        return 0.0, 0.0
    c_left = math.sqrt(GRAVITY * h_left)
    c_right = math.sqrt(GRAVITY * h_right)
    slow = min(u_left - c_left, u_right - c_right, 0.0)
    fast = max(u_left + c_left, u_right + c_right, 0.0)
    q_left = h_left * u_left
    q_right = h_right * u_right
    f_left = q_left * u_left + GRAVITY / 2 * h_left**2
    f_right = q_right * u_right + GRAVITY / 2 * h_right**2
    mass = fast * q_left - slow * q_right + slow * fast * (h_right - h_left)
    momentum = fast * f_left - slow * f_right + slow * fast * (q_right - q_left)
    return mass / (fast - slow), momentum / (fast - slow)


@compiled(inline="always")
def _half_step(state: Fields, slopes: Fields, resistance: Array, manning: float, dt: float, dx: float) -> None:
    """Advance the state by dt/2 within each cell, and note the rate at which friction then slows it."""
    h, u, level = state
    dh, du, dlevel = slopes
    for i in range(1, h.size - 1):
        rise = max(-dt / (2 * dx) * (u[i] * dh[i] + h[i] * du[i]), abs(dh[i]) / 2 - h[i])
        h[i] += rise
        level[i] += rise
        drag = GRAVITY * manning**2 / max(h[i], DRY) ** (4 / 3)
        pushed = u[i] - dt / (2 * dx) * (u[i] * du[i] + GRAVITY * dlevel[i])
        u[i] = _after_friction(pushed, dt / 2 * drag) if h[i] > DRY else 0.0
        resistance[i] = drag * abs(u[i])


@compiled(inline="always")
def _find_fluxes(state: Fields, slopes: Fields, fluxes: Fields) -> None:
    """The fluxes through each face, by hydrostatic reconstruction. Face i lies between entries i and i + 1."""
    h, u, level = state
    dh, du, dlevel = slopes
    mass, momentum_in, momentum_out = fluxes
    for i in range(h.size - 1):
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


@compiled("void(f8[::1], f8[::1], f8[::1], f8, f8)")
def shallow_water(depth: Array, flow: Array, bed: Array, manning: float, duration: float) -> None:
    """Advance the cell means of depth (m) and flow (m²/s) in place, by `duration` in s. The far end is a wall.

    MUSCL-Hancock with HLL fluxes (Harten, Lax and van Leer 1983), second order in space and time. The hydrostatic
    reconstruction of Audusse et al. (2004) keeps still water still over any bed, and lets cells wet and dry.
    """
    cells = depth.size
    dx = LENGTH / cells
    # Cell i is entry i + 1 of these, between two ghost cells.
    h, u, level = np.zeros((3, cells + 2))
    dh, du, dlevel = np.zeros((3, cells + 2))
    resistance = np.zeros(cells + 2)  # 1/s, the rate at which friction slows the flow
    mass, momentum_in, momentum_out = np.zeros((3, cells + 1))
    state = (h, u, level)
    slopes = (dh, du, dlevel)
    fluxes = (mass, momentum_in, momentum_out)

    time = 0.0
    while time < duration:
        # A dry channel sets no limit on the step, so look ahead to the inlet's deepest water.
        speed = INLET_SPEED + math.sqrt(GRAVITY * inlet_depth(manning, duration))
        for i in range(cells):
            h[i + 1] = depth[i]
            level[i + 1] = depth[i] + bed[i]
            u[i + 1] = flow[i] / depth[i] if depth[i] > DRY else 0.0
            speed = max(speed, abs(u[i + 1]) + math.sqrt(GRAVITY * depth[i]))
        # Shortening only the last step keeps the result continuous in Manning's n.
        dt = min(COURANT * dx / speed, duration - time)

        # The ghost cells: the inlet at one end, and a wall at the other.
        h[0] = 2 * inlet_depth(manning, time) - h[1]
        u[0] = 2 * u[1] - u[2]
        level[0] = h[0] + bed[0]
        h[-1] = h[-2]
        u[-1] = -u[-2]
        level[-1] = level[-2]

        for i in range(1, cells + 1):
            dh[i] = min(max(_slope(h[i - 1], h[i], h[i + 1]), -2 * h[i]), 2 * h[i])
            du[i] = _slope(u[i - 1], u[i], u[i + 1])
            dlevel[i] = _slope(level[i - 1], level[i], level[i + 1])

        _half_step(state, slopes, resistance, manning, dt, dx)

        # The states just outside the two ends, half a step on.
        h[0] = inlet_depth(manning, time + dt / 2)
        u[0] = INLET_SPEED
        level[0] = h[0] + bed[0]
        h[-1] = h[-2] + dh[-2] / 2
        u[-1] = -u[-2] - du[-2] / 2
        level[-1] = level[-2] + dlevel[-2] / 2
        _find_fluxes(state, slopes, fluxes)

        # The whole step.
        for i in range(cells):
            depth[i] = max(depth[i] - dt / dx * (mass[i + 1] - mass[i]), 0.0)
            bed_force = GRAVITY * h[i + 1] * (dh[i + 1] - dlevel[i + 1])
            push = dt / dx * (momentum_in[i] - momentum_out[i + 1] + bed_force)
            # Backward Euler is first order and the trapezium rule rings in thin water; this implicit
            # (0, 2) Padé step is second order and damps fully.
            z = dt * resistance[i + 1]
            pushed = (flow[i] + push * (1 + z / 2)) / (1 + z + z**2 / 2)
            flow[i] = pushed if depth[i] > DRY else 0.0
        time += dt


@compiled("f8(f8)", inline="always")
def _inverse_cube_root(x: float) -> float:
    """x^(-1/3) to 9 digits. Unlike the library's power function, it compiles to vector instructions."""
    # A float's bits are nearly linear in its logarithm, which gives a first guess for Newton's method.
    bits = np.float32(x).view(np.int32)
    root = float(np.int32(1419900000 - bits // 3).view(np.float32))
    for _ in range(3):
        root *= (4 - x * root**3) * (1 / 3)
    return root


@compiled("f8[:, ::1](f8[::1], i8, i8, f8)")
def _local_inertial_block(manning: Array, cells: int, steps: int, duration: float) -> Array:
    """The depths, by cell and sample. Samples are the inner loop, where they share vector instructions."""
    dx = LENGTH / cells
    dt = duration / steps
    # Row 0 of the depth is the inlet; row i of the flow is the face between rows i and i + 1 of the depth.
    depth = np.zeros((cells + 1, manning.size))
    flow = np.zeros((cells + 1, manning.size))
    previous = np.zeros((cells + 1, manning.size))
    friction = GRAVITY * dt * manning**2
    final_inlet = np.array([inlet_depth(n, duration) for n in manning])

    reached = 1
    for step in range(steps):
        flow, previous = previous, flow
        ramp = (step / steps) ** (3 / 7)
        for k in range(manning.size):
            depth[0, k] = ramp * final_inlet[k]
        for i in range(reached):
            # The inlet lies on the first face, half a cell from the first centre.
            is_inlet = i == 0
            distance = dx / 2 if is_inlet else dx
            pull = GRAVITY * dt / distance
            left = depth[i]
            right = depth[i + 1]
            face = flow[i]
            behind = previous[max(i - 1, 0)]
            here = previous[i]
            ahead = previous[0 if is_inlet else i + 1]
            for k in range(manning.size):
                at_face = left[k] if is_inlet else (left[k] + right[k]) / 2
                h = max(at_face, DRY)
                drag = friction[k] * _inverse_cube_root(h) ** 7
                # Unsmoothed, the front sheds ripples on every grid, which are noise in the output.
                smoothed = 0.9 * here[k] + 0.05 * (behind[k] + ahead[k])
                q = _after_friction(smoothed + pull * h * (left[k] - right[k]), drag)
                # No face takes more than half of a cell's water, so depths stay positive.
                q = max(min(q, left[k] * (dx / dt / 2)), -right[k] * (dx / dt / 2))
                face[k] = q if h > DRY else 0.0
        for i in range(reached):
            cell = depth[i + 1]
            inflow = flow[i]
            outflow = flow[i + 1]
            for k in range(manning.size):
                cell[k] += dt / dx * (inflow[k] - outflow[k])
        # Nothing flows ahead of the leading front, so those cells are skipped.
        if reached < cells and depth[reached].max() > DRY:
            reached += 1
    return depth[1:]


def local_inertial(manning: Array, cells: int, duration: float) -> Array:
    """The depths (m) in a flat channel that starts dry, by cell and sample. The far end is a wall.

    The staggered scheme of Bates et al. (2010), with centred depths at the faces, implicit friction and the
    smoothing of de Almeida et al. (2012). A sample's result does not depend on the other samples.
    """
    celerity = np.sqrt(GRAVITY * inlet_depth(1.0, duration) * np.abs(manning) ** (6 / 7))
    stable_steps = np.ceil(celerity * duration / (INERTIAL_COURANT * LENGTH))
    steps_per_cell = np.maximum(stable_steps, MIN_STEPS_PER_CELL).astype(int)
    depth = np.empty((cells, manning.size))
    for count in np.unique(steps_per_cell):
        samples = np.flatnonzero(steps_per_cell == count)
        for start in range(0, samples.size, BLOCK):
            block = samples[start : start + BLOCK]
            depth[:, block] = _local_inertial_block(manning[block], cells, count * cells, duration)
    return depth
