"""Maps as netCDF that follows CF, and UGRID for a mesh. They are written a few rows at a time."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import numpy as np

from mlmf_hpc.analysis.layers import Layer
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Grid, coordinate_system
from mlmf_hpc.fields.mesh import Mesh
from mlmf_hpc.store.directory import replacing
from mlmf_hpc.version import __version__

# Cells that are stored or computed together, which bounds the memory: 256 KiB of 32-bit floats.
_CHUNK_CELLS = 2**16
# The dimensions that a layer can have beside its grid's, with their units. A threshold has those of its field.
_DIMENSIONS = {"threshold": None, "probability": "1", "period": "year"}
_COMPRESSED: dict[str, Any] = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
# In a face that has fewer corners than others.
_NO_NODE = np.int32(-1)


class _Coordinate(NamedTuple):
    name: str
    dimensions: list[str]
    values: Array
    attributes: dict[str, Any]


def _extent_attributes(maps: Maps, end: str) -> dict[str, str]:
    layer = f"{maps.output.name}_return_level{end}"
    attributes = {"long_name": f"area in which {layer} is above {maps.flood_depth:g}"}
    if maps.grid.has_square_metres:
        attributes["units"] = "m2"
    return attributes


def netcdf_name(name: str) -> str:
    return re.sub(r"^(?=\W)|/", "_", name.strip())


def _is_rotated(grid: Grid) -> bool:
    return grid.affine is not None and bool(grid.affine[1] or grid.affine[3])


def _dimensions_of(grid: Grid) -> list[str]:
    if not grid.is_map:
        if grid.is_bare:
            return ["cell"]
        name = netcdf_name(grid.axis_name or "x")
        if name in _DIMENSIONS:
            name += "_"
        return [name]
    if len(grid.shape) == 1:
        return ["cell"]
    if grid.affine and not _is_rotated(grid):
        return ["y", "x"]
    return ["row", "column"]


def _axis_attributes(grid: Grid) -> list[dict[str, Any]]:
    """Of a map's x and y."""
    by_axis = {}
    if grid.crs:
        by_axis = {attributes.pop("axis", None): attributes for attributes in coordinate_system(grid.crs).cs_to_cf()}
    described = []
    for name in "xy":
        attributes = {"long_name": name}
        if grid.coordinate_unit:
            attributes["standard_name"] = f"projection_{name}_coordinate"
            attributes["units"] = "m" if grid.coordinate_unit == 1 else f"{grid.coordinate_unit:.12g} m"
        described.append(by_axis.get(name.upper(), attributes))
    return described


