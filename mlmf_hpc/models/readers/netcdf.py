"""netCDF3 by SciPy, and netCDF4 or plain HDF5 by h5py. Opening them with xarray takes longer than a coarse run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.fields import Field, File


class NetCdf(File):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"CDF\x05":
            raise RunFailure(f"{path.name} is in the format CDF-5, which is not read; write netCDF3 or netCDF4")
        self._classic = start.startswith(b"CDF")
        self._fields: dict[str, Field] = {}
        try:
            self._file: Any = netcdf_file(path, mmap=False) if self._classic else h5py.File(path, locking=False)
        except Exception as error:
            raise RunFailure(f"{self.name} cannot be read as netCDF or HDF5: {str(error)[:200]}") from None
        self._variables = self._file.variables if self._classic else self._file

    def __contains__(self, variable: str) -> bool:
        return variable in self._variables and not isinstance(self._variables[variable], h5py.Group)

    def attributes(self, variable: str) -> Mapping[str, Any]:
        return self._variables[variable]._attributes if self._classic else self._variables[variable].attrs

    def field(self, variable: str | int) -> Field:
        name = str(variable)
        if name not in self._fields:
            if name not in self:
                raise self.lacks(f"variable {name}", self._variables)
            found, given = self._variables[name], self.attributes(name)
            values = found.data if self._classic else found
            keys = [key for key in ("_FillValue", "missing_value") if key in given]
            fills = tuple(float(values.dtype.type(np.ravel(given[key])[0])) for key in keys)
            packing = (
                float(np.ravel(given.get(key, unit))[0]) for key, unit in (("scale_factor", 1), ("add_offset", 0))
            )
            self._fields[name] = Field(
                found.dimensions if self._classic else _dimensions(found), values, fills, *packing
            )
        return self._fields[name]

    def close(self) -> None:
        self._file.close()


def _dimensions(dataset: h5py.Dataset) -> tuple[str, ...]:
    """Those that plain HDF5 leaves unnamed are named for their size, as size_40, so that variables share them."""
    if dataset.ndim == 1 and dataset.is_scale:
        return (dataset.name.rpartition("/")[2],)
    return tuple(
        dim[0].name.rpartition("/")[2] if len(dim) else f"size_{size}" + "_" * dataset.shape[:axis].count(size)
        for axis, (dim, size) in enumerate(zip(dataset.dims, dataset.shape, strict=True))
    )


OPEN = NetCdf
