"""The generalised extreme value and Pareto distributions. A positive shape is a heavy tail."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.extremes.likelihood import Maximum, descend, guarded, maximise, profile_interval

# A fit is refused below the first, and warns below the second. Judgements: lower limits accept shorter records, whose
# shape parameter is mostly noise.
LEAST_VALUES = 10
FEW_VALUES = 30
# Below this shape the maximum likelihood estimate is not asymptotically normal.
LEAST_REGULAR_SHAPE = -0.5
# The location and log scale of a Gumbel distribution with mean 0 and variance 1: its scale is sqrt(6) / pi.
GUMBEL_START = -0.45, -0.25


def reduced(z: Array, shape: float) -> Array:
    """log(1 + shape z) / shape, which is z at a shape of 0, and infinite beyond the distribution's ends."""
    with np.errstate(divide="ignore"):
        return z if abs(shape) < 1e-12 else np.log1p(np.maximum(shape * z, -1)) / shape


def expanded(y: Array | float, shape: float) -> Array:
    """The inverse of `reduced`."""
    return np.asarray(y * special.exprel(shape * y))


def gev_nllh(values: Array, location: float, log_scale: float, shape: float) -> float:
    y = reduced((values - location) / math.exp(log_scale), shape)
    # Below a shape of -1 the likelihood has no maximum.
    return float((log_scale + (1 + shape) * y + np.exp(-y)).sum()) if shape > -1 else math.inf


def gpd_nllh(excesses: Array, log_scale: float, shape: float) -> float:
    y = reduced(excesses / math.exp(log_scale), shape)
    return float((log_scale + (1 + shape) * y).sum()) if shape > -1 else math.inf


class Level(NamedTuple):
    value: float
    standard_error: float | None
    ci95: tuple[float | None, float | None] | None


@dataclass(frozen=True)
class Fit:
    """A fitted GEV or GPD. Its `maximum` is for (values - origin) / unit, and ends with log scale and shape."""

    values: Array
    origin: float  # a GPD's threshold
    unit: float
    maximum: Maximum

    @property
    def is_gev(self) -> bool:
        return len(self.maximum.parameters) == 3

    def natural(self, parameters: Array) -> dict[str, float]:
        """Convert standardised parameters to the data's units, by name."""
        found = {"scale": self.unit * math.exp(parameters[-2]), "shape": float(parameters[-1])}
        return {"location": float(self.origin + self.unit * parameters[0])} | found if self.is_gev else found

    @property
    def parameters(self) -> dict[str, float]:
        return self.natural(self.maximum.parameters)

    @property
    def standard_errors(self) -> dict[str, float | None]:
        def getter(name: str) -> Callable[[Array], float]:
            return lambda parameters: self.natural(parameters)[name]

        return {name: self.maximum.error_of(getter(name)) for name in self.parameters}

    @property
    def nllh(self) -> float:
        return self.maximum.value + len(self.values) * math.log(self.unit)

    def _variate(self, tail: Array | float) -> Array:
        return np.asarray(-np.log(-np.log1p(-tail)) if self.is_gev else -np.log(tail))

    def isf(self, tail: Array | float, parameters: Array | None = None) -> Array:
        found = self.natural(self.maximum.parameters if parameters is None else parameters)
        return found.get("location", self.origin) + found["scale"] * expanded(self._variate(tail), found["shape"])

    def sf(self, value: Array | float) -> Array:
        found = self.parameters
        y = reduced((np.asarray(value) - found.get("location", self.origin)) / found["scale"], found["shape"])
        return -np.expm1(-np.exp(-y)) if self.is_gev else np.exp(-np.maximum(y, 0))

    def level(self, tail: float) -> Level:
        """The level exceeded with probability `tail`, with its standard error and profile-likelihood interval."""
        value = float(self.isf(tail))
        error = self.maximum.error_of(lambda at: float(self.isf(tail, at)))
        if not error:
            return Level(value, None, None)
        variate = self._variate(tail)
        best = self.maximum

        def rise(level: float) -> float:
            def with_level(free: Array) -> float:
                height = (level - self.origin) / self.unit
                growth = float(expanded(variate, free[-1]))
                first = [height - math.exp(free[0]) * growth, free[0]] if self.is_gev else [math.log(height / growth)]
                return best.nllh(np.array([*first, free[-1]]))

            starts = [
                np.array([*best.parameters[1:-1], best.parameters[-1] + shift]) for shift in np.linspace(-1, 2, 61)
            ]
            start = min(starts, key=guarded(with_level))
            return float(descend(guarded(with_level), start, 0.03, 1e-5).fun) - best.value

        return Level(value, error, profile_interval(rise, value, error))

    def cautions(self) -> list[str]:
        found = [f"only {len(self.values)} values were fitted, so the shape is poorly known"] * (
            len(self.values) < FEW_VALUES
        )
        if self.maximum.covariance is None:
            found.append("the likelihood has no clear peak, so there are no standard errors; do not rely on this fit")
        elif self.parameters["shape"] < LEAST_REGULAR_SHAPE:
            found.append("the shape is below -0.5, where standard errors and intervals do not hold")
        return found


def enough(values: Array, what: str, cure: str = "use a longer record") -> None:
    """Raise an InputError if there are too few distinct values for a fit."""
    if (count := len(np.unique(values))) < LEAST_VALUES:
        raise InputError(f"too little data: {count} different {what}, and a fit needs at least {LEAST_VALUES}; {cure}")


def fit_gev(values: Array) -> Fit:
    enough(values, "maxima")
    origin = float(values.mean())
    unit = float(values.std())
    standard = (values - origin) / unit
    starts = [[*GUMBEL_START, shape] for shape in (0, 0.3)]
    return Fit(values, origin, unit, maximise(lambda at: gev_nllh(standard, *at), starts, "a GEV distribution"))


def fit_gpd(values: Array, threshold: float) -> Fit:
    """Fit a GPD to the values strictly above the threshold."""
    above = values[values > threshold]
    enough(above, f"values above {threshold:g}", "lower the threshold")
    unit = float(above.mean() - threshold)
    standard = (above - threshold) / unit
    return Fit(above, threshold, unit, maximise(lambda at: gpd_nllh(standard, *at), [[0, 0]], "a GPD"))
