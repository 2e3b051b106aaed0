"""Pricing work before it starts, for workers and for jobs of their own alike."""

import math
from typing import NamedTuple

# What a job is taken to spend before its first run, until one has said: about what it takes with no prologue.
FIRST_START_UP_SECONDS = 2.0


class Price(NamedTuple):
    """The time of one run."""

    seconds: float
    is_firm: bool  # It was measured or declared. Otherwise it is the most that the run could take.


class Purse:
    """The core-seconds of the budget that are neither spent nor promised, during one pass of the dispatchers."""

    def __init__(self, spare: float) -> None:
        self.spare = spare
        self.has_held_back = spare <= 0

    def most_runs(
        self, price: Price, cores: int, slots: float = 1, start_up: float = 0, limit: float = math.inf
    ) -> float:
        """How many runs of so many cores it pays for, in `slots` side by side.

        Each slot costs `start_up` seconds first, and at most `limit` seconds in all.
        """
        seconds = max(self.spare, 0) / cores
        if not seconds:
            return 0
        if seconds >= slots * limit or not price.seconds:
            return math.inf
        first = min(start_up + price.seconds, limit)
        if seconds < slots * first:
            return seconds // first
        return slots + (seconds - slots * first) // price.seconds

    def allow(self, wanted: int, most: float, may_measure: bool) -> int:
        """Of the runs that are wanted, those that start. One may, to measure a price that is only a bound."""
        if most < 1 and may_measure and self.spare > 0:
            most = 1
        if most < wanted:
            self.has_held_back = True
        return int(min(wanted, most))
