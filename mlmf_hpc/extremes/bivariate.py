"""Fitting the bivariate extreme value distribution: two GEV margins and their dependence, together (Tawn 1988)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, message_of
from mlmf_hpc.extremes.dependence import MODELS, DependenceModel
from mlmf_hpc.extremes.descent import minimise_together
from mlmf_hpc.extremes.paired_likelihood import ANGLES, MARGINS, BivariateLikelihood, GevLikelihood
from mlmf_hpc.extremes.univariate import FEW_VALUES, GUMBEL_START, LEAST_REGULAR_SHAPE, Fit, fit_gev, require_enough
from mlmf_hpc.messages import Message

# Starts, in radians, from weak to strong dependence (0 to pi/2). More find more local maxima, but take longer.
_STARTING_ANGLES = 0.3, 0.6, 0.9, 1.2
# A parameter is at the end of its range if sin²(2 angle) is at most this: within about 0.016 radians of 0 or pi/2.
_BOUNDARY = 1e-3
# The least eigenvalue of the observed information. Less gives a standard error above 1 / sqrt(0.05) = 4.5 in
# parameters of order 1, which says nothing.
_LEAST_INFORMATION = 0.05
# An asymmetric fit can be spurious only with dep below this. Higher rejects more real fits with strong dependence.
_SPURIOUS_DEP = 0.05
# It is spurious if asy1 or asy2 is also below this. At 1 for both, the model is the symmetric logistic.
_SPURIOUS_ASYMMETRY = 0.8
# In the negative log-likelihood. With it, the Dover and Harwich deviances are within 0.001 of evd's.
_TOLERANCE = 1e-8


class SampleSizes(NamedTuple):
    pairs: int
    first_only: int  # values in the first column whose partner is missing
    second_only: int


@dataclass(frozen=True)
class BivariateFit:
    """Two GEV margins and their dependence, fitted together. Side 0 is the first column."""

    model: str
    columns: dict[str, Array]  # NaN where a value is missing
    separate: tuple[Fit, Fit]  # each margin fitted alone; their origins and units standardise the data
    likelihood: BivariateLikelihood  # of the standardised data
    estimate: Array  # as `likelihood` orders parameters
    information: Array  # the observed information: the Hessian of the negative log-likelihood at `estimate`
    deviance: float  # twice the negative log-likelihood, of the data in their own units

    @property
    def dependence(self) -> DependenceModel:
        return MODELS[self.model]

    @property
    def counts(self) -> SampleSizes:
        has_first, has_second = ~np.isnan(list(self.columns.values()))
        return SampleSizes(
            pairs=int((has_first & has_second).sum()),
            first_only=int((has_first & ~has_second).sum()),
            second_only=int((has_second & ~has_first).sum()),
        )

    @property
    def dependence_parameters(self) -> Array:
        return self.dependence.parameters_at(self.estimate[ANGLES])

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters of the dependence model, by name."""
        return dict(zip(self.dependence.ranges, self.dependence_parameters.tolist(), strict=True))

    @property
    def tail_dependence(self) -> float:
        """The coefficient χ = 2 - 2 A(1/2): the probability that one exceeds a high quantile if the other does."""
        return max(2 - 2 * float(self.dependence.pickands(0.5, self.dependence_parameters)), 0.0)

    def margin(self, side: int) -> dict[str, float]:
        """The GEV parameters of one side, in the data's units."""
        return self.separate[side].in_data_units(self.estimate[MARGINS[side]])

    def margin_errors(self, side: int) -> dict[str, float | None]:
        derivatives = {"location": self.separate[side].unit, "scale": self.margin(side)["scale"], "shape": 1.0}
        return self._delta_method_errors(derivatives, MARGINS[side])

    @property
    def standard_errors(self) -> dict[str, float | None]:
        """The standard errors of the dependence parameters."""
        step = 1e-6
        above = self.dependence.parameters_at(self.estimate[ANGLES] + step)
        below = self.dependence.parameters_at(self.estimate[ANGLES] - step)
        derivatives = np.abs(above - below) / (2 * step)
        return self._delta_method_errors(dict(zip(self.dependence.ranges, derivatives, strict=True)), ANGLES)

    def _delta_method_errors(self, derivatives: dict[str, float], entries: slice) -> dict[str, float | None]:
        """The standard errors of named parameters, each a function of one of these entries of `estimate`."""
        errors: dict[str, float | None] = {}
        for name, error in zip(derivatives, self._estimate_errors()[entries], strict=True):
            errors[name] = None if math.isnan(error) else float(derivatives[name] * error)
        return errors

    def _estimate_errors(self) -> Array:
        """The standard error of each entry of `estimate`. NaN at the end of its range, or if the likelihood is flat."""
        errors = np.full(len(self.estimate), np.nan)
        is_marginal = np.arange(len(self.estimate)) < ANGLES.start
        is_interior = is_marginal | (np.sin(2 * self.estimate) ** 2 > _BOUNDARY)
        # If the likelihood is flat in the dependence, the margins still have errors with the dependence held fixed.
        for free in is_interior, is_marginal:
            information = self.information[np.ix_(free, free)]
            if np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > _LEAST_INFORMATION:
                errors[free] = np.sqrt(np.diag(np.linalg.inv(information)))
                break
        return errors

    @property
    def is_dependent(self) -> bool:
        """Whether a likelihood-ratio test rejects independence at the 5% level."""
        deviance_if_independent = 2 * sum(fit.nllh for fit in self.separate)
        return bool(deviance_if_independent - self.deviance > stats.chi2.ppf(0.95, len(self.parameters)))

    def cautions(self) -> list[str]:
        cautions = []
        if self.counts.pairs < FEW_VALUES:
            cautions.append(f"only {self.counts.pairs} pairs were fitted, so the dependence is poorly known")
        without_error = [name for name, error in self.standard_errors.items() if error is None]
        if np.isnan(self._estimate_errors()[0]):
            cautions.append(
                "the likelihood has no clear peak, so there are no standard errors; do not rely on this fit"
            )
        elif without_error:
            names = ", ".join(without_error)
            cautions.append(f"there is no standard error for {names}: the fit is at a limit, or the likelihood is flat")
        if _is_spurious(self.model, self.estimate):
            cautions.append(
                "a few pairs on one line decide this fit, so its deviance is misleadingly low; prefer another model"
            )
        for side, name in enumerate(self.columns):
            cautions += self._margin_cautions(side, name)
        return cautions

    def _margin_cautions(self, side: int, name: str) -> list[str]:
        cautions = []
        if self.margin(side)["shape"] < LEAST_REGULAR_SHAPE:
            cautions.append(f"the shape of {name} is below -0.5, where standard errors and intervals do not hold")
        distinct, ties = np.unique(self.separate[side].values, return_counts=True)
        if ties[-1] > max(2, ties[-2]):
            cautions.append(
                f"{ties[-1]} values of {name} equal its largest, {distinct[-1]:g}; a GEV cannot describe such a cap"
            )
        return cautions


