"""Parsing columns of text as numbers, with a decimal point or comma and any thousands separator."""

import math
import re
import shlex
from collections import Counter

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import MISSING, NUMBER
from mlmf_hpc.observations.options import Decimal, ReadOptions
from mlmf_hpc.observations.text_table import TextColumn, TextTable
from mlmf_hpc.observations.values.flags import declared_gaps, holds_codes
from mlmf_hpc.observations.values.missing_codes import blank_codes, read_as_missing

# A number such as 1,234, whose mark may be for decimals or for thousands.
_AMBIGUOUS = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")
_FLAGGED = re.compile(r"[-+−–]?[\d.,]*\d ?([A-Za-z*?]+)")
# Letters after a value, as agencies use them: missing or improbable, null, rejected, doubtful, and interpolated.
_BAD_FLAGS = {"M", "N", "X", "?", "T", "I"}
# Estimated, provisional and approved. An estimate is often of a flood that drowned the gauge, so it must be kept.
_USABLE_FLAGS = {"E", "e", "P", "A"}
# Stands in for a value with a bad flag, which has already been reported.
_FLAGGED_AS_BAD = "<NA>"
_TO_PYTHON_SYNTAX = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", ",": "."})


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands_mark}'’ ]\d{{3}})+|\d*)"
    return re.compile(rf"[-+−–]?{whole}(?:[{decimal_mark}]\d*)?(?:[eEdD][-+−]?\d+)?")


_NUMBER_WITH = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_THOUSANDS_MARK = {"point": ",", "comma": "."}


def read_numbers(table: TextTable, columns: list[TextColumn], options: ReadOptions) -> dict[str, Array]:
    """The columns that hold numbers, by name."""
    if options.numbers_needed:
        columns = [_unflagged(table, column, options) for column in columns]
    numeric = [column for column in columns if _is_numeric(table, column, options)]
    shown = {column: _decimal_shown(column) for column in numeric}
    shown_anywhere = {decimal for decimal in shown.values() if decimal}
    declared = declared_gaps(table)
    numbers = {}
    decimals_used = set()
    for column in numeric:
        decimal = options.decimal or shown[column] or _decimal_implied(table, column, shown_anywhere)
        if decimal:
            decimals_used.add(decimal)
        values = _parse(table, column, decimal or "point", options)
        blank_codes(column, values, options, table.warnings, declared)
        numbers[column.name] = values[column.codes]
    table.read_as["decimal"] = " and ".join(sorted(decimals_used)) or "point"
    return numbers


def _unflagged(table: TextTable, column: TextColumn, options: ReadOptions) -> TextColumn:
    """Values whose letter marks them as bad become gaps, and the others lose their letter."""
    flags = _flags_by_word(column)
    if not flags or not _holds_flagged_numbers(column, flags):
        return column
    kept = set(options.not_missing)
    if "all" in options.not_missing:
        kept.update(flags.values())
    else:
        kept.update(_USABLE_FLAGS)
    kept -= set(options.missing)
    _refuse_unknown_flags(table, column, flags, known=kept | _BAD_FLAGS | set(options.missing))

    counts = Counter[str]()
    words = column.words.copy()
    for position, flag in flags.items():
        counts[flag] += int(column.counts[position])
        if flag in kept:
            words[position] = words[position].removesuffix(flag).strip()
        else:
            words[position] = _FLAGGED_AS_BAD
    for flag, count in counts.items():
        if flag in kept:
            table.warnings.append(
                Message(
                    "{name}: values flagged {flag} are kept, in {count:,} of the rows; "
                    "{--missing} {flag} leaves them out",
                    name=column.name,
                    flag=flag,
                    count=count,
                )
            )
        else:
            table.warnings.append(read_as_missing(column.name, f"a value flagged {flag}", count))
    new_codes, distinct = pd.factorize(words)
    return TextColumn(column.name, distinct, new_codes[column.codes], column.unit)


def _flags_by_word(column: TextColumn) -> dict[int, str]:
    """The one or two letters after a number, by the position of each word that has them."""
    if holds_codes(column):
        return {}
    flags = {}
    for position, word in enumerate(column.words):
        if word[-1:].isdigit():
            continue
        flagged = _FLAGGED.fullmatch(word)
        if flagged and len(flagged[1]) <= 2:
            flags[position] = flagged[1]
    return flags


def _holds_flagged_numbers(column: TextColumn, flags: dict[int, str]) -> bool:
    plain_count = sum(bool(NUMBER.fullmatch(word)) for word in column.sample)
    text_count = sum(not _FLAGGED.fullmatch(word) for word in column.sample) - plain_count
    if text_count > plain_count + len(flags):
        return False
    # Codes such as 12A have no decimals, and no plain numbers among them.
    return plain_count > 0 or any(re.search("[.,]", column.words[position]) for position in flags)


def _refuse_unknown_flags(table: TextTable, column: TextColumn, flags: dict[int, str], known: set[str]) -> None:
    unknown = sorted(set(flags.values()) - known)
    if unknown:
        first = next(position for position, flag in flags.items() if flag in unknown)
        listed = shlex.quote(",".join(unknown))
        cure = Message(
            "give {--missing} {listed} to leave such values out, or {--not-missing} {listed} to keep them",
            listed=listed,
        )
        raise table.cell_error(column, first, "has a flag that is not known; " + cure)


