import numpy as np
import xarray


def flood(surge):
    """The same depth everywhere, but for a hole in the second cell of the second row."""
    centres = 5 + 10 * np.arange(4)
    depth = np.full((4, 4), surge)
    depth[1, 1] = np.nan
    places = {"y": 5e6 + centres, "x": 3e5 + centres}
    return {name: xarray.DataArray(depth, places, attrs={"crs": "EPSG:32633"}) for name in ("depth", "feet")}
