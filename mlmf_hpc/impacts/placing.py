"""Finding the cell of a grid in which each building stands."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import cf, mapping, projection
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.impacts import rasters
from mlmf_hpc.impacts.inventory import Inventory

# In metres. Models leave buildings out of their grids, and the middle of a large factory is this far from its walls.
_HOLE_REACH = 100.0
# The distances in metres at which active cells are looked for, each 26% beyond the last, up to a long block's length.
_DISTANCES = np.geomspace(0.5, 500, 31)
# Opposite directions follow each other, which soonest shows that a place lies beyond the model's edge.
_DIRECTIONS = [np.array([np.cos(angle), np.sin(angle)]) for angle in np.radians([0, 180, 90, 270, 45, 225, 135, 315])]


class Placed(NamedTuple):
    """The pieces of an exposure that lie on a grid. A building is one piece, and a pixel may be many."""

    buildings: Array
    cells: Array
    shares: Array  # of the building's value
    in_holes: Array  # the buildings that were moved to the edge of a hole, in whole or in part

    def share_of_each(self, count: int) -> Array:
        """Of each building's value, what lies on the grid."""
        return np.bincount(self.buildings, self.shares, count)


def check_map(grid: Grid, name: str) -> None:
    if not grid.is_map or grid.is_bare:
        raise GridError(f"{name} needs a map with coordinates; give the field coordinates, or a grid")


def in_system(inventory: Inventory, model: Grid, grid: Grid) -> Inventory:
    """An exposure that states no coordinate system has the model's, even if the result's grid has another."""
    raster = inventory.raster
    if projection.is_same_system(model.crs, grid.crs) or inventory.exposure.crs or (raster and raster.grid.crs):
        return inventory
    if raster:
        raster = raster._replace(grid=replace(raster.grid, crs=model.crs))
    return replace(inventory, exposure=inventory.exposure._replace(crs=str(model.crs)), raster=raster)


def check(inventory: Inventory, grid: Grid) -> None:
    """Raise GridError if the exposure lies somewhere else than the grid."""
    name = inventory.file_name
    check_map(grid, name)
    if inventory.raster:
        own = inventory.raster.grid
        top, bottom, left, right = rasters.window_under(own, grid)
        overlaps = top < bottom and left < right
    else:
        exposure = inventory.exposure
        own = Grid((len(exposure.points),), points=exposure.points, crs=exposure.crs or None)
        overlaps = bool(_is_within_bounds(projection.projected(exposure.points, exposure.crs, grid), grid).any())
    if not overlaps:
        raise GridError(
            f"its grid covers {mapping.placed_extent(grid)}, and does not overlap {name}, which covers "
            f"{mapping.placed_extent(own)}; {_cure(own, grid)}"
        )


def _cure(own: Grid, grid: Grid) -> str:
    if own.crs and not grid.crs:
        return "give the field its coordinate system, which is epsg in a SFINCS deck and crs in a reader or a DataArray"
    if not own.crs and grid.crs:
        example = cf.WGS84 if cf.is_on_the_globe(own) else "EPSG:32633"
        return f'give the coordinate system that it is in, as in exposure.crs = "{example}"'
    return "check the coordinate system of each, and which coordinate is x"


def _is_within_bounds(points: Array, grid: Grid) -> Array:
    return ((grid.bounds[0] <= points) & (points <= grid.bounds[1])).all(axis=1)


def place(inventory: Inventory, grid: Grid) -> Placed:
    check(inventory, grid)
    exposure = inventory.exposure
    if inventory.raster:
        parts = rasters.pieces(inventory.raster.grid, exposure.points, grid)
    else:
        points = projection.projected(exposure.points, exposure.crs, grid)
        parts = iter([(np.arange(len(points)), points, 1.0)])
    placed = [_placed(buildings, points, share, grid) for buildings, points, share in parts]
    if not any(len(part.cells) for part in placed):
        raise GridError(f"nothing of {inventory.file_name} lies in its active cells; check the coordinates of both")
    return Placed(*map(np.concatenate, zip(*placed, strict=True)))


def _placed(buildings: Array, points: Array, share: float, grid: Grid) -> Placed:
    cells = _active_cells_at(points, grid)
    lacking = np.flatnonzero((cells < 0) & _is_within_bounds(points, grid))
    cells[lacking] = _edges_of_holes(points[lacking], grid)
    is_inside = cells >= 0
    keys, counts = np.unique(buildings[is_inside] * grid.size + cells[is_inside], return_counts=True)
    in_holes = np.unique(buildings[lacking[is_inside[lacking]]])
    return Placed(keys // grid.size, keys % grid.size, counts * share, in_holes)


def _active_cells_at(points: Array, grid: Grid) -> Array:
    """-1 where there is none."""
    cells = grid.locate(points)
    if grid.active is None:
        return cells
    return np.where((cells >= 0) & grid.active[cells], cells, -1)


def _edges_of_holes(points: Array, grid: Grid) -> Array:
    """For a place that has active cells on every side, the nearest of them. For any other, -1."""
    nearest_cells = np.full(len(points), -1)
    nearest_distances = np.full(len(points), np.inf)
    enclosed = np.arange(len(points))
    metres = projection.metres_in_coordinates(grid)
    for direction in _DIRECTIONS:
        searching = enclosed
        for distance in _DISTANCES:
            if not len(searching):
                break
            cells = _active_cells_at(points[searching] + distance * direction / metres, grid)
            is_nearer = (cells >= 0) & (distance < nearest_distances[searching])
            nearest_cells[searching[is_nearer]] = cells[is_nearer]
            nearest_distances[searching[is_nearer]] = distance
            searching = searching[cells < 0]
        enclosed = np.setdiff1d(enclosed, searching, assume_unique=True)
    edges = np.full(len(points), -1)
    in_reach = enclosed[nearest_distances[enclosed] <= _HOLE_REACH]
    edges[in_reach] = nearest_cells[in_reach]
    return edges
