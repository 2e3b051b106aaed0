"""netCDF3 by SciPy, and netCDF4 or plain HDF5 by h5py. Opening them with xarray takes longer than a coarse run."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from itertools import product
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

# The codes that GeoTIFF reserves for the EPSG's coordinate systems.
_EPSG_CODES = range(1024, 32767)
# The attributes in which CF, GDAL and SFINCS give a coordinate system.
_CRS_ATTRIBUTES = "crs_wkt", "spatial_ref", "epsg_code"
# What those hold when there is none.
_NO_CRS = "", "-", "nil", "0", "EPSG:0", "EPSG:nil"


class NetCdf(File):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            magic_number = file.read(4)
        if magic_number == b"CDF\x05":
            raise RunFailure(f"{path.name} is in the format CDF-5, which is not read; write netCDF3 or netCDF4")
        self._classic = magic_number.startswith(b"CDF")
        self._read: dict[str, FileVariable] = {}
        self._highest: dict[str, Array] = {}
        try:
            if self._classic:
                self._file: Any = netcdf_file(path, mmap=True)
                self._variables = self._file.variables
            else:
                self._file = h5py.File(path, locking=False)
                self._variables = self._file
        except Exception as error:
            raise RunFailure(f"{self.name} cannot be read as netCDF or HDF5: {str(error)[:200]}") from None

    def __contains__(self, variable: object) -> bool:
        if not isinstance(variable, str) or variable not in self._variables:
            return False
        if isinstance(self._variables[variable], h5py.Group):
            return False
        # netCDF4 stores a dimension that has no coordinate as a dataset of zeros.
        return "but not a netCDF variable" not in self.text(variable, "NAME")

    def names(self) -> list[str]:
        return [name for name in self._variables if name in self]

    def text(self, variable: str, attribute: str) -> str:
        """An attribute of a variable, or "" if it has none."""
        value = self.attributes(variable).get(attribute, "")
        if isinstance(value, h5py.Empty):
            return ""
        if isinstance(value, bytes):
            return value.decode(errors="replace").strip("\0 ")
        return str(value)

    def units(self, variable: str | int) -> str | None:
        return self.text(str(variable), "units") or None

    @cached_property
    def crs(self) -> str | None:
        """From the variable that CF, GDAL or SFINCS keeps it in."""
        scalars = [name for name in self.names() if np.prod(self._variables[name].shape) == 1]
        for name, attribute in product(scalars, _CRS_ATTRIBUTES):
            text = self.text(name, attribute)
            if text not in _NO_CRS:
                return f"EPSG:{text}" if text.isdigit() else text
        if "crs" in self:
            code = np.ravel(self.variable("crs").values[...])[0]
            if isinstance(code, np.integer) and code in _EPSG_CODES:
                return f"EPSG:{code}"
        return None

    def native_grid(self, dims: Sequence[str]) -> Grid | None:
        if FACES not in self or list(dims) != [self.mesh.dimension]:
            return None
        corners = self.mesh.corners
        return Grid((len(corners),), points=corners.mean(axis=1), corners=corners, crs=self.crs)

    def _attributes_of(self, owner: Any) -> Mapping[str, Any]:
        return owner._attributes if self._classic else owner.attrs

    def attributes(self, variable: str) -> Mapping[str, Any]:
        return self._attributes_of(self._variables[variable])

    @property
    def global_attributes(self) -> Mapping[str, Any]:
        return self._attributes_of(self._file)

    def variable(self, variable: str | int) -> FileVariable:
        name = str(variable)
        if name not in self._read:
            if name not in self:
                raise self.lacks(f"variable {name}", self._variables)
            self._read[name] = self._open_variable(name)
        return self._read[name]

    def _open_variable(self, name: str) -> FileVariable:
        """With its fill values and packing, as the CF conventions define them."""
        stored = self._variables[name]
        if self._classic:
            dims = stored.dimensions
            values = stored.data
        else:
            dims = _dimensions(stored)
            values = stored
        attributes = self.attributes(name)
        fills = [np.ravel(attributes[key])[0] for key in ("_FillValue", "missing_value") if key in attributes]
        return FileVariable(
            dims,
            values,
            fills=tuple(float(values.dtype.type(fill)) for fill in fills),
            scale=float(np.ravel(attributes.get("scale_factor", 1))[0]),
            offset=float(np.ravel(attributes.get("add_offset", 0))[0]),
        )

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
        return (_base_name(dataset),)
    names = []
    for axis, (scales, size) in enumerate(zip(dataset.dims, dataset.shape, strict=True)):
        if len(scales):
            names.append(_base_name(scales[0]))
        else:
            earlier_of_this_size = dataset.shape[:axis].count(size)
            names.append(f"size_{size}" + "_" * earlier_of_this_size)
    return tuple(names)


def _base_name(dataset: h5py.Dataset) -> str:
    return dataset.name.rpartition("/")[2]


OPEN = NetCdf
