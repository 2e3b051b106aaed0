"""Numbers that stand for a missing value."""

import contextlib
import re

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.grid import Column
from mlmf_hpc.observations.options import ReadOptions

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(1, 13) for decimals in range(whole == 1, 5)]
_OTHERS = [-9, -777, -888, -7777, 8888, -8888, 6999, -6999, 7999, -7999, 32767, -32767, -32768, 65535]
_SUSPECTS = [*_NINES, *(-code for code in _NINES), *_OTHERS]
# Numbers this large are fill values, such as netCDF's 9.97e36. No coastal measurement comes near.
_FILL_VALUES = 1e20
# A column needs this many distinct values to show that another is far from them all. A judgement.
_ENOUGH = 20
# The rest are judgements too. Looser values catch more codes, but risk discarding a real extreme or warning of one. A
# code must be this share of its own size away from the other values.
_CODE_GAP = 0.25
# A distant value that occurs this often can be a code.
_LEAST_REPEATS = 3
# In a column with no other negative value, a suspect value this low is a code.
_NEGATIVE_CODE = -99
# Warn of a suspect value that is far more frequent than any of its nearest neighbours.
_NEIGHBOURS, _EXCESS_FACTOR, _EXCESS_COUNT = 10, 3, 10


def applied(name: str, code: str, count: int) -> str:
    """The warning that a missing-value code was applied."""
    return f"{name}: {code} read as missing in {count:,} row{'s' * (count != 1)}"


def blank_codes(
    column: Column, values: Array, options: ReadOptions, warnings: list[str], declared: list[float]
) -> None:
    """Put NaN for codes in `values`, which has the value of each distinct cell. The file itself has `declared` some."""
    given = _as_numbers(options.missing)
    kept = _as_numbers(options.not_missing)
    guess = "all" not in options.not_missing
    if guess and len(kept) < sum(not re.fullmatch(r"[A-Za-z*?]{1,2}", word) for word in options.not_missing):
        raise InputError(f"--not-missing takes numbers, flags or all, not {','.join(options.not_missing)}")
    declared = [code for code in declared if guess and code not in kept]
    suspect = ((np.isin(values, _SUSPECTS) | (np.abs(values) >= _FILL_VALUES)) & ~np.isin(values, kept)) & guess
    suspect |= np.isin(values, given + declared)
    ordinary = ~suspect & ~np.isnan(values)
    others = values[ordinary]
    counts = column.counts[ordinary]
    for code in np.unique(values[suspect]).tolist():
        at = values == code
        word = column.words[at][0]
        count = int(column.counts[at].sum())
        is_code = code in given or _is_code(code, count, others, counts)
        is_doubtful = is_code or _is_doubtful(code, count, others, counts)
        # A declared code may be meant for another column, so it is kept where it looks like any other value.
        if is_code or (is_doubtful and code in declared):
            values[at] = np.nan
            warnings.append(applied(column.name, word, count))
        elif is_doubtful or code in declared:
            warnings.append(_kept_warning(column, at))
    if guess:
        doubted = {*_outliers(np.unique(others)), *_lone_negative(others, counts)} - {*kept}
        warnings += [_kept_warning(column, values == value) for value in sorted(doubted)]


def _kept_warning(column: Column, at: Array) -> str:
    word = column.words[at][0]
    count = int(column.counts[at].sum())
    code = re.sub(r"\.0*$", "", word.replace(",", "."))  # A comma would separate two codes.
    return f"{column.name}: {word} is kept as a value in {count:,} of the rows; if it marks gaps, give --missing={code}"


def _lone_negative(values: Array, counts: Array) -> list[float]:
    """The one negative value of a column that is otherwise never negative, if it repeats, as -1 does for a gap."""
    negative = values < 0
    is_lone = len(np.unique(values[negative])) == 1 and counts[negative].sum() > 1 and (values > 0).any()
    return [float(values[negative][0])] if is_lone and values[negative][0] <= -1 else []


def _outliers(distinct: Array) -> list[float]:
    """The lowest and highest values, if further from the rest than the rest's range. They may be unknown codes."""
    if len(distinct) < _ENOUGH:
        return []
    lowest, low, high, highest = distinct[[0, 1, -2, -1]].tolist()
    return [end for end, gap in ((lowest, low - lowest), (highest, highest - high)) if gap > high - low]


def _is_code(code: float, count: int, others: Array, counts: Array) -> bool:
    if not len(others):
        return True
    low = others.min()
    high = others.max()
    gap = max(low - code, code - high)
    if gap <= abs(code) * _CODE_GAP:
        return False
    # Real extremes are rare, so a distant value that repeats is a code too.
    repeats = count >= _LEAST_REPEATS and count > counts[np.abs(others - code).argmin()]
    return bool(gap > high - low or repeats or (code <= _NEGATIVE_CODE and low >= 0))


def _is_doubtful(code: float, count: int, others: Array, counts: Array) -> bool:
    distances = np.abs(others - code)
    usual = counts[np.argsort(distances)[:_NEIGHBOURS]].max()
    return bool(
        not others.min() < code < others.max()
        or distances.min() > abs(code) * _CODE_GAP
        or count > _EXCESS_FACTOR * usual + _EXCESS_COUNT
    )


def _as_numbers(words: tuple[str, ...]) -> list[float]:
    numbers = []
    for word in words:
        with contextlib.suppress(ValueError):
            numbers.append(float(word.replace(",", ".")))
    return numbers
