"""netCDF3 by SciPy, and netCDF4 or plain HDF5 by h5py. Opening them with xarray takes longer than a coarse run."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import selection
from mlmf_hpc.models.readers.mesh import FACES, Mesh
from mlmf_hpc.models.readers.variables import File, FileVariable

_EPSG_CODES = range(1024, 32767)


class NetCdf(File):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"CDF\x05":
            raise RunFailure(f"{path.name} is in the format CDF-5, which is not read; write netCDF3 or netCDF4")
        self._classic = start.startswith(b"CDF")
        self._read: dict[str, FileVariable] = {}
        self._highest: dict[str, Array] = {}
        try:
            self._file: Any = netcdf_file(path, mmap=True) if self._classic else h5py.File(path, locking=False)
        except Exception as error:
            raise RunFailure(f"{self.name} cannot be read as netCDF or HDF5: {str(error)[:200]}") from None
        self._variables = self._file.variables if self._classic else self._file

    def __contains__(self, variable: object) -> bool:
        if not isinstance(variable, str) or variable not in self._variables:
            return False
        found = self._variables[variable]
        # netCDF4 stores a dimension that has no coordinate as a dataset of zeros.
        return not isinstance(found, h5py.Group) and "but not a netCDF variable" not in self.text(variable, "NAME")

    def names(self) -> list[str]:
        return [name for name in self._variables if name in self]

    def text(self, variable: str, attribute: str) -> str:
        """An attribute of a variable, or "" if it has none."""
        value = self.attributes(variable).get(attribute, "")
        value = "" if isinstance(value, h5py.Empty) else value
        return value.decode(errors="replace").strip("\0 ") if isinstance(value, bytes) else str(value)

    def units(self, variable: str | int) -> str | None:
        return self.text(str(variable), "units") or None

    @cached_property
    def crs(self) -> str | None:
        """From the variable that CF, GDAL or SFINCS keeps it in."""
        for name in [name for name in self.names() if np.prod(self._variables[name].shape) == 1]:
            for attribute in "crs_wkt", "spatial_ref", "epsg_code":
                if (text := self.text(name, attribute)) not in ("", "-", "nil", "0", "EPSG:0", "EPSG:nil"):
                    return f"EPSG:{text}" if text.isdigit() else text
        code = np.ravel(self.variable("crs").values[...])[0] if "crs" in self else None
        return f"EPSG:{code}" if isinstance(code, np.integer) and code in _EPSG_CODES else None

    def own_grid(self, dims: Sequence[str]) -> Grid | None:
        if FACES not in self or list(dims) != [self.mesh.dimension]:
            return None
        corners = self.mesh.corners
        return Grid((len(corners),), points=corners.mean(axis=1), corners=corners, crs=self.crs)

    def attributes(self, variable: str) -> Mapping[str, Any]:
        return self._variables[variable]._attributes if self._classic else self._variables[variable].attrs

    @property
    def own_attributes(self) -> Mapping[str, Any]:
        return self._file._attributes if self._classic else self._file.attrs

    def variable(self, variable: str | int) -> FileVariable:
        name = str(variable)
        if name not in self._read:
            if name not in self:
                raise self.lacks(f"variable {name}", self._variables)
            found = self._variables[name]
            given = self.attributes(name)
            values = found.data if self._classic else found
            keys = [key for key in ("_FillValue", "missing_value") if key in given]
            fills = tuple(float(values.dtype.type(np.ravel(given[key])[0])) for key in keys)
            packing = (
                float(np.ravel(given.get(key, unit))[0]) for key, unit in (("scale_factor", 1), ("add_offset", 0))
            )
            self._read[name] = FileVariable(
                found.dimensions if self._classic else _dimensions(found), values, fills, *packing
            )
        return self._read[name]

    def blank(self, variable: str, cells: Array) -> None:
        """From now on, read these cells of the variable as NaN at all times, whatever the file holds there."""
        data = self.variable(variable)
        self._read[variable] = data._replace(values=_Blanked(data.values, cells), fills=(*data.fills, np.nan))

    def records(self, variable: str) -> Iterator[Array]:
        """The values at each time, with NaN where dry. They are read one by one, as all may not fit in memory."""
        data = self.variable(variable)
        for step in range(data.values.shape[0]):
            yield selection.values_of(data, {data.dims[0]: step}, variable)

    def written(self, clock: str) -> Array:
        """The times in this variable that the run reached."""
        times = np.asarray(self.variable(clock).values[...], float)
        return times[times < selection.NEVER_WRITTEN]

    def highest(self, variable: str) -> Array:
        """Each cell's maximum over time."""
        if variable not in self._highest:
            nothing = np.full(self.variable(variable).values.shape[1:], np.nan)
            self._highest[variable] = reduce(np.fmax, self.records(variable), nothing)
        return self._highest[variable]

    @cached_property
    def mesh(self) -> Mesh:
        faces = self.variable(FACES)
        first = int(np.ravel(self.attributes(FACES).get("start_index", 0))[0])
        nodes = np.asarray(faces.values[...], dtype=int) - first
        points = np.column_stack([self.variable(f"mesh2d_node_{axis}").values[...] for axis in "xy"]).astype(float)
        return Mesh(faces.dims[0], points[np.where(nodes < 0, nodes[:, :1], nodes)])

    def close(self) -> None:
        self._read.clear()
        self._variables = {}
        with warnings.catch_warnings():
            # SciPy warns if a part of the file is still in use, which then stays mapped until it is not.
            warnings.simplefilter("ignore", RuntimeWarning)
            self._file.close()


class _Blanked:
    """A variable's values, with NaN in some cells."""

    def __init__(self, values: Any, cells: Array) -> None:
        self._values = values
        self._cells = np.broadcast_to(cells, values.shape)
        self.shape = values.shape
        self.dtype = values.dtype

    def __getitem__(self, index: Any) -> Array:
        return np.where(self._cells[index], np.nan, self._values[index])


def _dimensions(dataset: h5py.Dataset) -> tuple[str, ...]:
    """The dimension names. Unnamed ones are named for their size, such as size_40, so that variables share them."""
    if dataset.ndim == 1 and dataset.is_scale:
        return (dataset.name.rpartition("/")[2],)
    return tuple(
        dim[0].name.rpartition("/")[2] if len(dim) else f"size_{size}" + "_" * dataset.shape[:axis].count(size)
        for axis, (dim, size) in enumerate(zip(dataset.dims, dataset.shape, strict=True))
    )


OPEN = NetCdf
