"""The return period of erosion on a dyke's landward slope, after Lutringer et al."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
from dyke_flow import Dyke, eroding_level
from dyke_storms import StormClimate
from numpy.typing import NDArray

Array = NDArray[np.float64]

HEIGHT = "height"  # the name in joint.toml of the offshore wave height, in m
WATER_LEVEL = "water_level"  # and of the still water level, in m

# Assumed, since the paper does not give them.
CREST_WIDTH = 3.0  # m
FORESHORE_SLOPE = 0.01  # rise over distance
STEEPNESS = 0.04  # offshore wave height over wavelength, unless joint.toml has a period

# Some dykes never erode, and an output must be finite.
LONGEST = 1e6  # years

STORMS = StormClimate(Path(__file__).with_name("joint.toml"), HEIGHT, WATER_LEVEL, STEEPNESS)
# Samples computed together: few enough to keep the arrays in the processor's cache.
CHUNK = 64


def return_period(inputs: Mapping[str, Array], storms: StormClimate = STORMS) -> Array:
    """The mean time between eroding storms in years, up to LONGEST."""
    frequencies = []
    for start in range(0, len(inputs["theta_error"]), CHUNK):
        chunk = {name: values[start : start + CHUNK, None] for name, values in inputs.items()}
        # A theta of 1 is independence, and the copula has none below it.
        theta = np.maximum(storms.theta + chunk.pop("theta_error")[:, 0], 1)
        dyke = Dyke(**{"crest_width": CREST_WIDTH, "foreshore_slope": FORESHORE_SLOPE, **chunk})
        frequencies.append(storms.frequency(partial(eroding_level, dyke), theta))
    return 1 / np.maximum(np.concatenate(frequencies), 1 / LONGEST)


def erosion(inputs: Mapping[str, Array], level: int = 0) -> dict[str, Array]:
    years = return_period(inputs)
    return {"return_period": years, "log10_return_period": np.log10(years)}
