"""The time of each row, from columns whose roles are known or by --time-format."""

import re

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import CLOCK, DATES, MISSING
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.text_table import TextColumn, TextTable, as_numbers
from mlmf_hpc.observations.times.date_order import resolve_date_order
from mlmf_hpc.observations.times.numeric_roles import Roles
from mlmf_hpc.observations.times.roles import is_decimal_hours
from mlmf_hpc.observations.times.stamps import (
    ABSENT,
    CLOCK_PARTS,
    CURE,
    DATE_PARTS,
    PARTS,
    Parts,
    assemble,
    month_number,
    read_parts,
    to_24_hours,
)

_ORIGINS = {"unix": "seconds since 1970-01-01", "excel": "days since 1899-12-30"}
_SECONDS_PER_UNIT = {"milliseconds": 1e-3, "seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
# About 3,000 years. A time further from its origin is invalid, and could overflow.
_MOST_SECONDS = 1e11


def read_times(table: TextTable, roles: Roles, options: ReadOptions) -> Array:
    """The times as datetime64[s]. Columns that turn out to give no part of them are removed from `roles`."""
    if roles.keys() == {"year"} and any("." in word or "," in word for word in roles["year"].words):
        return read_formatted(table, [roles["year"]], "years")
    parts = {}
    elapsed_role = next((role for role in _ORIGINS if role in roles), None)
    if elapsed_role:
        times = read_formatted(table, [roles[elapsed_role]], elapsed_role)
        has_time_of_day = (times != times.astype("M8[D]")).any()
        if has_time_of_day or not roles.keys() & {"clock", "hour"}:
            for role in roles.keys() - {elapsed_role}:
                del roles[role]
            return times
        dates = pd.DatetimeIndex(times)
        parts = {part: getattr(dates, part).to_numpy(np.int64) for part in DATE_PARTS}
    elif "date" in roles:
        parts = read_parts(table, roles["date"], DATES)

    _add_other_columns(table, roles, parts)
    if "a" in parts:
        parts = resolve_date_order(table, roles["date"], parts, options)
    elif "date" in roles and "day" in parts:
        _fill_unknown_days(table, parts)
    times = assemble(parts)
    if "day_of_year" in parts:
        days = parts["day_of_year"]
        times = np.where((days >= 1) & (days <= 366), times + (days - 1) * 86400, np.datetime64("NaT"))
    times = _checked(table, list(roles.values()), times)
    _warn_of_short_years(table, parts, times)
    _check_zones(table, parts)
    return times


def _add_other_columns(table: TextTable, roles: Roles, parts: Parts) -> None:
    """Add to the parts of the date those that have columns of their own."""
    if "clock" in roles or "hour" in roles:
        if any((parts[part] > 0).any() for part in CLOCK_PARTS if part in parts):
            # The date has its own time of day, so the other column is something else.
            for role in "clock", *CLOCK_PARTS:
                roles.pop(role, None)
        elif "clock" in roles:
            words = _clock_words(table, roles["clock"])
            parts.update(read_parts(table, roles["clock"], [CLOCK], words))
    for role, column in roles.items():
        if role in PARTS or role == "day_of_year":
            parts[role] = _whole_numbers(table, column, role)
    if "half" in roles and "hour" in parts:
        parts["hour"] = to_24_hours(parts["hour"], _is_afternoon(table, roles["half"]))
    else:
        roles.pop("half", None)


def _fill_unknown_days(table: TextTable, parts: Parts) -> None:
    unknown = parts["day"] == 0
    if unknown.any():
        table.warnings.append(f"{unknown.sum():,} of the dates have 00 for an unknown day or month, and get the first")
        for part in "month", "day":
            parts[part] = np.where(unknown & (parts[part] == 0), 1, parts[part])


def _warn_of_short_years(table: TextTable, parts: Parts, times: Array) -> None:
    if (parts["year"] < 100).any():
        first_year = str(times.min())[:4]
        last_year = str(times.max())[:4]
        table.warnings.append(f"years of two digits are read as {first_year} to {last_year}")


def _check_zones(table: TextTable, parts: Parts) -> None:
    if "zoned" not in parts:
        return
    if (parts["zoned"] == ABSENT).any():
        raise table.error(int(parts["zoned"].argmin()), "this time has no zone, though others have; fix it")
    if parts["offset"].any():
        table.warnings.append("times are converted to UTC by their offsets")


def read_formatted(table: TextTable, columns: list[TextColumn], time_format: str) -> Array:
    """Times by --time-format, as datetime64[s]."""
    since = re.fullmatch(r"(\w+) since (.+)", _ORIGINS.get(time_format, time_format))
    if time_format == "years":
        times = _from_decimal_years(columns[0].numbers())
    elif since:
        times = _from_elapsed_time(columns[0], unit=since[1], origin=since[2], time_format=time_format)
    else:
        times = _from_pattern(columns, time_format)
    return _checked(table, columns, times)


def _from_decimal_years(years: Array) -> Array:
    years = years.clip(0, 1e4)
    whole_years = np.nan_to_num(years, nan=ABSENT).astype(int)
    start = assemble({"year": whole_years})
    end = assemble({"year": whole_years + 1})
    return start + (end - start) * (years % 1)


def _from_elapsed_time(column: TextColumn, unit: str, origin: str, time_format: str) -> Array:
    try:
        start = np.datetime64(origin.replace(" ", "T"), "s")
        unit_seconds = _SECONDS_PER_UNIT[unit]
    except (ValueError, KeyError):
        raise InputError(
            Message("{--time-format} {time_format!r} should be like 'hours since 1900-01-01'", time_format=time_format)
        ) from None
    seconds = np.round(column.numbers() * unit_seconds)
    seconds = np.where(np.abs(seconds) < _MOST_SECONDS, seconds, np.nan)
    return start + seconds.astype("m8[s]")


def _from_pattern(columns: list[TextColumn], pattern: str) -> Array:
    """A strptime pattern is applied to the cells of the columns, joined by spaces."""
    if not re.search("%[Yy]", pattern):
        raise InputError(
            Message(
                "{--time-format} takes unix, excel, years, 'days since DATE' or a pattern with %Y, not {pattern!r}",
                pattern=pattern,
            )
        )
    cells_by_column = [column.words[column.codes] for column in columns]
    texts = [" ".join(cells) for cells in zip(*cells_by_column, strict=True)]
    try:
        times = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(
            Message("{--time-format} {pattern!r} is not a strptime pattern: {error}", pattern=pattern, error=error)
        ) from None
    return times.tz_localize(None).to_numpy().astype("datetime64[s]")


def _checked(table: TextTable, columns: list[TextColumn], times: Array) -> Array:
    if np.isnat(times).any():
        row = int(np.isnat(times).argmax())
        written = " ".join(column.words[column.codes[row]] for column in columns)
        raise table.error(row, f"{written[:60]!r} is not a valid time; " + CURE)
    return times


def _whole_numbers(table: TextTable, column: TextColumn, role: str) -> Array:
    values = []
    for position, word in enumerate(column.words):
        digits = re.fullmatch(r"(\d{1,4})([.,]0*)?", word)
        if digits:
            values.append(int(digits[1]))
        elif role == "month" and month_number(word):
            values.append(month_number(word))
        else:
            raise table.cell_error(
                column,
                position,
                Message("is not a whole {role}; fix it, or give {--time} (or {--time} none)", role=role),
            )
    return np.array(values)[column.codes]


def _is_afternoon(table: TextTable, column: TextColumn) -> Array:
    letters = np.array([word[:1].lower() for word in column.words])
    unknown = ~np.isin(letters, ["a", "p"])
    if unknown.any():
        raise table.cell_error(column, int(unknown.argmax()), "is neither AM nor PM; fix it")
    return (letters == "p")[column.codes]


def _clock_words(table: TextTable, column: TextColumn) -> Array:
    """The column's words in a form that CLOCK matches."""
    blank = np.array([not word[:1].isdigit() and bool(MISSING.fullmatch(word)) for word in column.words])
    if blank.any():
        table.warnings.append(f"{column.counts[blank].sum():,} of the rows have no time of day, and get 00:00")
    words = np.where(blank, "0", column.words)
    if is_decimal_hours(column):
        table.warnings.append(
            Message("the times in {name} are read as decimal hours; if not so, give {--time-format}", name=column.name)
        )
        minutes = np.round(60 * as_numbers(words))
        # What is not a number becomes a time that is refused later, with its line.
        minutes = np.nan_to_num(minutes, nan=-1, posinf=-1, neginf=-1).clip(-1, 10**4).astype(int)
        return np.array([f"{minute // 60}:{minute % 60:02}" for minute in minutes], dtype=object)
    longest = max(map(len, words))
    are_whole_hours = longest <= 2 and all(word.isdecimal() and int(word) <= 24 for word in words)
    if are_whole_hours:
        return words
    # A spreadsheet saves the time 0030 as 30.
    digits = 4 if longest <= 4 else 6
    return np.array([word.zfill(digits) if word.isdecimal() else word for word in words], dtype=object)
