"""Reading a GeoTIFF, or any other raster that GDAL knows by its contents."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import building, units
from mlmf_hpc.fields.grid import Grid, GridError

# The usual codes for no data. Deep sea or a mountain can have one as its level, but then also has levels near it.
_GAP_CODES = np.array([-99999, -32768, -32767, -9999.9, -9999, -999.9, -999, 9999, 32767, 65535], np.float32)
# How near that is, in the raster's stored units.
_NEAR_A_CODE = 50
# In metres from the datum. The deepest trench is about 11,000 m down.
_BEYOND_ANY_GROUND = 12_000


def read(path: Path, band: int | str = 1, is_terrain: bool = False) -> tuple[Grid, Array]:
    """A band, by its number or its description, with NaN where it has no data."""
    import rasterio

    if not path.is_file():
        raise GridError(f"there is no file {path}")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
            number = _band_number(file, band, path)
            grid = replace(_grid_of(file), units=file.units[number - 1] or None)
            values = file.read(number, masked=True, out_dtype=np.float32).filled(np.nan)
            if is_terrain:
                _refuse_gap_codes(path, values)
            values *= file.scales[number - 1]
            values += file.offsets[number - 1]
            return grid, values.ravel()
    except rasterio.errors.RasterioError as error:
        raise GridError(f"{path.name} cannot be read as a raster ({str(error)[:200]}); save it as a GeoTIFF") from None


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


def terrain(path: Path) -> Grid:
    """The raster's grid, with its values as the bed."""
    grid, bed = read(path, is_terrain=True)
    active = np.isfinite(bed)
    if not active.any():
        raise GridError(f"{path.name} has no data in any cell")
    beyond = active & (np.abs(bed) * units.factor(grid.units, "m") > _BEYOND_ANY_GROUND)
    if beyond.any():
        raise _undeclared(path, bed[beyond.argmax()])
    return replace(grid, bed=bed).with_active(active)
