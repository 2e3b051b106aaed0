"""A campaign's maps as CF netCDF or as GeoTIFF, written a few rows at a time."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import numpy as np

from mlmf_hpc.analysis.maps import Layer, Maps
from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.fields.grid import UNIT, Grid, GridError, coordinate_system
from mlmf_hpc.fields.mapping import is_same_place
from mlmf_hpc.store.directory import replacing, replacing_path, slug
from mlmf_hpc.version import __version__

# The file endings that choose each format.
NETCDF = (".nc", ".nc4")
GEOTIFF = (".tif", ".tiff")
# Cells that are stored or computed together, which bounds the memory: 256 KiB of 32-bit floats.
_CHUNK_CELLS = 2**16
# A raster whose far corner is turned by less than this share of a cell is not rotated, but rounded.
_STRAIGHT_WITHIN = 0.01
# The dimensions that a layer can have beside its grid's, with their units. A threshold has those of its field.
_DIMENSIONS = {"threshold": None, "probability": "1", "period": "year"}


class _Coordinate(NamedTuple):
    name: str
    dimensions: list[str]
    values: Array
    attributes: dict[str, Any]


class _Orientation(NamedTuple):
    """A raster as a GeoTIFF holds it, with the steps (1 or -1) in which to take the original's rows and columns."""

    raster: Grid
    row_step: int = 1
    column_step: int = 1


def check_name(path: Path) -> None:
    if path.suffix.lower() not in NETCDF + GEOTIFF:
        raise InputError(f"{path}: its ending chooses the format, so make it .nc for netCDF or .tif for GeoTIFF")


def write(maps: Sequence[Maps], path: Path, title: str) -> tuple[list[Path], list[str]]:
    """The files that were written, and warnings. A GeoTIFF has one grid, so each further grid gets a file beside it."""
    if path.suffix.lower() in NETCDF:
        _write_netcdf(maps, path, title)
        return [path], _warnings(maps)
    return _write_geotiffs(maps, path, title)


def _warnings(maps: Sequence[Maps]) -> list[str]:
    return [warning for field_maps in maps for warning in field_maps.warnings()]


def _by_grid(maps: Sequence[Maps]) -> list[list[Maps]]:
    groups: list[list[Maps]] = []
    for field_maps in maps:
        matching = [group for group in groups if _is_same_grid(group[0].grid, field_maps.grid)]
        if matching:
            matching[-1].append(field_maps)
        else:
            groups.append([field_maps])
    return groups


def _is_same_grid(one: Grid, other: Grid) -> bool:
    return one.is_bare == other.is_bare and one.crs == other.crs and is_same_place(one, other)


def _layer_attributes(maps: Maps, layer: Layer) -> dict[str, str]:
    attributes = {"long_name": f"{maps.output.name}: {layer.description}"}
    if layer.units:
        attributes["units"] = layer.units
    return attributes


def _extent_attributes(maps: Maps, end: str) -> dict[str, str]:
    layer = f"{maps.output.name}_return_level{end}"
    attributes = {"long_name": f"area in which {layer} is above {maps.flood_depth:g}"}
    if maps.grid.crs and not maps.grid.is_bare:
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


