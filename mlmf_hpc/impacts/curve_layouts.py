"""Finding the curves in a table: each in a column, each in a row, or stacked one below another."""

import itertools
import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.damage import CurveKeys
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.fields import units
from mlmf_hpc.impacts import names
from mlmf_hpc.impacts.table import Table
from mlmf_hpc.messages import Message, Option

# The label that a curve has from the name of its column.
HEADING = ""
# A depth as a column's name: 0.5, -1, 2ft or "0,5 m".
_DEPTH_NAME = re.compile(r"(?P<number>[-+]?\d*[.,]?\d+) ?[(\[]?(?P<unit>[a-z]*)[)\]]?", re.IGNORECASE)
# Hazus writes -4 ft and 2 ft as m4 and p2, or as ft04m and ft02.
_HAZUS_NAME = re.compile(r"(?P<sign>[mp])(?P<feet>\d\d?)|ft(?P<padded>\d\d)(?P<minus>m)?", re.IGNORECASE)
# What pandas and R call the row numbers that they write first, and the name that a column without one gets.
_ROW_NUMBERS = re.compile(r"unnamed: ?\d+|index|id|(column[ _]?)?1")
_OF_A_TYPE = re.compile(r"type|class|categor|curve|occ|code|function|(?<![a-z])(id|use|landuse)|id$", re.IGNORECASE)
_OF_DAMAGE = re.compile(r"damage|loss|factor|ratio|share|fraction|percent|mean|md[rd]", re.IGNORECASE)
_OF_A_BAND = re.compile(r"(?<![a-z])(from|to|min|max|lower|upper)(?![a-z])", re.IGNORECASE)
# Stacked curves are told apart by at most this many columns, such as region, use and part; out of the first so many.
_MOST_LABELS = 3
_MOST_CANDIDATES = 10


class WrittenCurve(NamedTuple):
    """As the file has it."""

    labels: dict[str, str]  # by column, or by `HEADING`
    depths: Array
    damages: Array
    caption: str  # any text that may say what the damages are in
    line: int


class Layout(NamedTuple):
    kind: Literal["columns", "rows", "stacked"]
    curves: list[WrittenCurve]
    depth_name: str  # for messages, and for any unit in it
    depth_unit: str  # from a row of units, or from the depths' own names
    empty: tuple[str, ...] = ()  # the columns that hold no numbers


def find_curves(table: Table, keys: CurveKeys) -> Layout:
    numeric = [name for name in table.columns if table.looks_numeric(name)]
    type_column = table.find(keys.type, Option("type")) if keys.type else None
    depth_column = next((name for name in numeric if "depth" in name.casefold() and name != type_column), None)
    if keys.depth:
        depth_column = table.find(keys.depth, Option("depth"))
    as_depths = {name: _depth_named(name) for name in table.columns}
    depth_names = {name: depth for name, depth in as_depths.items() if depth}
    if not depth_column and _has_curves_in_rows(table, numeric, depth_names, type_column):
        return _in_rows(table, depth_names, keys)
    if depth_column and len(numeric) > 2 and numeric[0] != type_column and _holds_row_numbers(table, numeric[0]):
        numeric = numeric[1:]
    if len(numeric) < 2 or len(table) < 2:
        raise InputError(f"{table.path.name} needs a column of depths and a column of damage, with at least two rows")
    depth_column = depth_column or next(
        (name for name in numeric if name != type_column and not _OF_A_TYPE.search(name)), numeric[0]
    )
    bands = [name for name in numeric if "depth" in name.casefold() and _OF_A_BAND.search(name)]
    if len(bands) > 1:
        raise InputError(
            f"{table.path.name} gives bands from {bands[0]} to {bands[1]}; give one column of depths in their place, "
            "with a row for each end of a band"
        )
    table.parse(name for name in numeric if name != type_column)
    return _in_columns(table, depth_column, type_column, [name for name in numeric if name != depth_column], keys)


def _holds_row_numbers(table: Table, name: str) -> bool:
    if not _ROW_NUMBERS.fullmatch(names.plain(name)):
        return False
    # Shares are not all different whole numbers, so this spares the curve of a type that is called 1.
    column = table.numbers(name)
    return len(set(column)) == len(column) and not (column % 1).any()


def _damages(table: Table, name: str) -> Array:
    damages = table.numbers(name)
    if name.casefold() == "mdd" and "paa" in table.columns:
        # CLIMADA gives the damage of the assets that are affected, and their share.
        damages = damages * table.numbers("paa")
    table.refuse(name, damages < 0, Message("but damage cannot be negative; if it marks a gap, list it in {--missing}"))
    return damages


