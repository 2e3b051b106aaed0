"""Fitting a joint model's margins and dependence, and expressing them as campaign file keys.

These are stages 2 and 3 of Hawkes et al. (2002).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, message_of, suggest
from mlmf_hpc.extremes.copula_fit import CopulaFit, fit_copula
from mlmf_hpc.extremes.copulas import FAMILIES
from mlmf_hpc.extremes.margins import steepness
from mlmf_hpc.extremes.univariate import Fit, fit_gev, fit_gpd, require_enough
from mlmf_hpc.messages import Message

Keys = dict[str, Any]
# Makes an input's TOML table: once for the best fit or, given a generator, for each of so many draws of the parameters.
TableMaker = Callable[[int, np.random.Generator | None], list[Keys]]

# Quantiles that are stored for a margin below its threshold. More give more detail, but a less readable file.
BODY_STEPS = 60
# Steepness is regressed only on the waves above this quantile of height, since those are the ones that matter. A higher
# quantile follows storm waves better, from fewer of them.
STEEPNESS_ABOVE = 0.5
# Warn if the model's Kendall's tau is this far from the record's. Less warns of more harmless cases.
MOST_TAU_APART = 0.15
# A median steepness outside this range, which lies just inside STEEPNESS_RANGE, suggests wrong columns or units.
_PLAUSIBLE_STEEPNESS = 0.002, 0.12


@dataclass
class JointModelParts:
    """The fitted margins and copulas of a joint model."""

    margins: dict[str, Fit] = field(default_factory=dict)
    pairs: dict[tuple[str, str], CopulaFit] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    table_makers: dict[str, TableMaker] = field(default_factory=dict)  # by input

    def keys(self, count: int = 1, rng: np.random.Generator | None = None) -> list[Keys]:
        """Campaign file keys for the best fit or, given `rng`, for `count` fits drawn from its uncertainty."""
        input_tables = {name: make_tables(count, rng) for name, make_tables in self.table_makers.items()}
        copula_parameters = {pair: _parameter_rows(fit, count, rng) for pair, fit in self.pairs.items()}
        keys = []
        for draw in range(count):
            inputs = {name: tables[draw] for name, tables in input_tables.items()}
            parameters = {pair: rows[draw] for pair, rows in copula_parameters.items()}
            keys.append({"inputs": inputs, "dependence": self._dependence_tables(parameters)})
        return keys

    def _dependence_tables(self, parameters: Mapping[tuple[str, str], Array]) -> list[Keys]:
        if not parameters:
            return []
        names = list(self.margins)
        if len(names) == 2:
            [fit] = self.pairs.values()
            [values] = parameters.values()
            by_name = dict(zip(fit.parameters, values.tolist(), strict=True))
            return [{"inputs": names, "family": fit.family, **by_name}]
        matrix = np.eye(len(names))
        for (first, second), [correlation] in parameters.items():
            i = names.index(first)
            j = names.index(second)
            matrix[i, j] = correlation
            matrix[j, i] = correlation
        return [{"inputs": names, "family": "gaussian", "correlation": matrix.tolist()}]


def _parameter_rows(fit: Fit | CopulaFit, count: int, rng: np.random.Generator | None) -> Array:
    if rng is None:
        return fit.maximum.parameters[None]
    return fit.maximum.draws(count, rng)


def fit_parts(
    columns: Mapping[str, Array], period: str | None, margins: str, dependence: str, tail: float
) -> JointModelParts:
    """The arguments are those of `JointModel.fit`."""
    names = [name for name in columns if name != period]
    _require_known(dependence, ["bvn", "independent", *FAMILIES])
    _require_known(margins, ["gpd", "gev"])
    _require_known(period or names[0], list(columns))
    if len(names) > 2 and dependence not in ("bvn", "gaussian", "independent"):
        raise InputError(f"{dependence} joins two columns; for {len(names)} use bvn or gaussian")
    if not 0 < tail < 1:
        raise InputError(f"tail is the share of events below the threshold, such as 0.95, and not {tail:g}")
    parts = JointModelParts()
    for name in names:
        _add_margin(parts, name, columns[name], margins, tail)
    if period:
        _add_period(parts, period, columns[period], names[0], columns[names[0]])
    if dependence != "independent":
        for first, second in combinations(names, 2):
            _add_copula(parts, first, second, columns, dependence, tail)
    return parts


def _require_known(given: str, known: list[str]) -> None:
    if given not in known:
        raise InputError(f"{given!r} is not known here; {suggest(given, known)}")


def _add_margin(parts: JointModelParts, name: str, values: Array, margins: str, tail: float) -> None:
    try:
        if margins == "gev":
            fit = fit_gev(values)
            fixed_keys = Keys(distribution="gev")
        else:
            require_enough(values, "events")
            fit = fit_gpd(values, float(np.quantile(values, tail)), cure=Message("lower {--tail}"))
            fixed_keys = Keys(
                distribution="empirical",
                values=_body_quantiles(values, threshold=fit.origin),
                tail_probability=len(fit.values) / len(values),
            )
    except InputError as error:
        raise InputError(f"{name}: " + message_of(error)) from None

    def make_tables(count: int, rng: np.random.Generator | None) -> list[Keys]:
        return [fixed_keys | fit.in_data_units(row) for row in _parameter_rows(fit, count, rng)]

    parts.margins[name] = fit
    parts.warnings += [f"{name}: {caution}" for caution in fit.cautions()]
    parts.table_makers[name] = make_tables


def _body_quantiles(values: Array, threshold: float) -> list[float]:
    """Evenly spaced quantiles of the values up to the threshold, to 7 digits. The last is the threshold itself."""
    quantiles = np.quantile(values[values <= threshold], np.linspace(0, 1, BODY_STEPS + 1))
    rounded = [min(float(f"{quantile:.7g}"), threshold) for quantile in quantiles[:-1]]
    return [*rounded, threshold]


def _add_period(parts: JointModelParts, name: str, period: Array, height_name: str, height: Array) -> None:
    """Regress wave steepness on wave height, with normal residuals. Heights are in metres, and periods in seconds."""
    is_used = (height >= np.quantile(height, STEEPNESS_ABOVE)) & (period > 0)
    heights = height[is_used]
    require_enough(heights, "waves with a period")
    steepnesses = steepness(heights, period[is_used])
    median = np.median(steepnesses)
    if not _PLAUSIBLE_STEEPNESS[0] < median < _PLAUSIBLE_STEEPNESS[1]:
        raise InputError(
            f"{height_name} and {name} give a steepness of {median:.2g}, which is not realistic; "
            "the first column must be the wave height in metres, and the period in seconds"
        )
    coefficients, covariance = np.polyfit(heights, steepnesses, 1, cov=True)
    residuals = steepnesses - np.polyval(coefficients, heights)
    std = max(float(np.std(residuals, ddof=2)), 1e-9)
    fixed_keys = {"distribution": "wave_period", "height": height_name, "std": std, "highest": float(height.max())}

    def make_tables(count: int, rng: np.random.Generator | None) -> list[Keys]:
        lines = coefficients
        if rng is not None:
            lines = stats.multivariate_normal(coefficients, covariance, allow_singular=True).rvs(count, rng)
        rows = np.atleast_2d(lines).tolist()
        return [fixed_keys | {"slope": slope, "intercept": intercept} for slope, intercept in rows]

    parts.table_makers[name] = make_tables


def _add_copula(
    parts: JointModelParts, first: str, second: str, columns: Mapping[str, Array], dependence: str, tail: float
) -> None:
    """The dependence "bvn" is the bivariate normal of Hawkes et al., which is fitted above the thresholds."""
    if dependence == "bvn":
        fit = fit_copula(columns[first], columns[second], "gaussian", threshold=tail)
    else:
        fit = fit_copula(columns[first], columns[second], dependence)
    parts.pairs[first, second] = fit
    parts.warnings += fit.cautions()
    if dependence == "bvn":
        model_tau = 2 / np.pi * np.arcsin(fit.parameters["correlation"])
        sample_tau = stats.kendalltau(fit.u, fit.v).statistic
        if abs(model_tau - sample_tau) > MOST_TAU_APART:
            parts.warnings.append(
                f"{first} and {second}: bvn follows the tail, so ordinary events get a Kendall's tau of "
                f"{model_tau:.2f} where the record has {sample_tau:.2f}. For answers that are not extremes, try the "
                "dependence mixture"
            )