def _coordinates_of(grid: Grid) -> Iterator[_Coordinate]:
    dimensions = _dimensions_of(grid)
    if grid.axis is not None:
        yield _Coordinate(dimensions[0], dimensions, grid.axis, _line_attributes(grid))
    if grid.is_bare or not grid.is_map:
        return
    for position, (name, attributes) in enumerate(zip("xy", _axis_attributes(grid), strict=True)):
        if dimensions == ["y", "x"]:
            rows, columns = grid.shape
            cells = np.arange(columns) if name == "x" else np.arange(rows) * columns
            yield _Coordinate(name, [name], grid.centres(cells)[:, position], attributes)
        else:
            chunks = np.array_split(np.arange(grid.size), grid.size // _CHUNK_CELLS + 1)
            values = np.concatenate([grid.centres(cells)[:, position] for cells in chunks])
            yield _Coordinate(name, dimensions, values.reshape(grid.shape), attributes)


def _line_attributes(grid: Grid) -> dict[str, str]:
    attributes = {"long_name": grid.axis_name or "x"}
    if grid.axis_units:
        attributes["units"] = grid.axis_units
    if " since " in (grid.axis_units or ""):
        attributes["standard_name"] = "time"
    return attributes


def _grid_mapping(grid: Grid) -> dict[str, Any]:
    """The attributes of CF's grid mapping variable, with those from which GDAL places a rotated raster."""
    attributes = {}
    if grid.crs:
        attributes = coordinate_system(grid.crs).to_cf()
        attributes["spatial_ref"] = attributes["crs_wkt"]
    if grid.affine:
        a, b, c, d, e, f = grid.affine
        attributes["GeoTransform"] = " ".join(repr(float(value)) for value in (c, a, b, f, d, e))
    return attributes


def write(groups: Sequence[Sequence[Maps]], path: Path, title: str) -> None:
    """The fields of each group share a grid."""
    conventions = "CF-1.8"
    if any(_is_ugrid(group[0].grid) for group in groups):
        conventions = "CF-1.11 UGRID-1.0"
    source = f"mlmf-hpc {__version__}"
    with replacing(path) as raw, h5netcdf.File(raw, "w") as file:
        file.attrs.update({"Conventions": conventions, "title": title, "source": source})
        file.attrs["history"] = f"Computed by {source} from the runs of the campaign {title}"
        for number, group in enumerate(groups):
            suffix = f"_{netcdf_name(group[0].output.name)}" if number else ""
            netcdf_grid = _NetcdfGrid(file, group[0].grid, suffix)
            for field_maps in group:
                netcdf_grid.add_field(field_maps)


def _is_ugrid(grid: Grid) -> bool:
    """A curved grid keeps its rows and columns."""
    return grid.mesh is not None and len(grid.shape) == 1


class _NetcdfGrid:
    """Adds a grid to a netCDF file, and then the fields on it. A name that is already in use gets `suffix`."""

    def __init__(self, file: h5netcdf.File, grid: Grid, suffix: str) -> None:
        self._file = file
        self._grid = grid
        self._suffix = suffix
        self._taken = {*file.dimensions, *file.variables}
        self._placing: dict[str, str] = {}  # the attributes that tie a variable to the grid
        self._dimensions = [self._unique(name) for name in _dimensions_of(grid)]
        file.dimensions.update(dict(zip(self._dimensions, grid.shape, strict=True)))
        for coordinate in _coordinates_of(grid):
            self._add_coordinate(coordinate)
        mapping = _grid_mapping(grid)
        # CF has no grid mapping without a coordinate system, so there is one then only if GDAL needs it.
        if mapping and (grid.crs or "axis" not in file[self._unique("x")].attrs):
            file.create_variable(self._unique("crs"), (), "i4").attrs.update(mapping)
            self._placing["grid_mapping"] = self._unique("crs")
        if grid.mesh and _is_ugrid(grid):
            self._add_topology(grid.mesh)

    def _unique(self, name: str) -> str:
        if name in self._taken:
            return name + self._suffix
        return name

    def _add_coordinate(self, coordinate: _Coordinate) -> None:
        dimensions = [self._unique(name) for name in coordinate.dimensions]
        variable = self._file.create_variable(self._unique(coordinate.name), dimensions, data=coordinate.values)
        attributes = dict(coordinate.attributes)
        is_of_faces = _is_ugrid(self._grid) and not self._grid.on_nodes
        if is_of_faces and attributes.get("standard_name", "").startswith("projection"):
            del attributes["standard_name"]  # The nodes have it.
        self._describe(variable, attributes)
        if coordinate.dimensions == [coordinate.name]:
            if self._grid.is_map and "standard_name" in variable.attrs:
                variable.attrs["axis"] = coordinate.name.upper()
        else:
            self._placing["coordinates"] = f"{self._unique('x')} {self._unique('y')}"
        if self._grid.mesh and not self._grid.on_nodes:
            variable.attrs["bounds"] = self._add_bounds(coordinate.name, self._grid.mesh)

    def _describe(self, coordinate: h5netcdf.Variable, attributes: Mapping[str, Any]) -> None:
        """CF's checkers allow a file one projection_x_coordinate, and one projection_y_coordinate."""
        coordinate.attrs.update(attributes)
        name = attributes.get("standard_name", "")
        holders = [other for other in self._file.variables.values() if other.attrs.get("standard_name") == name]
        if name.startswith("projection") and len(holders) > 1:
            del coordinate.attrs["standard_name"]

    def _dimension(self, name: str, size: int) -> str:
        name = self._unique(name)
        if name not in self._file.dimensions:
            self._file.dimensions[name] = size
        return name

    def _add_bounds(self, axis: str, mesh: Mesh) -> str:
        """Add the x or the y of every cell's corners, and return that variable's name."""
        name = self._unique(f"{axis}_bounds")
        corners = (mesh.node_x if axis == "x" else mesh.node_y)[mesh.anticlockwise_faces]
        dimensions = [*self._dimensions, self._dimension("corner", mesh.faces.shape[1])]
        self._file.create_variable(name, dimensions, data=corners.reshape(*self._grid.shape, -1), **_COMPRESSED)
        return name

    def _add_topology(self, mesh: Mesh) -> None:
        """The field's own dimension and coordinates serve for the faces, or for the nodes."""
        topology: dict[str, Any] = {"cf_role": "mesh_topology", "long_name": "mesh", "topology_dimension": np.int32(2)}
        if self._grid.on_nodes:
            topology["node_coordinates"] = self._placing["coordinates"]
            topology["node_dimension"] = self._dimensions[0]
            topology["face_dimension"] = self._dimension("face", len(mesh.faces))
        else:
            topology["face_dimension"] = self._dimensions[0]
            topology["node_dimension"] = self._dimension("node", len(mesh.node_x))
            topology["node_coordinates"] = self._add_nodes(mesh, topology["node_dimension"])
        topology["face_node_connectivity"] = self._add_faces(mesh, topology["face_dimension"])
        if "grid_mapping" in self._placing:
            topology["grid_mapping"] = self._placing["grid_mapping"]
        self._file.create_variable(self._unique("mesh"), (), "i4").attrs.update(topology)
        self._placing["mesh"] = self._unique("mesh")
        self._placing["location"] = "node" if self._grid.on_nodes else "face"

    def _add_nodes(self, mesh: Mesh, dimension: str) -> str:
        """Returns the names of their x and y."""
        names = self._unique("node_x"), self._unique("node_y")
        for name, values, attributes in zip(
            names, (mesh.node_x, mesh.node_y), _axis_attributes(self._grid), strict=True
        ):
            self._describe(self._file.create_variable(name, [dimension], data=values), attributes)
        return " ".join(names)

    def _add_faces(self, mesh: Mesh, dimension: str) -> str:
        """Returns the name of the variable that has each face's nodes."""
        name = self._unique("face_nodes")
        nodes = np.where(mesh.for_every_face(mesh.is_corner), mesh.anticlockwise_faces, _NO_NODE)
        dimensions = [dimension, self._dimension("corner", nodes.shape[1])]
        variable = self._file.create_variable(name, dimensions, data=nodes, fillvalue=_NO_NODE, **_COMPRESSED)
        variable.attrs["long_name"] = "nodes around each face"
        variable.attrs["start_index"] = np.int32(0)
        return name

    def add_field(self, maps: Maps) -> None:
        variables = {layer.statistic: self._add_layer(maps, layer) for layer in maps.layers}
        for rows, tile in maps.rows():
            for statistic, values in tile.items():
                if values.ndim > len(self._dimensions):
                    variables[statistic][:, rows] = values
                else:
                    variables[statistic][rows] = values
        for end, areas in maps.extents().items() if maps.has_extents else ():
            name = netcdf_name(f"{maps.output.name}_extent{end}")
            variable = self._file.create_variable(name, ["period"], data=areas)
            variable.attrs.update(_extent_attributes(maps, end))

    def _add_layer(self, maps: Maps, layer: Layer) -> h5netcdf.Variable:
        row_count, *row_shape = self._grid.shape
        rows_in_chunk = min(max(_CHUNK_CELLS * row_count // self._grid.size, 1), row_count)
        dimensions = self._dimensions
        chunks = (rows_in_chunk, *row_shape)
        if layer.dimension:
            if layer.dimension not in self._file.dimensions:
                self._add_dimension(layer.dimension, layer.values, _DIMENSIONS[layer.dimension] or maps.output.units)
            dimensions = [layer.dimension, *dimensions]
            chunks = (1, *chunks)
        variable = self._file.create_variable(
            netcdf_name(f"{maps.output.name}_{layer.statistic}"),
            dimensions,
            "f4",
            fillvalue=np.float32(np.nan),
            chunks=chunks,
            **_COMPRESSED,
        )
        variable.attrs.update(maps.attributes(layer) | self._placing)
        return variable

    def _add_dimension(self, name: str, values: Sequence[float], units: str | None) -> None:
        self._file.dimensions[name] = len(values)
        variable = self._file.create_variable(name, [name], data=np.array(values))
        variable.attrs["long_name"] = "return period" if name == "period" else name
        if units:
            variable.attrs["units"] = units
