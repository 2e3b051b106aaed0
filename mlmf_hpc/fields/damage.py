"""A depth-damage curve and what is exposed to it, as read from the user's files."""

import math
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import building, geotiff, mapping
from mlmf_hpc.fields.grid import Grid, GridError

if TYPE_CHECKING:
    from mlmf_hpc.observations.event_table import PlainTable

_RASTERS = (".tif", ".tiff")
_PLACES = building.COORDINATE_NAMES
_VALUES, _TYPES = ("value", "exposure", "worth", "cost"), ("type", "class", "category", "curve")
_CURRENCY = re.compile(r"[ _-]+(in[ _])?[km]?(euros?|eur|usd|gbp|aud|nzd|cad|chf|dkk|nok|sek|jpy|cny|inr|[€$£¥])$")
_IN_METRES = {
    name: metres
    for names, metres in {
        "m meter meters metre metres": 1.0,
        "dm": 0.1,
        "cm centimeter centimeters centimetre centimetres": 0.01,
        "mm millimeter millimeters millimetre millimetres": 0.001,
        "ft foot feet": 0.3048,
        "in inch inches": 0.0254,
    }.items()
    for name in names.split()
}
# Metres. A judgement: published curves end at 6 to 10 m, and one in centimetres passes this at half a metre.
_DEEPEST = 50
# What pandas and R call the row numbers that they write first, and the name that a column without one gets.
_ROW_NUMBERS = re.compile(r"unnamed: ?\d+|index|id|(column[ _]?)?1")
_NO_PLACE = -9999


class Exposure(NamedTuple):
    """Values at places. Each is lost in the share that its curve gives for the depth there."""

    depths: Array  # rising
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
        cure = mapping.REPROJECT if self.pixel.any() else "give the buildings' places in the first, as columns x and y"
        mapping.check_systems(grid.crs, self.crs or None, what, cure)
        places = Grid((len(self.points),), points=self.points)
        reach = np.abs(self.pixel).sum(axis=0)
        if (places.bounds[0] - reach > grid.bounds[1]).any() or (places.bounds[1] + reach < grid.bounds[0]).any():
            raise GridError(
                f"its grid covers {mapping.extent(grid)}, and does not overlap {what}, which covers "
                f"{mapping.extent(places)}; give both in the same coordinate system"
            )

    def on(self, grid: Grid, what: str) -> tuple[Array, Array, Array, float]:
        """The cells that hold something, rising; each one's curve and value; and the share that is off the grid."""
        self.check(grid, what)
        # A pixel that is larger than a cell is shared among the cells under it.
        steps = max(math.ceil(np.hypot(*self.pixel.T).max() / math.sqrt(grid.sizes(np.arange(1))[0]) - 0.01), 1)
        sums: Array = np.zeros(0)
        offsets = (np.arange(steps) + 0.5) / steps - 0.5
        keys = np.zeros(0, np.int64)
        for across in offsets:
            shifts = [across * self.pixel[0] + down * self.pixel[1] for down in offsets]
            cells = np.concatenate([grid.locate(self.points + shift) for shift in shifts])
            more = np.where(cells < 0, -1, cells * len(self.shares) + np.tile(self.curves, steps))
            keys, where = np.unique(np.concatenate([keys, more]), return_inverse=True)
            sums = np.bincount(where, np.concatenate([sums, np.tile(self.values / steps**2, steps)]))
        cells, curves = np.divmod(keys, len(self.shares))
        inside = (keys >= 0) & (True if grid.active is None else grid.active[cells])
        if not inside.any():
            raise GridError(f"nothing of {what} lies in its active cells; check the coordinates of both")
        return cells[inside], curves[inside], sums[inside], float(sums[~inside].sum() / max(sums.sum(), 1e-300))


def read(curve: Path, exposure: Path) -> Exposure:
    depths, by_name, empty = _curves(curve)
    names = list(by_name)
    if exposure.suffix.lower() in _RASTERS:
        grid, values = geotiff.read(exposure)
        if grid.affine is None or len(names) > 1:
            problem = (
                "has no coordinates" if grid.affine is None else f"has no types to match the curves of {curve.name}"
            )
            raise GridError(f"{exposure.name} {problem}; an exposure raster needs a place on the map, and one curve")
        cells = np.flatnonzero(np.nan_to_num(values))
        (a, b, _, d, e, _) = grid.affine
        found = grid.centres(cells), values[cells].astype(float), np.zeros(len(cells), int), np.array([[a, d], [b, e]])
        crs = grid.crs or ""
        has_values = True
    else:
        points, given, curves, crs = _buildings(exposure, names, empty, curve.name)
        found = points, np.ones(len(points)) if given is None else given, curves, np.zeros((2, 2))
        has_values = given is not None
    shares = np.array(list(by_name.values()))
    if not len(found[1]) or found[1].min() < 0:
        raise GridError(f"{exposure.name} has negative values, or none; if a value marks gaps, declare it as no data")
    if has_values and shares.max() > 1:
        raise GridError(
            f"{curve.name} reaches {shares.max():g}, but a curve gives the share of a value that is lost, from 0 to 1. "
            "If these are percentages, put % in the column's name"
        )
    if not has_values and shares.max() <= 1:
        raise GridError(f"{exposure.name} has no column named value; add one with what each building is worth")
    return Exposure(depths, shares, *found, crs)


def _table(path: Path, wanted: Callable[[str], bool] = bool) -> "PlainTable":
    # pandas takes half a second to import, which a worker should not pay.
    from mlmf_hpc.observations.event_table import read_plain_table

    return read_plain_table(path, wanted, lambda name: _plain(name) in _TYPES)


