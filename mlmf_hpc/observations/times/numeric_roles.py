"""Recognising times in columns of plain numbers, by their ranges and their order."""

import re

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.cells import TIME_NAME
from mlmf_hpc.observations.text_table import TextColumn, TextTable, as_numbers
from mlmf_hpc.observations.times.stamps import DATE_PARTS, PARTS, Parts, assemble

Roles = dict[str, TextColumn]  # by part, or "date", "clock", "half" (AM or PM), "day_of_year", "excel" or "unix"
Range = tuple[float, float]  # with both ends included

# Numbers are taken for a part of a time only within these.
_PART_RANGES = {
    "year": (1600, 2100),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 59),
}
# Excel's serial dates, in days, from 1901 to 2050.
_EXCEL_DAYS = 367, 55_000
# A column that is only called time may hold seconds, so its days must lie after 1940 and have fractions.
_EXCEL_DAYS_UNNAMED = 15_000, 55_000
# Unix time, in seconds, from 1973 to 2065.
_UNIX_SECONDS = 1e8, 3e9
# Numbers are times only if this share of their steps go one way, which allows a few rows out of order.
_LEAST_ORDERED_SHARE = 0.9

_DATE_NAME = re.compile("dat[eoa]|datum|fecha", re.IGNORECASE)
# A name or unit that says that the numbers count from some other origin.
_OTHER_ORIGIN = re.compile(r"mjd|julian|since|\((s|sec|min|h|hr)s?\)|\[(s|min|h)\]", re.IGNORECASE)
_ROLE_IN_WORDS = {"year": "years", "excel": "Excel's serial dates", "unix": "seconds since 1970"}


def _numbers_within(column: TextColumn, limits: Range) -> Array | None:
    """Each row's number, if all lie in this range."""
    low, high = limits
    if column.kind != "number":
        return None
    if not all(low <= value <= high for value in as_numbers(column.sample)):  # This spares parsing most columns.
        return None
    values = column.numbers()
    if not ((values >= low) & (values <= high)).all():
        return None
    return values


def as_part(column: TextColumn, part: str) -> Array | None:
    """Each row's whole number, if all could be this part of a time."""
    if not all(word.isdecimal() for word in column.sample):
        return None
    values = _numbers_within(column, _PART_RANGES[part])
    if values is None or (values % 1).any():
        return None
    return values.astype(int)


def _is_in_order(values: Array) -> bool:
    steps = np.diff(values)
    if not steps.any():
        return False
    return bool(max((steps >= 0).mean(), (steps <= 0).mean()) >= _LEAST_ORDERED_SHARE)


def _are_valid_and_in_order(times: Array) -> bool:
    return not np.isnat(times).any() and _is_in_order(times.astype(np.int64))


def _are_distinct(times: Array) -> bool:
    return len(np.unique(times)) == len(times)


def year_last(columns: list[TextColumn]) -> Roles:
    """Neighbouring columns of day, month and year, or month, day and year, if only one order gives a series."""
    candidates = []
    for start in range(min(len(columns) - 2, len(PARTS))):
        for order in ("day", "month", "year"), ("month", "day", "year"):
            roles = dict(zip(order, columns[start:], strict=False))
            if _gives_a_series(roles):
                candidates.append(roles)
    return candidates[0] if len(candidates) == 1 else {}


def _gives_a_series(roles: Roles) -> bool:
    parts = {}
    for part in DATE_PARTS:
        values = as_part(roles[part], part)
        if values is None:
            return False
        parts[part] = values
    times = assemble(parts)
    return _are_valid_and_in_order(times) and _are_distinct(times)


