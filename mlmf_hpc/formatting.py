"""Numbers and tables as people read them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "unknown"
    for unit, size, limit in ("µs", 1e-6, 1e-3), ("ms", 1e-3, 1), ("s", 1, 120), ("min", 60, 7200):
        if seconds < limit:
            return f"{seconds / size:.3g} {unit}".replace("1e+03", "1000") if seconds else "0 s"
    return f"{seconds / 3600:,.1f} h"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def to_error(value: float | None, error: float | None) -> str:
    """The value, down to the second digit of its error."""
    if value is None:
        return "–"
    if not error or not math.isfinite(error):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if -3 <= decimals <= 7 and abs(value) < 1e9:
        return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
    digits = math.floor(math.log10(max(abs(value), error))) + decimals
    return f"{value:.{min(digits, 15)}e}"


def interval(ends: tuple[float, float] | None) -> str:
    if ends is None:
        return "–"
    error = (ends[1] - ends[0]) / 4
    return f"{to_error(ends[0], error)} to {to_error(ends[1], error)}"


def short(value: float | None, digits: int = 3) -> str:
    return "–" if value is None else f"{value:.{digits}g}"


def with_error(value: float | None, ends: tuple[float | None, float | None] | None) -> str:
    if ends is None:
        return short(value, 5)
    low, high = ends
    if low is None or high is None:
        first, last = ("unbounded" if end is None else short(end, 5) for end in ends)
        return f"{short(value, 5)} ({first} to {last})"
    error = min((high - low) / 4, abs((value or high) - low) or math.inf)
    return f"{to_error(value, error)} ({to_error(low, error)} to {to_error(high, error)})"


@dataclass(frozen=True)
class Table:
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = (0,)  # the columns that hold words; the others hold numbers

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
