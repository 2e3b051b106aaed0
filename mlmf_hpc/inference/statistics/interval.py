"""What a statistic is, and what it gives."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Protocol

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.inference.estimation import Estimation


class Doubt(Enum):
    """Why a value is missing, or may not be what it seems."""

    UNSUPPORTED = auto()  # too few samples lie beyond it, so it is not given
    UNDRAWN = auto()  # it lies where the proposals draw nothing, so it is not given
    BIASED = auto()  # it depends on inputs that the proposals leave out
    INCOMPLETE = auto()  # a mean lacks more than its error for those inputs
    MISSED = auto()  # samples drawn without the proposals exceed its threshold more often
    BORROWED = auto()  # no high-fidelity run lies beyond it, so a cheaper model or an emulator stands in
    UNBOUNDED = auto()  # its interval would reach beyond all runs
    RAREST_EVENT = auto()  # it is just the highest value in a catalogue


@dataclass(frozen=True)
class Interval:
    """Each array is (values asked for, cells). A value that cannot be given is NaN."""

    value: Array
    low: Array  # the ends of the 95% interval
    high: Array
    standard_error: Array | None = None
    doubts: dict[Doubt, Array] = field(default_factory=dict)

    @classmethod
    def missing(cls, count: int, width: int) -> "Interval":
        value, low, high = np.full((3, count, width), np.nan)
        return cls(value, low, high)

    @property
    def ends(self) -> Array:
        """The value, the lower end and the upper end, along a first axis."""
        return np.array([self.value, self.low, self.high])

    def has(self, doubt: Doubt) -> Array:
        return self.doubts.get(doubt, np.zeros(self.value.shape, bool))

    def with_ends(self, ends: Array) -> "Interval":
        value, low, high = ends
        return replace(self, value=value, low=low, high=high)

    def mirrored(self) -> "Interval":
        """For the cells' values times -1."""
        return replace(self, value=-self.value, low=-self.high, high=-self.low)

    def put(self, rows: Array, cells: Array, part: "Interval") -> None:
        where = np.ix_(rows, cells)
        self.value[where] = part.value
        self.low[where] = part.low
        self.high[where] = part.high
        for doubt, flags in part.doubts.items():
            self.doubts.setdefault(doubt, np.zeros(self.value.shape, bool))[where] = flags


class Statistic(Protocol):
    """Make one for a whole field, and call it for each block of cells."""

    def estimate(self, estimation: Estimation) -> Interval: ...


def in_order(ends: Array, keys: Array) -> Array:
    """Estimates as (3, values, cells), made to rise with `keys`. Missing ones stay missing.

    Sorting never moves estimates further from true values that are in order (Chernozhukov et al. 2010). A lower end
    also holds for all higher values, and an upper end for all lower ones.
    """
    order = np.argsort(keys, kind="stable")
    rising = ends[:, order]
    if (np.diff(rising, axis=1) >= 0).all():
        return ends
    value, low, high = rising
    is_missing = np.isnan(value)
    np.put_along_axis(value, np.argsort(is_missing, axis=0, kind="stable"), np.sort(value, axis=0), axis=0)
    low = np.minimum(np.fmax.accumulate(low, axis=0), value)
    high = np.maximum(np.fmin.accumulate(high[::-1], axis=0)[::-1], value)
    return np.array([value, low, high])[:, np.argsort(order)]
