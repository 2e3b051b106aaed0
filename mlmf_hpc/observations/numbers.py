"""Parsing columns of text as numbers, with a decimal point or comma and any thousands separator."""

import math
import re
import shlex
from collections import Counter

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some
from mlmf_hpc.observations import codes
from mlmf_hpc.observations.cells import MISSING, NUMBER
from mlmf_hpc.observations.flags import declared_gaps, holds_codes
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.options import Decimal, ReadOptions

_AMBIGUOUS = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")
_FLAGGED = re.compile(r"[-+−–]?[\d.,]*\d ?([A-Za-z*?]+)")
# Letters after a value, as agencies use them: missing or improbable, null, rejected, doubtful, and interpolated; and
# estimated, provisional and approved. An estimate is often of a flood that drowned the gauge, so it must be kept.
_BAD_FLAGS, _USABLE_FLAGS = {"M", "N", "X", "?", "T", "I"}, {"E", "e", "P", "A"}
_FLAGGED_AS_BAD = "<NA>"  # stands in for such a value, which has been reported
_PLAIN = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", ",": "."})
_WRITTEN = {
    name: re.compile(rf"[-+−–]?(?:[1-9]\d{{0,2}}(?:[{group}'’ ]\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eEdD][-+−]?\d+)?")
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}


def read_numbers(grid: Grid, columns: list[Column], options: ReadOptions) -> dict[str, Array]:
    """The columns that hold numbers, by name."""
    columns = [_unflagged(grid, column, options) for column in columns] if options.numbers_needed else columns
    numeric = [column for column in columns if _is_numeric(grid, column, options)]
    shown = [_decimal_shown(column) for column in numeric]
    found = {}
    decimals = set()
    declared = declared_gaps(grid)
    for column, own in zip(numeric, shown, strict=True):
        decimal = (
            options.decimal
            or own
            or ("point" if grid.read_as.get("format") in ("json", "netcdf") else None)
            or _decimal_implied(grid, column, set(filter(None, shown)))
        )
        values = _parse(grid, column, decimal or "point", options)
        codes.blank_codes(column, values, options, grid.warnings, declared)
        found[column.name] = values[column.codes]
        decimals.add(decimal)
    grid.read_as["decimal"] = " and ".join(sorted(filter(None, decimals))) or "point"
    return found


def _unflagged(grid: Grid, column: Column, options: ReadOptions) -> Column:
    """Values whose letter marks them as bad become gaps, and the others lose their letter."""
    marked = [] if holds_codes(column) else [i for i, word in enumerate(column.words) if not word[-1:].isdigit()]
    flags = {i: found[1] for i in marked if (found := _FLAGGED.fullmatch(column.words[i])) and len(found[1]) <= 2}
    plain = sum(bool(NUMBER.fullmatch(word)) for word in column.sample)
    others = sum(not _FLAGGED.fullmatch(word) for word in column.sample) - plain
    # Codes such as 12A have no decimals, and no plain numbers among them.
    if (
        not flags
        or others > plain + len(flags)
        or not (plain or any(re.search("[.,]", column.words[i]) for i in flags))
    ):
        return column
    kept = {*options.not_missing} | ({*flags.values()} if "all" in options.not_missing else _USABLE_FLAGS)
    kept = kept - {*options.missing}
    counts = Counter[str]()
    words = column.words.copy()
    bad = _BAD_FLAGS.union(options.missing) - kept
    for i, flag in flags.items():
        counts[flag] += int(column.counts[i])
        words[i] = words[i].removesuffix(flag).strip() if flag in kept else _FLAGGED_AS_BAD
    if unknown := sorted(counts.keys() - kept - bad):
        listed = shlex.quote(",".join(unknown))
        cure = f"give --missing {listed} to leave such values out, or --not-missing {listed} to keep them"
        raise grid.cell_error(
            column, next(i for i in flags if flags[i] in unknown), f"has a flag that is not known; {cure}"
        )
    for flag, count in counts.items():
        kept_note = (
            f"{column.name}: values flagged {flag} are kept, in {count:,} of the rows; --missing {flag} leaves them out"
        )
        grid.warnings.append(
            kept_note if flag in kept else codes.applied(column.name, f"a value flagged {flag}", count)
        )
    which, distinct = pd.factorize(words)
    return Column(column.name, distinct, which[column.codes], column.unit)


