"""Owen's mean overtopping rate, for a smooth slope."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

GRAVITY = 9.81
CREST = 8.0  # m above datum
A, B = 0.0192, 46.96


def overtopping(inputs: Mapping[str, Array], level: int = 0) -> Array:
    """In m³/s for each metre of wall. With the sea above the crest the formula fails, so it stops rising there."""
    height = np.maximum(inputs["height"], 1e-9)
    period = np.maximum(inputs["period"], 1e-9)
    freeboard = np.maximum(CREST - inputs["water_level"], 0)
    return A * GRAVITY * height * period * np.exp(-B * freeboard / (period * np.sqrt(GRAVITY * height)))
