"""A depth-damage curve and what is exposed to it, as read from the user's files."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import damage_tables, geotiff, mapping
from mlmf_hpc.fields.damage_tables import DamageCurves
from mlmf_hpc.fields.grid import Grid, GridError

_RASTERS = (".tif", ".tiff")
# A pixel counts as no wider than a whole number of cells if it exceeds that by under this share of a cell.
_SAME_WIDTH = 0.01


class ExposedCells(NamedTuple):
    """An exposure on a grid. The arrays have an entry for each curve that occurs in each cell."""

    cells: Array  # rising
    curves: Array
    values: Array
    share_outside: float  # of all the value, the share that is in no active cell


class Exposure(NamedTuple):
    """Values at places. Each is lost in the share that its curve gives for the depth there."""

    depths: Array  # in metres, rising
    shares: Array  # (curves, depths)
    points: Array  # (places, 2)
    values: Array
    curves: Array  # for each place, a row of `shares`
    pixel: Array  # the two sides of a raster's pixel, over which a value is spread. Zeros for buildings
    crs: str

    def check(self, grid: Grid, what: str) -> None:
        """Raise GridError if this lies somewhere else than the grid."""
        if not grid.is_map or grid.is_bare:
            raise GridError(f"{what} needs a map with coordinates; give the field coordinates, or a grid")
        cure = mapping.REPROJECT
        if not self.pixel.any():
            cure = "give the buildings' places in the first, as columns x and y"
        mapping.check_systems(grid.crs, self.crs or None, what, cure)
        places = Grid((len(self.points),), points=self.points)
        reach = np.abs(self.pixel).sum(axis=0)
        if (places.bounds[0] - reach > grid.bounds[1]).any() or (places.bounds[1] + reach < grid.bounds[0]).any():
            raise GridError(
                f"its grid covers {mapping.extent(grid)}, and does not overlap {what}, which covers "
                f"{mapping.extent(places)}; give both in the same coordinate system"
            )

    def on(self, grid: Grid, what: str) -> ExposedCells:
        self.check(grid, what)
        keys, sums = self._summed_by_cell_and_curve(grid)
        cells, curves = np.divmod(keys, len(self.shares))
        inside = keys >= 0
        if grid.active is not None:
            inside &= grid.active[cells]
        if not inside.any():
            raise GridError(f"nothing of {what} lies in its active cells; check the coordinates of both")
        share_outside = float(sums[~inside].sum() / max(sums.sum(), 1e-300))
        return ExposedCells(cells[inside], curves[inside], sums[inside], share_outside)

    def _summed_by_cell_and_curve(self, grid: Grid) -> tuple[Array, Array]:
        """The rising keys, which are `cell * number of curves + curve` or -1 off the grid, and the value at each."""
        # A pixel that is larger than a cell is cut into pieces, and so shared among the cells under it.
        pixel_side = np.hypot(*self.pixel.T).max()
        cell_side = math.sqrt(np.median(grid.sizes(np.arange(grid.size if grid.mesh else 1))))
        cuts = max(math.ceil(pixel_side / cell_side - _SAME_WIDTH), 1)  # the pieces along each side
        offsets = (np.arange(cuts) + 0.5) / cuts - 0.5
        piece_curves = np.tile(self.curves, cuts)
        piece_values = np.tile(self.values / cuts**2, cuts)

        keys = np.zeros(0, np.int64)
        sums: Array = np.zeros(0)
        for across in offsets:
            shifts = [across * self.pixel[0] + down * self.pixel[1] for down in offsets]
            cells = np.concatenate([grid.locate(self.points + shift) for shift in shifts])
            piece_keys = np.where(cells < 0, -1, cells * len(self.shares) + piece_curves)
            keys, positions = np.unique(np.concatenate([keys, piece_keys]), return_inverse=True)
            sums = np.bincount(positions, np.concatenate([sums, piece_values]))
        return keys, sums


def read(curve_file: Path, exposure_file: Path) -> Exposure:
    curves = damage_tables.read_curves(curve_file)
    if exposure_file.suffix.lower() in _RASTERS:
        exposure = _of_raster(exposure_file, curves)
        has_values = True
    else:
        buildings = damage_tables.read_buildings(exposure_file, curves)
        exposure = _of_buildings(buildings, curves)
        has_values = buildings.values is not None

    if not len(exposure.values) or exposure.values.min() < 0:
        raise GridError(
            f"{exposure_file.name} has negative values, or none; if a value marks gaps, declare it as no data"
        )
    highest_share = curves.shares.max()
    if has_values and highest_share > 1:
        raise GridError(
            f"{curve_file.name} reaches {highest_share:g}, but a curve gives the share of a value that is lost, from 0 "
            "to 1. If these are percentages, put % in the column's name"
        )
    if not has_values and highest_share <= 1:
        raise GridError(f"{exposure_file.name} has no column named value; add one with what each building is worth")
    return exposure


def _of_raster(path: Path, curves: DamageCurves) -> Exposure:
    grid, values = geotiff.read(path)
    needs = "an exposure raster needs a place on the map, and one curve"
    if grid.affine is None:
        raise GridError(f"{path.name} has no coordinates; {needs}")
    if len(curves.names) > 1:
        raise GridError(f"{path.name} has no types to match the curves of {curves.file_name}; {needs}")
    cells = np.flatnonzero(np.nan_to_num(values))
    a, b, _, d, e, _ = grid.affine
    return Exposure(
        depths=curves.depths,
        shares=curves.shares,
        points=grid.centres(cells),
        values=values[cells].astype(float),
        curves=np.zeros(len(cells), int),
        pixel=np.array([[a, d], [b, e]]),
        crs=grid.crs or "",
    )


def _of_buildings(buildings: damage_tables.Buildings, curves: DamageCurves) -> Exposure:
    """Without values each building counts as 1, so its curve gives the damage itself."""
    values = buildings.values
    if values is None:
        values = np.ones(len(buildings.points))
    return Exposure(
        depths=curves.depths,
        shares=curves.shares,
        points=buildings.points,
        values=values,
        curves=buildings.curves,
        pixel=np.zeros((2, 2)),
        crs=buildings.crs,
    )
