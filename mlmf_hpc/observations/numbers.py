"""Columns of text into numbers, whichever marks part decimals and thousands."""

import math
import re
import shlex
from collections import Counter

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some
from mlmf_hpc.observations import codes
from mlmf_hpc.observations.cells import MISSING, NUMBER
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.options import Decimal, ReadOptions

_EITHER = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")
_FLAGGED = re.compile(r"[-+−–]?[\d.,]*\d ?([A-Za-z*?]+)")
_PLAIN = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", ",": "."})
_WRITTEN = {
    name: re.compile(rf"[-+−–]?(?:[1-9]\d{{0,2}}(?:[{group}'’ ]\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eEdD][-+−]?\d+)?")
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}


def read_numbers(grid: Grid, columns: list[Column], options: ReadOptions) -> dict[str, Array]:
    """The columns that hold numbers, by name."""
    numeric = [column for column in columns if _is_numeric(grid, column, options)]
    shown = [_decimal_shown(column) for column in numeric]
    found, decimals = {}, set()
    for column, own in zip(numeric, shown, strict=True):
        decimal = options.decimal or own or _decimal_implied(grid, column, set(filter(None, shown)))
        values = _parse(grid, column, decimal or "point", options)
        codes.blank_codes(column, values, options, grid.warnings)
        found[column.name] = values[column.codes]
        decimals.add(decimal)
    grid.read_as["decimal"] = " and ".join(sorted(filter(None, decimals))) or "point"
    return found


def _is_numeric(grid: Grid, column: Column, options: ReadOptions) -> bool:
    words = [word for word in column.sample if not _is_given(word, options)]
    numbers = sum(bool(NUMBER.fullmatch(word)) for word in words)
    if 0 < 2 * numbers < len(words):
        grid.warnings.append(f"{column.name}: read as text, though it holds some numbers; --missing names gap marks")
    # M alone is a gap among numbers, but metres or a month elsewhere.
    return 2 * numbers >= len(words) and set(column.words) not in ({"m"}, {"mm"})


def _is_given(word: str, options: ReadOptions) -> bool:
    """By --missing, as the whole cell or as a flag after its number."""
    if not options.missing:
        return False
    flagged = _FLAGGED.fullmatch(word)
    return word in options.missing or bool(flagged and flagged[1] in options.missing)


def _decimal_shown(column: Column) -> Decimal | None:
    """The decimal mark, if some cell can be read in one way only."""
    for word in column.words:
        if ("," in word or "." in word) and not _EITHER.fullmatch(word) and NUMBER.fullmatch(word):
            return "point" if _WRITTEN["point"].fullmatch(word) else "comma"
    return None


def _decimal_implied(grid: Grid, column: Column, elsewhere: set[Decimal]) -> Decimal | None:
    """The decimal mark of a column whose marks are all like that of 1,234."""
    marked = [i for i, word in enumerate(column.words) if _EITHER.fullmatch(word)]
    if not marked:
        return None
    own: Decimal = "comma" if "," in column.words[marked[0]] else "point"
    semicolons, commas = (grid.read_as.get("separator") == name for name in ("semicolon", "comma"))
    # 987 beside 1.234 suggests thousands.
    hundreds = any(re.fullmatch(r"-?(?!999)\d{3}", word) for word in column.words)
    if elsewhere == {own} or (own == "point" and "comma" not in elsewhere and (commas or not hundreds)):
        return own
    if own == "comma" and semicolons and not elsewhere and not hundreds:
        grid.warnings.append(
            f"{column.name}: the comma in {column.words[marked[0]]} is taken as decimal; see --decimal"
        )
        return own
    raise grid.cell_error(column, marked[0], "may have decimals or thousands; give --decimal point or --decimal comma")


def _parse(grid: Grid, column: Column, decimal: Decimal, options: ReadOptions) -> Array:
    """The value of each distinct cell."""
    values, gaps = [], []
    group = "," if decimal == "point" else "."
    for position, word in enumerate(column.words):
        try:
            value = math.nan if group in word or "_" in word else float(word.replace(",", "."))
        except ValueError:
            value = math.nan
        if word in options.missing or not math.isfinite(value):
            if _is_given(word, options) or MISSING.fullmatch(word):
                gaps.append(position)
                value = math.nan
            else:
                value = _spelled_out(grid, column, position, decimal)
        values.append(value)
    counts = Counter[str]()
    for word, count in zip(column.words[gaps], column.counts[gaps].tolist(), strict=True):
        flagged = None if word in options.missing else _FLAGGED.fullmatch(word)
        counts[f"a value flagged {flagged[1]}" if flagged else word] += count
    for word, count in counts.items():
        if word or count < len(column.codes):
            grid.warnings.append(codes.applied(column.name, word or "an empty cell", count))
    return np.array(values)


def _spelled_out(grid: Grid, column: Column, position: int, decimal: Decimal) -> float:
    word = column.words[position]
    if not NUMBER.fullmatch(word):
        if flagged := _FLAGGED.fullmatch(word):
            cure = f"give --missing {shlex.quote(flagged[1])} to leave out values with that flag, or take it off"
            raise grid.cell_error(column, position, f"is not a number; {cure}")
        cures = ["--missing if it marks a gap", "--ignore to leave the column out", "--header-line if it is a name"]
        raise grid.cell_error(column, position, f"is not a number; give {some(cures)}")
    if not _WRITTEN[decimal].fullmatch(word):
        raise grid.cell_error(column, position, f"does not have a decimal {decimal}; mend it, or give --decimal")
    value = float(re.sub(r"[,'’ ]" if decimal == "point" else r"[.'’ ]", "", word).translate(_PLAIN))
    if not math.isfinite(value):
        raise grid.cell_error(column, position, "is too large; give it with --missing if it marks a gap")
    return value
