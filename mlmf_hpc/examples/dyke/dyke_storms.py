"""A site's storms, from a joint model's file, and how often they pass a boundary in wave height and water level."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from mlmf_hpc import InputError, JointModel

Array = NDArray[np.float64]

# The margins are tabulated at even steps of the Gumbel variate -ln(-ln p), which resolves their upper tails.
# The table leaves out 2e-9 of the storms below it, and 4e-11 above.
STEP = 1 / 32
VARIATES = np.arange(-3, 24 + STEP, STEP)
# The boundary is expensive and smooth, so it is computed at every STRIDE-th wave height and interpolated.
# A larger STEP or STRIDE is faster and less accurate.
STRIDE = 8
LOWEST_WAVE = 0.001  # m; a fitted margin can reach below zero
LOWEST_STEEPNESS = 0.002  # height over wavelength; a fitted steepness can fall to zero


def _problem(keys: dict[str, Any], height: str, water_level: str) -> str | None:
    """Why this joint model cannot be used, if it cannot."""
    inputs = keys["inputs"]
    margins = [name for name, table in inputs.items() if table["distribution"] != "wave_period"]
    periods = [table["height"] for table in inputs.values() if table["distribution"] == "wave_period"]
    if len(margins) != 2:
        return f"has margins for {', '.join(margins) or 'nothing'}; fit two columns, a wave height and a water level"
    if set(margins) != {height, water_level}:
        return (
            f"has {' and '.join(margins)}, not {height} and {water_level}; set HEIGHT and WATER_LEVEL in model.py "
            "to its names"
        )
    if periods not in ([], [height]):
        return f"can have one period, which must follow {height}; fit it with --columns {height},{water_level}"
    families = [table["family"] for table in keys["dependence"]]
    if families != ["gumbel"]:
        return f"has {families[0] if families else 'no'} dependence; fit it with --dependence gumbel"
    return None


class StormClimate:
    """`height` and `water_level` name the file's inputs. `steepness` serves if the file has no wave period."""

    def __init__(self, path: Path, height: str, water_level: str, steepness: float) -> None:
        joint = JointModel.load(path)
        keys = joint.to_dict()
        problem = _problem(keys, height, water_level)
        if problem:
            raise InputError(f"{path.name} {problem}")
        self.per_year = joint.events_per_year
        self.theta = keys["dependence"][0]["theta"]
        fitted = [table for table in keys["inputs"].values() if table["distribution"] == "wave_period"]
        self._steepness = fitted[0] if fitted else {"intercept": steepness}
        chances = np.exp(-np.exp(-VARIATES))
        self._heights = np.maximum(joint.quantiles(height, chances), LOWEST_WAVE)
        self._levels = joint.quantiles(water_level, chances)
        self._weights = STEP * np.exp(-VARIATES) * chances
        self._knots = np.unique(self._heights[::STRIDE])

    def wavelength(self, height: Array) -> Array:
        """In m in deep water, at the mean steepness of waves of this height in m."""
        line = self._steepness
        steepness = line["intercept"] + line.get("slope", 0) * np.minimum(height, line.get("highest", np.inf))
        return height / np.maximum(steepness, LOWEST_STEEPNESS)

    def frequency(self, boundary: Callable[[Array, Array], Array], theta: Array) -> Array:
        """Storms a year whose water level is above `boundary(height, wavelength)`, under a Gumbel copula C(u, v).

        The boundary has a row for each theta. A storm's chance is the integral of 1 - ∂C/∂v along it.
        """
        knots = self._knots
        at_knots = boundary(knots, self.wavelength(knots))
        levels = make_interp_spline(knots, at_knots, k=1, axis=1)(self._heights)
        variates = np.interp(levels, self._levels, VARIATES, left=-np.inf, right=np.inf)
        # With x = -ln u, y = -ln v and g = ln[1 + (x/y)^θ]/θ, ln ∂C/∂v = -y (e^g - 1) - (θ - 1) g.
        # In this form small chances stay accurate.
        theta = theta[:, None]
        g = np.minimum(np.logaddexp(0, theta * (VARIATES - variates)) / theta, 100)
        above = -np.expm1(-np.exp(-VARIATES) * np.expm1(g) - (theta - 1) * g)
        return self.per_year * (above * self._weights).sum(axis=1)
