"""The time of each row."""

import re

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.cells import CLOCK, DATES, MISSING
from mlmf_hpc.observations.grid import Column, Grid, as_numbers
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.stamps import ABSENT, CURE, Parts, assemble, month_number, of_24, read_parts
from mlmf_hpc.observations.time_columns import PARTS, Roles, is_decimal_hours

_ORIGINS = {"unix": "seconds since 1970-01-01", "excel": "days since 1899-12-30"}
_SECONDS = {"milliseconds": 1e-3, "seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
_ORDERS = {"dmy": "cba", "mdy": "cab", "ymd": "abc"}  # Which written part is the year, the month and the day.
_HINTS = {"dmy": r"dd?\W?mm?\W?(yy|jj)", "mdy": r"mm?\W?dd?\W?yy", "ymd": r"yy\W?mm?\W?dd?"}
# About 3,000 years. A time further from its origin is invalid, and could overflow.
_MOST_SECONDS = 1e11


def read_times(grid: Grid, roles: Roles, options: ReadOptions) -> Array:
    if "year" in roles and len(roles) == 1 and any("." in word or "," in word for word in roles["year"].words):
        return read_formatted(grid, [roles["year"]], "years")
    parts = read_parts(grid, roles["date"], DATES) if "date" in roles else {}
    for counted in roles.keys() & _ORIGINS.keys():
        times = read_formatted(grid, [roles[counted]], counted)
        if not roles.keys() & {"clock", "hour"} or (times != times.astype("M8[D]")).any():
            for role in roles.keys() - {counted}:
                del roles[role]
            return times
        parts = {name: getattr(pd.DatetimeIndex(times), name).to_numpy(np.int64) for name in PARTS[:3]}
    if "clock" in roles or "hour" in roles:
        if any((parts[name] > 0).any() for name in PARTS[3:] if name in parts):
            # The date has its own time of day, so the other column is something else.
            for role in "clock", *PARTS[3:]:
                roles.pop(role, None)
        elif "clock" in roles:
            parts |= read_parts(grid, roles["clock"], [CLOCK], _clock_words(grid, roles["clock"]))
    parts |= {role: _whole_numbers(grid, c, role) for role, c in roles.items() if role in (*PARTS, "day_of_year")}
    if "half" in roles and "hour" in parts:
        parts["hour"] = of_24(parts["hour"], _is_afternoon(grid, roles["half"]))
    else:
        roles.pop("half", None)
    if "a" in parts:
        parts = _ordered(grid, roles["date"], parts, options)
    if "date" in roles and "a" not in parts and (unknown := parts.get("day", np.ones(1)) == 0).any():
        grid.warnings.append(f"{unknown.sum():,} of the dates have 00 for an unknown day or month, and get the first")
        parts |= {name: np.where(unknown & (parts[name] == 0), 1, parts[name]) for name in ("month", "day")}
    times = assemble(parts)
    if "day_of_year" in parts:
        days = parts["day_of_year"]
        times = np.where((days >= 1) & (days <= 366), times + (days - 1) * 86400, np.datetime64("NaT"))
    times = _checked(grid, list(roles.values()), times)
    if (parts["year"] < 100).any():
        first, last = (str(time)[:4] for time in (times.min(), times.max()))
        grid.warnings.append(f"years of two digits are read as {first} to {last}")
    if "zoned" in parts:
        if (parts["zoned"] == ABSENT).any():
            raise grid.error(int(parts["zoned"].argmin()), "this time has no zone, though others have; fix it")
        if parts["offset"].any():
            grid.warnings.append("times are converted to UTC by their offsets")
    return times


def read_formatted(grid: Grid, columns: list[Column], written: str) -> Array:
    """Times by --time-format, from the cells of the columns joined by spaces."""
    if written == "years":
        years = columns[0].numbers().clip(0, 1e4)
        start, end = (assemble({"year": np.nan_to_num(years, nan=ABSENT).astype(int) + n}) for n in (0, 1))
        return _checked(grid, columns, start + (end - start) * (years % 1))
    if counted := re.fullmatch(r"(\w+) since (.+)", _ORIGINS.get(written, written)):
        try:
            origin = np.datetime64(counted[2].replace(" ", "T"), "s")
            unit = _SECONDS[counted[1]]
        except (ValueError, KeyError):
            raise InputError(f"--time-format {written!r} should be like 'hours since 1900-01-01'") from None
        seconds = np.round(columns[0].numbers() * unit)
        return _checked(
            grid, columns, origin + np.where(np.abs(seconds) < _MOST_SECONDS, seconds, np.nan).astype("m8[s]")
        )
    if not re.search("%[Yy]", written):
        raise InputError(
            f"--time-format takes unix, excel, years, 'days since DATE' or a pattern with %Y, not {written!r}"
        )
    texts = [" ".join(cells) for cells in zip(*(column.words[column.codes] for column in columns), strict=True)]
    try:
        times = pd.to_datetime(texts, format=written, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"--time-format {written!r} is not a strptime pattern: {error}") from None
    return _checked(grid, columns, times.tz_localize(None).to_numpy().astype("datetime64[s]"))


def _checked(grid: Grid, columns: list[Column], times: Array) -> Array:
    if np.isnat(times).any():
        row = int(np.isnat(times).argmax())
        written = " ".join(column.words[column.codes[row]] for column in columns)
        raise grid.error(row, f"{written[:60]!r} is not a valid time; {CURE}")
    return times


def _whole_numbers(grid: Grid, column: Column, role: str) -> Array:
    values = []
    for position, word in enumerate(column.words):
        if digits := re.fullmatch(r"(\d{1,4})([.,]0*)?", word):
            values.append(int(digits[1]))
        elif role == "month" and month_number(word):
            values.append(month_number(word))
        else:
            raise grid.cell_error(column, position, f"is not a whole {role}; fix it, or give --time (or --time none)")
    return np.array(values)[column.codes]


def _is_afternoon(grid: Grid, column: Column) -> Array:
    letters = np.array([word[:1].lower() for word in column.words])
    if (unknown := ~np.isin(letters, ["a", "p"])).any():
        raise grid.cell_error(column, int(unknown.argmax()), "is neither AM nor PM; fix it")
    return (letters == "p")[column.codes]


def _clock_words(grid: Grid, column: Column) -> Array:
    blank = np.array([not word[:1].isdigit() and bool(MISSING.fullmatch(word)) for word in column.words])
    if blank.any():
        grid.warnings.append(f"{column.counts[blank].sum():,} of the rows have no time of day, and get 00:00")
    words = np.where(blank, "0", column.words)
    if is_decimal_hours(column):
        grid.warnings.append(f"the times in {column.name} are read as decimal hours; if not so, give --time-format")
        hours = as_numbers(words)
        minutes = np.nan_to_num(np.round(60 * hours), nan=-1, posinf=-1, neginf=-1).clip(-1, 10**4).astype(int)
        return np.array([f"{m // 60}:{m % 60:02}" for m in minutes], dtype=object)
    # A spreadsheet saves the time 0030 as 30.
    longest = max(map(len, words))
    if longest <= 2 and all(word.isdecimal() and int(word) <= 24 for word in words):
        return words
    return np.array(
        [word.zfill(4 if longest <= 4 else 6) if word.isdecimal() else word for word in words], dtype=object
    )


def _ordered(grid: Grid, column: Column, parts: Parts, options: ReadOptions) -> Parts:
    """Resolve dates like 01/02/2024: by --date-order, by a format in the header, or by the only valid order."""
    unsettled = parts["a"] != ABSENT

    def reading(order: str) -> Parts:
        pairs = zip(PARTS, _ORDERS[order], strict=False)
        return parts | {name: np.where(unsettled, parts[source], parts.get(name, ABSENT)) for name, source in pairs}

    hinted = [order for order, hint in _HINTS.items() if re.search(hint, f"{column.name} {column.unit}".lower())]
    possible = list(_ORDERS) if parts["c"].max() < 100 else ["dmy", "mdy"]
    orders = [options.date_order] if options.date_order else hinted[:1] or possible
    times = {order: assemble(reading(order)) for order in orders}
    faults = {order: int(np.isnat(times[order]).sum()) for order in orders}
    best = min(orders, key=faults.__getitem__)
    rivals = [order for order in orders if not faults[order] and (times[order] != times[best]).any()]
    # Dates with points, and those under a name in one of these languages, have the day first.
    is_day_first = "." in column.words[0][:3] or re.search("datum|fecha|^dat[ao]$", column.name, re.IGNORECASE)
    if rivals and is_day_first and not faults.get("dmy", 1) and parts["c"].max() >= 100:
        best = "dmy"
        rivals = []
        grid.warnings.append(f"the dates in {column.name} are read with the day first; if not so, give --date-order")
    if rivals:
        row = int((times[rivals[0]] != times[best]).argmax())
        choices = " or ".join(f"--date-order {order} ({str(times[order][row])[:10]})" for order in (best, *rivals))
        raise grid.cell_error(column, column.codes[row], f"can be read in more than one order; give {choices}")
    grid.read_as["date_order"] = best
    return reading(best)
