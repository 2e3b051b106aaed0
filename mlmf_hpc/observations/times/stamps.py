"""Parsing written dates and times into year, month, day and so on.

Cells that differ only in their digits share one shape. A pattern is matched once for each shape, and the digits of all
its cells are then read together, which keeps a million dates quick in any format.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import LONGEST_VALUE
from mlmf_hpc.observations.text_table import TextColumn, TextTable

Parts = dict[str, Array]  # for each part of a time, a whole number for each row

DATE_PARTS = ("year", "month", "day")
CLOCK_PARTS = ("hour", "minute", "second")
PARTS = (*DATE_PARTS, *CLOCK_PARTS)
# The value of a part in a row that does not give it.
ABSENT = -1
CURE = Message("fix it, or give {--time}, {--time-format} or {--date-order}")

# How the name of each month begins, in several European languages.
_MONTH_PREFIXES = (
    ("jan", "ene", "gen"),
    ("feb", "fév", "fev"),
    ("mar", "mär", "mrt", "maa", "mrz"),
    ("apr", "avr", "abr"),
    ("may", "mai", "mei", "maj", "mag"),
    ("jun", "juin", "giu"),
    ("jul", "juil", "lug"),
    ("aug", "aoû", "aou", "ago"),
    ("sep", "set"),
    ("oct", "okt", "out", "ott"),
    ("nov",),
    ("dec", "dez", "des", "déc", "dic"),
)
# The groups of the patterns in `cells` that hold digits.
_DIGIT_GROUPS = ("year", "month", "day", "a", "b", "c", "hour", "minute", "second", "zone_hour", "zone_minute")
_DIGITS_TO_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)


def month_number(name: str) -> int:
    """From 1 to 12, or 0 if it is not the name of a month."""
    for number, prefixes in enumerate(_MONTH_PREFIXES, 1):
        if name.lower().startswith(prefixes):
            return number
    return 0


def read_parts(
    table: TextTable, column: TextColumn, patterns: Sequence[re.Pattern[str]], words: Array | None = None
) -> Parts:
    """Each part that the patterns name, by row, with the `offset` from UTC in minutes and whether it is `zoned`."""
    if words is None:
        words = column.words
    if max(map(len, words)) > LONGEST_VALUE:
        longest = int(np.argmax([len(word) for word in words]))
        raise table.cell_error(column, longest, "is not a time; " + CURE)
    encoded = "\n".join(words).encode("latin-1", "replace")
    characters = np.frombuffer(encoded, np.uint8)
    shape_of_word, shapes = pd.factorize(np.array(encoded.translate(_DIGITS_TO_ZEROS).split(b"\n"), dtype=object))
    lengths = np.array([len(shape) + 1 for shape in shapes])[shape_of_word]
    starts = np.cumsum(lengths) - lengths
    sorted_by_shape = np.argsort(shape_of_word, kind="stable")
    words_by_shape = np.split(sorted_by_shape, np.cumsum(np.bincount(shape_of_word))[:-1])

    parts: Parts = defaultdict(lambda: np.full(len(words), ABSENT, np.int32))
    for shape, members in zip(shapes, words_by_shape, strict=True):
        match = _first_match(patterns, shape.decode("latin-1"))
        if not match:
            raise table.cell_error(column, members[0], "is not a date or time that can be read; " + CURE)
        groups = match.groupdict()
        member_starts = starts[members]
        for name in _DIGIT_GROUPS:
            if groups.get(name):
                parts[name][members] = _read_digits(characters, member_starts, match.span(name))
        _read_letters(groups, parts, members)
    return {name: values[column.codes] for name, values in parts.items()}


def _first_match(patterns: Sequence[re.Pattern[str]], shape: str) -> re.Match[str] | None:
    for pattern in patterns:
        match = pattern.fullmatch(shape)
        if match:
            return match
    return None


def _read_digits(characters: Array, starts: Array, span: tuple[int, int]) -> Array:
    """The whole number at the same span of each word. `starts` gives where the words begin in `characters`."""
    numbers = np.zeros(len(starts), np.int32)
    for place in range(*span):
        numbers = 10 * numbers + (characters[starts + place] - ord("0"))
    return numbers


def _read_letters(groups: dict[str, str], parts: Parts, members: Array) -> None:
    """Apply what all words of one shape share: a month's name, AM or PM, and a zone with its sign."""
    if groups.get("name"):
        parts["month"][members] = month_number(groups["name"])
    if groups.get("half"):
        parts["hour"][members] = to_24_hours(parts["hour"][members], groups["half"][0] in "pP")
    if groups.get("zone") or groups.get("sign"):
        minutes = 60 * parts["zone_hour"][members].clip(0) + parts["zone_minute"][members].clip(0)
        parts["offset"][members] = -minutes if groups["sign"] == "-" else minutes
        parts["zoned"][members] = 1


def to_24_hours(hour: Array, is_afternoon: Array | bool) -> Array:
    return np.where((hour > 12) | (hour == ABSENT), hour, hour % 12 + np.where(is_afternoon, 12, 0))


def assemble(parts: Parts) -> Array:
    """The times, with NaT where the parts are not a valid time. 24:00 is the end of its day."""
    year = _part_or_default(parts, "year", 0)
    month = _part_or_default(parts, "month", 1)
    day = _part_or_default(parts, "day", 1)
    hour = _part_or_default(parts, "hour", 0)
    minute = _part_or_default(parts, "minute", 0)
    second = _part_or_default(parts, "second", 0)

    lacks_century = (parts["year"] != ABSENT) & (year < 100)
    year = np.where(lacks_century, _with_century(year), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    seconds = 3600 * hour + 60 * minute + second

    valid = (year >= 1000) & (year <= 9999)
    valid &= (month >= 1) & (month <= 12)
    valid &= days.astype("datetime64[M]") == months
    valid &= (minute < 60) & (second <= 60) & (seconds <= 86400)
    if "zoned" in parts:
        seconds -= 60 * np.where(parts["zoned"] == 1, parts["offset"], 0)
    return np.where(valid, days.astype("datetime64[s]") + seconds, np.datetime64("NaT"))


def _part_or_default(parts: Parts, name: str, default: int) -> Array:
    if name not in parts:
        return np.full(len(parts["year"]), default)
    return np.where(parts[name] == ABSENT, default, parts[name]).astype(np.int64)


def _with_century(year: Array) -> Array:
    """Expand a two-digit year to the latest such year that is not in the future."""
    now = int(np.datetime64("now", "Y").astype(int)) + 1970
    return now - (now - year) % 100