def _without_gaps(table: Table, curves: list[WrittenCurve]) -> list[WrittenCurve]:
    """Curves of different lengths end in empty cells, so only a gap within one is remarked on."""
    complete = []
    with_gaps = []
    for curve in curves:
        known = np.flatnonzero(np.isfinite(curve.damages))
        if len(known) < 2:
            continue
        if np.ptp(known) >= len(known):
            with_gaps.append(" ".join(curve.labels.values())[:40])
        complete.append(curve._replace(depths=curve.depths[known], damages=curve.damages[known]))
    if with_gaps:
        table.warnings.append(f"empty cells in {some(with_gaps)} are bridged by a straight line")
    if not complete:
        raise InputError(f"{table.path.name} has no curve with two points; give the damage at two depths or more")
    return complete


# A curve in each row


def _depth_named(name: str) -> tuple[float, str] | None:
    """The depth and any unit."""
    of_hazus = _HAZUS_NAME.fullmatch(name)
    if of_hazus:
        is_negative = of_hazus["minus"] or of_hazus["sign"] in ("m", "M")
        feet = float(of_hazus["feet"] or of_hazus["padded"])
        return -feet if is_negative else feet, "ft" if of_hazus["padded"] else ""
    depth = _DEPTH_NAME.fullmatch(name)
    if not depth or (depth["unit"] and not units.metres_in(depth["unit"])):
        return None
    return float(depth["number"].replace(",", ".")), depth["unit"].lower()


def _has_curves_in_rows(
    table: Table, numeric: list[str], depth_names: dict[str, tuple[float, str]], type_column: str | None
) -> bool:
    """Names that are numbers may be depths, or the codes of types. With codes, the first column holds depths."""
    if len(depth_names) < 2:
        return False
    first = next(iter(table.columns))
    has_units = any(unit for _, unit in depth_names.values())
    if type_column or has_units or first not in numeric or first in depth_names or len(table) == 1:
        return True
    if len(numeric) < len(table.columns) and _OF_A_TYPE.search(first):
        return True
    values = table.numbers(first)
    holds_depths = (np.diff(values) >= 0).all() and (values[0] <= 0 or (values % 1).any())
    if (holds_depths or names.length_unit_in(first)) and not _OF_A_TYPE.search(first):
        return False
    if _OF_A_TYPE.search(first) or any(depth <= 0 or depth % 1 for depth, _ in depth_names.values()):
        return True
    if names.plain(first) != "column1":
        return False
    raise InputError(
        Message(
            "{file} could have a curve in each row or in each column; name its first column depth, or type",
            file=table.path.name,
        )
    )


def _in_rows(table: Table, depth_names: dict[str, tuple[float, str]], keys: CurveKeys) -> Layout:
    if keys.damage:
        raise InputError(
            Message("{file} has a curve in each row; choose them with {--where}, not {--damage}", file=table.path.name)
        )
    stated = {unit for _, unit in depth_names.values() if unit}
    if len({units.metres_in(unit) for unit in stated}) > 1:
        raise InputError(f"{table.path.name} has depths in {some(sorted(stated))}; give them one unit")
    table.parse(depth_names)
    depths = np.array([depth for depth, _ in depth_names.values()])
    damages = np.column_stack([_damages(table, name) for name in depth_names])
    labels = {name: _labels(table, name) for name in table.columns if name not in depth_names}
    percent = "%" if any(table.unit(name) == "%" for name in depth_names) else ""
    curves = []
    for row, line in enumerate(table.lines.tolist()):
        own = {name: words[row] for name, words in labels.items()}
        stated_units = [word for name, word in own.items() if "unit" in name.casefold()]
        curves.append(WrittenCurve(own, depths, damages[row], " ".join([percent, *stated_units]), line))
    # The corner's cell may read "type \ depth (ft)".
    corner = next((name for name in labels if "depth" in name.casefold()), "the depth")
    return Layout("rows", _without_gaps(table, curves), corner, next(iter(stated), ""))


def _labels(table: Table, name: str) -> Array:
    cells = table.words(name)
    return cells.words[cells.codes]


# Curves in columns, which may be stacked