def _is_numeric(table: TextTable, column: TextColumn, options: ReadOptions) -> bool:
    words = [word for word in column.sample if not _is_declared_missing(word, options)]
    numbers = sum(bool(NUMBER.fullmatch(word)) for word in words)
    if numbers < len(words) and holds_codes(column):
        return False
    if 0 < 2 * numbers < len(words):
        table.warnings.append(
            Message(
                "{name}: read as text, though it holds some numbers; if words mark gaps, give them with {--missing}",
                name=column.name,
            )
        )
    # M alone is a gap among numbers, but metres or a month elsewhere.
    return 2 * numbers >= len(words) and set(column.words) not in ({"m"}, {"mm"})


def _is_declared_missing(word: str, options: ReadOptions) -> bool:
    """Whether --missing lists this cell, or the flag after its number."""
    if not options.missing:
        return False
    flagged = _FLAGGED.fullmatch(word)
    return word in options.missing or bool(flagged and flagged[1] in options.missing)


def _decimal_shown(column: TextColumn) -> Decimal | None:
    """The decimal mark, if some cell can be read in one way only."""
    for word in column.words:
        if ("," in word or "." in word) and not _AMBIGUOUS.fullmatch(word) and NUMBER.fullmatch(word):
            return "point" if _NUMBER_WITH["point"].fullmatch(word) else "comma"
    return None


def _decimal_implied(table: TextTable, column: TextColumn, elsewhere: set[Decimal]) -> Decimal | None:
    """The decimal mark of a column whose cells do not show it. Other columns show the marks in `elsewhere`."""
    if table.read_as.get("format") in ("json", "netcdf"):
        return "point"
    ambiguous = next((i for i, word in enumerate(column.words) if _AMBIGUOUS.fullmatch(word)), None)
    if ambiguous is None:
        return None
    example = column.words[ambiguous]
    mark: Decimal = "comma" if "," in example else "point"
    if elsewhere == {mark}:
        return mark
    separator = table.read_as.get("separator")
    # 987 beside 1.234 suggests thousands.
    has_hundreds = any(re.fullmatch(r"-?(?!999)\d{3}", word) for word in column.words)
    if mark == "point" and "comma" not in elsewhere and (separator == "comma" or not has_hundreds):
        return mark
    if mark == "comma" and separator == "semicolon" and not elsewhere and not has_hundreds:
        table.warnings.append(
            Message(
                "{name}: the comma in {example} is taken as decimal; see {--decimal}", name=column.name, example=example
            )
        )
        return mark
    raise table.cell_error(
        column, ambiguous, Message("may have decimals or thousands; give {--decimal point} or {--decimal comma}")
    )


def _parse(table: TextTable, column: TextColumn, decimal: Decimal, options: ReadOptions) -> Array:
    """The value of each distinct cell."""
    values = []
    gaps = []
    thousands_mark = _THOUSANDS_MARK[decimal]
    for position, word in enumerate(column.words):
        # float() reads most cells, and far faster than the patterns. It would also accept 1_000.
        value = math.nan
        if thousands_mark not in word and "_" not in word:
            try:
                value = float(word.replace(",", "."))
            except ValueError:
                value = math.nan
        if math.isfinite(value) and word not in options.missing:
            values.append(value)
        elif _is_declared_missing(word, options) or MISSING.fullmatch(word):
            values.append(math.nan)
            gaps.append(position)
        else:
            values.append(_parse_formatted(table, column, position, decimal))
    _warn_of_gaps(table, column, gaps, options)
    return np.array(values)


def _warn_of_gaps(table: TextTable, column: TextColumn, gaps: list[int], options: ReadOptions) -> None:
    counts = Counter[str]()
    for word, count in zip(column.words[gaps], column.counts[gaps].tolist(), strict=True):
        flagged = _FLAGGED.fullmatch(word)
        if flagged and word not in options.missing:
            counts[f"a value flagged {flagged[1]}"] += count
        else:
            counts[word] += count
    for word, count in counts.items():
        is_empty_column = not word and count == len(column.codes)
        if word != _FLAGGED_AS_BAD and not is_empty_column:
            table.warnings.append(read_as_missing(column.name, word or "an empty cell", count))


def _parse_formatted(table: TextTable, column: TextColumn, position: int, decimal: Decimal) -> float:
    """Parse a cell that float() cannot, such as one with thousands separators, or say what is wrong with it."""
    word = column.words[position]
    if not NUMBER.fullmatch(word):
        flagged = _FLAGGED.fullmatch(word)
        if flagged:
            cure = Message(
                "give {--missing} {flag} to leave out values with that flag, or take it off",
                flag=shlex.quote(flagged[1]),
            )
            raise table.cell_error(column, position, "is not a number; " + cure)
        cure = Message(
            "give {--missing} if it marks a gap, {--ignore} to leave the column out, {--header-line} if it is a name"
        )
        raise table.cell_error(column, position, "is not a number; " + cure)
    if not _NUMBER_WITH[decimal].fullmatch(word):
        raise table.cell_error(
            column, position, Message("does not have a decimal {decimal}; fix it, or give {--decimal}", decimal=decimal)
        )
    ungrouped = re.sub(f"[{_THOUSANDS_MARK[decimal]}'’ ]", "", word)
    value = float(ungrouped.translate(_TO_PYTHON_SYNTAX))
    if not math.isfinite(value):
        raise table.cell_error(column, position, Message("is too large; give it with {--missing} if it marks a gap"))
    return value
