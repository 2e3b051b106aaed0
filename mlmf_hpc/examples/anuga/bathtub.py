"""The cheap model: all land below the surge's height is flooded."""

import numpy as np
import xarray as xr
from deck import bay

CELLS = [50.0, 25.0, 12.5]  # metres, at each level


def depth(surge: float, level: int) -> xr.DataArray:
    cell = CELLS[level]
    x = np.arange(cell / 2, bay.LENGTH, cell)
    y = np.arange(cell / 2, bay.WIDTH, cell)
    bed = bay.bed(x[None, :], y[:, None])
    coordinates = {"x": bay.EASTING + x, "y": bay.NORTHING + y, "bed": (("y", "x"), bed)}
    return xr.DataArray(np.maximum(surge - bed, 0), coordinates, ("y", "x"), attrs={"crs": f"EPSG:{bay.EPSG}"})
