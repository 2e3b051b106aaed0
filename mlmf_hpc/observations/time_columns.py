"""Which columns give a row's time, and what part of it each gives."""

import re
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations.cells import TIME_NAME
from mlmf_hpc.observations.grid import Column, Grid, as_numbers
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.stamps import assemble

PARTS = ("year", "month", "day", "hour", "minute", "second")
Roles = dict[str, Column]  # by part, or "date", "clock", "half" (AM or PM), "day_of_year", "excel" or "unix"

_NAMES = {
    "year": "year|years|yr|yy|yyyy|jaar|jahr|année|annee|año|agno|ano|anno|år|aar",
    "month": "month|mon|mo|mm|maand|monat|mois|mes|mese|måned",
    "day": "day|dd|dy|da|dag|tag|jour|día|dia|giorno",
    "day_of_year": "doy|yday|day.?of.?year|jday|julian.?day",
    "hour": "hour|hours|hh|hr|uur|stunde|heure|hora|ora",
    "minute": "minute|minutes|min|mn|mi|mm|minuut|minuto",
    "second": "second|seconds|sec|ss",
}
_COMPACT = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){0,2})?")
# A column of numbers holds dates if 9 in 10 look like 20240131. A judgement that allows a few damaged cells.
_LEAST_DATE_TENTHS = 9
# Numbers are taken for years, for Excel's days (1900 to 2050) or for Unix's seconds (1973 to 2065) only within these.
_YEARS, _EXCEL_DAYS, _UNIX_SECONDS = (1600, 2100), (367, 55_000), (1e8, 3e9)
_RANGES = dict(zip(PARTS, [_YEARS, (1, 12), (1, 31), (0, 24), (0, 59), (0, 59)], strict=True))
# A column that is only called time may hold seconds, so its days must lie after 1940 and have fractions.
_EXCEL_DAYS_UNNAMED = 15_000
# Columns with no telling names are times only if this share of their steps go one way. A judgement.
_IN_ORDER = 0.9


def find_roles(grid: Grid, columns: list[Column], options: ReadOptions) -> Roles:
    if options.time == ("none",):
        return {}
    am_pm = [column for column in columns if _is_am_pm(column)][:1]
    given = [column for name in options.time if (column := grid.find(name, "--time")) not in am_pm]
    roles = _given(grid, given) if given else _guessed(grid, columns)
    return roles | {"half": am_pm[0]} if roles and am_pm else roles


def _is_am_pm(column: Column) -> bool:
    return column.kind == "text" and all(re.fullmatch(r"[ap]\.?m\.?", word, re.IGNORECASE) for word in column.sample)


def _guessed(grid: Grid, columns: list[Column]) -> Roles:
    dates = [column for column in columns if _is_date(column, first=column is columns[0] or not grid.has_header)]
    roles = {"date": dates[0]} if dates else _named(columns, PARTS[:3])
    if not roles.keys() & {"date", "day", "day_of_year"}:
        by_position = _year_last(columns) or _by_position(grid, columns)
        roles = by_position if len(by_position) > len(roles) else roles or _counted(grid, columns)
        if roles is by_position and roles:
            names = some((column.name for column in roles.values()), len(PARTS))
            grid.warnings.append(f"{names} are read as {some(roles, len(PARTS))}; if that is wrong, give --time")
    if len(dates) > 1:
        others = some(column.name for column in dates[1:])
        grid.warnings.append(f"times are taken from {dates[0].name}, not from {others}; use --time to choose another")
    if roles.keys() & {"date", "day", "day_of_year", "excel"} and "hour" not in roles:
        roles |= _time_of_day([column for column in columns if column not in roles.values()]) or _clock_after(
            columns, roles.get("date")
        )
    if not roles:
        for column in columns:
            if (TIME_NAME.search(column.name) and len(column.name) > 1) or column.kind == "clock":
                grid.warnings.append(
                    f"{column.name}: not read as times; if it has dates, give --time and --time-format"
                )
    return roles


def _within(column: Column, low: float, high: float, whole: bool = False) -> Array | None:
    """Each row's number, if all lie in this range."""
    if column.kind != "number" or (whole and not all(word.isdecimal() for word in column.sample)):
        return None
    if not all(low <= value <= high for value in as_numbers(column.sample)):  # This spares parsing most columns.
        return None
    values = column.numbers()
    return values if ((values >= low) & (values <= high) & (~np.array(whole) | (values % 1 == 0))).all() else None