def _is_numeric(grid: Grid, column: Column, options: ReadOptions) -> bool:
    words = [word for word in column.sample if not _is_declared_missing(word, options)]
    numbers = sum(bool(NUMBER.fullmatch(word)) for word in words)
    if numbers < len(words) and holds_codes(column):
        return False
    if 0 < 2 * numbers < len(words):
        grid.warnings.append(
            f"{column.name}: read as text, though it holds some numbers; if words mark gaps, give them with --missing"
        )
    # M alone is a gap among numbers, but metres or a month elsewhere.
    return 2 * numbers >= len(words) and set(column.words) not in ({"m"}, {"mm"})


def _is_declared_missing(word: str, options: ReadOptions) -> bool:
    """Whether --missing lists this cell, or the flag after its number."""
    if not options.missing:
        return False
    flagged = _FLAGGED.fullmatch(word)
    return word in options.missing or bool(flagged and flagged[1] in options.missing)


def _decimal_shown(column: Column) -> Decimal | None:
    """The decimal mark, if some cell can be read in one way only."""
    for word in column.words:
        if ("," in word or "." in word) and not _AMBIGUOUS.fullmatch(word) and NUMBER.fullmatch(word):
            return "point" if _WRITTEN["point"].fullmatch(word) else "comma"
    return None


def _decimal_implied(grid: Grid, column: Column, elsewhere: set[Decimal]) -> Decimal | None:
    """The decimal mark of a column that has only ambiguous numbers, such as 1,234."""
    marked = [i for i, word in enumerate(column.words) if _AMBIGUOUS.fullmatch(word)]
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
    values = []
    gaps = []
    group = "," if decimal == "point" else "."
    for position, word in enumerate(column.words):
        try:
            value = math.nan if group in word or "_" in word else float(word.replace(",", "."))
        except ValueError:
            value = math.nan
        if word in options.missing or not math.isfinite(value):
            if _is_declared_missing(word, options) or MISSING.fullmatch(word):
                gaps.append(position)
                value = math.nan
            else:
                value = _parse_formatted(grid, column, position, decimal)
        values.append(value)
    counts = Counter[str]()
    for word, count in zip(column.words[gaps], column.counts[gaps].tolist(), strict=True):
        flagged = None if word in options.missing else _FLAGGED.fullmatch(word)
        counts[f"a value flagged {flagged[1]}" if flagged else word] += count
    for word, count in counts.items():
        if word != _FLAGGED_AS_BAD and (word or count < len(column.codes)):
            grid.warnings.append(codes.applied(column.name, word or "an empty cell", count))
    return np.array(values)


def _parse_formatted(grid: Grid, column: Column, position: int, decimal: Decimal) -> float:
    """Parse a cell that float() cannot, such as one with thousands separators, or say what is wrong with it."""
    word = column.words[position]
    if not NUMBER.fullmatch(word):
        if flagged := _FLAGGED.fullmatch(word):
            cure = f"give --missing {shlex.quote(flagged[1])} to leave out values with that flag, or take it off"
            raise grid.cell_error(column, position, f"is not a number; {cure}")
        cures = ["--missing if it marks a gap", "--ignore to leave the column out", "--header-line if it is a name"]
        raise grid.cell_error(column, position, f"is not a number; give {some(cures)}")
    if not _WRITTEN[decimal].fullmatch(word):
        raise grid.cell_error(column, position, f"does not have a decimal {decimal}; fix it, or give --decimal")
    value = float(re.sub(r"[,'’ ]" if decimal == "point" else r"[.'’ ]", "", word).translate(_PLAIN))
    if not math.isfinite(value):
        raise grid.cell_error(column, position, "is too large; give it with --missing if it marks a gap")
    return value
