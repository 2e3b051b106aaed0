"""The years and dates that the lines above a table's rows say should not be used."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlmf_hpc.observations.cells import remark_text
from mlmf_hpc.observations.times.stamps import month_number

# Text of this many characters before a colon is taken for a sentence, not for the label of a list.
_SENTENCE_LENGTH = 40
_REJECTED = re.compile(r"reject|exclu|invalid|do not use", re.IGNORECASE)
_YEARS = re.compile(r"(\d{4})(?:\s*[-–]\s*(\d{4}))?")
_WATER_YEAR = re.compile(r"(?:water|hydrological) year\W+(?:\w+ ){0,3}?([a-z]{3,9})\W*$", re.IGNORECASE)


class RejectedPeriod(NamedTuple):
    start: np.datetime64
    end: np.datetime64  # not included
    text: str


def rejected_periods(remarks: list[str]) -> list[RejectedPeriod]:
    first_month = _first_month(remarks)
    periods = []
    for entry in _entries(remarks):
        holds_only_years = not _YEARS.sub("", entry).strip(" ,;")
        if holds_only_years:
            periods += _periods_of_years(entry, first_month)
        else:
            periods += _period_between_dates(entry)
    return list(dict.fromkeys(periods))


def _first_month(remarks: list[str]) -> int:
    """The month in which the file's years begin."""
    for line in remarks:
        water_year = _WATER_YEAR.search(line)
        if water_year:
            return month_number(water_year[1]) or 1
    return 1


def _entries(remarks: list[str]) -> Iterator[str]:
    """What follows a label such as "Rejected:", on its line or else on the next lines that begin with a digit."""
    is_in_list = False
    for line in map(remark_text, remarks):
        label, _, listed = line.partition(":")
        if _REJECTED.search(label) and len(label) < _SENTENCE_LENGTH and not re.search(r"\d", label):
            is_in_list = not listed.strip()
            yield listed
        elif not is_in_list or not re.match(r"\d", line):
            is_in_list = False
        elif re.fullmatch(r"\d{4}\s*,\s*\d{4}", line):  # On a line of its own, a pair is a range.
            yield line.replace(",", "-")
        else:
            yield line


def _periods_of_years(entry: str, first_month: int) -> list[RejectedPeriod]:
    """Years are named for the calendar year in which they begin."""
    periods = []
    for first, last in _YEARS.findall(entry):
        last = last or first
        end_year = min(int(last) + 1, 9999)
        start = np.datetime64(f"{int(first):04}-{first_month:02}")
        end = np.datetime64(f"{end_year:04}-{first_month:02}")
        text = first if last == first else f"{first} to {last}"
        periods.append(RejectedPeriod(start, end, text))
    return periods


def _period_between_dates(entry: str) -> list[RejectedPeriod]:
    """The period from one date to another, both included. Empty if the entry is not two dates."""
    texts = entry.split(",")
    if len(texts) != 2:
        return []
    first = _day(texts[0].strip())
    last = _day(texts[1].strip())
    if first is None or last is None:
        return []
    return [RejectedPeriod(first, last + 1, f"{first} to {last}")]


def _day(text: str) -> np.datetime64 | None:
    date = pd.to_datetime(text, errors="coerce", utc=True, dayfirst=not _YEARS.match(text))
    if pd.isna(date):
        return None
    return np.datetime64(date.tz_localize(None), "D")
