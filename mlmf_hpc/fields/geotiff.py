"""Reading a GeoTIFF, or any other raster that GDAL knows by its contents."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import building, units
from mlmf_hpc.fields.grid import MAX_CELLS, Grid, GridError, coordinate_system

# The usual codes for no data. Deep sea or a mountain can have one as its level, but then also has levels near it.
_GAP_CODES = np.array([-99999, -32768, -32767, -9999.9, -9999, -999.9, -999, 9999, 32767, 65535], np.float32)
# How near that is, in the raster's stored units.
_NEAR_A_CODE = 50
# In metres from the datum. The deepest trench is about 11,000 m down.
_BEYOND_ANY_GROUND = 12_000


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import rasterio

    if not path.is_file():
        raise GridError(f"there is no file {path}")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
            yield file
    except rasterio.errors.RasterioError as error:
        raise GridError(f"{path.name} cannot be read as a raster ({str(error)[:200]}); save it as a GeoTIFF") from None


def read(path: Path, band: int | str = 1, is_terrain: bool = False) -> tuple[Grid, Array]:
    """A band, by its number or its description, with NaN where it has no data."""
    with _opened(path) as file:
        number = _band_number(file, band, path)
        grid = replace(_grid_of(file), units=file.units[number - 1] or None)
        values = file.read(number, masked=True, out_dtype=np.float32).filled(np.nan)
        if is_terrain:
            _refuse_gap_codes(path, values)
        return grid, _scaled(values, file, number)


def _scaled(values: Array, file: Any, band: int) -> Array:
    values *= file.scales[band - 1]
    values += file.offsets[band - 1]
    return values.ravel()


def place_of(path: Path) -> tuple[Grid, int]:
    """The grid of a raster of any size, with its first band's units; and the number of its bands."""
    with _opened(path) as file:
        if file.transform.is_identity:
            return Grid(file.shape), file.count
        crs = file.crs.to_wkt() if file.crs else None
        return Grid(file.shape, affine=file.transform[:6], crs=crs, units=file.units[0] or None), file.count


def read_window(path: Path, window: Sequence[int]) -> Array:
    """The first band from one row up to another, and from one column up to another, in double precision."""
    top, bottom, left, right = window
    if (bottom - top) * (right - left) > MAX_CELLS:
        raise GridError(f"{path.name} has over {MAX_CELLS:,} pixels there; sum it to larger pixels")
    with _opened(path) as file:
        values = file.read(1, window=((top, bottom), (left, right)), masked=True, out_dtype=float)
        return _scaled(values.filled(np.nan), file, 1)


def _band_number(file: Any, band: int | str, path: Path) -> int:
    """Counted from 1."""
    if band in file.descriptions:
        return file.descriptions.index(band) + 1
    if band in file.indexes:
        return int(band)
    bands = zip(file.indexes, file.descriptions, strict=True)
    named = ", ".join(str(description or number) for number, description in bands)
    raise GridError(f"{path.name} has no band {band}; it has {named[:200] or 'none'}")


def _grid_of(file: Any) -> Grid:
    if file.transform.is_identity:
        return building.grid_of(file.shape)
    crs = file.crs.to_wkt() if file.crs else None
    return building.raster(file.shape, file.transform[:6], crs)


def _undeclared(path: Path, value: float) -> GridError:
    return GridError(
        f"{path.name} has cells of {value:.9g}, which cannot be ground; if that marks gaps, declare it as no data, "
        f"for example with `gdal_edit.py -a_nodata {value:.9g} {path.name}`"
    )


def _refuse_gap_codes(path: Path, stored: Array) -> None:
    for end in np.fmin.reduce(stored, axis=None), np.fmax.reduce(stored, axis=None):
        if end not in _GAP_CODES:
            continue
        is_near = (np.abs(stored - end) < _NEAR_A_CODE) & (stored != end)
        if not is_near.any():
            raise _undeclared(path, end)


def _height_unit(crs: str | None) -> str | None:
    """That of a coordinate system with a height datum."""
    if not crs or not coordinate_system(crs).is_compound:
        return None
    return coordinate_system(crs).axis_info[-1].unit_name


def terrain(path: Path) -> Grid:
    """The raster's grid, with its values as the bed."""
    grid, bed = read(path, is_terrain=True)
    grid = replace(grid, units=grid.units or _height_unit(grid.crs))
    active = np.isfinite(bed)
    if not active.any():
        raise GridError(f"{path.name} has no data in any cell")
    beyond = active & (np.abs(bed) * units.factor(grid.units, "m") > _BEYOND_ANY_GROUND)
    if beyond.any():
        raise _undeclared(path, bed[beyond.argmax()])
    return replace(grid, bed=bed).with_active(active)
