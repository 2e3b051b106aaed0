"""The generalised extreme value (GEV) and generalised Pareto (GPD) distributions, fitted by maximum likelihood.

The parameters are those of Coles (2001), An Introduction to Statistical Modeling of Extreme Values, chapters 3 and 4.
A positive shape is a heavy tail.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.extremes.likelihood import LikelihoodMaximum, guarded, maximise, nelder_mead, profile_interval

# A fit to fewer distinct values is refused. A lower limit accepts shorter records, whose shape is mostly noise.
LEAST_VALUES = 10
# A fit to fewer values warns that the shape is poorly known.
FEW_VALUES = 30
# Below this shape the maximum likelihood estimate is not asymptotically normal (Smith 1985).
LEAST_REGULAR_SHAPE = -0.5
# The location and log scale of a Gumbel distribution with mean 0 and variance 1: its scale is sqrt(6) / pi.
GUMBEL_START = -0.45, -0.25


def to_reduced_variate(z: Array, shape: float) -> Array:
    """log(1 + shape z) / shape, for z = (value - location) / scale.

    It is standard Gumbel for a GEV, and standard exponential for a GPD. It is infinite beyond the distribution's ends.
    """
    if abs(shape) < 1e-12:
        return z
    with np.errstate(divide="ignore"):
        return np.log1p(np.maximum(shape * z, -1)) / shape


def from_reduced_variate(variate: Array | float, shape: float) -> Array:
    """The inverse of `to_reduced_variate`."""
    return np.asarray(variate * scipy.special.exprel(shape * variate))


def gev_nllh(values: Array, location: float, log_scale: float, shape: float) -> float:
    """The negative log-likelihood. It is taken as infinite below a shape of -1, where it has no minimum."""
    if shape <= -1:
        return math.inf
    variates = to_reduced_variate((values - location) / math.exp(log_scale), shape)
    return float((log_scale + (1 + shape) * variates + np.exp(-variates)).sum())


def gpd_nllh(excesses: Array, log_scale: float, shape: float) -> float:
    """The negative log-likelihood of excesses over the threshold, with the same limit on the shape."""
    if shape <= -1:
        return math.inf
    variates = to_reduced_variate(excesses / math.exp(log_scale), shape)
    return float((log_scale + (1 + shape) * variates).sum())


class QuantileEstimate(NamedTuple):
    """In the data's units."""

    value: float
    standard_error: float | None
    ci95: tuple[float | None, float | None] | None


