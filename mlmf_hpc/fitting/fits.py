"""The results that `mlmf fit` and `mlmf joint` print."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from mlmf_hpc.analysis.request import tails_of
from mlmf_hpc.analysis.result import ReturnLevel
from mlmf_hpc.documents import Document
from mlmf_hpc.errors import InputError
from mlmf_hpc.extremes.copula_fit import CopulaFit
from mlmf_hpc.extremes.univariate import Fit
from mlmf_hpc.fitting.joint_fit import JointModelParts
from mlmf_hpc.fitting.joint_model import JointModel
from mlmf_hpc.fitting.selection import Selection
from mlmf_hpc.messages import Message

# Return periods in years, for a fit that is given none.
DEFAULT_PERIODS = (2.0, 10.0, 50.0, 100.0, 1000.0)


@dataclass(frozen=True, kw_only=True)
class TailFit(Document):
    """The result of `mlmf fit gev` or `mlmf fit gpd`."""

    distribution: str
    events: str
    count: int
    events_per_year: float | None
    threshold: float | None = None
    location: float | None = None
    scale: float
    shape: float
    standard_errors: dict[str, float | None]
    nllh: float  # the negative log-likelihood
    return_levels: list[ReturnLevel]
    warnings: list[str]


def tail_fit(fit: Fit, events: Selection, per_year: float | None, periods: Sequence[float]) -> TailFit:
    """`per_year` counts the fitted values: maxima, or values above the threshold. `periods` are in years."""
    warnings = events.warnings + fit.cautions()
    levels = []
    if per_year is None:
        if periods:
            raise InputError(Message("the record has no times, so return levels need {--per-year}: the rows in a year"))
        warnings.append(Message("the record has no times, so there are no return levels; give {--per-year} for them"))
    else:
        levels = _return_levels(fit, per_year, periods)
    parameters = fit.parameters
    return TailFit(
        distribution="gev" if fit.is_gev else "gpd",
        events=events.description,
        count=len(fit.values),
        events_per_year=per_year,
        threshold=None if fit.is_gev else fit.origin,
        location=parameters.get("location"),
        scale=parameters["scale"],
        shape=parameters["shape"],
        standard_errors=fit.standard_errors,
        nllh=fit.nllh,
        return_levels=levels,
        warnings=warnings,
    )


def _return_levels(fit: Fit, per_year: float, periods: Sequence[float]) -> list[ReturnLevel]:
    if not periods:
        periods = [period for period in DEFAULT_PERIODS if period * per_year > 1]
    if fit.is_gev:
        # For maxima, T years is 1 over the probability that a year exceeds the level. A year has `per_year` blocks.
        yearly_probabilities = tails_of(periods, 1)
        exceedance_probabilities = -np.expm1(np.log1p(-yearly_probabilities) / per_year)
    else:
        exceedance_probabilities = tails_of(periods, per_year)
    levels = []
    for period, probability in zip(periods, exceedance_probabilities.tolist(), strict=True):
        level = fit.level(probability)
        levels.append(ReturnLevel(period, level.value, level.ci95, level.standard_error))
    return levels


@dataclass(frozen=True)
class DependenceFit(Document):
    """The result of `mlmf fit copula`."""

    family: str
    events: str
    count: int
    theta: float  # its first parameter
    parameters: dict[str, float]
    standard_errors: dict[str, float | None]
    deviance: float
    aic: float
    kendall_tau: float
    warnings: list[str]


def dependence_fit(fit: CopulaFit, events: Selection) -> DependenceFit:
    deviance = 2 * fit.maximum.value
    parameters = fit.parameters
    description = events.description
    if fit.threshold:
        description += f"; fitted above the {fit.threshold:g} quantiles"
    return DependenceFit(
        family=fit.family,
        events=description,
        count=len(fit.u),
        theta=next(iter(parameters.values())),
        parameters=parameters,
        standard_errors=fit.standard_errors,
        deviance=deviance,
        aic=deviance + 2 * len(parameters),
        kendall_tau=float(stats.kendalltau(fit.u, fit.v).statistic),
        warnings=events.warnings + fit.cautions(),
    )


@dataclass(frozen=True)
class JointFit(Document):
    """The result of `mlmf fit joint`."""

    file: str
    events: str
    count: int
    events_per_year: float
    margins: dict[str, TailFit]
    dependence: dict[str, DependenceFit]
    warnings: list[str]


def joint_fit(model: JointModel, parts: JointModelParts, events: Selection, file: str) -> JointFit:
    # The selection's warnings are given once, and not again for each part.
    without_warnings = replace(events, warnings=[])
    margins = {}
    for name, fit in parts.margins.items():
        fitted_per_year = model.events_per_year / events.count * len(fit.values)
        margins[name] = tail_fit(fit, without_warnings, fitted_per_year, periods=())
    return JointFit(
        file=file,
        events=events.description,
        count=events.count,
        events_per_year=model.events_per_year,
        margins=margins,
        dependence={", ".join(pair): dependence_fit(fit, without_warnings) for pair, fit in parts.pairs.items()},
        warnings=events.warnings + model.warnings,
    )


@dataclass(frozen=True)
class JointAnswers(Document):
    """The result of `mlmf joint`."""

    curves: list[dict[str, Any]]  # each with `period`, and `values` by input
    at: dict[str, float] | None = None
    and_period: float | None = None  # in years, of exceeding both values of `at`
    or_period: float | None = None  # in years, of exceeding either
    simulation: str | None = None
