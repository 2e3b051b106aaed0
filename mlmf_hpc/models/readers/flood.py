"""What a run's water did in each cell: its highest level, depth and speed, when it came, and how long it stayed."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio

# In metres; a cell with less water is dry. It is the depth that defines run-up in the Carrier-Greenspan test case.
WET_DEPTH = 0.005
# For times and speeds, the solver sums up the run in at least this many windows. An arrival is exact to the time step
# if the cell stays wet until its window ends, and otherwise to a window. Each window costs a map on disk.
WINDOWS = 50


class FloodPeaks(NamedTuple):
    """For each cell, in metres; NaN where it stayed dry."""

    level: Array
    depth: Array  # above the bed of that moment


class Window(NamedTuple):
    """A part of the run. Times are seconds since the run's start."""

    begin: float
    end: float
    wet_seconds: Array  # for each cell


class Inundation(ABC):
    """One finished run. Each solver has a subclass that reads its output."""

    @property
    @abstractmethod
    def length(self) -> float:
        """Of the run, in seconds."""

    @abstractmethod
    def peaks(self, wet_depth: float) -> FloodPeaks: ...

    @abstractmethod
    def speed(self) -> Array:
        """The greatest in each cell, in m/s."""

    @abstractmethod
    def depth_speed(self) -> Array:
        """The greatest product of depth and speed in each cell, in m²/s."""

    @abstractmethod
    def windows(self, wet_depth: float) -> Iterable[Window]:
        """In order, and with no gaps."""

    def quantity(self, name: str, wet_depth: float) -> Array:
        """One of `OVER_THE_RUN` for each cell, with NaN where it stayed dry."""
        peaks = self.peaks(wet_depth)
        if name == "max_level":
            return peaks.level
        if name == "max_depth":
            return peaks.depth
        if name == "max_speed":
            values = self.speed()
        elif name == "max_depth_speed":
            values = self.depth_speed()
        elif name == "arrival_time":
            values = _arrival_time(self.windows(wet_depth))
        else:
            values = np.minimum(sum(window.wet_seconds for window in self.windows(wet_depth)), self.length)
        return np.where(np.isnan(peaks.depth), np.nan, values)

    def when_dry(self, name: str) -> float:
        """What a cell that stays dry gets, for any quantity but a level."""
        if name == "arrival_time":
            return self.length
        return 0.0


def _arrival_time(windows: Iterable[Window]) -> Array:
    """The water is taken to stay, from its arrival until the end of that window."""
    arrival = np.array(np.nan)
    for window in windows:
        arrives = np.isnan(arrival) & (window.wet_seconds > 0)
        arrival = np.where(arrives, np.maximum(window.end - window.wet_seconds, window.begin), arrival)
    return arrival


def wet_share(lower: Array, upper: Array, wet_depth: float) -> Array:
    """The share of its time above `wet_depth`, of water that goes evenly from the lower depth to the upper."""
    share = np.clip(ratio(upper - wet_depth, upper - lower), 0, 1)
    return np.where(lower > wet_depth, 1.0, share * (upper > wet_depth))


def windows_from_maxima(
    ends: Array, first: Array, maxima: Iterable[Array], last: Array, wet_depth: float
) -> Iterator[Window]:
    """From the depths at the run's start and end, and the greatest in each window, with 0 where dry.

    While the water rises, a window's greatest depth is that at its end, and while it falls that at its beginning.
    """
    before = first
    following = iter(maxima)
    current = next(following)
    for begin, end in zip([0.0, *ends[:-1]], ends, strict=True):
        after = next(following, last)
        share = wet_share(before, current, wet_depth) + wet_share(after, current, wet_depth) - 1
        # Where both neighbours are dry the peak lies within the window, and takes at least some of it.
        share = np.where(share > 0, share, wet_share(np.minimum(before, after), current, wet_depth) / 2)
        yield Window(begin, end, share * (end - begin))
        before = current
        current = after
