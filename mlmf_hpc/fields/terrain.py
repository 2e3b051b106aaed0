"""A terrain beside the model's own bed: in the same unit, and compared with it."""

from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import projection, units
from mlmf_hpc.fields.grid import Grid

# The two are compared at up to this many of the model's cells.
_COMPARED_CELLS = 20_000
# In metres. A cell's bed and the terrain at its centre usually differ by less, and most datums by more.
_USUAL_DIFFERENCE = 0.25
# A cause is named if allowing for it leaves at most this share of the typical difference, and of the bed's range.
_LEFT_UNEXPLAINED = 0.25
# The units that a terrain may be in without saying so.
_LIKELY_UNITS = "ft", "cm", "mm", "dm", "m"


def in_units(terrain: Grid, wanted: str) -> Grid:
    """One that states no units is taken to have these."""
    factor = units.factor(terrain.units, wanted)
    if factor == 1 or terrain.bed is None:
        return terrain
    return replace(terrain, bed=terrain.bed * np.float32(factor), units=wanted)


def disagreement(terrain: Grid, model: Grid, bed_units: str) -> str | None:
    """How the terrain differs from the model's bed, if another unit, sign or datum would explain that."""
    heights, bed = _pairs(terrain, model)
    if not len(bed):
        return None
    metres = units.metres_in(bed_units) or 1.0
    typical = np.median(np.abs(heights - bed))
    if typical * metres < _USUAL_DIFFERENCE:
        return None
    offset = float(np.median(heights - bed))
    side = "above" if offset > 0 else "below"
    corrected = {
        f"lies {abs(offset):.3g} {bed_units} {side} the model's bed, as if on another datum; give it the model's": (
            heights - offset
        ),
        "has the opposite sign to the model's bed; give it heights, and not depths": -heights,
    }
    for unit in _LIKELY_UNITS:
        cause = f"fits the model's bed only if it is in {unit}; say so, with `gdal_edit.py -units {unit}`"
        corrected[cause] = heights * units.factor(unit, bed_units)
    left = {cause: np.median(np.abs(values - bed)) for cause, values in corrected.items()}
    likeliest = min(left, key=left.__getitem__)
    if left[likeliest] <= _LEFT_UNEXPLAINED * min(typical, np.ptp(bed)):
        return likeliest
    if typical > np.ptp(bed):
        return f"typically differs by {typical:.3g} {bed_units} from the model's bed; check its unit, sign and datum"
    return None


def _pairs(terrain: Grid, model: Grid) -> tuple[Array, Array]:
    """The terrain at the centres of some of the model's cells, and their beds."""
    if model.bed is None or terrain.bed is None or model.is_bare or terrain.is_bare or not model.is_map:
        return np.zeros(0), np.zeros(0)
    cells = np.unique(np.linspace(0, model.size - 1, _COMPARED_CELLS).astype(int))
    if model.active is not None:
        cells = cells[model.active[cells]]
    pixels = terrain.locate(projection.projected(model.centres(cells), model.crs, terrain))
    heights = np.where(pixels >= 0, terrain.bed[pixels], np.nan)
    is_known = np.isfinite(heights)
    return heights[is_known], model.bed[cells[is_known]]
