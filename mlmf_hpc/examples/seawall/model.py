"""Owen's mean overtopping rate, for a smooth slope."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

GRAVITY = 9.81  # m/s²
CREST = 8.0  # m above datum
# Owen's dimensionless discharge is A exp(-B R), at the dimensionless freeboard R.
A = 0.0192  # the discharge with no freeboard
B = 46.96  # how fast it falls as the freeboard grows


def overtopping(inputs: Mapping[str, Array], level: int = 0) -> Array:
    """In m³/s for each metre of wall. With the sea above the crest the formula fails, so it stops rising there."""
    height = np.maximum(inputs["height"], 1e-9)  # m
    period = np.maximum(inputs["period"], 1e-9)  # s
    freeboard = np.maximum(CREST - inputs["water_level"], 0)  # m
    return A * GRAVITY * height * period * np.exp(-B * freeboard / (period * np.sqrt(GRAVITY * height)))
