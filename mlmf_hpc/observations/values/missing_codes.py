"""Numbers that stand for a missing value."""

import contextlib
import re

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.text_table import TextColumn


def _all_nines() -> list[float]:
    """9.9, 99, 999.99 and so on, with up to 12 digits before the point and 4 after it. 9 itself is too common."""
    numbers = [float("9" * whole + "." + "9" * decimals) for whole in range(1, 13) for decimals in range(5)]
    numbers.remove(9)
    return numbers


_NINES = _all_nines()
_OTHER_CODES = [-9, -777, -888, -7777, 8888, -8888, 6999, -6999, 7999, -7999, 32767, -32767, -32768, 65535]
# Numbers that often mark gaps. Each is judged against the rest of its column.
_SUSPECTS = [*_NINES, *(-code for code in _NINES), *_OTHER_CODES]
# Numbers this large are fill values, such as netCDF's 9.97e36. No coastal measurement comes near.
_LEAST_FILL_VALUE = 1e20

# For each limit below, a looser value catches more codes, but risks discarding a real extreme or warning of one.
# A column needs this many distinct values to show that another is far from them all.
_LEAST_DISTINCT_VALUES = 20
# A code must be this share of its own size away from the other values.
_CODE_GAP = 0.25
# A distant value that occurs in this many rows can be a code.
_LEAST_REPEATS = 3
# In a column with no other negative value, a suspect value this low is a code.
_NEGATIVE_CODE = -99
# A suspect value's count of rows is compared with the largest count among this many nearest values.
_NEIGHBOURS = 10
# It is too frequent if it exceeds that count times this factor, plus _EXCESS_ROWS.
_EXCESS_FACTOR = 3
# Rows by which it must exceed that multiple, so that small counts give no warning by chance.
_EXCESS_ROWS = 10


def read_as_missing(name: str, code: str, count: int) -> str:
    """The warning that a missing-value code was applied."""
    rows = "row" if count == 1 else "rows"
    return f"{name}: {code} read as missing in {count:,} {rows}"


def blank_codes(
    column: TextColumn, values: Array, options: ReadOptions, warnings: list[str], declared: list[float]
) -> None:
    """Put NaN for codes in `values`, which has the value of each distinct cell. The file itself has `declared` some."""
    given = _as_numbers(options.missing)
    kept = _as_numbers(options.not_missing)
    may_guess = "all" not in options.not_missing
    is_suspect = np.isin(values, given)
    if may_guess:
        _check_not_missing(options.not_missing)
        declared = [code for code in declared if code not in kept]
        looks_like_code = np.isin(values, _SUSPECTS) | (np.abs(values) >= _LEAST_FILL_VALUE)
        is_suspect |= looks_like_code & ~np.isin(values, kept)
        is_suspect |= np.isin(values, declared)
    is_ordinary = ~is_suspect & ~np.isnan(values)
    ordinary = values[is_ordinary]
    ordinary_counts = column.counts[is_ordinary]

    for code in np.unique(values[is_suspect]).tolist():
        matches = values == code
        count = int(column.counts[matches].sum())
        is_code = code in given or _is_code(code, count, ordinary, ordinary_counts)
        is_doubtful = is_code or _is_doubtful(code, count, ordinary, ordinary_counts)
        # A declared code may be meant for another column, so it is kept where it looks like any other value.
        if is_code or (is_doubtful and code in declared):
            values[matches] = np.nan
            warnings.append(read_as_missing(column.name, column.words[matches][0], count))
        elif is_doubtful or code in declared:
            warnings.append(_kept_warning(column, matches))
    if may_guess:
        unusual = _outliers(np.unique(ordinary)) + _lone_negative(ordinary, ordinary_counts)
        for value in sorted(set(unusual) - set(kept)):
            warnings.append(_kept_warning(column, values == value))


def _check_not_missing(words: tuple[str, ...]) -> None:
    not_flags = [word for word in words if not re.fullmatch(r"[A-Za-z*?]{1,2}", word)]
    if len(_as_numbers(words)) < len(not_flags):
        raise InputError(Message("{--not-missing} takes numbers, flags or all, not {given}", given=",".join(words)))


def _kept_warning(column: TextColumn, matches: Array) -> str:
    word = column.words[matches][0]
    count = int(column.counts[matches].sum())
    code = re.sub(r"\.0*$", "", word.replace(",", "."))  # A comma would separate two codes.
    return Message(
        "{name}: {word} is kept as a value in {count:,} of the rows; if it marks gaps, give {--missing}={code}",
        name=column.name,
        word=word,
        count=count,
        code=code,
    )


def _lone_negative(values: Array, counts: Array) -> list[float]:
    """The one negative value of a column that is otherwise never negative, if it repeats, as -1 does for a gap."""
    negatives = np.unique(values[values < 0])
    repeats = counts[values < 0].sum() > 1
    if len(negatives) == 1 and negatives[0] <= -1 and repeats and (values > 0).any():
        return [float(negatives[0])]
    return []


def _outliers(distinct: Array) -> list[float]:
    """The lowest and highest values, if further from the rest than the rest's range. They may be unknown codes."""
    if len(distinct) < _LEAST_DISTINCT_VALUES:
        return []
    lowest, next_lowest = distinct[:2].tolist()
    next_highest, highest = distinct[-2:].tolist()
    inner_range = next_highest - next_lowest
    outliers = []
    if next_lowest - lowest > inner_range:
        outliers.append(lowest)
    if highest - next_highest > inner_range:
        outliers.append(highest)
    return outliers


def _is_code(code: float, count: int, ordinary: Array, ordinary_counts: Array) -> bool:
    if not len(ordinary):
        return True
    low = ordinary.min()
    high = ordinary.max()
    gap = max(low - code, code - high)
    if gap <= abs(code) * _CODE_GAP:
        return False
    if gap > high - low:
        return True
    if code <= _NEGATIVE_CODE and low >= 0:
        return True
    # Real extremes are rare, so a distant value that repeats is a code too.
    nearest = np.abs(ordinary - code).argmin()
    return bool(count >= _LEAST_REPEATS and count > ordinary_counts[nearest])


def _is_doubtful(code: float, count: int, ordinary: Array, ordinary_counts: Array) -> bool:
    if not ordinary.min() < code < ordinary.max():
        return True
    distances = np.abs(ordinary - code)
    if distances.min() > abs(code) * _CODE_GAP:
        return True
    neighbours = np.argsort(distances)[:_NEIGHBOURS]
    return bool(count > _EXCESS_FACTOR * ordinary_counts[neighbours].max() + _EXCESS_ROWS)


def _as_numbers(words: tuple[str, ...]) -> list[float]:
    numbers = []
    for word in words:
        with contextlib.suppress(ValueError):
            numbers.append(float(word.replace(",", ".")))
    return numbers
