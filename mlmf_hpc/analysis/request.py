"""The statistics that a user asks for, besides those that every result has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.planning.target import Target

# Far more points than a plotted distribution needs.
MAX_REQUESTS = 2000


@dataclass(frozen=True)
class Request:
    quantiles: Sequence[float] = ()
    exceed: Sequence[float] = ()
    return_periods: Sequence[float] = ()  # in years

    def __post_init__(self) -> None:
        if self.most_of_a_kind > MAX_REQUESTS:
            raise InputError(f"ask for at most {MAX_REQUESTS} values of one kind at a time")
        for probability in self.quantiles:
            if not 0 < probability < 1:
                raise InputError(f"a quantile's probability must lie between 0 and 1, as in 0.95, not {probability:g}")
        for threshold in self.exceed:
            if not math.isfinite(threshold):
                raise InputError(f"a threshold must be a finite number, not {threshold}")

    @property
    def most_of_a_kind(self) -> int:
        return max(len(self.quantiles), len(self.exceed), len(self.return_periods))

    def check_against(self, target: Target) -> None:
        if self.most_of_a_kind and not target.has_statistics:
            raise InputError(
                "one sample has no quantiles, chances or return levels; raise target.samples, or give target.epsilon"
            )

    def in_order(self) -> "Request":
        """Rising, and each value once."""
        return Request(*(sorted(set(map(float, values))) for values in vars(self).values()))

    def with_target(self, periods: Sequence[float]) -> "Request":
        """With the return periods of the campaign's target."""
        others = [period for period in periods if period not in self.return_periods]
        return replace(self, return_periods=[*self.return_periods, *others]) if others else self


def tails_of(periods: Sequence[float], events_per_year: float) -> Array:
    """The chance that one event exceeds each T-year level."""
    for period in periods:
        if not 1 < period * events_per_year < math.inf:
            shortest = f"{1 / events_per_year:.3g}"
            raise InputError(f"a return period must be longer than the {shortest} years between events, not {period:g}")
    return 1 / (np.array(periods, dtype=float) * events_per_year)