def _in_columns(
    table: Table, depth_column: str, type_column: str | None, numeric: list[str], keys: CurveKeys
) -> Layout:
    depths = table.complete_numbers(depth_column)
    if "mdd" in numeric and "paa" in numeric:
        numeric = [name for name in numeric if name != "paa"]
    chosen = [table.find(name, Option("damage")) for name in keys.damage]
    texts = [name for name in table.columns if name != depth_column and not table.looks_numeric(name)]
    codes = [name for name in numeric if name not in chosen and (name == type_column or _holds_codes(table, name))]
    candidates = sorted([*texts, *codes], key=lambda name: (name != type_column, not _OF_A_TYPE.search(name)))
    labels = pd.DataFrame({name: _filled_down(_labels(table, name)) for name in candidates[:_MOST_CANDIDATES]})
    measured = [name for name in numeric if name not in codes] or numeric
    groups = _stacked_groups(table, depths, _damages(table, (chosen or measured)[-1]), labels, type_column)
    is_stacked = len(groups) > 1
    if is_stacked:
        chosen = chosen or _damage_columns(table, measured)
    chosen = chosen or [name for name in numeric if name != type_column]

    curves = []
    for rows in groups:
        own = {
            name: words.iloc[rows[0]]
            for name, words in labels.items()
            if words.iloc[rows].str.casefold().nunique() == 1
        }
        for name in chosen:
            caption = f"{name} {table.unit(name)}"
            damages = _damages(table, name)[rows]
            curves.append(WrittenCurve(own | {HEADING: name}, depths[rows], damages, caption, table.lines[rows[0]]))
    empty = tuple(name for name in texts if not any(labels.get(name, ["text"])))
    kind: Literal["stacked", "columns"] = "stacked" if is_stacked else "columns"
    return Layout(kind, _without_gaps(table, curves), depth_column, table.unit(depth_column), empty)


def _holds_codes(table: Table, name: str) -> bool:
    return bool(_OF_A_TYPE.search(name)) and not _OF_DAMAGE.search(name) and not (table.numbers(name) % 1).any()


def _filled_down(words: Array) -> Array:
    """A spreadsheet's merged cell has its text in the first row only."""
    last_filled = np.maximum.accumulate(np.where(words != "", np.arange(len(words)), 0))
    return words[last_filled]


def _is_one_curve(depths: Array, damages: Array) -> bool:
    """A depth may come twice, but only as a step in a rising curve, or in a row that is repeated."""
    if len(depths) < 2:
        return False
    if len(np.unique(depths)) == len(np.unique(np.column_stack([depths, np.nan_to_num(damages)]), axis=0)):
        return True
    return not (np.diff(depths) < 0).any() and not (np.diff(damages) < 0).any()


def _stacked_groups(
    table: Table, depths: Array, damages: Array, labels: pd.DataFrame, type_column: str | None
) -> list[Array]:
    """The rows of each curve, by the fewest columns that tell them apart."""
    steps = np.diff(depths)
    is_in_order = (steps > 0).all() or (steps < 0).all()
    if is_in_order and not type_column:
        return [np.arange(len(table))]
    parts = [name for name in labels if all(map(names.part_named, labels[name].unique()))]
    needed = list(dict.fromkeys([type_column, *parts] if type_column else parts))
    others = [name for name in labels if name not in needed]
    for count in range(_MOST_LABELS + 1):
        for more in itertools.combinations(others, count):
            if not needed and not more:
                continue
            groups = list(labels.map(str.casefold).groupby([*needed, *more], sort=False).indices.values())
            is_split = len(groups) > 1 or type_column
            if is_split and all(_is_one_curve(depths[rows], damages[rows]) for rows in groups):
                return _split_further(sorted(groups, key=min), labels, depths, damages)
    if _is_one_curve(depths, damages):
        return [np.arange(len(table))]
    row = int(pd.Series(depths).duplicated().argmax())
    cure = Message("if the file has several curves, give all rows of each the same label, in the column {--type} names")
    raise table.error(row, f"the depth {depths[row]:g} comes again, with other damage; " + cure)


def _split_further(groups: list[Array], labels: pd.DataFrame, depths: Array, damages: Array) -> list[Array]:
    """Two types may have the very same curve, or no depth in common, and must still be told apart."""
    finer = []
    for rows in groups:
        starts = np.flatnonzero(np.diff(depths[rows]) < 0) + 1
        runs = np.split(rows, starts)
        are_named = len({tuple(labels.iloc[run[0]]) for run in runs}) == len(runs)
        if are_named and all(_is_one_curve(depths[run], damages[run]) for run in runs):
            finer += runs
        else:
            finer.append(rows)
    return finer


def _damage_columns(table: Table, numeric: list[str]) -> list[str]:
    """Of stacked curves, whose other columns may hold such things as a standard deviation."""
    if len(numeric) == 1:
        return numeric
    chosen = [name for name in numeric if names.split_part(name)[0]]
    of_damage = [name for name in numeric if _OF_DAMAGE.search(name)]
    if not chosen and len(of_damage) == 1:
        chosen = of_damage
    if not chosen:
        raise InputError(
            Message(
                "{file} has stacked curves, whose damage could be in {columns}; name that column with {--damage}",
                file=table.path.name,
                columns=some(numeric, 10),
            )
        )
    unused = [name for name in numeric if name not in chosen]
    if unused:
        table.warnings.append(
            Message(
                "the damage is taken from {chosen}, and not from {unused}; {--damage} names the column",
                chosen=some(chosen),
                unused=some(unused),
            )
        )
    return chosen