def _is_in_order(values: Array) -> bool:
    steps = np.diff(values)
    return bool(len(steps) and steps.any() and max((steps >= 0).mean(), (steps <= 0).mean()) >= _IN_ORDER)


def _year_last(columns: list[Column]) -> Roles:
    """Neighbouring columns of day, month and year, or month, day and year, if only one order gives a series."""
    found: list[Roles] = []
    for start in range(min(len(columns) - 2, len(PARTS))):
        for order in ("day", "month", "year"), ("month", "day", "year"):
            roles = dict(zip(order, columns[start:], strict=False))
            parts = {part: _within(roles[part], *_RANGES[part], whole=True) for part in PARTS[:3]}
            if len(whole := {part: own.astype(int) for part, own in parts.items() if own is not None}) == 3:
                times = assemble(whole)
                is_series = not np.isnat(times).any() and len(np.unique(times)) == len(times)
                found += [roles] * (is_series and _is_in_order(times.astype(np.int64)))
    return found[0] if len(found) == 1 else {}


def _by_position(grid: Grid, columns: list[Column]) -> Roles:
    """Neighbouring columns that hold a year, a month, a day and so on: as many as it takes to tell the rows apart."""
    for start in range(min(len(columns), len(PARTS))):
        parts: dict[str, Array] = {}
        for (part, limits), column in zip(_RANGES.items(), columns[start:], strict=False):
            if (values := _within(column, *limits, whole=True)) is None:
                break
            parts[part] = values.astype(int)
            if len(np.unique(assemble(parts))) == len(values):
                break
        times = assemble(parts) if parts else np.array([])
        if not parts or np.isnat(times).any() or not _is_in_order(times.astype(np.int64)):
            continue
        roles = dict(zip(parts, columns[start:], strict=False))
        rest = columns[start + len(parts) :]
        is_alone = len(np.unique(times)) == len(times)
        if len(parts) < 3 and not (is_alone and rest and (len(parts) == 2 or (not start and not grid.has_header))):
            continue
        if (
            len(parts) < 3
            and rest[1:]
            and (days := _within(rest[0], *_RANGES[PARTS[len(parts)]], whole=True)) is not None
        ):
            # One event for each year or month may have its whole date.
            more = {PARTS[len(parts)]: days.astype(int)}
            if len(parts) == 1 and rest[2:] and (days := _within(rest[1], 1, 31, whole=True)) is not None:
                more["day"] = days.astype(int)
            if "day" in more and not np.isnat(assemble(parts | more)).any():
                roles |= dict(zip(more, rest, strict=False))
        for column in rest if "month" in parts else ():
            # A hydrological year counts its months from autumn, and gives the calendar's month beside them.
            other = _within(column, 1, 12, whole=True) if all(len(word) == 2 for word in column.words) else None
            if other is not None and len(shifts := np.unique((other - parts["month"]) % 12)) == 1 and shifts[0]:
                grid.warnings.append(
                    f"{roles['month'].name} and {column.name} could each be the month, as in a hydrological year, so "
                    "the rows have no times; add a column of calendar dates, or give --time"
                )
                return {}
        return roles
    return {}


def _counted(grid: Grid, columns: list[Column]) -> Roles:
    """One column of decimal years, of Excel's serial dates, or of Unix's seconds."""
    for column in columns:
        name = f"{column.name} {column.unit}"
        is_named = TIME_NAME.search(column.name)
        is_first = column is columns[0] and not grid.has_header and len(columns) > 1
        if not (is_named or is_first) or re.search(
            r"mjd|julian|since|\((s|sec|min|h|hr)s?\)|\[(s|min|h)\]", name, re.I
        ):
            continue
        is_dates = re.search("dat[eoa]|datum|fecha", name, re.IGNORECASE)
        has_fractions = any(re.search(r"[.,]0*[1-9]", word) for word in column.sample)
        for role, limits, is_likely, words in (
            ("year", _YEARS, has_fractions or is_dates, "years"),
            (
                "excel",
                _EXCEL_DAYS if is_dates else (_EXCEL_DAYS_UNNAMED, _EXCEL_DAYS[1]),
                is_dates or has_fractions,
                "Excel's serial dates",
            ),
            ("unix", _UNIX_SECONDS, is_named, "seconds since 1970"),
        ):
            if (
                is_likely
                and (values := _within(column, *limits)) is not None
                and (_is_in_order(values) or (is_dates and role == "excel" and not np.ptp(values)))
            ):
                grid.warnings.append(
                    f"{column.name} is read as {words}; if that is wrong, give --time-format or --time none"
                )
                return {role: column}
    return {}


