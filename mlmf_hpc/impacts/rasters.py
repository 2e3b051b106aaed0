"""An exposure that is a raster of values. Only the part under the model is read, so the file may cover a country."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import geotiff, projection, units
from mlmf_hpc.fields.grid import MAX_CELLS, Grid, GridError
from mlmf_hpc.impacts import names
from mlmf_hpc.impacts.inventory import Exposure, Inventory, Raster
from mlmf_hpc.numerics import VALUES_IN_CACHE, blocks

ENDINGS = ".tif", ".tiff", ".vrt", ".asc", ".img"
# The greatest numbers of the whole types, which are the usual codes for no data; those of floats are beyond any value.
_GAP_CODES = 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1
_BEYOND_ANY_VALUE = 1e30
# A pixel counts as no wider than a whole number of cells if it exceeds that by under this share of a cell.
_SAME_WIDTH = 0.01
# Pixels are cut no finer than into this many pieces in all. A mesh's few smallest faces could ask for far more.
_MOST_PIECES = 2 * MAX_CELLS


def _reach(raster: Grid, grid: Grid) -> Array:
    """The fractional rows and columns of the raster between which a grid lies, as ((first, last), (first, last))."""
    outline = projection.projected(projection.outline(grid), grid.crs, raster)
    return np.array([[positions.min(), positions.max()] for positions in raster.positions(outline)])


def window_under(raster: Grid, grid: Grid) -> tuple[int, ...]:
    """With a pixel to spare. It is empty if the two do not overlap."""
    ends = np.floor(_reach(raster, grid)) + np.array([-1, 2])
    return tuple(np.clip(ends, 0, np.array(raster.shape)[:, None]).astype(int).ravel().tolist())


def is_read_under(raster: Raster, grid: Grid) -> bool:
    needed = np.array(window_under(raster.grid, grid))
    return bool((needed[::2] >= raster.window[::2]).all() and (needed[1::2] <= raster.window[1::2]).all())


def read_under(inventory: Inventory, path: Path, grid: Grid) -> Inventory:
    """With each pixel that has a value as one building."""
    assert inventory.raster
    whole = inventory.raster.grid
    window = window_under(whole, grid)
    values = geotiff.read_window(path, window)
    part = _part_of(whole, window)
    pixels = np.flatnonzero(np.nan_to_num(values))
    values = values[pixels]
    if (values < 0).any() or not np.isfinite(values).all():
        raise GridError(f"{path.name} has negative values; if a value marks gaps, declare it as no data")
    if len(values) and (values.max() in _GAP_CODES or values.max() > _BEYOND_ANY_VALUE):
        raise GridError(f"{path.name} has pixels of {values.max():.10g}, which marks gaps; declare it as no data")
    per_area = names.per_area_in(part.units or "")
    if per_area:
        values = values * part.areas(pixels) / units.factor(per_area, "m2")
    exposure = Exposure(
        points=part.centres(pixels),
        crs=whole.crs or "",
        floors=np.full(len(pixels), inventory.raster.floor),
        values=values[None],
        curves=np.zeros((1, len(pixels)), np.int32),
    )
    return replace(inventory, exposure=exposure, raster=inventory.raster._replace(window=window))


def _part_of(raster: Grid, window: tuple[int, ...]) -> Grid:
    assert raster.affine
    top, bottom, left, right = window
    a, b, _, d, e, _ = raster.affine
    x, y = raster.at(np.array(top), np.array(left)).tolist()
    return replace(raster, shape=(bottom - top, right - left), affine=(a, b, x, d, e, y))


def pieces(raster: Grid, centres: Array, grid: Grid) -> Iterator[tuple[Array, Array, float]]:
    """Pixels cut to the size of a grid's cells: each piece's pixel and centre, and its share of the pixel's value.

    So a value is shared among the cells under it, and kept in any projection. Pieces far from the grid are left out.
    """
    reach = _reach(raster, grid)
    corners = np.floor(raster.positions(centres)).astype(np.int64)  # (2, pixels)
    overlap = np.clip(np.minimum(corners + 1, reach[:, 1:]) - np.maximum(corners, reach[:, :1]), 0, 1).prod(axis=0)
    cuts = max(min(_cuts(raster, grid), math.isqrt(int(_MOST_PIECES / max(overlap.sum(), 1e-9)))), 1)
    firsts = np.maximum(corners * cuts, np.floor(reach[:, :1] * cuts).astype(np.int64) - 1)
    stops = np.minimum((corners + 1) * cuts, np.ceil(reach[:, 1:] * cuts).astype(np.int64) + 1)
    heights, widths = np.maximum(stops - firsts, 0)
    ends = np.cumsum(heights * widths)
    for block in blocks(int(ends[-1]) if len(ends) else 0, VALUES_IN_CACHE):
        numbers = np.arange(block.start, block.stop)
        pixels = np.searchsorted(ends, numbers, side="right")
        rows, columns = np.divmod(numbers - (ends - heights * widths)[pixels], widths[pixels])
        points = raster.at((firsts[0, pixels] + rows + 0.5) / cuts, (firsts[1, pixels] + columns + 0.5) / cuts)
        yield pixels, projection.projected(points, raster.crs, grid), 1 / cuts**2


def _cuts(raster: Grid, grid: Grid) -> int:
    """The pieces along each side of a pixel."""
    middle = projection.projected(grid.bounds.mean(axis=0)[None], grid.crs, raster)
    row, column = raster.positions(middle)
    corners = raster.at(row + np.array([0, 1, 0]), column + np.array([0, 0, 1]))
    corner, *neighbours = projection.projected(corners, raster.crs, grid)
    pixel_side = max(np.hypot(*(neighbour - corner)) for neighbour in neighbours)
    if grid.has_stations:
        return 1
    cell_side = math.sqrt(np.median(grid.sizes(np.arange(grid.size if grid.mesh else 1))))
    return math.ceil(pixel_side / cell_side - _SAME_WIDTH)
