"""Reading the user's tables of depth-damage curves and of buildings."""

import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import building, cf, units
from mlmf_hpc.fields.grid import GridError

if TYPE_CHECKING:
    from mlmf_hpc.observations.event_table import PlainTable

# The names of the column that has a building's value, in order of preference.
_VALUES = "value", "exposure", "worth", "cost"
# Likewise for the column that says which curve it follows.
_TYPES = "type", "class", "category", "curve"
_COORDINATES = {name for pair in building.COORDINATE_NAMES for name in pair}
# A currency at the end of a column's name.
_CURRENCY = re.compile(r"[ _-]+(in[ _])?[km]?(euros?|eur|usd|gbp|aud|nzd|cad|chf|dkk|nok|sek|jpy|cny|inr|[€$£¥])$")
# In metres. Published curves end at 6 to 10 m, and one in centimetres passes this at half a metre.
_DEEPEST = 50
# What pandas and R call the row numbers that they write first, and the name that a column without one gets.
_ROW_NUMBERS = re.compile(r"unnamed: ?\d+|index|id|(column[ _]?)?1")
# The usual code for a missing coordinate.
_NO_PLACE = -9999


class DamageCurves(NamedTuple):
    file_name: str
    depths: Array  # in metres, rising
    shares: Array  # (curves, depths)
    names: list[str]  # of the curves
    empty: list[str]  # the names of the columns that hold no numbers


class Buildings(NamedTuple):
    points: Array  # (buildings, 2)
    values: Array | None  # None if the table has none
    curves: Array  # for each building, a row of `DamageCurves.shares`
    crs: str  # empty if it is unknown


def _table(path: Path, wanted: Callable[[str], bool] = bool) -> "PlainTable":
    # pandas takes half a second to import, which a worker should not pay.
    from mlmf_hpc.observations.event_table import read_plain_table

    return read_plain_table(path, wanted, lambda name: _plain(name) in _TYPES)


def _plain(name: str) -> str:
    """Without its case, and a unit in brackets."""
    return name.replace("[", "(").partition("(")[0].replace("%", "").strip().casefold()