def _coordinates_of(grid: Grid) -> Iterator[_Coordinate]:
    dimensions = _dimensions_of(grid)
    if grid.axis is not None:
        units = {}
        if grid.axis_units:
            units["units"] = grid.axis_units
        yield _Coordinate(dimensions[0], dimensions, grid.axis, units)
    if grid.is_bare or not grid.is_map:
        return
    attributes_by_axis = {}
    if grid.crs:
        for attributes in coordinate_system(grid.crs).cs_to_cf():
            axis = attributes.pop("axis", None)
            attributes_by_axis[axis] = attributes
    for position, name in enumerate("xy"):
        attributes = attributes_by_axis.get(name.upper(), {"long_name": name})
        if dimensions == ["y", "x"]:
            rows, columns = grid.shape
            cells = np.arange(columns) if name == "x" else np.arange(rows) * columns
            yield _Coordinate(name, [name], grid.centres(cells)[:, position], attributes | {"axis": name.upper()})
        else:
            chunks = np.array_split(np.arange(grid.size), grid.size // _CHUNK_CELLS + 1)
            values = np.concatenate([grid.centres(cells)[:, position] for cells in chunks])
            yield _Coordinate(name, dimensions, values.reshape(grid.shape), attributes)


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


def _write_netcdf(maps: Sequence[Maps], path: Path, title: str) -> None:
    with replacing(path) as raw, h5netcdf.File(raw, "w") as file:
        file.attrs.update({"Conventions": "CF-1.8", "title": title, "source": f"mlmf-hpc {__version__}"})
        for number, group in enumerate(_by_grid(maps)):
            suffix = f"_{netcdf_name(group[0].output.name)}" if number else ""
            netcdf_grid = _NetcdfGrid(file, group[0].grid, suffix)
            for field_maps in group:
                netcdf_grid.add_field(field_maps)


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
        if mapping:
            file.create_variable(self._unique("crs"), (), "i4").attrs.update(mapping)
            self._placing["grid_mapping"] = self._unique("crs")

    def _unique(self, name: str) -> str:
        if name in self._taken:
            return name + self._suffix
        return name

    def _add_coordinate(self, coordinate: _Coordinate) -> None:
        dimensions = [self._unique(name) for name in coordinate.dimensions]
        variable = self._file.create_variable(self._unique(coordinate.name), dimensions, data=coordinate.values)
        variable.attrs.update(coordinate.attributes)
        if coordinate.dimensions != [coordinate.name]:
            self._placing["coordinates"] = f"{self._unique('x')} {self._unique('y')}"
        if self._grid.corners is not None:
            variable.attrs["bounds"] = self._add_bounds(coordinate.name, self._grid.corners)

    def _add_bounds(self, axis: str, corners: Array) -> str:
        """Add the x or the y of every cell's corners, and return that variable's name."""
        dimension = self._unique("corner")
        if axis == "x":
            self._file.dimensions[dimension] = corners.shape[1]
        name = self._unique(f"{axis}_bounds")
        values = corners[..., "xy".index(axis)].reshape(*self._grid.shape, -1)
        self._file.create_variable(name, [*self._dimensions, dimension], data=values)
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
            compression="gzip",
            compression_opts=1,
            shuffle=True,
        )
        variable.attrs.update(_layer_attributes(maps, layer) | self._placing)
        return variable

    def _add_dimension(self, name: str, values: Sequence[float], units: str | None) -> None:
        self._file.dimensions[name] = len(values)
        variable = self._file.create_variable(name, [name], data=np.array(values))
        if units:
            variable.attrs["units"] = units


def _write_geotiffs(maps: Sequence[Maps], path: Path, title: str) -> tuple[list[Path], list[str]]:
    writable = []
    notes = []
    for field_maps in maps:
        grid = field_maps.grid
        if grid.is_map and (grid.points is None or grid.corners is not None):
            writable.append(field_maps)
        else:
            notes.append(f"{field_maps.output.name} is no map, so only a file ending in .nc can hold it")
    if not writable:
        raise InputError(notes[0])
    paths: list[Path] = []
    for group in _by_grid(writable):
        name = group[0].output.name
        group_path = path
        if paths:
            group_path = path.with_stem(f"{path.stem}-{slug(name)}")
        _write_geotiff(group, group_path, title)
        paths.append(group_path)
        if not group[0].grid.crs:
            notes.append(f"{name} has no coordinate system, so a GIS cannot place {group_path.name}")
    return paths, notes + _warnings(writable)


def _band_names(maps: Maps, layer: Layer) -> list[str]:
    name = f"{maps.output.name}_{layer.statistic}"
    if not layer.values:
        return [name]
    return [f"{name}_{value:.10g}" for value in layer.values]


