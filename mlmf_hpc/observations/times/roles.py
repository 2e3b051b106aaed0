"""Which columns give a row's time, and what part of it each gives: by --time, or by their names and contents."""

import re
from dataclasses import replace

from mlmf_hpc.errors import InputError, some
from mlmf_hpc.messages import Message, Option
from mlmf_hpc.observations.cells import TIME_NAME
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.text_table import TextColumn, TextTable
from mlmf_hpc.observations.times import numeric_roles
from mlmf_hpc.observations.times.numeric_roles import Roles
from mlmf_hpc.observations.times.stamps import CLOCK_PARTS, DATE_PARTS, PARTS

_NAMES = {
    "year": "year|years|yr|yy|yyyy|jaar|jahr|année|annee|año|agno|ano|anno|år|aar",
    "month": "month|mon|mo|mm|maand|monat|mois|mes|mese|måned",
    "day": "day|dd|dy|da|dag|tag|jour|día|dia|giorno",
    "day_of_year": "doy|yday|day.?of.?year|jday|julian.?day",
    "hour": "hour|hours|hh|hr|uur|stunde|heure|hora|ora",
    "minute": "minute|minutes|min|mn|mi|mm|minuut|minuto",
    "second": "second|seconds|sec|ss",
}
_CLOCK_NAME = re.compile(r"(time|tijd|zeit|uhrzeit|h?ora|heure|hh?r?mm?n?)\b.*", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){0,2})?")
# A column of numbers holds dates if this many in ten look like 20240131, which allows a few damaged cells.
_LEAST_DATE_TENTHS = 9


def find_roles(table: TextTable, columns: list[TextColumn], options: ReadOptions) -> Roles:
    """Empty if the rows have no times."""
    if options.time == ("none",):
        return {}
    am_pm = next(filter(_is_am_pm, columns), None)
    given = [table.find(name, Option("time")) for name in options.time]
    given = [column for column in given if column is not am_pm]
    roles = _given_roles(table, given) if given else _guessed_roles(table, columns)
    if roles and am_pm:
        roles["half"] = am_pm
    return roles


def _given_roles(table: TextTable, columns: list[TextColumn]) -> Roles:
    """The roles of the columns that --time names."""
    dates = [column for column in columns if _is_date(column, may_be_unnamed=True)]
    if not dates:
        roles = _given_number_roles(table, columns)
        if roles:
            return roles
    others = [column for column in columns if column not in dates]
    date, *rest = dates + others
    if len(rest) > len(CLOCK_PARTS):
        raise InputError(
            Message(
                "{path}: {--time} takes a date and a time of day, or year,month,day,hour,minute,second", path=table.path
            )
        )
    if len(rest) == 1:
        return {"date": date, "clock": rest[0]}
    return {"date": date} | dict(zip(CLOCK_PARTS, rest, strict=False))


def _given_number_roles(table: TextTable, columns: list[TextColumn]) -> Roles:
    """The roles of the columns that --time names, if none of them holds written dates."""
    if len(columns) == 1:
        # The user says that it gives the times, so it is judged as if its name said so.
        renamed = replace(columns[0], name=f"the date {columns[0].name}")
        roles = numeric_roles.elapsed_time(table, [renamed])
        if roles:
            return dict.fromkeys(roles, columns[0])
    roles = _roles_by_name(columns, PARTS)
    if len(roles) == len(columns):
        return roles
    roles = numeric_roles.year_last(columns)
    if len(roles) == len(columns):
        return roles
    if len(columns) > 2 and numeric_roles.as_part(columns[2], "year") is not None:
        raise InputError(
            Message("{path}: {--time} takes the year first, then the month, the day and any hour", path=table.path)
        )
    starts_with_years = all(len(word) in (2, 4) and word.isdecimal() for word in columns[0].sample)
    if not starts_with_years or len(columns) > len(PARTS):
        return {}
    roles = {}
    for part, column in zip(PARTS, columns, strict=False):
        role = "clock" if column.kind == "clock" else part
        roles[role] = column
    return roles


def _guessed_roles(table: TextTable, columns: list[TextColumn]) -> Roles:
    dates = [column for column in columns if _is_date(column, column is columns[0] or not table.has_header)]
    if len(dates) > 1:
        others = some(column.name for column in dates[1:])
        table.warnings.append(
            Message(
                "times are taken from {name}, not from {others}; use {--time} to choose another",
                name=dates[0].name,
                others=others,
            )
        )
    roles = {"date": dates[0]} if dates else _guessed_number_roles(table, columns)
    if roles.keys() & {"date", "day", "day_of_year", "excel"} and "hour" not in roles:
        unused = [column for column in columns if column not in roles.values()]
        roles |= _time_of_day(unused) or _clock_after(columns, roles.get("date"))
    if not roles:
        _warn_of_unread_times(table, columns)
    return roles


