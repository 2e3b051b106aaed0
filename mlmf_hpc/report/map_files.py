"""A campaign's maps as CF netCDF or as GeoTIFF, written a few rows at a time."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

from mlmf_hpc.analysis.maps import Layer, Maps
from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.fields.grid import UNIT, Grid, GridError, coordinate_system
from mlmf_hpc.fields.mapping import is_same_place
from mlmf_hpc.store.directory import replacing, replacing_path, slug
from mlmf_hpc.version import __version__

NETCDF, GEOTIFF = (".nc", ".nc4"), (".tif", ".tiff")
_CHUNK_CELLS = 2**16
# A raster whose far corner is turned by less than this share of a cell is not rotated, but rounded.
_STRAIGHT_WITHIN = 0.01
_DIMENSIONS = {"threshold": None, "probability": "1", "period": "year"}  # with their units


def check_name(path: Path) -> None:
    if path.suffix.lower() not in NETCDF + GEOTIFF:
        raise InputError(f"{path}: its ending chooses the format, so make it .nc for netCDF or .tif for GeoTIFF")


def write(maps: Sequence[Maps], path: Path, title: str) -> tuple[list[Path], list[str]]:
    """The files that were written, and warnings. A GeoTIFF has one grid, so each further grid gets a file beside it."""
    if path.suffix.lower() in NETCDF:
        with replacing(path) as raw, h5netcdf.File(raw, "w") as file:
            file.attrs.update({"Conventions": "CF-1.8", "title": title, "source": f"mlmf-hpc {__version__}"})
            for number, group in enumerate(_by_grid(maps)):
                _add_to_netcdf(file, group, f"_{netcdf_name(group[0].output.name)}" * bool(number))
        return [path], [warning for own in maps for warning in own.warnings()]
    drawn = [own for own in maps if own.grid.is_map and (own.grid.points is None or own.grid.corners is not None)]
    notes = [
        f"{own.output.name} is no map, so only a file ending in .nc can hold it" for own in maps if own not in drawn
    ]
    if not drawn:
        raise InputError(notes[0])
    paths: list[Path] = []
    for group in _by_grid(drawn):
        paths.append(path.with_stem(f"{path.stem}-{slug(group[0].output.name)}") if paths else path)
        _write_geotiff(group, paths[-1], title)
        if not group[0].grid.crs:
            notes.append(f"{group[0].output.name} has no coordinate system, so a GIS cannot place {paths[-1].name}")
    return paths, notes + [warning for own in drawn for warning in own.warnings()]


def _by_grid(maps: Sequence[Maps]) -> list[list[Maps]]:
    groups: list[list[Maps]] = []
    for own in maps:
        place = own.grid.is_bare, own.grid.crs
        same = [g for g in groups if (g[0].grid.is_bare, g[0].grid.crs) == place and is_same_place(g[0].grid, own.grid)]
        groups += [] if same else [[]]
        (same or groups)[-1].append(own)
    return groups


def netcdf_name(name: str) -> str:
    return re.sub(r"^(?=\W)|/", "_", name.strip())


def _is_rotated(grid: Grid) -> bool:
    return grid.affine is not None and bool(grid.affine[1] or grid.affine[3])


def dimensions_of(grid: Grid) -> list[str]:
    if not grid.is_map:
        name = netcdf_name(grid.axis_name or "x")
        return ["cell" if grid.is_bare else name + "_" * (name in _DIMENSIONS)]
    if len(grid.shape) == 1:
        return ["cell"]
    return ["y", "x"] if grid.affine and not _is_rotated(grid) else ["row", "column"]


def coordinates_of(grid: Grid) -> Iterator[tuple[str, list[str], Array, dict[str, Any]]]:
    """Each one's name, dimensions, values and attributes."""
    dims = dimensions_of(grid)
    if grid.axis is not None:
        yield dims[0], dims, grid.axis, {"units": grid.axis_units} if grid.axis_units else {}
    if grid.is_bare or not grid.is_map:
        return
    system = coordinate_system(grid.crs) if grid.crs else None
    described = {axis.pop("axis", None): axis for axis in system.cs_to_cf()} if system else {}
    for position, name in enumerate("xy"):
        attributes = described.get(name.upper(), {"long_name": name})
        if dims == ["y", "x"]:
            cells = np.arange(grid.shape[0]) * grid.shape[1] if position else np.arange(grid.shape[1])
            yield name, [name], grid.centres(cells)[:, position], attributes | {"axis": name.upper()}
        else:
            parts = np.array_split(np.arange(grid.size), grid.size // _CHUNK_CELLS + 1)
            yield (
                name,
                dims,
                np.concatenate([grid.centres(c)[:, position] for c in parts]).reshape(grid.shape),
                attributes,
            )


def grid_mapping(grid: Grid) -> dict[str, Any]:
    """The attributes of CF's grid mapping variable, with those from which GDAL places a rotated raster."""
    attributes = coordinate_system(grid.crs).to_cf() if grid.crs else {}
    attributes |= {"spatial_ref": attributes["crs_wkt"]} if grid.crs else {}
    if grid.affine:
        a, b, c, d, e, f = grid.affine
        attributes["GeoTransform"] = " ".join(repr(float(value)) for value in (c, a, b, f, d, e))
    return attributes


def attributes_of(maps: Maps, layer: Layer) -> dict[str, str]:
    return {"long_name": f"{maps.output.name}: {layer.description}"} | ({"units": layer.units} if layer.units else {})


def _add_to_netcdf(file: h5netcdf.File, group: Sequence[Maps], suffix: str) -> None:
    grid = group[0].grid
    placing = dict[str, str]()
    # The first grid to use a name has it as it is.
    taken = {*file.dimensions, *file.variables}

    def unique(name: str) -> str:
        return name + suffix * (name in taken)

    dims = [unique(name) for name in dimensions_of(grid)]
    file.dimensions.update(dict(zip(dims, grid.shape, strict=True)))
    for name, own, values, attributes in coordinates_of(grid):
        variable = file.create_variable(unique(name), [*map(unique, own)], data=values)
        variable.attrs.update(attributes)
        if own != [name]:
            placing["coordinates"] = f"{unique('x')} {unique('y')}"
        if grid.corners is not None:
            file.dimensions.update({} if name == "y" else {unique("corner"): grid.corners.shape[1]})
            corners = grid.corners[..., "xy".index(name)].reshape(*grid.shape, -1)
            file.create_variable(unique(f"{name}_bounds"), [*dims, unique("corner")], data=corners)
            variable.attrs["bounds"] = unique(f"{name}_bounds")
    if mapping := grid_mapping(grid):
        file.create_variable(unique("crs"), (), "i4").attrs.update(mapping)
        placing["grid_mapping"] = unique("crs")
    rows = min(max(_CHUNK_CELLS * grid.shape[0] // grid.size, 1), grid.shape[0])
    for maps in group:
        variables = {}
        for layer in maps.layers:
            leading = [layer.dimension] if layer.dimension else []
            for name in [name for name in leading if name not in file.dimensions]:
                file.dimensions[name] = len(layer.values)
                units = _DIMENSIONS[name] or maps.output.units
                file.create_variable(name, [name], data=np.array(layer.values)).attrs.update(
                    {"units": units} if units else {}
                )
            variables[layer.statistic] = variable = file.create_variable(
                netcdf_name(f"{maps.output.name}_{layer.statistic}"),
                [*leading, *dims],
                "f4",
                fillvalue=np.float32(np.nan),
                chunks=(*[1] * len(leading), rows, *grid.shape[1:]),
                compression="gzip",
                compression_opts=1,
                shuffle=True,
            )
            variable.attrs.update(attributes_of(maps, layer) | placing)
        for span, tile in maps.rows():
            for name, values in tile.items():
                variables[name][(*[slice(None)] * (values.ndim - len(dims)), span)] = values


def _bands(maps: Maps, layer: Layer) -> list[str]:
    name = f"{maps.output.name}_{layer.statistic}"
    return [f"{name}_{value:.10g}" for value in layer.values] or [name]


def _rasterised(maps: Maps, raster: Grid) -> Iterator[tuple[slice, dict[str, Array]]]:
    """Each pixel takes the mesh's cell that holds its centre."""
    flat = maps.flat()
    step = max(_CHUNK_CELLS // raster.shape[1], 1)
    for first in range(0, raster.shape[0], step):
        span = slice(first, min(first + step, raster.shape[0]))
        pixels = np.arange(span.start * raster.shape[1], span.stop * raster.shape[1])
        cells = maps.grid.locate(raster.centres(pixels)).reshape(-1, raster.shape[1])
        yield span, {name: np.where(cells >= 0, values[..., cells], np.nan) for name, values in flat.items()}


def _north_up(raster: Grid) -> tuple[Grid, int, int]:
    """As mosaic tools need it, unless it is rotated; with the steps, 1 or -1, in which to take its rows and columns."""
    (a, b, c, d, e, f) = raster.affine or UNIT
    (rows, columns) = raster.shape
    if abs(b) * rows > _STRAIGHT_WITHIN * abs(a) or abs(d) * columns > _STRAIGHT_WITHIN * abs(e):
        return raster, 1, 1
    affine = abs(a), 0, min(c, c + a * columns), 0, -abs(e), max(f, f + e * rows)
    return replace(raster, affine=affine), -1 if e > 0 else 1, -1 if a < 0 else 1


def _write_geotiff(group: Sequence[Maps], path: Path, title: str) -> None:
    import rasterio

    try:
        raster = group[0].grid.as_raster()
    except GridError as error:
        raise InputError(f"the field {group[0].output.name}: {error}") from None
    upright, down, across = (raster, 1, 1) if group[0].grid.is_bare else _north_up(raster)
    names = [name for maps in group for layer in maps.layers for name in _bands(maps, layer)]
    profile = {"height": raster.shape[0], "width": raster.shape[1], "count": len(names), "dtype": "float32"}
    profile |= {"nodata": np.nan, "compress": "deflate", "zlevel": 1, "interleave": "band", "bigtiff": "if_safer"}
    placing = (
        {}
        if group[0].grid.is_bare
        else {
            "crs": raster.crs and coordinate_system(raster.crs).to_wkt(),
            "transform": rasterio.Affine(*upright.affine or ()),
        }
    )
    with replacing_path(path) as temporary, warnings.catch_warnings(action="ignore"), rasterio.Env(GDAL_CACHEMAX=64):
        temporary.touch()  # For the system's own words, if the place cannot be written.
        with rasterio.open(temporary, "w", "GTiff", **profile, **placing) as file:
            file.update_tags(title=title, source=f"mlmf-hpc {__version__}")
            file.descriptions = names
            for maps in group:
                numbers = {
                    layer.statistic: [names.index(name) + 1 for name in _bands(maps, layer)] for layer in maps.layers
                }
                for layer in maps.layers:
                    for position, number in enumerate(numbers[layer.statistic]):
                        value = {layer.dimension: layer.values[position]} if layer.dimension else {}
                        file.update_tags(number, **attributes_of(maps, layer), **value)
                        file.set_band_unit(number, layer.units or "")
                for span, tile in maps.rows() if maps.grid.points is None else _rasterised(maps, raster):
                    top = span.start if down > 0 else raster.shape[0] - span.stop
                    window = rasterio.windows.Window(0, top, raster.shape[1], span.stop - span.start)
                    for name, values in tile.items():
                        file.write(
                            values.reshape(-1, *values.shape[-2:])[:, ::down, ::across], numbers[name], window=window
                        )
