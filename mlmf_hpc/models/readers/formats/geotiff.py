"""GeoTIFF, whose variables are its bands, by number or by description."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import rasterio  # noqa: F401 (imported with the format, so that no run pays for it)

from mlmf_hpc.fields import cf, geotiff
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.variables import RASTER_DIMS, File, FileVariable


class GeoTiff(File):
    only_variable = 1

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._grid, self._first_band = self._band(path, 1)

    @staticmethod
    def _band(path: Path, band: str | int) -> tuple[Grid, np.ndarray]:
        try:
            return geotiff.read(path, band)
        except GridError as error:
            raise RunFailure(str(error)) from None

    @cached_property
    def _centres(self) -> np.ndarray:
        return self._grid.centres(np.arange(self._grid.size))

    def variable(self, variable: str | int) -> FileVariable:
        """x and y are the pixels' centres. A name that ends in .tif is the first band of that file, beside this one."""
        if variable in ("x", "y"):
            values = self._centres[:, "xy".index(str(variable))]
        elif str(variable).lower().endswith((".tif", ".tiff")):
            _, values = self._band(self.path.parent / str(variable), 1)
        elif variable == 1:
            values = self._first_band
        else:
            _, values = self._band(self.path, variable)
        if values.size != self._grid.size:
            raise RunFailure(f"{variable} and {self.name} differ in size; write both on one grid")
        return FileVariable(RASTER_DIMS, values.reshape(self._grid.shape), cf.Packing(fills=(np.nan,)))

    def units(self, variable: str | int) -> str | None:
        return self._grid.units if variable == 1 else None

    def native_grid(self, dims: Sequence[str], crs: str | None) -> Grid:
        return cf.in_system(self._grid, crs) if crs else self._grid


OPEN = GeoTiff
