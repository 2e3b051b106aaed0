"""The chance that a high-fidelity maximum exceeds a level, improved by many low-fidelity maxima.

The baseline is the estimate from the high-fidelity maxima alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.extremes.bivariate import BivariateFit
from mlmf_hpc.extremes.bootstrap import Bootstrap, Errors
from mlmf_hpc.extremes.univariate import reduced

# Data sets in each bootstrap: 25 lie beyond each end of a 95% interval. A judgement between noise and time.
REPLICATES = 1000
# The cheap model helps if it leaves at most this share of the baseline's error.
# A judgement: nearer to 1, noise in the bootstrap could pass for a gain.
HELPFUL = 0.9
# Failed refits may be the extreme ones. Warn once they outnumber the 5% outside an interval, and refuse if under a
# quarter converge. Both are judgements.
_WARN_ONE_FAILURE_IN, _NEED_ONE_CONVERGED_IN = 20, 4
# Warn of a poor GEV only if the count of exceedances is both significantly wrong and off by this factor, since a large
# sample detects harmless differences. Both are judgements.
_MISFIT_P_VALUE, _MISFIT_RATIO = 0.01, 1.25


def _tail(level: float, margin: Array) -> float:
    with np.errstate(over="ignore"):
        return float(-np.expm1(-np.exp(-reduced((level - margin[0]) / np.exp(margin[1]), margin[2]))))


@dataclass(frozen=True)
class Tail:
    """An estimate of the first margin, in the units of its standardised values."""

    origin: float
    unit: float
    margin: Array
    errors: tuple[Array, ...]  # from each kind of bootstrap

    def probability(self, threshold: float) -> float:
        return _tail((threshold - self.origin) / self.unit, self.margin)

    def ci95(self, threshold: float) -> tuple[float, float]:
        """The smallest interval that contains the 95% interval of each kind of bootstrap."""
        ends = [self.probability(threshold)]
        level = (threshold - self.origin) / self.unit
        for errors in self.errors:
            # Subtract each refit's error from the fit. Percentiles of the refits would count the fit's bias
            # twice, and too often underestimate the tail.
            plausible = self.margin - errors
            plausible[:, 0] = self.margin[0] - errors[:, 0] * np.exp(-errors[:, 1])
            ends += np.quantile([_tail(level, row) for row in plausible], [0.025, 0.975]).tolist()
        return min(ends), max(ends)


@dataclass(frozen=True)
class Comparison:
    """The multifidelity estimate of the tail, and the baseline to compare it with."""

    fit: BivariateFit
    multifidelity: Tail
    baseline: Tail
    rivals: tuple[Array, ...]  # the baseline's errors, on the same bootstrap data as the multifidelity errors
    failed: int  # in the bootstrap with most refits that did not converge
    replicates: int

    def error_ratio(self, threshold: float) -> float:
        """The multifidelity error over the baseline's, for the level that is as rare as `threshold`."""
        variate = -math.log(-math.log1p(-min(max(self.multifidelity.probability(threshold), 1e-9), 1 - 1e-9)))

        def spread(errors: Array) -> float:
            location, log_scale, shape = (self.multifidelity.margin + errors).T
            return float(
                stats.iqr(location + np.exp(log_scale) * variate * special.exprel(shape * variate), rng=(5, 95))
            )

        return max(map(spread, self.multifidelity.errors[: len(self.rivals)])) / max(map(spread, self.rivals))

    def helps(self, threshold: float) -> bool:
        return self.fit.is_dependent and self.error_ratio(threshold) <= HELPFUL

    def cautions(self, thresholds: Sequence[float]) -> list[str]:
        failures = f"{self.failed} of {self.replicates} bootstrap fits did not converge, so intervals may be too narrow"
        found = [failures] * (self.failed > self.replicates / _WARN_ONE_FAILURE_IN)
        for threshold in thresholds:
            if 0 in (self.multifidelity.probability(threshold), self.baseline.probability(threshold)):
                found.append(f"{threshold:g} is beyond the end of a fitted GEV; a chance of 0 does not prove it safe")
            found += self._misfit(threshold)
        return list(dict.fromkeys(found))

    def _misfit(self, threshold: float) -> list[str]:
        """The many cheap maxima can test the GEV in the tail, where the few expensive ones cannot."""
        cheap = self.fit.separate[1]
        name = list(self.fit.columns)[1]
        tail = min(max(self.multifidelity.probability(threshold), 1 / len(cheap.values)), 0.5)
        level = float(cheap.isf(tail))
        seen = int((cheap.values > level).sum())
        expected = tail * len(cheap.values)
        p_value = stats.binomtest(seen, len(cheap.values), tail).pvalue
        if p_value > _MISFIT_P_VALUE or 1 / _MISFIT_RATIO < seen / expected < _MISFIT_RATIO:
            return []
        return [
            f"{name} exceeds {level:.4g} in {seen:,} blocks, where its GEV expects {expected:,.1f}; so chances this "
            f"small may be too {'low' if seen > expected else 'high'}, by more than their intervals show. "
            "Longer blocks may suit a GEV better"
        ]


def compare(fit: BivariateFit, seed: int = 0, replicates: int = REPLICATES) -> Comparison:
    """Estimate the high-fidelity GEV with and without the low-fidelity maxima as a control variate.

    The control is the GEV fitted to the paired low-fidelity values, minus the GEV fitted to all of them.

    The correction tends to zero whatever the data's distribution, so a wrong model of the dependence costs
    only precision. The first margin of the joint fit has no such safeguard.
    """
    bootstrap = Bootstrap(fit, replicates, seed)
    own = fit.separate[0]
    margin = own.maximum.parameters
    name = list(fit.columns)[1]
    if np.isnan(bootstrap.stray).any():
        raise InputError(f"the GEV fit to the paired values of {name} did not converge; --exceed needs more pairs")

    def checked(errors: Errors) -> Errors:
        if len(errors.first) < replicates / _NEED_ONE_CONVERGED_IN:
            raise InputError(
                f"only {len(errors.first)} of {replicates} bootstrap fits converged, so --exceed has no intervals; "
                "add more pairs, or check with `mlmf fit gev` that each column suits a GEV"
            )
        return errors

    simulated = checked(bootstrap.simulated(margin))
    resampled = checked(bootstrap.resampled())
    slopes = np.linalg.lstsq(simulated.second - simulated.second.mean(axis=0), simulated.first)[0]
    corrected = margin - bootstrap.stray @ slopes
    kinds = checked(bootstrap.simulated(corrected)), resampled
    residuals = [errors.first - errors.second @ slopes for errors in kinds]
    # A few outlying pairs skew the resampled errors. Unseen outliers could lie on either side, so use both signs.
    residuals.append(-residuals[-1])
    return Comparison(
        fit,
        Tail(own.origin, own.unit, corrected, tuple(residuals)),
        Tail(own.origin, own.unit, margin, (simulated.first, resampled.first)),
        tuple(errors.first for errors in kinds),
        replicates - min(len(errors.first) for errors in (simulated, *kinds)),
        replicates,
    )
