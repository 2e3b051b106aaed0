"""Where a table's rows lie: at its own shapes or coordinates, or at those of a second file."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.damage import ExposureKeys
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.fields import building, cf
from mlmf_hpc.fields.grid import Grid, horizontal_system
from mlmf_hpc.impacts import layers, names, standards
from mlmf_hpc.impacts.table import Table
from mlmf_hpc.messages import Message, Option
from mlmf_hpc.numerics import blocks
from mlmf_hpc.observations.options import ReadOptions

# The usual code for a missing coordinate.
_NO_PLACE = -9999
# Shapes that are unpacked at once, since each takes several times its stored size.
_SHAPES_AT_ONCE = 100_000


class Places(NamedTuple):
    points: Array  # (rows, 2). A footprint stands at its centre
    crs: str
    source: str  # the columns or the file, for the user
    footprints: Array | None = None  # as well-known binary, unless all are points
    sizes: Array | None = None  # the footprints' areas, in the coordinates' units

    def take(self, rows: Array) -> "Places":
        footprints = None if self.footprints is None else self.footprints[rows]
        sizes = None if self.sizes is None else self.sizes[rows]
        return self._replace(points=self.points[rows], footprints=footprints, sizes=sizes)

    def areas(self) -> Array | None:
        """Of the footprints, in m². None unless each has one, in a known coordinate system."""
        if self.sizes is None or not self.sizes.all() or not self.crs:
            return None
        return Grid((len(self.points),), points=self.points, crs=self.crs).on_the_ground(self.sizes, self.points)


def coordinate_columns(table: Table, keys: ExposureKeys) -> list[str]:
    """Empty if it has none, or has shapes."""
    if keys.x and keys.y:
        return [table.find(keys.x, Option("x")), table.find(keys.y, Option("y"))]
    if table.shapes is not None:
        return []
    spelt = {names.squashed(name): name for name in table.columns}
    pairs = (*building.COORDINATE_NAMES, *standards.COORDINATES)
    return next(([spelt[x], spelt[y]] for x, y in pairs if x in spelt and y in spelt), [])


def read_places(table: Table, keys: ExposureKeys, folder: Path) -> Places:
    if not keys.places:
        return _own_places(table, keys)
    other = layers.read_table(folder / keys.places, ReadOptions(), keys.layer)
    return _own_places(other, keys).take(_joined_rows(table, other, keys))._replace(source=other.path.name)


def _own_places(table: Table, keys: ExposureKeys) -> Places:
    columns = coordinate_columns(table, keys)
    if columns:
        return _at_coordinates(table, columns, keys)
    shapes = table.shapes if table.shapes is not None else written_shapes(table)
    if shapes is None:
        raise InputError(
            Message(
                "{file} needs columns of numbers named x, y and value, with a row for each building; name its "
                "coordinates with {--x} and {--y}, or a file that has its places with {--places}. It has {columns}",
                file=table.path.name,
                columns=some(table.columns, 12),
            )
        )
    places = _at_shapes(table, shapes)
    return places._replace(crs=system_of(places.points, keys.crs, table.crs))


def system_of(points: Array, given: str | None, of_file: str) -> str:
    """GeoJSON counts as degrees unless it says otherwise, but is often saved in a model's own coordinates."""
    is_on_the_globe = cf.is_on_the_globe(Grid((len(points),), points=points))
    if given and horizontal_system(given).is_geographic and not is_on_the_globe:
        raise InputError(
            Message(
                "{--crs} is in degrees, but the coordinates reach {most:.8g}; correct it, or check which is x",
                most=np.abs(points).max(),
            )
        )
    if of_file and horizontal_system(of_file).is_geographic and not is_on_the_globe:
        of_file = ""
    return given or of_file


def _at_coordinates(table: Table, columns: list[str], keys: ExposureKeys) -> Places:
    table.parse(columns)
    points = np.column_stack([table.complete_numbers(name) for name in columns])
    for name, values in zip(columns, points.T, strict=True):
        table.refuse(name, values == _NO_PLACE, "which marks a gap; fill it in, or take the line out")
    spelt = set(map(names.squashed, table.columns))
    is_in_degrees = names.squashed(columns[0]).startswith(("lon", "lng")) or spelt >= standards.OF_NSI
    return Places(points, system_of(points, keys.crs, cf.WGS84 if is_in_degrees else ""), " and ".join(columns))


