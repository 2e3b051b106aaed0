"""From an offshore sea state to the velocity of the water that runs down the back of a dyke. In metres and seconds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Values = Array | float

GRAVITY = 9.81  # m/s²
# The flow loses a third of its thickness as it turns onto the crest.
THICKNESS_KEPT = 2 / 3
# Each halves the range of the eroding level, so 16 find it within 0.1 mm on a dyke that is 10 m high.
BISECTIONS = 16


@dataclass(frozen=True)
class Dyke:
    """One cross-section, or an array of them."""

    crest_height: Values  # m above the zero of the water levels
    toe_depth: Values  # m below that zero
    seaward_slope: Values  # degrees
    landward_slope: Values  # degrees
    roughness_factor: Values  # of the run-up; 1 is a smooth slope
    berm_factor: Values  # of the run-up; 1 is no berm
    friction: Values  # the friction factor of the landward slope
    thickness_factor: Values  # of the flow on the crest
    velocity_factor: Values  # of the flow on the crest
    critical_velocity: Values  # m/s; faster flow erodes the landward slope
    goda_b0: Values  # Goda's coefficient of the offshore height in a broken wave's height
    goda_b1: Values  # and his coefficient of the depth
    crest_width: Values  # m
    foreshore_slope: Values  # rise over distance

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            if name in ("crest_width", "foreshore_slope"):
                if np.min(values) < 0:
                    raise ValueError(f"{name} must be at least 0, not {np.min(values):g}")
            elif name not in ("crest_height", "toe_depth") and np.min(values) <= 0:
                raise ValueError(f"{name} must be above 0, not {np.min(values):g}; narrow its range")
        if max(np.max(self.seaward_slope), np.max(self.landward_slope)) >= 90:
            raise ValueError("seaward_slope and landward_slope are in degrees, and must be below 90")
        if np.min(self.crest_height + self.toe_depth) <= 0:
            raise ValueError("the crest must be above the toe: crest_height counts upwards, and toe_depth downwards")


def peterka_velocity(stone_diameter: float) -> float:
    """Peterka's velocity (m/s) that moves stones of this median diameter (m)."""
    return (stone_diameter / 0.043) ** 0.5


def shoaling(relative_depth: Values) -> Array:
    """Linear theory's coefficient, at a depth in deep-water wavelengths."""
    deep = 2 * np.pi * relative_depth
    # Eckart's approximation to k d is within 5%, and two of Newton's steps take that to one part in a million.
    kd = deep / np.sqrt(np.tanh(deep))
    for _ in range(2):
        tanh = np.tanh(kd)
        kd = kd - (kd * tanh - deep) / (tanh + kd * (1 - tanh**2))
    tanh = np.tanh(kd)
    return 1 / np.sqrt(tanh + kd * (1 - tanh**2))


def height_at_toe(dyke: Dyke, height: Values, wavelength: Values, depth: Values) -> Array:
    """Goda's significant wave height at this depth, from the height and wavelength in deep water. All are in m."""
    steepness = height / wavelength
    slope = dyke.foreshore_slope
    beta_0 = dyke.goda_b0 * steepness**-0.38 * np.exp(20 * slope**1.5)
    beta_1 = dyke.goda_b1 * np.exp(4.2 * slope)
    beta_max = np.maximum(0.92, 0.32 * steepness**-0.29 * np.exp(2.4 * slope))
    unbroken = shoaling(depth / wavelength) * height
    broken = beta_0 * height + beta_1 * depth
    in_shallows = np.minimum(np.minimum(broken, beta_max * height), unbroken)
    return np.where(depth >= 0.2 * wavelength, unbroken, in_shallows)


def run_up(dyke: Dyke, height: Values, wavelength: Values) -> Array:
    """EurOtop's height (m) above still water that 2% of head-on waves reach, from their height at the toe."""
    breaker = dyke.berm_factor * np.tan(np.radians(dyke.seaward_slope)) * np.sqrt(wavelength / height)
    return dyke.roughness_factor * height * np.minimum(1.65 * breaker, 4 - 1.5 / np.sqrt(breaker))


def crest_flow(dyke: Dyke, excess: Values, wavelength: Values) -> tuple[Values, Values]:
    """The thickness (m) and velocity (m/s) at the crest's landward edge, for a run-up `excess` m above the crest."""
    decay = np.exp(-1.4 * dyke.crest_width / wavelength)
    thickness = THICKNESS_KEPT * dyke.thickness_factor * excess
    velocity = dyke.velocity_factor * np.sqrt(GRAVITY * excess) * decay
    return thickness, velocity


def terminal_velocity(dyke: Dyke, discharge: Values) -> Array:
    """The velocity (m/s) at which friction on the landward slope balances gravity, for a discharge in m²/s."""
    return np.cbrt(2 * GRAVITY * np.sin(np.radians(dyke.landward_slope)) / dyke.friction * discharge)


def landward_velocity(dyke: Dyke, height: Values, wavelength: Values, water_level: Values) -> Array:
    """The flow velocity (m/s), for still water between the toe and the crest. It is 0 if the waves do not overtop."""
    at_toe = height_at_toe(dyke, height, wavelength, dyke.toe_depth + water_level)
    excess = np.maximum(water_level + run_up(dyke, at_toe, wavelength) - dyke.crest_height, 0)
    thickness, velocity = crest_flow(dyke, excess, wavelength)
    return terminal_velocity(dyke, thickness * velocity)


def eroding_level(dyke: Dyke, height: Values, wavelength: Values) -> Array:
    """The still water level (m) above which these waves erode the dyke.

    No wave reaches a dry toe, and a sea above the crest always counts as erosion, so the level lies between the two.
    """
    low = np.negative(dyke.toe_depth)
    step = dyke.crest_height + dyke.toe_depth
    for _ in range(BISECTIONS):
        step = step / 2
        middle = low + step
        holds = landward_velocity(dyke, height, wavelength, middle) <= dyke.critical_velocity
        low = np.where(holds, middle, low)
    return low + step / 2
