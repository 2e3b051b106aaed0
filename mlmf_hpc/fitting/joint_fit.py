"""Fitting a joint model's margins and dependence, and expressing them as campaign file keys."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.extremes.copula_fit import CopulaFit, fit_copula
from mlmf_hpc.extremes.copulas import FAMILIES
from mlmf_hpc.extremes.margins import steepness
from mlmf_hpc.extremes.univariate import Fit, enough, fit_gev, fit_gpd

Keys = dict[str, Any]
# Quantiles stored for a margin below its threshold. A judgement between detail and a readable file.
BODY_STEPS = 60
# Steepness is regressed on the higher waves only, since those are the ones that matter.
# This quantile is a judgement: higher follows storm waves better, from fewer of them.
STEEPNESS_ABOVE = 0.5
# Warn if the model's Kendall's tau is this far from the record's. A judgement: less warns of more harmless cases.
MOST_TAU_APART = 0.15
# A median steepness outside this range suggests wrong columns or units. A judgement, just inside STEEPNESS_RANGE.
_PLAUSIBLE_STEEPNESS = 0.002, 0.12


@dataclass
class Parts:
    """The fitted margins and copulas of a joint model."""

    margins: dict[str, Fit] = field(default_factory=dict)
    pairs: dict[tuple[str, str], CopulaFit] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # By input: a function that makes its TOML table, and takes the same arguments as `keys`.
    tables: dict[str, Callable[[int, np.random.Generator | None], list[Keys]]] = field(default_factory=dict)

    def keys(self, count: int = 1, rng: np.random.Generator | None = None) -> list[Keys]:
        """Campaign file keys for the best fit or, given `rng`, for `count` fits drawn from its uncertainty."""
        inputs = {name: tables(count, rng) for name, tables in self.tables.items()}
        drawn = {pair: _parameters(fit, count, rng) for pair, fit in self.pairs.items()}
        return [
            {
                "inputs": {name: tables[i] for name, tables in inputs.items()},
                "dependence": self._dependence({pair: rows[i] for pair, rows in drawn.items()}),
            }
            for i in range(count)
        ]

    def _dependence(self, parameters: Mapping[tuple[str, str], Array]) -> list[Keys]:
        names = list(self.margins)
        if len(names) == 2 and parameters:
            [fit] = self.pairs.values()
            [values] = parameters.values()
            return [{"inputs": names, "family": fit.family, **dict(zip(fit.parameters, values.tolist(), strict=True))}]
        matrix = np.eye(len(names))
        for (first, second), [value] in parameters.items():
            matrix[names.index(first), names.index(second)] = matrix[names.index(second), names.index(first)] = value
        return [{"inputs": names, "family": "gaussian", "correlation": matrix.tolist()}] if parameters else []


def _parameters(fit: Fit | CopulaFit, count: int, rng: np.random.Generator | None) -> Array:
    return fit.maximum.draws(count, rng) if rng else fit.maximum.parameters[None]


def _add_margin(parts: Parts, name: str, values: Array, margins: str, tail: float) -> None:
    try:
        if margins == "gev":
            fit = fit_gev(values)
            fixed = Keys(distribution="gev")
        else:
            enough(values, "events")
            fit = fit_gpd(values, float(np.quantile(values, tail)))
            body = np.quantile(values[values <= fit.origin], np.linspace(0, 1, BODY_STEPS + 1))[:-1]
            steps = [min(float(f"{value:.7g}"), fit.origin) for value in body] + [fit.origin]
            fixed = Keys(distribution="empirical", values=steps, tail_probability=len(fit.values) / len(values))
    except InputError as error:
        raise InputError(f"{name}: {error}".replace("the threshold", "--tail")) from None
    parts.margins[name] = fit
    parts.warnings += [f"{name}: {caution}" for caution in fit.cautions()]
    parts.tables[name] = lambda count, rng: [fixed | fit.natural(row) for row in _parameters(fit, count, rng)]


def _add_period(parts: Parts, name: str, period: Array, height_name: str, height: Array) -> None:
    used = (height >= np.quantile(height, STEEPNESS_ABOVE)) & (period > 0)
    enough(height[used], "waves with a period")
    steep = steepness(height[used], period[used])
    if not _PLAUSIBLE_STEEPNESS[0] < np.median(steep) < _PLAUSIBLE_STEEPNESS[1]:
        raise InputError(
            f"{height_name} and {name} give a steepness of {np.median(steep):.2g}, which is not realistic; "
            "the first column must be the wave height in metres, and the period in seconds"
        )
    best, covariance = np.polyfit(height[used], steep, 1, cov=True)
    std = max(float(np.std(steep - np.polyval(best, height[used]), ddof=2)), 1e-9)
    fixed = {"distribution": "wave_period", "height": height_name, "std": std, "highest": float(height.max())}

    def tables(count: int, rng: np.random.Generator | None) -> list[Keys]:
        lines = stats.multivariate_normal(best, covariance, allow_singular=True).rvs(count, rng) if rng else [best]
        return [fixed | {"slope": slope, "intercept": intercept} for slope, intercept in np.atleast_2d(lines).tolist()]

    parts.tables[name] = tables


def fit_parts(columns: Mapping[str, Array], period: str | None, margins: str, dependence: str, tail: float) -> Parts:
    names = [name for name in columns if name != period]
    kinds = ["bvn", "independent", *FAMILIES]
    for given, known in (dependence, kinds), (margins, ["gpd", "gev"]), (period or names[0], columns):
        if given not in known:
            raise InputError(f"{given!r} is not known here; {suggest(given, known)}")
    if len(names) > 2 and dependence not in ("bvn", "gaussian", "independent"):
        raise InputError(f"{dependence} joins two columns; for {len(names)} use bvn or gaussian")
    if not 0 < tail < 1:
        raise InputError(f"tail is the share of events below the threshold, such as 0.95, and not {tail:g}")
    parts = Parts()
    for name in names:
        _add_margin(parts, name, columns[name], margins, tail)
    if period:
        _add_period(parts, period, columns[period], names[0], columns[names[0]])
    family, threshold = ("gaussian", tail) if dependence == "bvn" else (dependence, 0.0)
    for first, second in combinations(names, 2) if dependence != "independent" else ():
        parts.pairs[first, second] = fit = fit_copula(columns[first], columns[second], family, threshold)
        parts.warnings += fit.cautions()
        if threshold:
            own = 2 / np.pi * np.arcsin(fit.parameters["correlation"])
            seen = stats.kendalltau(fit.u, fit.v).statistic
            if abs(own - seen) > MOST_TAU_APART:
                parts.warnings.append(
                    f"{first} and {second}: bvn follows the tail, so ordinary events get a Kendall's tau of {own:.2f} "
                    f"where the record has {seen:.2f}. For answers that are not extremes, try the dependence mixture"
                )
    return parts
