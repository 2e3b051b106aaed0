"""netCDF3 by SciPy, and netCDF4 or plain HDF5 by h5py. Opening them with xarray takes longer than a coarse run."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import some
from mlmf_hpc.fields import cf
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import selection
from mlmf_hpc.models.readers.formats import standard_names, ugrid
from mlmf_hpc.models.readers.variables import File, FileVariable
from mlmf_hpc.models.readers.water import Water

# The codes that GeoTIFF reserves for the EPSG's coordinate systems.
_EPSG_CODES = range(1024, 32767)
# The last byte of the four with which netCDF3 begins.
_CLASSIC_VERSIONS = 1, 2


class NetCdf(File):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            magic_number = file.read(4)
        self._classic = magic_number.startswith(b"CDF")
        if self._classic and len(magic_number) == 4 and magic_number[3] not in _CLASSIC_VERSIONS:
            raise RunFailure(
                f"{path.name} is in the format CDF-{magic_number[3]}, a version that is not read; "
                "write netCDF3 or netCDF4"
            )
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
            problem = f"{self.name} cannot be read as netCDF or HDF5, and may be cut short or damaged"
            if not self._classic:  # SciPy's messages would not help.
                problem += f": {str(error)[:200]}"
            raise RunFailure(problem) from None

    def __contains__(self, variable: object) -> bool:
        if not isinstance(variable, str) or variable not in self._variables:
            return False
        if not self._classic and not isinstance(self._variables.get(variable), h5py.Dataset):
            return False
        # netCDF4 stores a dimension that has no coordinate as a dataset of zeros.
        return "but not a netCDF variable" not in self.text(variable, "NAME")

    def names(self) -> list[str]:
        return [name for name in self._variables if name in self]

    def has_group(self, path: str) -> bool:
        return not self._classic and isinstance(self._variables.get(path), h5py.Group)

    @cached_property
    def scalars(self) -> list[str]:
        """The variables that are there for their attributes, such as a mesh's topology and a grid mapping."""
        return [name for name in self.names() if math.prod(self._variables[name].shape or ()) == 1]

    def text(self, variable: str, attribute: str) -> str:
        """An attribute of a variable, or "" if it has none."""
        return cf.text_of(self.attributes(variable).get(attribute))

    @cached_property
    def crs(self) -> str | None:
        """From the first variable that holds one."""
        for name in self.scalars:
            crs = cf.system_of(self.attributes(name))
            if crs:
                return crs
        if "crs" in self.scalars:  # SFINCS may give the code as its value.
            code = np.ravel(self.variable("crs").values[...])[0]
            if isinstance(code, np.integer) and code in _EPSG_CODES:
                return f"EPSG:{code}"
        return None

    def crs_of(self, variable: str | int) -> str | None:
        grid_mapping = self.text(str(variable), "grid_mapping").partition(":")[0]
        if grid_mapping and grid_mapping in self:
            return cf.system_of(self.attributes(grid_mapping)) or self.crs
        return self.crs

    @cached_property
    def topologies(self) -> list[ugrid.Topology]:
        return list(ugrid.topologies(self))

    def topology(self, dimension: str) -> ugrid.Topology | None:
        """The mesh whose faces or nodes lie along this dimension."""
        for topology in self.topologies:
            if dimension in (topology.face_dimension, topology.node_dimension):
                return topology
        return None

    def native_grid(self, dims: Sequence[str], crs: str | None) -> Grid | None:
        on_a_mesh = [dim for dim in dims if self.topology(dim)]
        if not on_a_mesh:
            return None
        if len(dims) > 1:
            others = some(dim for dim in dims if dim != on_a_mesh[0])
            raise GridError(f"it varies along {others} as well as over the mesh; choose one of those with index")
        topology = self.topology(dims[0])
        assert topology
        return topology.grid(dims[0], crs)

    def water(self, reader: Reader) -> Water:
        return standard_names.water_of(self, reader)

    def _attributes_of(self, owner: Any) -> Mapping[str, Any]:
        return owner._attributes if self._classic else owner.attrs

    def attributes(self, variable: str | int) -> Mapping[str, Any]:
        return self._attributes_of(self._variables[str(variable)])

    @property
    def global_attributes(self) -> Mapping[str, Any]:
        return self._attributes_of(self._file)

    def variable(self, variable: str | int) -> FileVariable:
        name = str(variable)
        if name not in self._read:
            if name not in self:
                raise self.lacks(f"variable {name}", self.names() or self._variables)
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
        return FileVariable(dims, values, cf.Packing.of(self.attributes(name), values.dtype))

    def blank(self, variable: str, cells: Array) -> None:
        """From now on, read these cells of the variable as NaN at all times, whatever the file holds there."""
        data = self.variable(variable)
        packing = data.packing._replace(fills=(*data.packing.fills, np.nan))
        self._read[variable] = data._replace(values=_Blanked(data.values, cells), packing=packing)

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
