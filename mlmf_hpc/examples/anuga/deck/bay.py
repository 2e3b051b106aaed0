"""A synthetic bay, with the sea to the west. Places are in metres from its south-western corner."""

import numpy as np

LENGTH = 1000.0
WIDTH = 500.0
# Of that corner, in UTM zone 31 north.
EASTING = 500_000.0
NORTHING = 5_800_000.0
EPSG = 32631


def bed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A beach that rises to the east, with a winding valley and a hill."""
    beach = (x - 300) / 130
    valley = 1.6 * np.exp(-(((y - 250 - 60 * np.sin(x / 130)) / 80) ** 2))
    hill = 2.5 * np.exp(-((x - 450) ** 2 + (y - 80) ** 2) / 70**2)
    return beach - valley + hill
