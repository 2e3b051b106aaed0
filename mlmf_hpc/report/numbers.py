"""Numbers as people read them."""

import math


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "unknown"
    for unit, size, limit in ("µs", 1e-6, 1e-3), ("ms", 1e-3, 1), ("s", 1, 120), ("min", 60, 7200):
        if seconds < limit:
            return f"{seconds / size:.3g} {unit}".replace("1e+03", "1000") if seconds else "0 s"
    return f"{seconds / 3600:,.1f} h"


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