def year_first(table: TextTable, columns: list[TextColumn]) -> Roles:
    """Neighbouring columns that hold a year, a month, a day and so on: as many as it takes to tell the rows apart."""
    for start in range(min(len(columns), len(PARTS))):
        parts = _leading_parts(columns[start:])
        if not parts:
            continue
        times = assemble(parts)
        if not _are_valid_and_in_order(times):
            continue
        roles = dict(zip(parts, columns[start:], strict=False))
        rest = columns[start + len(parts) :]
        if "day" not in parts:
            # Years alone could be any numbers, unless they open a table that has no names.
            is_plausible = "month" in parts or (start == 0 and not table.has_header)
            if not (is_plausible and rest and _are_distinct(times)):
                continue
            roles |= _rest_of_date(parts, rest)
        if "month" in parts:
            rival = _shifted_months(parts["month"], rest)
            if rival:
                table.warnings.append(
                    Message(
                        "{name} and {rival} could each be the month, as in a hydrological year, so the rows have no "
                        "times; add a column of calendar dates, or give {--time}",
                        name=roles["month"].name,
                        rival=rival.name,
                    )
                )
                return {}
        return roles
    return {}


def _leading_parts(columns: list[TextColumn]) -> Parts:
    parts = {}
    for part, column in zip(PARTS, columns, strict=False):
        values = as_part(column, part)
        if values is None:
            break
        parts[part] = values
        if _are_distinct(assemble(parts)):
            break
    return parts


def _rest_of_date(parts: Parts, rest: list[TextColumn]) -> Roles:
    """One event for each year or month may have its whole date, if a column is still left for its value."""
    lacking = DATE_PARTS[len(parts) :]
    if len(rest) <= len(lacking):
        return {}
    roles = dict(zip(lacking, rest, strict=False))
    whole_date = dict(parts)
    for part, column in roles.items():
        values = as_part(column, part)
        if values is None:
            return {}
        whole_date[part] = values
    if np.isnat(assemble(whole_date)).any():
        return {}
    return roles


def _shifted_months(months: Array, columns: list[TextColumn]) -> TextColumn | None:
    """A hydrological year counts its months from autumn, and gives the calendar's month beside them."""
    for column in columns:
        if not all(len(word) == 2 for word in column.words):
            continue
        other_months = as_part(column, "month")
        if other_months is None:
            continue
        shifts = np.unique((other_months - months) % 12)
        if len(shifts) == 1 and shifts[0] != 0:
            return column
    return None


def elapsed_time(table: TextTable, columns: list[TextColumn]) -> Roles:
    """One column of decimal years, of Excel's serial dates, or of Unix's seconds."""
    for column in columns:
        is_named = bool(TIME_NAME.search(column.name))
        opens_unnamed_table = column is columns[0] and not table.has_header and len(columns) > 1
        if not is_named and not opens_unnamed_table:
            continue
        role = _elapsed_time_role(column, is_named)
        if role:
            table.warnings.append(
                Message(
                    "{name} is read as {role}; if that is wrong, give {--time-format} or {--time} none",
                    name=column.name,
                    role=_ROLE_IN_WORDS[role],
                )
            )
            return {role: column}
    return {}


def _elapsed_time_role(column: TextColumn, is_named: bool) -> str | None:
    name_and_unit = f"{column.name} {column.unit}"
    if _OTHER_ORIGIN.search(name_and_unit):
        return None
    is_called_date = _DATE_NAME.search(name_and_unit)
    has_fractions = any(re.search(r"[.,]0*[1-9]", word) for word in column.sample)
    if (is_called_date or has_fractions) and _is_in_order_within(column, _PART_RANGES["year"]):
        return "year"
    if is_called_date:
        days = _numbers_within(column, _EXCEL_DAYS)
        # The rows may all be of one day.
        if days is not None and (_is_in_order(days) or not np.ptp(days)):
            return "excel"
    elif has_fractions and _is_in_order_within(column, _EXCEL_DAYS_UNNAMED):
        return "excel"
    if is_named and _is_in_order_within(column, _UNIX_SECONDS):
        return "unix"
    return None


def _is_in_order_within(column: TextColumn, limits: Range) -> bool:
    values = _numbers_within(column, limits)
    return values is not None and _is_in_order(values)
