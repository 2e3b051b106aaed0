"""netCDF3, netCDF4 and plain HDF5."""

from pathlib import Path
from typing import Any

import h5netcdf  # noqa: F401 (xarray would import these two during the first run)
import numpy as np
import scipy.io  # noqa: F401
import xarray

from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.fields import Field, File


class NetCdf(File):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._path = path
        self._groups: dict[str, xarray.Dataset] = {}
        with path.open("rb") as file:
            self._start = file.read(4)
        if self._start == b"CDF\x05":
            raise RunFailure(f"{path.name} is in the format CDF-5, which is not read; write netCDF3 or netCDF4")
        self.root = self._group("")

    def _group(self, group: str) -> xarray.Dataset:
        if group not in self._groups:
            hdf5 = {"engine": "h5netcdf", "group": group or None, "phony_dims": "sort", "lock": False}
            options: dict[str, Any] = {"engine": "scipy"} if self._start.startswith(b"CDF") else hdf5
            try:
                self._groups[group] = xarray.open_dataset(self._path, decode_cf=False, cache=False, **options)
            except Exception as error:
                raise RunFailure(f"{self.name} cannot be read as netCDF or HDF5: {str(error)[:200]}") from None
        return self._groups[group]

    def field(self, variable: str | int) -> Field:
        group, _, name = str(variable).rpartition("/")
        variables = self._group(group.strip("/")).variables
        if name not in variables:
            raise self.lacks(f"variable {variable}", variables)
        found = variables[name]
        fills = [np.ravel(found.attrs[key])[0] for key in ("_FillValue", "missing_value") if key in found.attrs]
        scale, offset = float(found.attrs.get("scale_factor", 1)), float(found.attrs.get("add_offset", 0))
        return Field(
            tuple(map(str, found.dims)), found, tuple(float(found.dtype.type(f)) for f in fills), scale, offset
        )

    def close(self) -> None:
        for dataset in self._groups.values():
            dataset.close()


OPEN = NetCdf
