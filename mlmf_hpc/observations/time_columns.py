"""Which columns give a row's time, and what part of it each gives."""

import re

from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations.grid import Column, Grid
from mlmf_hpc.observations.options import ReadOptions

PARTS = ("year", "month", "day", "hour", "minute", "second")
Roles = dict[str, Column]  # by part, or "date", "clock", "half" (AM or PM) or "day_of_year"

_NAMES = {
    "year": "year|years|yr|yy|yyyy|jaar|jahr|année|annee|año|ano|anno|år|aar",
    "month": "month|mon|mo|mm|maand|monat|mois|mes|mese|måned",
    "day": "day|dd|dy|da|dag|tag|jour|día|dia|giorno",
    "day_of_year": "doy|yday|day.?of.?year|jday|julian.?day",
    "hour": "hour|hours|hh|hr|uur|stunde|heure|hora|ora",
    "minute": "minute|minutes|min|mn|mi|mm|minuut|minuto",
    "second": "second|seconds|sec|ss",
}
_TIMELY = re.compile(r"date|time|datum|tijd|zeit|fecha|yyyymmdd|hhmm|epoch", re.IGNORECASE)
_COMPACT = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){0,2})?")


def find_roles(grid: Grid, columns: list[Column], options: ReadOptions) -> Roles:
    if options.time == ("none",):
        return {}
    halves = [column for column in columns if _is_half(column)][:1]
    given = [column for name in options.time if (column := grid.find(name, "--time")) not in halves]
    roles = _given(grid, given) if given else _guessed(grid, columns)
    return roles | {"half": halves[0]} if roles and halves else roles


def _is_half(column: Column) -> bool:
    return column.kind == "text" and all(re.fullmatch(r"[ap]\.?m\.?", word, re.IGNORECASE) for word in column.sample)


def _guessed(grid: Grid, columns: list[Column]) -> Roles:
    dates = [column for column in columns if _is_date(column, first=column is columns[0])]
    roles = {"date": dates[0]} if dates else _named(columns, PARTS[:3])
    if len(dates) > 1:
        others = some(column.name for column in dates[1:])
        grid.warnings.append(f"times are taken from {dates[0].name}, not from {others}; --time chooses")
    if roles.keys() & {"date", "day", "day_of_year"}:
        roles |= _time_of_day([column for column in columns if column not in roles.values()])
    if not roles:
        for column in columns:
            if _TIMELY.search(column.name) or column.kind == "clock":
                grid.warnings.append(
                    f"{column.name}: not read as times; if it has dates, give --time and --time-format"
                )
    return roles


def _is_date(column: Column, first: bool) -> bool:
    if column.kind == "number" and (_TIMELY.search(column.name) or (first and len(column.words) > 1)):
        return 10 * sum(bool(_COMPACT.fullmatch(word)) for word in column.sample) >= 9 * len(column.sample)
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
        named = re.fullmatch(r"(time|tijd|zeit|uhrzeit|hh?r?mm?n?)\b.*", column.name, re.IGNORECASE)
        if column.kind == "clock" or (
            named and column.kind == "number" and (_is_hhmm(column) or is_decimal_hours(column))
        ):
            return {"clock": column}
    return _named(columns, PARTS[3:])


def _is_hhmm(column: Column) -> bool:
    return all(re.fullmatch(r"\d{1,6}|\d\d?\.[0-5]\d", word) for word in column.sample)


def is_decimal_hours(column: Column) -> bool:
    """Whether 13.50 is half past one. As minutes, 0, 25 and 50 alone would make an odd clock."""
    found = [re.fullmatch(r"([01]?\d|2[0-4])(?:[.,](\d+))?", word) for word in column.sample]
    matches = [match for match in found if match]
    fractions = {match[2] for match in matches if match[2]}
    if len(matches) < len(found) or all(int(match[1]) == 0 for match in matches):  # Those may be parts of a day.
        return False
    return any(not re.fullmatch(r"[0-5]\d", part) for part in fractions) or fractions in (
        {"00", "50"},
        {"00", "25", "50"},
    )


def _given(grid: Grid, columns: list[Column]) -> Roles:
    if not any(_is_date(column, first=True) for column in columns):
        roles = _named(columns, PARTS)
        if len(roles) == len(columns):
            return roles
        if all(len(word) in (2, 4) and word.isdecimal() for word in columns[0].sample) and len(columns) <= len(PARTS):
            return {"clock" if c.kind == "clock" else part: c for part, c in zip(PARTS, columns, strict=False)}
    date, *rest = sorted(columns, key=lambda column: not _is_date(column, first=True))
    if len(rest) > 3:
        raise InputError(f"{grid.path}: --time takes a date and a time of day, or year,month,day,hour,minute,second")
    return {"date": date, **({"clock": rest[0]} if len(rest) == 1 else dict(zip(PARTS[3:], rest, strict=False)))}
