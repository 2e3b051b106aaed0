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
from mlmf_hpc.observations.cells import LONGEST_VALUE
from mlmf_hpc.observations.grid import Column, Grid

Parts = dict[str, Array]
ABSENT = -1

_MONTHS = (
    "jan ene gen|feb fév fev|mar mär mrt maa mrz|apr avr abr|may mai mei maj mag|jun juin giu|jul juil lug"
    "|aug aoû aou ago|sep set|oct okt out ott|nov|dec dez des déc dic"
)
_DIGITS = ("year", "month", "day", "a", "b", "c", "hour", "minute", "second", "zone_hour", "zone_minute")
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
CURE = "fix it, or give --time, --time-format or --date-order"


def month_number(name: str) -> int:
    months = enumerate(_MONTHS.split("|"), 1)
    return next((number for number, starts in months if name.lower().startswith(tuple(starts.split()))), 0)


def read_parts(grid: Grid, column: Column, patterns: Sequence[re.Pattern[str]], words: Array | None = None) -> Parts:
    """Each part that the patterns name, by row, with the `offset` from UTC in minutes and whether it is `zoned`."""
    words = column.words if words is None else words
    if max(map(len, words)) > LONGEST_VALUE:
        raise grid.cell_error(column, int(np.argmax([len(word) for word in words])), f"is not a time; {CURE}")
    encoded = "\n".join(words).encode("latin-1", "replace")
    which, shapes = pd.factorize(np.array(encoded.translate(_ZEROS).split(b"\n"), dtype=object))
    lengths = np.array([len(shape) + 1 for shape in shapes])[which]
    starts = np.cumsum(lengths) - lengths
    characters = np.frombuffer(encoded, np.uint8)
    parts: Parts = defaultdict(lambda: np.full(len(words), ABSENT, np.int32))
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    for shape, members in zip(shapes, groups, strict=True):
        match = next(filter(None, (pattern.fullmatch(shape.decode("latin-1")) for pattern in patterns)), None)
        if not match:
            raise grid.cell_error(column, members[0], f"is not a date or time that can be read; {CURE}")
        found = match.groupdict()
        at = starts[members]
        for name in filter(found.get, _DIGITS):
            value = np.zeros(len(members), np.int32)
            for place in range(*match.span(name)):
                value = 10 * value + (characters[at + place] - ord("0"))
            parts[name][members] = value
        _read_letters(found, parts, members)
    return {name: values[column.codes] for name, values in parts.items()}


def of_24(hour: Array, afternoon: Array | bool) -> Array:
    """Convert hours from the 12-hour to the 24-hour clock."""
    return np.where((hour > 12) | (hour == ABSENT), hour, hour % 12 + 12 * afternoon)


def _read_letters(found: dict[str, str], parts: Parts, members: Array) -> None:
    if found.get("name"):
        parts["month"][members] = month_number(found["name"])
    if found.get("half"):
        parts["hour"][members] = of_24(parts["hour"][members], found["half"][0] in "pP")
    if found.get("zone") or found.get("sign"):
        minutes = 60 * parts["zone_hour"][members].clip(0) + parts["zone_minute"][members].clip(0)
        parts["offset"][members] = -minutes if found["sign"] == "-" else minutes
        parts["zoned"][members] = 1


def assemble(parts: Parts) -> Array:
    """The times, with NaT where the parts are not a valid time. 24:00 is the end of its day."""
    size = len(parts["year"])
    year, month, day, hour, minute, second = (
        np.where(parts[name] == ABSENT, default, parts[name]).astype(np.int64)
        if name in parts
        else np.full(size, default)
        for name, default in (("year", 0), ("month", 1), ("day", 1), ("hour", 0), ("minute", 0), ("second", 0))
    )
    year = np.where(parts["year"] == ABSENT, 0, np.where(year < 100, _with_century(year), year))
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    clock = 3600 * hour + 60 * minute + second
    valid = (year >= 1000) & (year <= 9999) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    valid &= (minute < 60) & (second <= 60) & (clock <= 86400)
    if "zoned" in parts:
        clock -= 60 * np.where(parts["zoned"] == 1, parts["offset"], 0)
    return np.where(valid, days.astype("datetime64[s]") + clock, np.datetime64("NaT"))


def _with_century(year: Array) -> Array:
    """Expand a two-digit year to the latest such year that is not in the future."""
    now = int(np.datetime64("now", "Y").astype(int)) + 1970
    return now - (now - year) % 100
