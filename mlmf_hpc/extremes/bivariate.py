"""Fitting the bivariate extreme value distribution: two GEV margins and their dependence, together."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.extremes.dependence import MODELS, Dependence
from mlmf_hpc.extremes.descent import descend_together
from mlmf_hpc.extremes.paired_likelihood import Paired, Singles
from mlmf_hpc.extremes.univariate import FEW_VALUES, GUMBEL_START, LEAST_REGULAR_SHAPE, Fit, enough, fit_gev

# Starts spread from weak to strong dependence (0 to pi/2). A judgement: more find more peaks, but take longer.
_STARTING_ANGLES = 0.3, 0.6, 0.9, 1.2
# A parameter counts as at the end of its range within about 0.016 of an angle of 0 or pi/2. A judgement.
_EDGE = 1e-3
# A flatter likelihood would give a standard error above 1 / sqrt(0.05) = 4.5 in parameters of order 1, which says
# nothing. The cut-off is a judgement.
_LEAST_CURVATURE = 0.05
# An asymmetric fit with dep and an asymmetry below these is a false peak. A judgement: higher values reject more real
# fits with strong dependence.
_SPIKE_DEP, _SPIKE_ASYMMETRY = 0.05, 0.8
# In the negative log-likelihood. A judgement, with which the Dover and Harwich deviances are within 0.001 of evd's.
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class BivariateFit:
    """Two GEV margins and their dependence, fitted together. Side 0 is the first column."""

    model: str
    columns: dict[str, Array]  # NaN where a value is missing
    separate: tuple[Fit, Fit]  # each margin fitted alone; their origins and units standardise the data
    likelihood: Paired  # of the standardised data
    point: Array  # as `likelihood` orders parameters
    hessian: Array
    deviance: float

    @property
    def dependence(self) -> Dependence:
        return MODELS[self.model]

    @property
    def counts(self) -> tuple[int, int, int]:
        """The numbers of pairs, of unpaired values in the first column, and of unpaired values in the second."""
        first, second = ~np.isnan(list(self.columns.values()))
        return int((first & second).sum()), int((first & ~second).sum()), int((second & ~first).sum())

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters of the dependence model, by name."""
        return dict(zip(self.dependence.ranges, self.dependence.natural(self.point[6:]).tolist(), strict=True))

    @property
    def tail_dependence(self) -> float:
        """The chance that one exceeds a high quantile if the other does."""
        return max(2 - 2 * float(self.dependence.pickands(0.5, self.dependence.natural(self.point[6:]))), 0.0)

    def margin(self, side: int) -> dict[str, float]:
        return self.separate[side].natural(self.point[3 * side : 3 * side + 3])

    def margin_errors(self, side: int) -> dict[str, float | None]:
        slopes = {"location": self.separate[side].unit, "scale": self.margin(side)["scale"], "shape": 1.0}
        return self._errors(slopes, 3 * side)

    @property
    def standard_errors(self) -> dict[str, float | None]:
        """The standard errors of the dependence parameters."""
        up, down = (self.dependence.natural(self.point[6:] + step) for step in (1e-6, -1e-6))
        return self._errors(dict(zip(self.dependence.ranges, np.abs(up - down) / 2e-6, strict=True)), 6)

    def _errors(self, slopes: dict[str, float], first: int) -> dict[str, float | None]:
        errors = self._point_errors()[first:]
        return {
            name: None if math.isnan(error) else float(slope * error)
            for (name, slope), error in zip(slopes.items(), errors, strict=False)
        }

    def _point_errors(self) -> Array:
        """The standard error of each entry of `point`. NaN at the edge of its range or where the likelihood is flat."""
        found = np.full(len(self.point), np.nan)
        margins = np.arange(len(self.point)) < 6
        for free in margins | (np.sin(2 * self.point) ** 2 > _EDGE), margins:
            hessian = self.hessian[np.ix_(free, free)]
            if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > _LEAST_CURVATURE:
                found[free] = np.sqrt(np.diag(np.linalg.inv(hessian)))
                break
        return found

    @property
    def is_dependent(self) -> bool:
        """Whether a likelihood-ratio test rejects independence at the 5% level."""
        gain = 2 * sum(fit.nllh for fit in self.separate) - self.deviance
        return bool(gain > stats.chi2.ppf(0.95, len(self.parameters)))

    def cautions(self) -> list[str]:
        found = [f"only {self.counts[0]} pairs were fitted, so the dependence is poorly known"] * (
            self.counts[0] < FEW_VALUES
        )
        if np.isnan(self._point_errors()[0]):
            found.append("the likelihood has no clear peak, so there are no standard errors; do not rely on this fit")
        elif fixed := [name for name, error in self.standard_errors.items() if error is None]:
            found.append(
                f"there is no standard error for {', '.join(fixed)}: the fit is at a limit, or the likelihood is flat"
            )
        if _is_spike(self.model, self.point):
            found.append(
                "a few pairs on one line decide this fit, so its deviance is misleadingly low; prefer another model"
            )
        for side, (name, fit) in enumerate(zip(self.columns, self.separate, strict=True)):
            if self.margin(side)["shape"] < LEAST_REGULAR_SHAPE:
                found.append(f"the shape of {name} is below -0.5, where standard errors and intervals do not hold")
            second, top = np.unique(fit.values)[-2:]
            if (ties := int((fit.values == top).sum())) > max(2, (fit.values == second).sum()):
                found.append(f"{ties} values of {name} equal its largest, {top:g}; a GEV cannot describe such a cap")
        return found


