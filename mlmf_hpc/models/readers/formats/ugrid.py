"""The two-dimensional meshes of a netCDF file, found by the UGRID conventions."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import building, cf
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.fields.mesh import Mesh
from mlmf_hpc.models.protocol import RunFailure

if TYPE_CHECKING:
    from mlmf_hpc.models.readers.formats.netcdf import NetCdf

# The faces, and the nodes' x and y, of files that have no topology variable: as ADCIRC and Delft3D FM name them.
_UNMARKED = ("element", "x", "y"), ("mesh2d_face_nodes", "mesh2d_node_x", "mesh2d_node_y")
_KNOWN_VERSIONS = "0", "1"


class Topology:
    """One mesh. Its nodes and faces are read when they are needed."""

    def __init__(self, file: "NetCdf", faces: str, x: str, y: str, face_dimension: str = "") -> None:
        self._file = file
        self._faces = faces
        self._coordinates = x, y
        face_dims = file.variable(faces).dims
        node_dims = file.variable(x).dims
        if len(face_dims) != 2 or len(node_dims) != 1 or file.variable(y).dims != node_dims:
            raise RunFailure(
                f"in {file.name}, {faces} must have two dimensions, and {x} and {y} the same single one, to make a mesh"
            )
        [self.node_dimension] = node_dims
        self.face_dimension = face_dimension if face_dimension in face_dims else self._likely_face_dimension()

    def _likely_face_dimension(self) -> str:
        """UGRID has it first, unless the topology says otherwise. Some writers forget to."""
        faces = self._file.variable(self._faces)
        first_size, second_size = faces.values.shape
        if second_size > building.MAX_CORNERS >= first_size:
            return faces.dims[1]
        return faces.dims[0]

    @cached_property
    def mesh(self) -> Mesh:
        _check_version(self._file)
        faces = self._file.variable(self._faces)
        is_transposed = faces.dims[0] != self.face_dimension
        shape = faces.values.shape[::-1] if is_transposed else faces.values.shape
        building.check_mesh_size(self._file.variable(self._coordinates[0]).values.shape[0], *shape)
        nodes = np.asarray(faces.values[...])
        if nodes.dtype.kind not in "iuf":
            raise GridError(f"{self._faces} holds no numbers of nodes")
        x, y = map(self._coordinate, self._coordinates)
        first = self._first_node(nodes, len(x))
        return building.mesh_of(x, y, nodes.T if is_transposed else nodes, first, faces.packing.fills)

    def _coordinate(self, name: str) -> Array:
        data = self._file.variable(name)
        if data.values.dtype.kind not in "iuf":
            raise GridError(f"{name} holds no numbers")
        return data.packing.unpacked(np.asarray(data.values[...], float))

    def _first_node(self, nodes: Array, node_count: int) -> int:
        """Without `start_index` UGRID counts from 0, but a face that names the node after the last shows otherwise."""
        attributes = self._file.attributes(self._faces)
        if "start_index" not in attributes:
            return int((nodes == node_count).any())
        first = cf.number_of(attributes, "start_index", -1)
        if first not in (0, 1):
            raise GridError(f"the start_index of {self._faces} must be 0 or 1")
        return int(first)

    def grid(self, dimension: str, crs: str | None) -> Grid:
        grid = building.on_mesh(self.mesh, on_nodes=dimension == self.node_dimension)
        coordinates = [self._file.attributes(name) for name in self._coordinates]
        if cf.number_of(self._file.global_attributes, "ics", 0) == 1:  # ADCIRC calls its metres degrees then.
            coordinates = [{"units": "m"}] * 2
        return cf.placed(grid, crs, self._coordinates[0].rpartition("_")[2], coordinates)


def _check_version(file: "NetCdf") -> None:
    version = re.search(r"UGRID[- ](\d+)[.\d]*", cf.text_of(file.global_attributes.get("Conventions")))
    if version and version[1] not in _KNOWN_VERSIONS:
        raise RunFailure(f"{file.name} follows {version[0]}, a version that is not known; UGRID-1.0 is read")


def topologies(file: "NetCdf") -> Iterator[Topology]:
    marked = [name for name in file.scalars if file.text(name, "face_node_connectivity")]
    for name in marked:
        faces = file.text(name, "face_node_connectivity")
        coordinates = file.text(name, "node_coordinates").split()
        if faces in file and len(coordinates) >= 2 and all(coordinate in file for coordinate in coordinates):
            x, y, *_ = cf.marked_coordinates({axis: file.attributes(axis) for axis in coordinates}) or coordinates
            yield Topology(file, faces, x, y, file.text(name, "face_dimension"))
    if marked:
        return
    for faces, x, y in _UNMARKED:
        if all(name in file for name in (faces, x, y)) and len(file.variable(faces).dims) == 2:
            yield Topology(file, faces, x, y)