def _is_date(column: Column, first: bool) -> bool:
    if column.kind == "number" and (TIME_NAME.search(column.name) or (first and len(column.words) > 1)):
        return 10 * sum(bool(_COMPACT.fullmatch(word)) for word in column.sample) >= _LEAST_DATE_TENTHS * len(
            column.sample
        )
    return column.kind == "date"


def _is_named(column: Column, part: str) -> bool:
    return bool(re.fullmatch(rf"#?({_NAMES[part]})([ _]?[(\[].*|[ _](utc|gmt))?", column.name, re.IGNORECASE))


def _named(columns: list[Column], parts: tuple[str, ...]) -> Roles:
    """Each part counts only after the one before it: Min is a minimum unless there is an hour."""
    roles: Roles = {}
    for part in parts:
        free = [column for column in columns if column not in roles.values() and column.kind != "missing"]
        if part in ("minute", "second"):
            free = [column for column in free if all(word.isdecimal() for word in column.sample)]
        if found := next((column for column in free if _is_named(column, part)), None):
            roles[part] = found
            continue
        if "year" in roles and (found := next((column for column in free if _is_named(column, "day_of_year")), None)):
            return {"year": roles["year"], "day_of_year": found}
        break
    return roles


def _time_of_day(columns: list[Column]) -> Roles:
    for column in columns:
        named = re.fullmatch(r"(time|tijd|zeit|uhrzeit|h?ora|heure|hh?r?mm?n?)\b.*", column.name, re.IGNORECASE)
        if column.kind == "clock" or (
            named and column.kind == "number" and (_is_hhmm(column) or is_decimal_hours(column))
        ):
            return {"clock": column}
    return _named(columns, PARTS[3:])


def _clock_after(columns: list[Column], date: Column | None) -> Roles:
    """Whatever its name, a column such as 0000, 0015, 2345 that follows the date is the time of day."""
    for column in columns[columns.index(date) + 1 :][:1] if date else ():
        is_clock = all(re.fullmatch(r"([01]\d|2[0-4])[0-5]\d", word) for word in column.words)
        if is_clock and any(word.startswith("0") for word in column.words):
            return {"clock": column}
    return {}


def _is_hhmm(column: Column) -> bool:
    return all(re.fullmatch(r"\d{1,6}|\d\d?\.[0-5]\d", word) for word in column.sample)


def is_decimal_hours(column: Column) -> bool:
    """Whether 13.50 is half past one. Fractions of only .00, .25 and .50 are unlikely to be minutes."""
    found = [re.fullmatch(r"([01]?\d|2[0-4])(?:[.,](\d+))?", word) for word in column.sample]
    matches = [match for match in found if match]
    fractions = {match[2] for match in matches if match[2]}
    if len(matches) < len(found) or all(int(match[1]) == 0 for match in matches):  # May be fractions of a day.
        return False
    return any(not re.fullmatch(r"[0-5]\d", part) for part in fractions) or fractions in (
        {"00", "50"},
        {"00", "25", "50"},
    )


def _given(grid: Grid, columns: list[Column]) -> Roles:
    if not any(_is_date(column, first=True) for column in columns):
        if len(columns) == 1 and (roles := _counted(grid, [replace(columns[0], name=f"the date {columns[0].name}")])):
            return dict.fromkeys(roles, columns[0])
        roles = _named(columns, PARTS)
        if len(roles) == len(columns) or len(roles := _year_last(columns)) == len(columns):
            return roles
        if len(columns) > 2 and _within(columns[2], *_YEARS, whole=True) is not None:
            raise InputError(f"{grid.path}: --time takes the year first, then the month, the day and any hour")
        if all(len(word) in (2, 4) and word.isdecimal() for word in columns[0].sample) and len(columns) <= len(PARTS):
            return {"clock" if c.kind == "clock" else part: c for part, c in zip(PARTS, columns, strict=False)}
    date, *rest = sorted(columns, key=lambda column: not _is_date(column, first=True))
    if len(rest) > 3:
        raise InputError(f"{grid.path}: --time takes a date and a time of day, or year,month,day,hour,minute,second")
    return {"date": date, **({"clock": rest[0]} if len(rest) == 1 else dict(zip(PARTS[3:], rest, strict=False)))}
