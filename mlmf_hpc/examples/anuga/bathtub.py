"""The cheap model: all land below the surge's height is flooded."""

import numpy as np
import xarray as xr
from deck import bay

CELL = 20.0  # metres


def depth(surge: float) -> xr.DataArray:
    x = np.arange(CELL / 2, bay.LENGTH, CELL)
    y = np.arange(CELL / 2, bay.WIDTH, CELL)
    bed = bay.bed(x[None, :], y[:, None])
    coordinates = {"x": bay.EASTING + x, "y": bay.NORTHING + y, "bed": (("y", "x"), bed)}
    return xr.DataArray(np.maximum(surge - bed, 0), coordinates, ("y", "x"), attrs={"crs": f"EPSG:{bay.EPSG}"})