def _rasterised(maps: Maps, raster: Grid) -> Iterator[tuple[slice, dict[str, Array]]]:
    """Each pixel takes the mesh's cell that holds its centre."""
    flat = maps.flat()
    step = max(_CHUNK_CELLS // raster.shape[1], 1)
    for first in range(0, raster.shape[0], step):
        span = slice(first, min(first + step, raster.shape[0]))
        pixels = np.arange(span.start * raster.shape[1], span.stop * raster.shape[1])
        cells = maps.grid.locate(raster.centres(pixels)).reshape(-1, raster.shape[1])
        yield span, {name: np.where(cells >= 0, values[..., cells], np.nan) for name, values in flat.items()}


def _north_up(raster: Grid) -> _Orientation:
    """With north up and x rising, as mosaic tools need it. A rotated raster stays as it is."""
    x_per_column, x_per_row, x_origin, y_per_column, y_per_row, y_origin = raster.affine or UNIT
    rows, columns = raster.shape
    leans_in_x = abs(x_per_row) * rows > _STRAIGHT_WITHIN * abs(x_per_column)
    leans_in_y = abs(y_per_column) * columns > _STRAIGHT_WITHIN * abs(y_per_row)
    if leans_in_x or leans_in_y:
        return _Orientation(raster)
    west = min(x_origin, x_origin + x_per_column * columns)
    north = max(y_origin, y_origin + y_per_row * rows)
    return _Orientation(
        raster=replace(raster, affine=(abs(x_per_column), 0, west, 0, -abs(y_per_row), north)),
        row_step=-1 if y_per_row > 0 else 1,
        column_step=-1 if x_per_column < 0 else 1,
    )


def _write_geotiff(group: Sequence[Maps], path: Path, title: str) -> None:
    import rasterio

    grid = group[0].grid
    try:
        raster = grid.as_raster()
    except GridError as error:
        raise InputError(f"the field {group[0].output.name}: {error}") from None
    band_names = []
    for maps in group:
        for layer in maps.layers:
            band_names += _band_names(maps, layer)
    profile = {
        "height": raster.shape[0],
        "width": raster.shape[1],
        "count": len(band_names),
        "dtype": "float32",
        "nodata": np.nan,
        "compress": "deflate",
        "zlevel": 1,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    orientation = _Orientation(raster)
    if not grid.is_bare:
        orientation = _north_up(raster)
        profile["transform"] = rasterio.Affine(*orientation.raster.affine or ())
        if raster.crs:
            profile["crs"] = coordinate_system(raster.crs).to_wkt()
    with replacing_path(path) as temporary, warnings.catch_warnings(action="ignore"), rasterio.Env(GDAL_CACHEMAX=64):
        temporary.touch()  # For the system's own words, if the place cannot be written.
        with rasterio.open(temporary, "w", "GTiff", **profile) as file:
            file.update_tags(title=title, source=f"mlmf-hpc {__version__}")
            file.descriptions = band_names
            for maps in group:
                bands = _describe_bands(file, maps, band_names)
                _fill_bands(file, maps, bands, raster, orientation)


def _describe_bands(file: Any, maps: Maps, band_names: list[str]) -> dict[str, list[int]]:
    """Tag a field's bands in the open GeoTIFF, and return their numbers by statistic."""
    bands = {}
    for layer in maps.layers:
        bands[layer.statistic] = [band_names.index(name) + 1 for name in _band_names(maps, layer)]
        for position, band in enumerate(bands[layer.statistic]):
            tags: dict[str, Any] = _layer_attributes(maps, layer)
            if layer.dimension:
                tags[layer.dimension] = layer.values[position]
            file.update_tags(band, **tags)
            file.set_band_unit(band, layer.units or "")
    return bands


def _fill_bands(file: Any, maps: Maps, bands: dict[str, list[int]], raster: Grid, orientation: _Orientation) -> None:
    from rasterio.windows import Window

    height, width = raster.shape
    tiles = maps.rows() if maps.grid.points is None else _rasterised(maps, raster)
    for rows, tile in tiles:
        top = rows.start if orientation.row_step > 0 else height - rows.stop
        window = Window(0, top, width, rows.stop - rows.start)
        for statistic, values in tile.items():
            by_band = values.reshape(-1, *values.shape[-2:])
            file.write(by_band[:, :: orientation.row_step, :: orientation.column_step], bands[statistic], window=window)
    for end, areas in maps.extents().items() if maps.has_extents else ():
        for band, area in zip(bands[f"return_level{end}"], areas.tolist(), strict=True):
            file.update_tags(band, extent=area, extent_above=maps.flood_depth)
