"""Numbers and tables as people read them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

# Each unit, its length in seconds, and the duration at which the next unit takes over. Seconds and minutes run up to
# 120, a judgement: "90 s" is easier to read than "1.5 min".
_UNITS = ("µs", 1e-6, 1e-3), ("ms", 1e-3, 1), ("s", 1, 120), ("min", 60, 7200)
# Outside these limits a value is written with an exponent. A judgement: longer runs of zeros are hard to count.
_MIN_DECIMALS, _MAX_DECIMALS, _MAX_PLAIN_VALUE = -3, 7, 1e9
# A double holds about 16 significant digits, one of which goes before the point.
_MAX_MANTISSA_DECIMALS = 15
# A 95% interval is 2 * 1.96 standard errors wide. That is rounded, since it only decides how many digits to show.
_ERRORS_PER_INTERVAL = 4


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "unknown"
    for unit, size, limit in _UNITS:
        if seconds < limit:
            return f"{seconds / size:.3g} {unit}".replace("1e+03", "1000") if seconds else "0 s"
    return f"{seconds / 3600:,.1f} h"


def disk_space(size: float) -> str:
    power = min(int(math.log10(max(size, 1) * 1.001)) // 3, 5)
    return f"{size / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 run" or "1,200 runs"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def to_error(value: float | None, error: float | None) -> str:
    """The value, rounded to the second significant digit of its standard error."""
    if value is None:
        return "–"
    if not error or not math.isfinite(error):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if _MIN_DECIMALS <= decimals <= _MAX_DECIMALS and abs(value) < _MAX_PLAIN_VALUE:
        return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
    digits = math.floor(math.log10(max(abs(value), error))) + decimals
    return f"{value:.{min(digits, _MAX_MANTISSA_DECIMALS)}e}"


def interval(ends: tuple[float, float] | None) -> str:
    """A 95% interval as "low to high", with as many digits as its width justifies."""
    if ends is None:
        return "–"
    error = (ends[1] - ends[0]) / _ERRORS_PER_INTERVAL
    return f"{to_error(ends[0], error)} to {to_error(ends[1], error)}"


def short(value: float | None, digits: int = 3) -> str:
    """The value to `digits` significant digits, or a dash for None."""
    return "–" if value is None else f"{value:.{digits}g}"


def with_error(value: float | None, ends: tuple[float | None, float | None] | None) -> str:
    """A value and its 95% interval, as "value (low to high)". An end that is None is unbounded."""
    if ends is None:
        return short(value, 5)
    low, high = ends
    if low == high == value:
        return to_error(value, None)
    if low is None or high is None:
        first, last = ("unbounded" if end is None else short(end, 5) for end in ends)
        return f"{short(value, 5)} ({first} to {last})"
    error = min((high - low) / _ERRORS_PER_INTERVAL, abs((value or high) - low) or math.inf)
    return f"{to_error(value, error)} ({to_error(low, error)} to {to_error(high, error)})"


@dataclass(frozen=True)
class Table:
    """Cells of text, to be shown in the terminal or as HTML."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = (0,)  # the columns of text, aligned left; the others hold numbers, aligned right

    def without_blank_columns(self) -> "Table":
        kept = [i for i in range(len(self.headers)) if any(row[i] not in ("", "–") for row in self.rows)]
        return Table(
            [self.headers[i] for i in kept],
            [[row[i] for i in kept] for row in self.rows],
            [kept.index(i) for i in self.words if i in kept],
        )

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            sides = ("left" if position in self.words else "right" for position in range(len(cells)))
            parts = (f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for s, c in zip(sides, cells, strict=True))
            return f"<tr>{''.join(parts)}</tr>\n"

        body = "".join(row("td", cells) for cells in self.rows)
        return f"<table><thead>{row('th', self.headers)}</thead><tbody>{body}</tbody></table>"