def _refuse_rows(path: Path, table: "PlainTable", name: str, wrong: Array, problem: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise GridError(f"{path.name}, line {table.lines[row]}: {name} is {table.columns[name][row]:.10g}, {problem}")


# Curves


def read_curves(path: Path) -> DamageCurves:
    table = _table(path)
    numeric = [name for name in table.columns if name not in table.labels]
    depth_column = next((name for name in numeric if "depth" in name.casefold()), None)
    if depth_column and len(numeric) > 2 and _holds_row_numbers(table, numeric[0]):
        numeric = numeric[1:]
    if len(numeric) < 2 or len(table.lines) < 2:
        raise GridError(f"{path.name} needs a column of depths and a column of damage, with at least two rows")
    depth_column = depth_column or numeric[0]
    depths = _depths(path, table, depth_column)
    order = np.argsort(depths, kind="stable")
    shares = {_plain(name): _shares(path, table, name)[order] for name in numeric if name != depth_column}
    return DamageCurves(
        file_name=path.name,
        depths=depths[order],
        shares=np.array(list(shares.values())),
        names=list(shares),
        empty=[_plain(name) for name in table.labels],
    )


def _holds_row_numbers(table: "PlainTable", name: str) -> bool:
    if not _ROW_NUMBERS.fullmatch(_plain(name)):
        return False
    # Shares are not all different whole numbers, so this spares the curve of a type that is called 1.
    column = table.columns[name]
    return len(set(column)) == len(column) and not (column % 1).any()


def _metres_in(text: str) -> float | None:
    """The length of the unit that a column's name or unit mentions."""
    words = re.findall(r"[^\W\d_]+", text.casefold())
    # In "depth in cm" it is no inch.
    candidates = [word for word in words[:-1] if word != "in"] + words[-1:]
    return next(filter(None, map(units.metres_in, reversed(candidates))), None)


def _depths(path: Path, table: "PlainTable", name: str) -> Array:
    """In metres."""
    unit = table.units[name].strip("-=_+ ")
    metres_by_name = _metres_in(name)
    metres_by_unit = _metres_in(unit)
    if unit and (not metres_by_unit or metres_by_name not in (None, metres_by_unit)):
        raise GridError(f"{path.name} gives {name} the unit {unit}; give it one unit out of m, cm, mm, ft and in")
    depths = table.columns[name] * (metres_by_unit or metres_by_name or 1)
    problem = f"which is beyond {_DEEPEST} m; if depths are not in metres, name the column depth (cm) or depth (mm)"
    _refuse_rows(path, table, name, np.abs(depths) > _DEEPEST, problem)
    return depths


def _shares(path: Path, table: "PlainTable", name: str) -> Array:
    column = table.columns[name]
    _refuse_rows(path, table, name, column < 0, "but damage cannot be negative; give shares from 0 to 1")
    is_percentage = re.search(r"%|per ?cent", f"{name} {table.units[name]}", re.IGNORECASE)
    whole = 100 if is_percentage else 1
    return column / whole


# Buildings


def read_buildings(path: Path, curves: DamageCurves) -> Buildings:
    table = _table(path, _is_used)
    spelt = {_plain(name): name for name in table.columns}
    place = next(((x, y) for x, y in building.COORDINATE_NAMES if x in spelt and y in spelt), ())
    place_columns = [spelt[name] for name in place]
    value_column = _first_column(_VALUES, spelt) or _column_with_a_currency(path, table)
    type_column = _first_column(_TYPES, spelt)

    if not place or any(name in table.labels for name in (*place_columns, value_column)):
        raise GridError(f"{path.name} needs columns of numbers named x, y and value, with a row for each building")
    cure = "fill it in, or take the line out"
    for name in place_columns:
        _refuse_rows(path, table, name, table.columns[name] == _NO_PLACE, f"which marks a gap; {cure}")
    values = None
    if value_column:
        values = table.columns[value_column]
        _refuse_rows(path, table, value_column, values < 0, f"but cannot be negative; if it marks a gap, {cure}")

    points = np.column_stack([table.columns[name] for name in place_columns])
    if type_column:
        curve_numbers = _curve_numbers(path, table, type_column, curves)
    elif len(curves.names) > 1:
        raise GridError(f"{curves.file_name} has {len(curves.names)} curves, so {path.name} needs a column named type")
    else:
        curve_numbers = np.zeros(len(points), int)
    crs = cf.WGS84 if cf.is_longitude(place[0], {}) else ""
    return Buildings(points, values, curve_numbers, crs)


def _is_value(name: str) -> bool:
    return _CURRENCY.sub("", _plain(name)) in _VALUES


def _is_used(name: str) -> bool:
    return _is_value(name) or _plain(name) in _TYPES or _plain(name) in _COORDINATES


def _first_column(plain_names: Iterable[str], spelt: Mapping[str, str]) -> str | None:
    return next((spelt[name] for name in plain_names if name in spelt), None)


def _column_with_a_currency(path: Path, table: "PlainTable") -> str | None:
    """Such as value_eur."""
    names = list(filter(_is_value, table.columns))
    if len(names) > 1:
        raise GridError(f"{path.name} has both {names[0]} and {names[1]}; name the one to use value")
    return names[0] if names else None


def _curve_numbers(path: Path, table: "PlainTable", type_column: str, curves: DamageCurves) -> Array:
    """Each building's curve. A single curve serves every type, unless its file has a column for one of them."""
    codes, first_rows, type_numbers = np.unique(table.columns[type_column], return_index=True, return_inverse=True)
    if type_column in table.labels:
        types = [_plain(table.labels[type_column][int(code)]) for code in codes]
    else:
        types = [f"{code:g}" for code in codes]
    if len(curves.names) == 1 and set(types).isdisjoint([*curves.names, *curves.empty]):
        return np.zeros(len(type_numbers), int)
    for name, line in zip(types, table.lines[first_rows], strict=True):
        if not name:
            raise GridError(f"{path.name}, line {line}: has no {type_column}; fill it in, or take the line out")
        if name not in curves.names:
            lack = _lack_of_curve(name, curves)
            raise GridError(f"{path.name}, line {line}: has the type {name}, and {curves.file_name} {lack}")
    return np.array([curves.names.index(name) for name in types])[type_numbers]


def _lack_of_curve(name: str, curves: DamageCurves) -> str:
    if name in curves.empty:
        return "no numbers in that column; fill it in"
    lack = "no column of that name; add one"
    if len(curves.names) == 1:
        lack += ". For one curve for all types, name its column damage"
    return lack
