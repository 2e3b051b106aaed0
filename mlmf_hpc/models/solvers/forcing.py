"""A solver's water level, discharge or weather, as expressions of the inputs, the time and the deck's own series."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.rendering import Names, Templates
from mlmf_hpc.models.solvers import grids

# The most seconds between the rows that are written for an expression of t. A minute resolves tides and surges.
LONGEST_STEP = 60.0
# A short run gets shorter steps, so that it still has this many rows.
LEAST_ROWS = 600
# A long run gets longer steps, so that its file stays small.
MOST_ROWS = 50_000
# The deck's series may fall short of either end of the run by this much, to allow for rounded times.
_SLACK_SECONDS = 1
# The two rows of a step are moved at least this far apart.
_SHORTEST_STEP_SECONDS = 1e-3


class Series(NamedTuple):
    """A time series at one or more points. Solvers interpolate linearly between its rows."""

    times: Array  # in seconds
    values: Array  # (times, points)
    name: str = "the deck's series"
    steps: tuple[tuple[float, float], ...] = ()  # for each pair of rows that had one time: theirs now

    @classmethod
    def constant(cls, value: float, points: int, span: tuple[float, float]) -> "Series":
        return cls(np.array(span), np.full((2, points), value))

    @classmethod
    def read(cls, path: Path, points: int) -> "Series":
        """Read a text file in which each line has a time, and then a value for each point."""
        rows = grids.read_rows(path, points + 1)
        if not len(rows) or (np.diff(rows[:, 0]) < 0).any():
            raise RunFailure(f"{path.name} must have lines whose times rise")
        times = _apart(rounded(rows[:, 0]))
        steps = tuple((times[row], times[row + 1]) for row in np.flatnonzero(np.diff(rows[:, 0]) == 0))
        return cls(times, rows[:, 1:], path.name, steps)

    @classmethod
    def ends_of(cls, path: Path) -> "Series":
        """Just the first two and the last two lines of such a file, which is quicker."""
        lines = [line for line in text.decode(path.read_bytes()).split("\n") if line.strip()]
        ends = [line.replace(",", " ") for line in lines[:2] + lines[-2:]]
        if ends:
            with suppress(ValueError):
                rows = np.loadtxt(ends, ndmin=2)
                return cls(rows[:, 0], rows[:, 1:], path.name)
        raise RunFailure(f"{path.name} must have lines of numbers")

    def shortfall(self, span: tuple[float, float], allow_flat_ends: bool = False) -> str | None:
        """How the series fails to cover a run, or None. A flat end comes to the same however it is extended."""
        start, stop = span
        slack = max(_SLACK_SECONDS, resolution_at(stop))
        is_late = self.times[0] > start + slack
        is_early = self.times[-1] < stop - slack
        if allow_flat_ends:
            is_late = is_late and np.ptp(self.values[:2], axis=0).any()
            is_early = is_early and np.ptp(self.values[-2:], axis=0).any()
        if not is_late and not is_early:
            return None
        return (
            f"{self.name} covers {self.times[0]:.10g} to {self.times[-1]:.10g} s, and the run lasts from {start:.10g} "
            f"to {stop:.10g} s; lengthen the series, or shorten the run"
        )

    def at(self, times: Array) -> "Series":
        """The series interpolated to these times."""
        values = np.column_stack([np.interp(times, self.times, column) for column in self.values.T])
        return self._replace(times=times, values=values)

    def write(self, path: Path) -> None:
        """Each step has one time again."""
        times = self.times.copy()
        for before, after in self.steps:
            first, stop = np.searchsorted(self.times, [before, after])
            times[first:stop] = after
        grids.write_text(path, np.column_stack([times, self.values]))


def rounded(times: Array) -> Array:
    """To single precision, in which SFINCS holds them. Ten years after its tref, that is to half a minute."""
    return times.astype(np.float32).astype(float)


def resolution_at(time: float) -> float:
    """The gap between neighbouring times that single precision can hold, in seconds."""
    return float(np.spacing(np.float32(abs(time))))


def _apart(times: Array) -> Array:
    """Two rows with one time make a step. Move the first back, by as little as single precision can hold."""
    times = times.copy()
    for row in np.flatnonzero(np.diff(times) == 0)[::-1]:
        times[row] = times[row + 1] - max(resolution_at(times[row + 1]), _SHORTEST_STEP_SECONDS)
    never_falling = np.minimum.accumulate(times[::-1])[::-1]
    return rounded(never_falling)


class Forcing:
    """One expression for all the points of a series, or a list with one for each."""

    def __init__(self, given: Any, where: str, templates: Templates) -> None:
        self.where = where
        self.by_point = isinstance(given, tuple)
        if self.by_point:
            formulas = {f"{where}[{point}]": formula for point, formula in enumerate(given)}
        else:
            formulas = {where: given}
        self._expressions = [templates.expression(formula, place, ("t", "deck")) for place, formula in formulas.items()]

    def uses(self, name: str) -> bool:
        return any(name in expression.names for expression in self._expressions)

    def apply(self, deck: Series, span: tuple[float, float], names: Names) -> Series:
        """The series to run with, from the run's start to its end."""
        deck = deck.at(self.times(deck, span))
        return deck._replace(values=self.values(deck.times, deck.values, names))

    def times(self, deck: Series, span: tuple[float, float]) -> Array:
        """Those at which to write the series: the deck's own, and more if the expression needs them."""
        start, stop = span
        points = deck.values.shape[1]
        if self.by_point and len(self._expressions) != points:
            raise RunFailure(f"{self.where} has {len(self._expressions)} entries, and the deck has {points} points")
        if self.uses("deck"):
            problem = deck.shortfall(span)
            if problem:
                raise RunFailure(problem)
        intervals = 1
        if self.uses("t"):
            intervals = math.ceil((stop - start) / LONGEST_STEP)
            intervals = min(max(intervals, LEAST_ROWS), MOST_ROWS)
        even_times = np.linspace(start, stop, intervals + 1)
        deck_times = deck.times[(deck.times > start) & (deck.times < stop)]
        return np.unique(rounded(np.append(even_times, deck_times)))

    def values(self, times: Array, deck: Array, names: Names) -> Array:
        """Evaluate the expressions. `deck` has the times along its first axis, and the points along its second."""
        values = np.empty(deck.shape)
        t = np.expand_dims(times, tuple(range(1, deck.ndim)))
        for point, expression in enumerate(self._expressions):
            part = np.s_[:, point : point + 1] if self.by_point else np.s_[:]
            values[part] = expression(names | {"t": t, "deck": deck[part]})
            bad = np.argwhere(~np.isfinite(values[part]) & np.isfinite(deck[part]))
            if bad.size:
                first_bad = tuple(bad[0])
                raise RunFailure(f"{expression.where} gives {values[part][first_bad]} at t = {times[first_bad[0]]:g} s")
        return values
