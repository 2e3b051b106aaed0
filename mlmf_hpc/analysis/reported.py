"""The statistics that results and maps give. To add one, write a `Statistic` and list it in `REPORTED`."""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.request import Request, tails_of
from mlmf_hpc.inference.statistics.exceedance import Exceedance
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.inference.statistics.interval import Interval, Statistic
from mlmf_hpc.inference.statistics.mean import Mean
from mlmf_hpc.inference.statistics.quantile import Quantiles
from mlmf_hpc.inference.statistics.standard_deviation import StandardDeviation


class Scale(Enum):
    """What a statistic is measured in, which says how a field's bounds apply to it."""

    LEVEL = auto()  # the output's units, on its datum
    SPREAD = auto()  # the output's units
    PROBABILITY = auto()
    NUMBER = auto()  # without units or bounds


class Asked(NamedTuple):
    """What is asked of the scalar outputs, or of one field."""

    request: Request
    events_per_year: float
    of_target: Exceeds | None = None  # if the target is a chance of exceedance


class Axis(NamedTuple):
    """Along which a statistic has several values."""

    name: str
    values: Callable[[Request], Sequence[float]]
    label: str  # for one value, in a warning


class Reported(NamedTuple):
    name: str  # in a map, it follows the field's, as in depth_mean
    description: str
    scale: Scale
    make: Callable[[Asked], Statistic]
    axis: Axis | None = None
    error_layer: str | None = None  # the name of the map of its standard error, if it has one

    @property
    def has_thresholds(self) -> bool:
        """Then a target's threshold comes before those that were asked for."""
        return self.axis is not None and self.axis.name == "threshold"

    def bounded(self, interval: Interval, lower: float = -math.inf, upper: float = math.inf) -> Interval:
        """For an output that has these bounds."""
        limits = {
            Scale.LEVEL: (lower, upper),
            Scale.SPREAD: (0, (upper - lower) / 2),
            Scale.PROBABILITY: (0, 1),
            Scale.NUMBER: (-math.inf, math.inf),
        }
        return interval.with_ends(np.clip(interval.ends, *limits[self.scale]))

    def is_wanted(self, asked: Asked) -> bool:
        is_of_target = asked.of_target is not None and self.has_thresholds
        return self.axis is None or len(self.axis.values(asked.request)) > 0 or is_of_target

    def labels(self, asked: Asked) -> list[str]:
        """For each of its values."""
        if self.axis is None:
            return [f"the {self.description}"]
        labels = [self.axis.label.format(value) for value in self.axis.values(asked.request)]
        if asked.of_target and self.has_thresholds:
            labels.insert(0, "the target's probability")
        return labels


REPORTED = [
    Reported("mean", "mean", Scale.LEVEL, lambda asked: Mean(), error_layer="standard_error"),
    Reported("standard_deviation", "standard deviation", Scale.SPREAD, lambda asked: StandardDeviation()),
    Reported(
        "exceedance",
        "probability that one event exceeds the threshold",
        Scale.PROBABILITY,
        lambda asked: Exceedance(asked.request.exceed, asked.of_target),
        Axis("threshold", lambda request: request.exceed, "the chance of exceeding {:g}"),
        error_layer="exceedance_standard_error",
    ),
    Reported(
        "quantile",
        "quantile",
        Scale.LEVEL,
        lambda asked: Quantiles(1 - np.array(asked.request.quantiles)),
        Axis("probability", lambda request: request.quantiles, "the quantile at {:.10g}"),
    ),
    Reported(
        "return_level",
        "level exceeded once in the period",
        Scale.LEVEL,
        lambda asked: Quantiles(tails_of(asked.request.return_periods, asked.events_per_year)),
        Axis("period", lambda request: request.return_periods, "the {:g}-year level"),
    ),
]