def _is_spike(model: str, point: Array) -> bool:
    """Whether this is a false peak: with a few pairs on one line, the asymmetric likelihood is unbounded."""
    *shares, dep = MODELS[model].natural(point[6:])
    return model == "asymmetric-logistic" and dep < _SPIKE_DEP and min(shares) < _SPIKE_ASYMMETRY


def _fit_margin(name: str, values: Array) -> Fit:
    enough(values, f"maxima of {name}", "add more blocks")
    try:
        return fit_gev(values)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def fit_bivariate(columns: dict[str, Array], model: str) -> BivariateFit:
    """Fit two columns, with NaN for a missing value. A row with one value informs only that column's margin."""
    table = np.array(list(columns.values()))
    dependence = MODELS[model]
    known = ~np.isnan(table)
    both = known.all(axis=0)
    for values in table:
        enough(values[both], f"pairs of {' and '.join(columns)}", "add rows that have both values")
    first, second = (_fit_margin(name, values[~np.isnan(values)]) for name, values in columns.items())
    table = (table - [[first.origin], [second.origin]]) / [[first.unit], [second.unit]]
    alone = Singles.once(table[0, known[0] & ~both]), Singles.once(table[1, known[1] & ~both])
    likelihood = Paired(dependence, table[:, None, both], alone)
    size = len(dependence.ranges)

    margins = np.concatenate([first.maximum.parameters, second.maximum.parameters])
    # A separate fit to few values can end against the limit of the shape, so a Gumbel start is tried too.
    gumbel = np.array([*GUMBEL_START, 0] * 2)
    starts = np.array([[*start, *[angle] * size] for start in (margins, gumbel) for angle in _STARTING_ANGLES])
    if model == "asymmetric-logistic":
        starts[:, 6:8] = np.repeat([1.2, 1.45], len(_STARTING_ANGLES))[:, None]
    counts = np.repeat([*known.sum(axis=1), both.sum()], [3, 3, size])
    found = descend_together(likelihood.nllh, starts, np.diag(0.3 / counts), _TOLERANCE)
    proper = found.converged & [not _is_spike(model, point) for point in found.points]
    if not found.converged.any():
        raise InputError(
            f"the {model} fit of {' and '.join(columns)} did not converge; the data may be too few, "
            "or may not be maxima. Try another --model, or `mlmf fit gev` on each column"
        )
    best = np.where(proper if proper.any() else found.converged, found.values, np.inf).argmin()
    point = found.points[best]
    steps = 1e-5 * np.eye(6 + size)
    up, down = (likelihood.nllh(point + sign * steps, np.arange(len(steps)))[1] for sign in (1, -1))
    hessian = (up - down + (up - down).T) / 4e-5
    deviance = 2 * (found.values[best] + sum(len(fit.values) * math.log(fit.unit) for fit in (first, second)))
    return BivariateFit(model, columns, (first, second), likelihood, point, hessian, float(deviance))