def fit_bivariate(columns: dict[str, Array], model: str) -> BivariateFit:
    """Fit two columns, with NaN for a missing value. A row with one value informs only that column's margin."""
    table = np.array(list(columns.values()))
    dependence = MODELS[model]
    is_known = ~np.isnan(table)
    is_paired = is_known.all(axis=0)
    for values in table:
        require_enough(values[is_paired], f"pairs of {' and '.join(columns)}", "add rows that have both values")
    first_name, second_name = columns
    first = _fit_margin(first_name, columns[first_name])
    second = _fit_margin(second_name, columns[second_name])

    standardised = (table - [[first.origin], [second.origin]]) / [[first.unit], [second.unit]]
    first_only = GevLikelihood.of(standardised[0, is_known[0] & ~is_paired])
    second_only = GevLikelihood.of(standardised[1, is_known[1] & ~is_paired])
    likelihood = BivariateLikelihood(dependence, standardised[:, None, is_paired], (first_only, second_only))

    # A parameter's variance is roughly inverse to the number of values that inform it.
    sample_sizes = np.repeat([len(first.values), len(second.values), is_paired.sum()], [3, 3, len(dependence.ranges)])
    minima = minimise_together(likelihood.nllh, _starts(model, first, second), np.diag(0.3 / sample_sizes), _TOLERANCE)
    if not minima.converged.any():
        raise InputError(
            Message(
                "the {model} fit of {names} did not converge; the data may be too few, or may not be maxima. "
                "Try another {--model}, or `{mlmf fit} gev` on each column",
                model=model,
                names=" and ".join(columns),
            )
        )
    eligible = minima.converged & [not _is_spurious(model, point) for point in minima.points]
    if not eligible.any():
        eligible = minima.converged
    best = np.where(eligible, minima.values, np.inf).argmin()

    log_jacobian = sum(len(fit.values) * math.log(fit.unit) for fit in (first, second))
    return BivariateFit(
        model=model,
        columns=columns,
        separate=(first, second),
        likelihood=likelihood,
        estimate=minima.points[best],
        information=_observed_information(likelihood, minima.points[best]),
        deviance=float(2 * (minima.values[best] + log_jacobian)),
    )


def _fit_margin(name: str, column: Array) -> Fit:
    values = column[~np.isnan(column)]
    require_enough(values, f"maxima of {name}", "add more blocks")
    try:
        return fit_gev(values)
    except InputError as error:
        raise InputError(f"{name}: " + message_of(error)) from None


def _starts(model: str, first: Fit, second: Fit) -> Array:
    """A row of parameters for each search."""
    separate_margins = [*first.maximum.parameters, *second.maximum.parameters]
    # A separate fit to few values can end against the limit of the shape, so a Gumbel start is tried too.
    gumbel_margins = [*GUMBEL_START, 0, *GUMBEL_START, 0]
    starts = []
    for margins, asymmetry_angle in (separate_margins, 1.2), (gumbel_margins, 1.45):
        for angle in _STARTING_ANGLES:
            if model == "asymmetric-logistic":
                angles = [asymmetry_angle, asymmetry_angle, angle]
            else:
                angles = [angle] * len(MODELS[model].ranges)
            starts.append([*margins, *angles])
    return np.array(starts)


def _is_spurious(model: str, estimate: Array) -> bool:
    """Whether this is a spurious maximum: with a few pairs on one line, the asymmetric likelihood is unbounded."""
    if model != "asymmetric-logistic":
        return False
    asy1, asy2, dep = MODELS[model].parameters_at(estimate[ANGLES])
    return dep < _SPURIOUS_DEP and min(asy1, asy2) < _SPURIOUS_ASYMMETRY


def _observed_information(likelihood: BivariateLikelihood, estimate: Array) -> Array:
    """By central differences of the gradient, made symmetric."""
    step = 1e-5
    shifts = step * np.eye(len(estimate))
    rows = np.arange(len(estimate))
    _, gradients_above = likelihood.nllh(estimate + shifts, rows)
    _, gradients_below = likelihood.nllh(estimate - shifts, rows)
    differences = gradients_above - gradients_below
    return (differences + differences.T) / (4 * step)