@dataclass(frozen=True)
class Fit:
    """A fitted GEV or GPD.

    Its `maximum` is for the standardised values, (values - origin) / unit. The parameters there are the location, if it
    is a GEV, the log scale and the shape.
    """

    values: Array
    origin: float  # a GPD's threshold
    unit: float
    maximum: LikelihoodMaximum

    @property
    def is_gev(self) -> bool:
        return len(self.maximum.parameters) == 3

    def in_data_units(self, standardised: Array) -> dict[str, float]:
        """Convert standardised parameters to the data's units, by name."""
        parameters = {}
        if self.is_gev:
            parameters["location"] = float(self.origin + self.unit * standardised[0])
        parameters["scale"] = self.unit * math.exp(standardised[-2])
        parameters["shape"] = float(standardised[-1])
        return parameters

    @property
    def parameters(self) -> dict[str, float]:
        return self.in_data_units(self.maximum.parameters)

    @property
    def standard_errors(self) -> dict[str, float | None]:
        def parameter_named(name: str) -> Callable[[Array], float]:
            return lambda standardised: self.in_data_units(standardised)[name]

        return {name: self.maximum.standard_error_of(parameter_named(name)) for name in self.parameters}

    @property
    def nllh(self) -> float:
        """The negative log-likelihood of the values in their own units."""
        return self.maximum.value + len(self.values) * math.log(self.unit)

    def _reduced_variate(self, exceedance_probability: Array | float) -> Array:
        if self.is_gev:
            return np.asarray(-np.log(-np.log1p(-exceedance_probability)))
        return np.asarray(-np.log(exceedance_probability))

    def isf(self, exceedance_probability: Array | float, standardised: Array | None = None) -> Array:
        """The inverse survival function, for the fitted parameters or for the `standardised` ones."""
        if standardised is None:
            standardised = self.maximum.parameters
        parameters = self.in_data_units(standardised)
        z = from_reduced_variate(self._reduced_variate(exceedance_probability), parameters["shape"])
        return parameters.get("location", self.origin) + parameters["scale"] * z

    def sf(self, value: Array | float) -> Array:
        """The survival function. For a GPD it is conditional on exceeding the threshold."""
        parameters = self.parameters
        z = (np.asarray(value) - parameters.get("location", self.origin)) / parameters["scale"]
        variate = to_reduced_variate(z, parameters["shape"])
        if self.is_gev:
            return -np.expm1(-np.exp(-variate))
        return np.exp(-np.maximum(variate, 0))

    def level(self, exceedance_probability: float) -> QuantileEstimate:
        """The level exceeded with this probability, with its standard error and profile-likelihood interval."""
        value = float(self.isf(exceedance_probability))
        error = self.maximum.standard_error_of(lambda parameters: float(self.isf(exceedance_probability, parameters)))
        if not error:
            return QuantileEstimate(value, None, None)
        variate = self._reduced_variate(exceedance_probability)
        interval = profile_interval(lambda level: self._profile_nllh(level, variate) - self.maximum.value, value, error)
        return QuantileEstimate(value, error, interval)

    def _profile_nllh(self, level: float, variate: Array) -> float:
        """The least negative log-likelihood among the distributions that have `level` at this reduced variate.

        The level fixes the first parameter: a GEV's location, or a GPD's log scale. The rest are nuisance parameters.
        """
        standardised_level = (level - self.origin) / self.unit

        @guarded
        def constrained_nllh(nuisance: Array) -> float:
            shape = nuisance[-1]
            z = float(from_reduced_variate(variate, shape))
            if self.is_gev:
                log_scale = nuisance[0]
                location = standardised_level - math.exp(log_scale) * z
                return self.maximum.nllh(np.array([location, log_scale, shape]))
            return self.maximum.nllh(np.array([math.log(standardised_level / z), shape]))

        # With the fitted shape, a distant level may leave data outside the support, so others are tried as starts.
        fitted = self.maximum.parameters
        starts = [np.array([*fitted[1:-1], shape]) for shape in fitted[-1] + np.linspace(-1, 2, 61)]
        start = min(starts, key=constrained_nllh)
        return float(nelder_mead(constrained_nllh, start, step=0.03, tolerance=1e-5).fun)

    def cautions(self) -> list[str]:
        cautions = []
        if len(self.values) < FEW_VALUES:
            cautions.append(f"only {len(self.values)} values were fitted, so the shape is poorly known")
        if self.maximum.covariance is None:
            cautions.append(
                "the likelihood has no clear peak, so there are no standard errors; do not rely on this fit"
            )
        elif self.parameters["shape"] < LEAST_REGULAR_SHAPE:
            cautions.append("the shape is below -0.5, where standard errors and intervals do not hold")
        return cautions


def require_enough(values: Array, what: str, cure: str = "use a longer record") -> None:
    """Raise an InputError if there are too few distinct values for a fit."""
    count = len(np.unique(values))
    if count < LEAST_VALUES:
        raise InputError(f"too little data: {count} different {what}, and a fit needs at least {LEAST_VALUES}; " + cure)


def fit_gev(values: Array) -> Fit:
    """Fit a GEV to block maxima."""
    require_enough(values, "maxima")
    origin = float(values.mean())
    unit = float(values.std())
    standardised = (values - origin) / unit
    starts = [[*GUMBEL_START, shape] for shape in (0, 0.3)]
    maximum = maximise(lambda parameters: gev_nllh(standardised, *parameters), starts, "a GEV distribution")
    return Fit(values, origin, unit, maximum)


def fit_gpd(values: Array, threshold: float, cure: str = "lower the threshold") -> Fit:
    """Fit a GPD to the values strictly above the threshold (Davison and Smith 1990)."""
    exceedances = values[values > threshold]
    require_enough(exceedances, f"values above {threshold:g}", cure)
    mean_excess = float(exceedances.mean() - threshold)
    standardised = (exceedances - threshold) / mean_excess
    exponential_start = [0, 0]
    maximum = maximise(lambda parameters: gpd_nllh(standardised, *parameters), [exponential_start], "a GPD")
    return Fit(exceedances, origin=threshold, unit=mean_excess, maximum=maximum)
