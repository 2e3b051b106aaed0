"""From a damage's keys and files to its inventory."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from mlmf_hpc.config.damage import CurveKeys, ExposureKeys
from mlmf_hpc.errors import InputError, message_of
from mlmf_hpc.fields import geotiff, units
from mlmf_hpc.fields.grid import GridError, coordinate_system
from mlmf_hpc.impacts import names, rasters
from mlmf_hpc.impacts.building_values import above_one
from mlmf_hpc.impacts.buildings import BuildingFile
from mlmf_hpc.impacts.curve_file import CurveFile, FieldUnits
from mlmf_hpc.impacts.curve_matching import CurveMatcher
from mlmf_hpc.impacts.inventory import Exposure, Inventory, Raster, Reading
from mlmf_hpc.impacts.names import Part

# The keys of an exposure that apply to a raster.
_OF_A_RASTER = {"floor_rise", "file", "crs", "floor", "floor_units", "floor_std", "value_relative_std"}
# A unit such as EUR/year, in which a value is for something else than a pixel.
_A_RATIO = re.compile(r"(/ ?|\bper )(?! |pixel|cell)|-\d", re.IGNORECASE)


def read(folder: Path, curve: CurveKeys, exposure: ExposureKeys, field: FieldUnits | None = None) -> Inventory:
    """Of a raster only the place is read, and `rasters.read_under` reads its values."""
    with _naming_keys(CurveKeys, "curve"):
        curves = CurveFile(folder / curve.file, curve, field or FieldUnits())
        if curve.contents_file:
            curves.add_contents(CurveFile(folder / curve.contents_file, curve, field or FieldUnits()))
    with _naming_keys(ExposureKeys, "exposure"):
        if exposure.crs:
            coordinate_system(exposure.crs)
        if Path(exposure.file).suffix.lower() in rasters.ENDINGS:
            inventory = _of_raster(folder / exposure.file, exposure, curves)
        else:
            inventory = BuildingFile(folder, exposure, curves).inventory()
    warnings = [CurveKeys.worded(warning, "curve") for warning in curves.warnings]
    warnings += [ExposureKeys.worded(warning, "exposure") for warning in inventory.reading.warnings]
    return replace(inventory, reading=inventory.reading._replace(warnings=tuple(dict.fromkeys(map(str, warnings)))))


@contextmanager
def _naming_keys(keys: type[CurveKeys | ExposureKeys], table: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(keys.worded(message_of(error), table)) from None
    except GridError as error:
        raise InputError(f"{table}: {error}") from None


def _of_raster(path: Path, keys: ExposureKeys, curves: CurveFile) -> Inventory:
    others = sorted(keys.model_dump(exclude_defaults=True).keys() - _OF_A_RASTER)
    if others:
        raise InputError(f"{path.name} is a raster, to which exposure.{others[0]} does not apply; leave it out")
    if isinstance(keys.floor, str) or ((keys.floor or keys.floor_std) and not keys.floor_units):
        raise InputError(f"{path.name} is a raster; give exposure.floor as one number, with exposure.floor_units")
    grid, bands = geotiff.place_of(path)
    if grid.affine is None:
        raise InputError(f"{path.name} has no coordinates; an exposure raster needs a place on the map")
    if _A_RATIO.search(grid.units or "") and not names.per_area_in(grid.units or ""):
        raise InputError(
            f"{path.name} has the unit {grid.units}; give values for each pixel, or for each m2, ha or km2"
        )
    holds_areas = curves.damage_units.startswith("per") and units.square_metres_in(grid.units) == 1
    if curves.damage_units not in ("", "share", "%") and not holds_areas:
        raise InputError(
            f"{curves.name} gives amounts, and {path.name} values; give curves of shares, or a raster whose unit is m2"
        )
    if not curves.damage_units and curves.highest > 1:
        raise above_one(curves)
    metres = units.factor(keys.floor_units, "m")
    no_pixels = Exposure(np.zeros((0, 2)), "", np.zeros(0), np.zeros((1, 0)), np.zeros((1, 0), np.int32))
    warnings = (f"{path.name} has {bands} bands, and only the first is used",) if bands > 1 else ()
    return Inventory(
        file_name=path.name,
        curves=[curves.curve(CurveMatcher(curves).only_curve(Part.STRUCTURE, path.name, ""))],
        exposure=no_pixels,
        reading=Reading(
            {},
            curves.depth_unit,
            curves.damage_units or "share",
            keys.floor_units,
            warnings,
            names.multiple_in(grid.units or ""),
        ),
        raster=Raster(replace(grid, crs=keys.crs or grid.crs), floor=float(keys.floor or 0) * metres),
        floor_std=keys.floor_std * metres,
    )
