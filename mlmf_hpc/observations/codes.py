"""Numbers that stand for a missing value."""

import contextlib

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.grid import Column
from mlmf_hpc.observations.options import ReadOptions

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(1, 13) for decimals in range(whole == 1, 5)]
_OTHERS = [-9, -777, -888, -7777, 8888, -8888, 6999, -6999, 7999, -7999, 32767, -32767, -32768, 65535]
_SUSPECTS = [*_NINES, *(-code for code in _NINES), *_OTHERS]
_FILL_VALUES = 1e20
# A column needs this many distinct values to show that another is far from them all.
_ENOUGH = 20


def applied(name: str, code: str, count: int) -> str:
    return f"{name}: {code} read as missing in {count:,} row{'s' * (count != 1)}"


def blank_codes(column: Column, values: Array, options: ReadOptions, warnings: list[str]) -> None:
    """Put NaN for codes in `values`, which has the value of each distinct cell."""
    given, kept = _as_numbers(options.missing), _as_numbers(options.not_missing)
    guess = "all" not in options.not_missing
    if guess and len(kept) < len(options.not_missing):
        raise InputError(f"--not-missing takes numbers or all, not {','.join(options.not_missing)}")
    suspect = ((np.isin(values, _SUSPECTS) | (np.abs(values) >= _FILL_VALUES)) & ~np.isin(values, kept)) & guess
    suspect |= np.isin(values, given)
    ordinary = ~suspect & ~np.isnan(values)
    others, counts = values[ordinary], column.counts[ordinary]
    for code in np.unique(values[suspect]).tolist():
        at = values == code
        word, count = column.words[at][0], int(column.counts[at].sum())
        if code in given or _is_code(code, count, others, counts):
            values[at] = np.nan
            warnings.append(applied(column.name, word, count))
        elif _is_doubtful(code, count, others, counts):
            warnings.append(_kept(column, at))
    if guess:
        warnings += [_kept(column, values == far) for far in _far_ends(np.unique(others)) if far not in kept]


def _kept(column: Column, at: Array) -> str:
    word, count = column.words[at][0], int(column.counts[at].sum())
    return f"{column.name}: {word} is kept as a value in {count:,} of the rows; if it marks gaps, give --missing={word}"


def _far_ends(distinct: Array) -> list[float]:
    """The lowest and the highest, if they lie further from the rest than its whole range. Agencies invent codes."""
    if len(distinct) < _ENOUGH:
        return []
    lowest, low, high, highest = distinct[[0, 1, -2, -1]].tolist()
    return [end for end, gap in ((lowest, low - lowest), (highest, highest - high)) if gap > high - low]


def _is_code(code: float, count: int, others: Array, counts: Array) -> bool:
    if not len(others):
        return True
    low, high = others.min(), others.max()
    gap = max(low - code, code - high)
    if gap <= abs(code) / 4:
        return False
    # Real extremes are rare, so a distant value that repeats is a code too.
    repeats = count >= 3 and count > counts[np.abs(others - code).argmin()]
    return bool(gap > high - low or repeats or (code <= -99 and low >= 0))


def _is_doubtful(code: float, count: int, others: Array, counts: Array) -> bool:
    distances = np.abs(others - code)
    usual = counts[np.argsort(distances)[:10]].max()
    return bool(not others.min() < code < others.max() or distances.min() > abs(code) / 4 or count > 3 * usual + 10)


def _as_numbers(words: tuple[str, ...]) -> list[float]:
    numbers = []
    for word in words:
        with contextlib.suppress(ValueError):
            numbers.append(float(word.replace(",", ".")))
    return numbers