def written_shapes(table: Table) -> Array | None:
    """From a column of well-known text, which is then no column of the file's own."""
    name = next((name for name in table.columns if names.squashed(name) in standards.SHAPES), None)
    if not name:
        return None
    cells = table.words(name)
    del table.columns[name]
    return shapely.to_wkb(shapely.from_wkt(cells.words, on_invalid="ignore"))[cells.codes]


def shapes_of(table: Table, stored: Array, first_row: int = 0) -> Any:
    shapes = shapely.from_wkb(stored, on_invalid="ignore")
    lacks_one = shapely.is_missing(shapes) | shapely.is_empty(shapes) | ~np.isfinite(shapely.bounds(shapes)).all(axis=1)
    if lacks_one.any():
        raise table.error(first_row + int(lacks_one.argmax()), "has no shape; draw it, or take it out")
    return shapes


def _at_shapes(table: Table, stored: Array) -> Places:
    points = np.empty((len(stored), 2))
    sizes = np.empty(len(stored))
    are_points = True
    for block in blocks(len(stored), _SHAPES_AT_ONCE):
        rows = slice(block.start, block.stop)
        shapes = shapes_of(table, stored[rows], block.start)
        points[rows] = _centres(shapes)
        sizes[rows] = shapely.area(shapes)
        are_points &= bool((shapely.get_type_id(shapes) == shapely.GeometryType.POINT).all())
    if are_points:
        return Places(points, "", "its points")
    return Places(points, "", "the centres of its shapes", stored, sizes)


def _centres(shapes: Any) -> Array:
    """The centre of a courtyard or an L may lie outside it, and then a point inside is taken."""
    centres = shapely.get_coordinates(shapely.centroid(shapes))
    is_outside = ~shapely.intersects_xy(shapes, *centres.T)
    centres[is_outside] = shapely.get_coordinates(shapely.point_on_surface(shapes[is_outside]))
    return centres


def _joined_rows(table: Table, other: Table, keys: ExposureKeys) -> Array:
    """For each row of the table, that of the file of places which has its id."""
    own_column, other_column = _id_columns(table, other, keys)
    own_ids = _ids(table, own_column)
    other_ids = pd.Index(_ids(other, other_column))
    if other_ids.has_duplicates:
        row = int(other_ids.duplicated().argmax())
        cure = Message("give each place its own, or name another column with {--id}")
        raise other.error(row, f"has the {other_column} {other_ids[row]} again; " + cure)
    rows = other_ids.get_indexer(own_ids)
    lacking = np.flatnonzero(rows < 0)
    if len(lacking):
        others = f", nor for {len(lacking) - 1:,} more" if len(lacking) > 1 else ""
        problem = f"{other.path.name} has no place for its {own_column} {own_ids[lacking[0]]}{others}"
        raise table.error(int(lacking[0]), problem + Message("; add it, or name another column with {--id}"))
    unused = len(other) - len(np.unique(rows))
    if unused and not keys.where:
        table.warnings.append(f"it has no row for {unused:,} of the {len(other):,} places in {other.path.name}")
    return rows


def _id_columns(table: Table, other: Table, keys: ExposureKeys) -> tuple[str, str]:
    if keys.id:
        return table.find(keys.id, Option("id")), other.find(keys.id, Option("id"))
    spelt = {names.squashed(name): name for name in other.columns}
    shared = [name for name in table.columns if names.squashed(name) in spelt]
    if len(shared) > 1:
        shared = [name for name in shared if names.squashed(name).endswith("id")] or shared
    if len(shared) != 1:
        raise InputError(
            Message(
                "{file} and {other} share {shared}; name the column that joins them with {--id}",
                file=table.path.name,
                other=other.path.name,
                shared=some(shared, 10) or "no column",
            )
        )
    return shared[0], spelt[names.squashed(shared[0])]


def _ids(table: Table, name: str) -> Array:
    """A number is the same id whether a file holds it as text or not."""
    cells = table.words(name)
    words = [word.removesuffix(".0") for word in cells.words]
    return np.array([word.lstrip("0") or "0" if word.isdecimal() else word for word in words], object)[cells.codes]