def _is_value(name: str) -> bool:
    return _CURRENCY.sub("", _plain(name)) in _VALUES


def _is_used(name: str) -> bool:
    return _is_value(name) or _plain(name) in {*_TYPES, *(name for pair in _PLACES for name in pair)}


def _plain(name: str) -> str:
    """Without its case, and a unit in brackets."""
    return name.replace("[", "(").partition("(")[0].replace("%", "").strip().casefold()


def _refuse_rows(path: Path, table: "PlainTable", name: str, wrong: Array, problem: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise GridError(f"{path.name}, line {table.lines[row]}: {name} is {table.columns[name][row]:.10g}, {problem}")


def _metres_in(text: str) -> float | None:
    """The length of the unit that a column's name or unit mentions."""
    words = re.findall(r"[^\W\d_]+", text.casefold())
    # In "depth in cm" it is no inch.
    units = [word for word in words[:-1] if word != "in"] + words[-1:]
    return next((_IN_METRES[word] for word in reversed(units) if word in _IN_METRES), None)


def _depths(path: Path, table: "PlainTable", name: str) -> Array:
    """In metres."""
    unit = table.units[name].strip("-=_+ ")
    named = _metres_in(name)
    below = _metres_in(unit)
    if unit and (not below or named not in (None, below)):
        raise GridError(f"{path.name} gives {name} the unit {unit}; give it one unit out of m, cm, mm, ft and in")
    depths = table.columns[name] * (below or named or 1)
    problem = f"which is beyond {_DEEPEST} m; if depths are not in metres, name the column depth (cm) or depth (mm)"
    _refuse_rows(path, table, name, np.abs(depths) > _DEEPEST, problem)
    return depths


def _curves(path: Path) -> tuple[Array, dict[str, Array], list[str]]:
    """The rising depths, the curves by name, and the names of the columns that hold no numbers."""
    table = _table(path)
    numeric = [name for name in table.columns if name not in table.labels]
    depth = next((name for name in numeric if "depth" in name.casefold()), None)
    if depth and len(numeric) > 2 and _ROW_NUMBERS.fullmatch(_plain(numeric[0])):
        # Shares are not all different whole numbers, so this spares the curve of a type that is called 1.
        first = table.columns[numeric[0]]
        numeric = numeric[int(len(set(first)) == len(first) and not (first % 1).any()) :]
    if len(numeric) < 2 or len(table.lines) < 2:
        raise GridError(f"{path.name} needs a column of depths and a column of damage, with at least two rows")
    depths = _depths(path, table, depth := depth or numeric[0])
    curves = {}
    order = np.argsort(depths, kind="stable")
    for name in [name for name in numeric if name != depth]:
        _refuse_rows(
            path, table, name, table.columns[name] < 0, "but damage cannot be negative; give shares from 0 to 1"
        )
        is_percentage = re.search(r"%|per ?cent", f"{name} {table.units[name]}", re.IGNORECASE)
        curves[_plain(name)] = table.columns[name][order] / (100 if is_percentage else 1)
    return depths[order], curves, [*map(_plain, table.labels)]


def _buildings(
    path: Path, names: list[str], empty: Collection[str], curve_file: str
) -> tuple[Array, Array | None, Array, str]:
    table = _table(path, _is_used)
    known = {_plain(name): name for name in table.columns}
    place = next((pair for pair in _PLACES if all(name in known for name in pair)), None)
    value, kind = (next((known[name] for name in options if name in known), None) for options in (_VALUES, _TYPES))
    if not value and len(priced := [*filter(_is_value, table.columns)]) > 1:
        raise GridError(f"{path.name} has both {priced[0]} and {priced[1]}; name the one to use value")
    value = value or next(filter(_is_value, table.columns), None)
    if place is None or any(name in table.labels for name in (known[place[0]], known[place[1]], value)):
        raise GridError(f"{path.name} needs columns of numbers named x, y and value, with a row for each building")
    cure = "fill it in, or take the line out"
    for name in known[place[0]], known[place[1]]:
        _refuse_rows(path, table, name, table.columns[name] == _NO_PLACE, f"which marks a gap; {cure}")
    if value:
        _refuse_rows(path, table, value, table.columns[value] < 0, f"but cannot be negative; if it marks a gap, {cure}")
    if kind is None and len(names) > 1:
        raise GridError(f"{curve_file} has {len(names)} curves, so {path.name} needs a column named type")
    points = np.column_stack([table.columns[known[name]] for name in place])
    curves = _matched(path, table, kind, names, empty, curve_file) if kind else np.zeros(len(points), int)
    return points, table.columns[value] if value else None, curves, "EPSG:4326" if building.is_in_degrees(place) else ""


def _matched(
    path: Path, table: "PlainTable", kind: str, names: list[str], empty: Collection[str], curve_file: str
) -> Array:
    """Each building's curve. A single curve serves every type, unless its file has a column for one of them."""
    codes, rows, own = np.unique(table.columns[kind], return_index=True, return_inverse=True)
    types = [_plain(table.labels[kind][int(code)]) if kind in table.labels else f"{code:g}" for code in codes]
    if len(names) == 1 and not {*types} & {*names, *empty}:
        return np.zeros(len(own), int)
    for name, line in zip(types, table.lines[rows], strict=True):
        if not name:
            raise GridError(f"{path.name}, line {line}: has no {kind}; fill it in, or take the line out")
        if name not in names:
            lack = "no numbers in that column; fill it in" if name in empty else "no column of that name; add one"
            shared = ". For one curve for all types, name its column damage" * (len(names) == 1 and name not in empty)
            raise GridError(f"{path.name}, line {line}: has the type {name}, and {curve_file} {lack}{shared}")
    return np.array([names.index(name) for name in types])[own]
