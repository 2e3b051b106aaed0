"""Maps on one grid as a GeoTIFF, written a few rows at a time."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc.analysis.layers import Layer
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.fields.grid import UNIT, Grid, GridError, coordinate_system
from mlmf_hpc.fields.mapping import Transfer
from mlmf_hpc.fields.rasterising import raster_for
from mlmf_hpc.store.directory import replacing_path
from mlmf_hpc.version import __version__

# Pixels that are computed together, which bounds the memory.
_CHUNK_CELLS = 2**16
# A raster whose far corner is turned by less than this share of a cell is not rotated, but rounded.
_STRAIGHT_WITHIN = 0.01


class _Orientation(NamedTuple):
    """A raster as a GeoTIFF holds it, with the steps (1 or -1) in which to take the original's rows and columns."""

    raster: Grid
    row_step: int = 1
    column_step: int = 1


def _band_names(maps: Maps, layer: Layer) -> list[str]:
    name = f"{maps.output.name}_{layer.statistic}"
    if not layer.values:
        return [name]
    return [f"{name}_{value:.10g}" for value in layer.values]


def _rasterised(maps: Maps, raster: Grid) -> Iterator[tuple[slice, dict[str, Array]]]:
    """Each pixel takes the face that holds its centre, or is interpolated between that face's nodes."""
    flat = {name: values.reshape(-1, maps.grid.size) for name, values in maps.flat().items()}
    transfer = Transfer(replace(maps.grid, holds_levels=False), raster)
    height, width = raster.shape
    step = max(_CHUNK_CELLS // width, 1)
    for first in range(0, height, step):
        span = slice(first, min(first + step, height))
        stencil = transfer.stencil(np.arange(span.start * width, span.stop * width))
        tile = {}
        for name, values in flat.items():
            pixels = np.where(stencil.covered, stencil.apply(values, stencil.cells), np.nan)
            tile[name] = pixels.reshape(len(values), -1, width)
        yield span, tile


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


def write(group: Sequence[Maps], path: Path, title: str) -> None:
    import rasterio

    grid = group[0].grid
    try:
        raster = raster_for(grid)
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
            tags: dict[str, Any] = dict(maps.attributes(layer))
            if layer.dimension:
                tags[layer.dimension] = layer.values[position]
            file.update_tags(band, **tags)
            file.set_band_unit(band, layer.units or "")
    return bands


def _fill_bands(file: Any, maps: Maps, bands: dict[str, list[int]], raster: Grid, orientation: _Orientation) -> None:
    from rasterio.windows import Window

    height, width = raster.shape
    tiles = _rasterised(maps, raster) if maps.grid.mesh else maps.rows()
    for rows, tile in tiles:
        top = rows.start if orientation.row_step > 0 else height - rows.stop
        window = Window(0, top, width, rows.stop - rows.start)
        for statistic, values in tile.items():
            by_band = values.reshape(-1, *values.shape[-2:])
            file.write(by_band[:, :: orientation.row_step, :: orientation.column_step], bands[statistic], window=window)
    for end, areas in maps.extents().items() if maps.has_extents else ():
        for band, area in zip(bands[f"return_level{end}"], areas.tolist(), strict=True):
            file.update_tags(band, extent=area, extent_above=maps.flood_depth)
