"""The model of the campaign: a map of the greatest depth in one storm, and the water level in the harbour."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from town_solver import Array, flood
from town_terrain import HARBOUR, MOST_SETTLEMENT, coast

HOURS = np.linspace(0, 6, 37)  # every ten minutes
HIGH_WATER = 3.5  # h; the tide and the surge peak together
TIDE_AMPLITUDE = 1.2  # m
TIDE_PERIOD = 12.42  # h

# xarray imports dask when it makes its first array. Doing that here keeps it out of the measured cost of a run.
xr.DataArray(HOURS)


def storm(inputs: Mapping[str, float], level: int) -> dict[str, xr.DataArray]:
    """The local-inertial equations, on cells of 120 m / 2^level."""
    if inputs["settlement"] > MOST_SETTLEMENT:
        raise ValueError(f"the dyke can settle by at most {MOST_SETTLEMENT} m; see town_terrain.py")
    place = coast(level)
    sea = sea_level(inputs)
    start = np.where(place.polder, place.bed, sea[0])
    ground = place.ground(inputs["settlement"] - inputs.get("dyke_rise", 0.0))
    run = flood(ground, start, 3600 * HOURS, sea, inputs["manning"], gauge=place.cell(*HARBOUR))
    # NaN leaves the sea and the creek out of the map. With the bed, a coarse water level can be put on finer terrain.
    depth = np.where(place.water, np.nan, run.deepest)
    grid = {"x": place.x, "y": place.y, "bed": (("y", "x"), place.bed)}
    return {
        "depth": xr.DataArray(depth, dims=("y", "x"), coords=grid),
        "harbour": xr.DataArray(run.gauge, dims="elapsed", coords={"elapsed": ("elapsed", HOURS, {"units": "h"})}),
    }


def sea_level(inputs: Mapping[str, float]) -> Array:
    """The level (m) at the southern edge, at each of HOURS. The surge is above half its height for its duration."""
    time = HOURS - HIGH_WATER
    tide = TIDE_AMPLITUDE * np.cos(2 * np.pi * time / TIDE_PERIOD)
    surge = inputs["surge"] * 0.5 ** ((2 * time / inputs["duration"]) ** 2)
    return inputs["sea_level_rise"] + tide + surge
