"""Taking places from one coordinate system to another."""

from functools import cache
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Grid, GridError, horizontal_system

# Points along each side of an outline, since a projection bends a straight side.
_OUTLINE_POINTS = 33


@cache
def is_same_system(crs: str | None, other_crs: str | None) -> bool:
    """An unknown one is taken to be the other. A height datum, and the order of the axes, move nothing on the map."""
    if not crs or not other_crs or crs == other_crs:
        return True
    first = _without_datum_shift(crs)
    second = _without_datum_shift(other_crs)
    if first.equals(second, ignore_axis_order=True):
        return True
    code = first.to_epsg()
    return bool(code) and code == second.to_epsg()


def _without_datum_shift(crs: str) -> Any:
    """Older files add TOWGS84 to a system, which says how to leave it and does not change it."""
    system = horizontal_system(crs)
    return system.source_crs if system.is_bound else system


@cache
def _transformer(crs: str, wanted_crs: str) -> Any:
    import pyproj

    given = horizontal_system(crs)
    wanted = horizontal_system(wanted_crs)
    try:
        return pyproj.Transformer.from_crs(given, wanted, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise GridError(
            f'coordinates in {given.name} cannot be converted to {wanted.name}; give each a system such as "EPSG:32633"'
        ) from None


def projected(points: Array, crs: str | None, grid: Grid) -> Array:
    """Points (points, 2) in a grid's coordinates. One that its projection cannot show is put beyond the grid."""
    if not crs or not grid.crs:
        return points
    if not is_same_system(crs, grid.crs):
        points = np.column_stack(_transformer(crs, grid.crs).transform(points[:, 0], points[:, 1]))
        beyond = grid.bounds[1] + np.ptp(grid.bounds, axis=0) + 1
        points[~np.isfinite(points).all(axis=1)] = beyond
    if horizontal_system(grid.crs).is_geographic:
        # A grid's longitudes may run from 0 to 360, or across the date line.
        turns = np.rint((points[:, 0] - grid.bounds[:, 0].mean()) / 360)
        points = points - np.outer(turns, [360, 0])
    return points


def outline(grid: Grid) -> Array:
    """Points all over the rectangle that holds a map, and along its sides."""
    x, y = np.linspace(grid.bounds[0], grid.bounds[1], _OUTLINE_POINTS).T
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def metres_in_coordinates(grid: Grid) -> Array:
    """The ground that one unit of x, and of y, covers in the middle of a map. An unknown unit counts as a metre."""
    if not grid.crs:
        return np.full(2, grid.coordinate_unit or 1.0)
    system = horizontal_system(grid.crs)
    unit = system.axis_info[0].unit_conversion_factor
    if not system.is_geographic:
        return np.full(2, unit)
    latitude = np.radians(grid.bounds[:, 1].mean())
    return system.ellipsoid.semi_major_metre * unit * np.array([np.cos(latitude), 1])


def name_of(crs: str | None) -> str:
    return horizontal_system(crs).name if crs else "no stated coordinate system"
