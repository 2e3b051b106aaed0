"""The rows of a table of impacts: the buildings, the groups that a column makes of them, or zones on a map."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, message_of, suggest
from mlmf_hpc.fields import projection
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.impacts import layers, places
from mlmf_hpc.impacts.inventory import Inventory, OwnColumns, TextCells
from mlmf_hpc.impacts.losses import Members
from mlmf_hpc.messages import Message
from mlmf_hpc.numerics import blocks
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.record import match_name

# Points that are made at once, which bounds the memory.
_POINTS_AT_ONCE = 100_000


class Rows(NamedTuple):
    noun: str  # for one of them
    members: Members
    own: OwnColumns
    points: Array | None  # where each lies, if they have no shapes
    crs: str
    warnings: tuple[str, ...] = ()


def of_buildings(inventory: Inventory, grid: Grid) -> Rows:
    exposure = inventory.exposure
    own = inventory.own
    if not own.columns:
        own = own._replace(
            columns={"x": exposure.points[:, 0], "y": exposure.points[:, 1], "value": exposure.values[0]}
        )
    members = Members.of_each(np.arange(len(exposure.points)))
    return Rows("pixel" if inventory.raster else "building", members, own, exposure.points, _crs(inventory, grid))


def _crs(inventory: Inventory, grid: Grid) -> str:
    return inventory.exposure.crs or grid.crs or ""


def of_groups(inventory: Inventory, grid: Grid, asked: str) -> Rows:
    """In the order in which the file first has them. Each has the places of its buildings as its shape."""
    name = match_name(asked, inventory.own.columns)
    if not name:
        raise InputError(
            Message(
                "{--by}: {file} has no column {asked}; {advice}",
                file=inventory.file_name,
                asked=asked,
                advice=suggest(asked, inventory.own.columns),
            )
        )
    column = inventory.own.columns[name]
    groups, _ = pd.factorize(column.codes if isinstance(column, TextCells) else column, use_na_sentinel=False)
    _, first_rows = np.unique(groups, return_index=True)
    order = np.argsort(groups, kind="stable")
    by_group = np.split(inventory.exposure.points[order], np.cumsum(np.bincount(groups))[:-1])
    shapes = np.array([shapely.multipoints(points).wkb for points in by_group], object)
    own = OwnColumns({name: column.take(first_rows)}, shapes)
    return Rows("group", Members.of_each(groups), own, None, _crs(inventory, grid))


class ZoneFile:
    """A building is in each zone that holds its place. On a border, it goes to the first of the zones that meet."""

    def __init__(self, path: Path) -> None:
        try:
            table = layers.read_table(path, ReadOptions())
        except InputError as error:
            problem, advice = message_of(error).split_advice()
            if advice.options:
                raise InputError(problem + "; save the zones as a GeoPackage with one layer") from None
            raise
        stored = table.shapes if table.shapes is not None else places.written_shapes(table)
        if stored is None:
            raise InputError(f"{path.name} has no shapes; give zones as polygons in a GeoPackage, shapefile or GeoJSON")
        self._name = path.name
        self._shapes = shapely.make_valid(places.shapes_of(table, stored))
        lacks_area = shapely.area(self._shapes) == 0
        if lacks_area.any():
            raise table.error(int(lacks_area.argmax()), "is no polygon; give each zone an area")
        corners = shapely.bounds(self._shapes).reshape(-1, 2)
        self._place = Grid((len(corners),), points=corners, crs=places.system_of(corners, None, table.crs) or None)
        self._own = OwnColumns(table.own_columns(), stored)

    def rows(self, inventory: Inventory, grid: Grid) -> Rows:
        """Zones with no coordinate system are taken to be in the model's."""
        exposure = inventory.exposure
        points = projection.projected(exposure.points, _crs(inventory, grid), self._place if self._place.crs else grid)
        pairs = []
        for block in blocks(len(points), _POINTS_AT_ONCE):
            zones, buildings = self._holding(points[block.start : block.stop])
            pairs.append((zones, buildings + block.start))
        members = Members(len(self._shapes), *map(np.concatenate, zip(*pairs, strict=True)))
        zone_counts = np.bincount(members.buildings, minlength=len(points))
        if not zone_counts.any():
            raise InputError(
                f"no zone of {self._name} ({projection.name_of(self._place.crs)}) holds anything of "
                f"{inventory.file_name} ({projection.name_of(exposure.crs)}); check the coordinate system of each"
            )
        warnings = []
        for count, where in ((zone_counts == 0).sum(), "no zone"), ((zone_counts > 1).sum(), "several zones"):
            if count:
                warnings.append(
                    f"{count:,} of the {len(points):,} places in {inventory.file_name} lie in {where} of {self._name}, "
                    "so the zones do not add up to the total"
                )
        return Rows("zone", members, self._own, None, self._place.crs or grid.crs or "", tuple(warnings))

    def _holding(self, points: Array) -> tuple[Array, Array]:
        """Pairs of a zone and a point."""
        tree = shapely.STRtree(shapely.points(points))
        zones, held = tree.query(self._shapes, "intersects")
        is_inside = shapely.contains_xy(self._shapes[zones], *points[held].T)
        on_borders = np.flatnonzero(~np.isin(held, held[is_inside]))
        _, firsts = np.unique(held[on_borders], return_index=True)
        is_inside[on_borders[firsts]] = True
        return zones[is_inside], held[is_inside]
