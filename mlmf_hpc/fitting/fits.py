"""The results that `mlmf fit` and `mlmf joint` print."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from mlmf_hpc.analysis.result import Document, ReturnLevel
from mlmf_hpc.analysis.statistics import tails_of
from mlmf_hpc.errors import InputError
from mlmf_hpc.extremes.copula_fit import CopulaFit
from mlmf_hpc.extremes.univariate import Fit
from mlmf_hpc.fitting.joint_fit import Parts
from mlmf_hpc.fitting.joint_model import JointModel
from mlmf_hpc.fitting.selection import Selection

PERIODS = (2.0, 10.0, 50.0, 100.0, 1000.0)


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
    nllh: float
    return_levels: list[ReturnLevel]
    warnings: list[str]


def tail_fit(fit: Fit, events: Selection, per_year: float | None, periods: Sequence[float]) -> TailFit:
    """`per_year` counts the fitted values: maxima, or values above the threshold."""
    warnings = events.warnings + fit.cautions()
    levels = []
    if per_year is None:
        if periods:
            raise InputError("the record has no times, so return levels need --per-year: the rows in a year")
        warnings.append("the record has no times, so there are no return levels; give --per-year for them")
    else:
        periods = periods or [period for period in PERIODS if period * per_year > 1]
        # For maxima, T years is 1 over the chance that a year exceeds the level.
        tails = -np.expm1(np.log1p(-tails_of(periods, 1)) / per_year) if fit.is_gev else tails_of(periods, per_year)
        for period, level in zip(periods, map(fit.level, tails.tolist()), strict=True):
            levels.append(ReturnLevel(period, level.value, level.ci95, level.standard_error))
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
    return DependenceFit(
        fit.family,
        events.description + (f"; fitted above the {fit.threshold:g} quantiles" if fit.threshold else ""),
        len(fit.u),
        next(iter(parameters.values())),
        parameters,
        fit.standard_errors,
        deviance,
        deviance + 2 * len(parameters),
        float(stats.kendalltau(fit.u, fit.v).statistic),
        events.warnings + fit.cautions(),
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


def joint_fit(model: JointModel, parts: Parts, events: Selection, file: str) -> JointFit:
    plain = replace(events, warnings=[])
    rate = model.events_per_year / events.count
    margins = {name: tail_fit(fit, plain, rate * len(fit.values), ()) for name, fit in parts.margins.items()}
    pairs = {", ".join(pair): dependence_fit(fit, plain) for pair, fit in parts.pairs.items()}
    warnings = events.warnings + model.warnings
    return JointFit(file, events.description, events.count, model.events_per_year, margins, pairs, warnings)


@dataclass(frozen=True)
class JointAnswers(Document):
    """The result of `mlmf joint`."""

    curves: list[dict[str, Any]]  # each with `period`, and `values` by input
    at: dict[str, float] | None = None
    and_period: float | None = None
    or_period: float | None = None
    simulation: str | None = None
