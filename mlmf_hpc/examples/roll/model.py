"""A ship rolls in a random sea: x'' + 2 δ x' + r(x) = Z(t), with r piecewise linear. Angles are in degrees."""

import math
from collections.abc import Mapping

import numpy as np
from numba import njit
from numpy.typing import NDArray

Array = NDArray[np.float64]

NATURAL_FREQUENCY = 0.6  # rad/s
DAMPING = 0.15 * NATURAL_FREQUENCY  # δ, in 1/s
KNUCKLE = 30.0  # degrees; the angle at which the restoring force is greatest
PEAK_FREQUENCY = 0.6  # of the sea, rad/s
SEA = 1.7  # the standard deviation of the excitation Z, in degrees/s²
WARM_UP = 124.0  # s; left out, since the ship starts from rest
BLOCK = 900.0  # s; the time over which the largest roll is taken

FREQUENCY_STEP = 2 * math.pi / (WARM_UP + BLOCK)  # rad/s; the sea does not repeat within a run
FREQUENCIES = FREQUENCY_STEP * np.arange(1, 512)  # rad/s
_SPECTRUM = FREQUENCIES**-5 * np.exp(-1.25 * (PEAK_FREQUENCY / FREQUENCIES) ** 4)  # Bretschneider's shape
_AMPLITUDES = np.sqrt(_SPECTRUM / _SPECTRUM.sum())


def excitation(rng: np.random.Generator, steps: int) -> Array:
    """A Gaussian sea of variance 1, at every half step. The same generator gives the same sea at any step."""
    cosines, sines = _AMPLITUDES * rng.standard_normal((2, len(FREQUENCIES)))
    sea = steps * np.fft.irfft(np.append(0, cosines - 1j * sines), 2 * steps)
    return np.append(sea, sea[0])


@njit("f8(f8, f8)", cache=True)
def restoring(angle: float, softening: float) -> float:
    """r(x), in degrees/s². It rises to the knuckle and then falls, to vanish at KNUCKLE (1 + 1 / softening)."""
    size = min(abs(angle), KNUCKLE) - softening * max(abs(angle) - KNUCKLE, 0.0)
    return NATURAL_FREQUENCY**2 * (size if angle >= 0 else -size)


@njit("f8[::1](f8[::1], f8, f8)", cache=True)
def roll(force: Array, step: float, softening: float) -> Array:
    """The angle after each step from rest, by the classical Runge-Kutta method. `step` is in s.

    `force` is Z at every half step, in degrees/s². Past the angle at which the restoring force vanishes the ship has
    capsized, and the record stays at that angle.
    """
    angles = np.empty(len(force) // 2)
    x = 0.0  # degrees
    v = 0.0  # degrees/s
    for i in range(len(angles)):
        a1 = force[2 * i] - 2 * DAMPING * v - restoring(x, softening)
        v2 = v + step / 2 * a1
        a2 = force[2 * i + 1] - 2 * DAMPING * v2 - restoring(x + step / 2 * v, softening)
        v3 = v + step / 2 * a2
        a3 = force[2 * i + 1] - 2 * DAMPING * v3 - restoring(x + step / 2 * v2, softening)
        v4 = v + step * a3
        a4 = force[2 * i + 2] - 2 * DAMPING * v4 - restoring(x + step * v3, softening)
        x += step / 6 * (v + 2 * v2 + 2 * v3 + v4)
        v += step / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
        if softening * (abs(x) - KNUCKLE) >= KNUCKLE:
            angles[i:] = math.copysign(KNUCKLE * (1 + 1 / softening), x)
            break
        angles[i] = x
    return angles


def largest_roll(rng: np.random.Generator, steps: int, softening: float, sea: float) -> float:
    """The largest angle to either side after the warm-up, in degrees. `sea` is the standard deviation of Z."""
    step = (WARM_UP + BLOCK) / steps
    angles = roll(sea * excitation(rng, steps), step, softening)
    return float(np.abs(angles[round(WARM_UP / step) :]).max())


def high(inputs: Mapping[str, float], level: int, rng: np.random.Generator) -> float:
    """The high-fidelity model. The ship capsizes at 60 degrees."""
    return largest_roll(rng, 8192, softening=1.0, sea=SEA)


def low(inputs: Mapping[str, float], level: int, rng: np.random.Generator) -> float:
    """The low-fidelity model: a stiffer ship under a weaker force, with longer steps."""
    return largest_roll(rng, 2048, softening=0.3, sea=0.95 * SEA)