def _guessed_number_roles(table: TextTable, columns: list[TextColumn]) -> Roles:
    """The date from columns of numbers: by their names, else by their order, else as an elapsed time."""
    by_name = _roles_by_name(columns, DATE_PARTS)
    if "day" in by_name or "day_of_year" in by_name:
        return by_name
    by_position = numeric_roles.year_last(columns) or numeric_roles.year_first(table, columns)
    if len(by_position) > len(by_name):
        names = some((column.name for column in by_position.values()), len(PARTS))
        table.warnings.append(
            Message(
                "{names} are read as {roles}; if that is wrong, give {--time}",
                names=names,
                roles=some(by_position, len(PARTS)),
            )
        )
        return by_position
    return by_name or numeric_roles.elapsed_time(table, columns)


def _warn_of_unread_times(table: TextTable, columns: list[TextColumn]) -> None:
    for column in columns:
        has_time_name = TIME_NAME.search(column.name) and len(column.name) > 1
        if has_time_name or column.kind == "clock":
            table.warnings.append(
                Message(
                    "{name}: not read as times; if it has dates, give {--time} and {--time-format}", name=column.name
                )
            )


def _is_am_pm(column: TextColumn) -> bool:
    return column.kind == "text" and all(re.fullmatch(r"[ap]\.?m\.?", word, re.IGNORECASE) for word in column.sample)


def _is_date(column: TextColumn, may_be_unnamed: bool) -> bool:
    """Numbers such as 20240131 are dates under a name that says so or, if they `may_be_unnamed`, if they vary."""
    if column.kind != "number":
        return column.kind == "date"
    if not (TIME_NAME.search(column.name) or (may_be_unnamed and len(column.words) > 1)):
        return False
    dates = sum(bool(_COMPACT_DATE.fullmatch(word)) for word in column.sample)
    return 10 * dates >= _LEAST_DATE_TENTHS * len(column.sample)


def _first_named(columns: list[TextColumn], part: str) -> TextColumn | None:
    pattern = rf"#?({_NAMES[part]})([ _]?[(\[].*|[ _](utc|gmt))?"
    return next((column for column in columns if re.fullmatch(pattern, column.name, re.IGNORECASE)), None)


def _roles_by_name(columns: list[TextColumn], parts: tuple[str, ...]) -> Roles:
    """Each part counts only after the one before it: Min is a minimum unless there is an hour."""
    roles: Roles = {}
    for part in parts:
        unused = [column for column in columns if column not in roles.values() and column.kind != "missing"]
        if part in ("minute", "second"):
            unused = [column for column in unused if all(word.isdecimal() for word in column.sample)]
        named = _first_named(unused, part)
        if named:
            roles[part] = named
            continue
        day_of_year = _first_named(unused, "day_of_year")
        if day_of_year and "year" in roles:
            return {"year": roles["year"], "day_of_year": day_of_year}
        break
    return roles


def _time_of_day(columns: list[TextColumn]) -> Roles:
    for column in columns:
        if column.kind == "clock" or _is_numeric_clock(column):
            return {"clock": column}
    return _roles_by_name(columns, CLOCK_PARTS)


def _is_numeric_clock(column: TextColumn) -> bool:
    if column.kind != "number" or not _CLOCK_NAME.fullmatch(column.name):
        return False
    is_hhmm = all(re.fullmatch(r"\d{1,6}|\d\d?\.[0-5]\d", word) for word in column.sample)
    return is_hhmm or is_decimal_hours(column)


def _clock_after(columns: list[TextColumn], date: TextColumn | None) -> Roles:
    """Whatever its name, a column such as 0000, 0015, 2345 that follows the date is the time of day."""
    if date is None or date is columns[-1]:
        return {}
    column = columns[columns.index(date) + 1]
    is_clock = all(re.fullmatch(r"([01]\d|2[0-4])[0-5]\d", word) for word in column.words)
    if is_clock and any(word.startswith("0") for word in column.words):
        return {"clock": column}
    return {}


def is_decimal_hours(column: TextColumn) -> bool:
    """Whether 13.50 is half past one. Fractions of only .00, .25 and .50 are unlikely to be minutes."""
    hours = set()
    fractions = set()
    for word in column.sample:
        match = re.fullmatch(r"([01]?\d|2[0-4])(?:[.,](\d+))?", word)
        if not match:
            return False
        hours.add(int(match[1]))
        if match[2]:
            fractions.add(match[2])
    if not any(hours):  # They may be fractions of a day.
        return False
    could_be_minutes = all(re.fullmatch(r"[0-5]\d", fraction) for fraction in fractions)
    return not could_be_minutes or fractions in ({"00", "50"}, {"00", "25", "50"})
