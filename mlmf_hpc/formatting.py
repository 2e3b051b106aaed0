"""Numbers and tables as people read them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

# Each unit, its length in seconds, and the duration in seconds at which the next unit takes over. Seconds and minutes
# run up to 120, since "90 s" is easier to read than "1.5 min".
_TIME_UNITS = (
    ("µs", 1e-6, 1e-3),
    ("ms", 1e-3, 1),
    ("s", 1, 120),
    ("min", 60, 7200),
)
# Each is 1000 times the one before.
_SIZE_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")
# A value that is rounded more coarsely than to thousands gets an exponent, since long runs of zeros are hard to count.
_MIN_DECIMALS = -3
# So does one that needs more decimals than this.
_MAX_DECIMALS = 7
# So does one of at least this size.
_MAX_PLAIN_VALUE = 1e9
# A double holds about 16 significant digits, one of which goes before the point.
_MAX_MANTISSA_DECIMALS = 15
# An error under this share of its value comes from rounding, as in the difference of two sums.
_ROUNDING = 1e-13
# A 95% interval is 2 * 1.96 standard errors wide. That is rounded, since it only decides how many digits to show.
_ERRORS_PER_INTERVAL = 4


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "unknown"
    if seconds == 0:
        return "0 s"
    for unit, unit_seconds, limit in _TIME_UNITS:
        if seconds < limit:
            return f"{seconds / unit_seconds:.3g} {unit}".replace("1e+03", "1000")
    return f"{seconds / 3600:,.1f} h"


def disk_space(size: float) -> str:
    """A size in bytes, to three digits."""
    # The factor moves a size that would round to 1000 into the next unit.
    exponent = int(math.log10(max(size, 1) * 1.001))
    power = min(exponent // 3, len(_SIZE_UNITS) - 1)
    return f"{size / 1000**power:.3g} {_SIZE_UNITS[power]}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 run" or "1,200 runs"."""
    if count == 1:
        return f"{count:,} {noun}"
    return f"{count:,} {noun}s"


def _word_for(value: float) -> tuple[float, str]:
    for size, word in (1e9, " billion"), (1e6, " million"):
        if abs(value) >= size:
            return size, word
    return 1.0, ""


def in_words(value: float, digits: int = 3) -> str:
    """To so many digits, in words where it is large."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    size, word = _word_for(rounded)
    return f"{rounded / size:,.10g}{word}"


def in_words_with_error(value: float, ends: tuple[float, float] | None) -> str:
    """As "1.20 (1.12 to 1.31) million", to the second digit of the interval's width."""
    if ends is None or ends[1] - ends[0] <= _ROUNDING * abs(value):
        return in_words(value)
    size, word = _word_for(max(abs(ends[0]), abs(ends[1])))
    decimals = 1 - math.floor(math.log10((ends[1] - ends[0]) / size))
    if decimals > _MAX_DECIMALS:
        return with_error(value, ends)
    middle, low, high = (f"{round(each / size, decimals) + 0.0:,.{max(decimals, 0)}f}" for each in (value, *ends))
    return f"{middle} ({low} to {high}){word}"


def to_error(value: float | None, error: float | None) -> str:
    """The value, rounded to the second significant digit of its standard error."""
    if value is None:
        return "–"
    if not error or not math.isfinite(error) or abs(error) < _ROUNDING * abs(value):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if _MIN_DECIMALS <= decimals <= _MAX_DECIMALS and abs(value) < _MAX_PLAIN_VALUE:
        rounded = round(value, decimals) + 0.0  # Adding zero turns -0.0 into 0.0.
        return f"{rounded:.{max(decimals, 0)}f}"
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


def _interval_end(end: float | None) -> str:
    if end is None:
        return "unbounded"
    return short(end, 5)


def with_error(value: float | None, ends: tuple[float | None, float | None] | None) -> str:
    """A value and its 95% interval, as "value (low to high)". An end that is None is unbounded."""
    if ends is None:
        return short(value, 5)
    low, high = ends
    if low == high == value:
        return to_error(value, None)
    if low is None or high is None:
        return f"{short(value, 5)} ({_interval_end(low)} to {_interval_end(high)})"
    error = (high - low) / _ERRORS_PER_INTERVAL
    # A skewed interval needs more digits, to tell the value from its low end.
    above_low = abs((value or high) - low)
    if above_low:
        error = min(error, above_low)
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
        head = self._html_row("th", self.headers)
        body = "".join(self._html_row("td", cells) for cells in self.rows)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def _html_row(self, tag: str, cells: Sequence[str]) -> str:
        elements = []
        for position, cell in enumerate(cells):
            side = "left" if position in self.words else "right"
            elements.append(f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>')
        return f"<tr>{''.join(elements)}</tr>\n"
