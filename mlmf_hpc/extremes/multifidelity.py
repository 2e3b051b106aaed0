"""The probability that a high-fidelity maximum exceeds a level, improved by many low-fidelity maxima.

The idea is from section 5 of Brown and Pipiras, On extending multifidelity uncertainty quantification methods from
non-rare to rare problems. They correct the probability itself; here the GEV's parameters are corrected. The baseline is
the estimate from the high-fidelity maxima alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.extremes.bivariate import BivariateFit
from mlmf_hpc.extremes.bootstrap import Bootstrap, BootstrapErrors
from mlmf_hpc.extremes.univariate import to_reduced_variate
from mlmf_hpc.messages import Message

# Replicates in each bootstrap, of which 25 lie beyond each end of a 95% interval. Fewer are quicker, but noisier.
REPLICATES = 1000
# The cheap model helps if it leaves at most this share of the baseline's error. Nearer to 1, noise in the bootstrap
# could pass for a gain.
HELPFUL_ERROR_RATIO = 0.9
# Failed refits may be the extreme ones, so warn once they outnumber the 5% outside an interval.
_WARN_ONE_FAILURE_IN = 20
# Give no intervals unless one refit in this many converges.
_NEED_ONE_CONVERGED_IN = 4
# The significance level of the binomial test of the GEV's count of exceedances.
_MISFIT_P_VALUE = 0.01
# That count must also be wrong by this factor, since a large sample detects harmless differences.
_MISFIT_RATIO = 1.25


def _exceedance_probability(level: float, margin: Array) -> float:
    location, log_scale, shape = margin
    with np.errstate(over="ignore"):
        variate = to_reduced_variate((level - location) / np.exp(log_scale), shape)
        return float(-np.expm1(-np.exp(-variate)))


@dataclass(frozen=True)
class TailEstimate:
    """An estimate of the high-fidelity GEV. Thresholds are in the data's units."""

    origin: float
    unit: float
    margin: Array  # location, log scale and shape, for (values - origin) / unit
    errors: tuple[Array, ...]  # of `margin`, from each kind of bootstrap

    def probability(self, threshold: float) -> float:
        return _exceedance_probability((threshold - self.origin) / self.unit, self.margin)

    def ci95(self, threshold: float) -> tuple[float, float]:
        """The smallest interval that contains the estimate, and the 95% interval of each kind of bootstrap."""
        ends = [self.probability(threshold)]
        level = (threshold - self.origin) / self.unit
        for errors in self.errors:
            # Subtract each refit's error from the fit, as the basic bootstrap does. Percentiles of the refits would
            # count the fit's bias twice, and too often underestimate the tail.
            margins = self.margin - errors
            # The location's error is studentised by the refit's scale.
            margins[:, 0] = self.margin[0] - errors[:, 0] * np.exp(-errors[:, 1])
            probabilities = [_exceedance_probability(level, margin) for margin in margins]
            ends += np.quantile(probabilities, [0.025, 0.975]).tolist()
        return min(ends), max(ends)


@dataclass(frozen=True)
class Comparison:
    """The multifidelity estimate of the tail, and the baseline to compare it with."""

    fit: BivariateFit
    multifidelity: TailEstimate
    baseline: TailEstimate
    matched_baseline_errors: tuple[Array, ...]  # on the same replicates as the first of the multifidelity errors
    failed: int  # refits that did not converge, in the bootstrap with most of them
    replicates: int

    def error_ratio(self, threshold: float) -> float:
        """The multifidelity error over the baseline's, for the quantile that is as rare as `threshold`."""
        probability = min(max(self.multifidelity.probability(threshold), 1e-9), 1 - 1e-9)
        variate = -math.log(-math.log1p(-probability))

        def quantile_spread(errors: Array) -> float:
            location, log_scale, shape = (self.multifidelity.margin + errors).T
            quantiles = location + np.exp(log_scale) * variate * special.exprel(shape * variate)
            return float(stats.iqr(quantiles, rng=(5, 95)))

        matched_errors = self.multifidelity.errors[: len(self.matched_baseline_errors)]
        return max(map(quantile_spread, matched_errors)) / max(map(quantile_spread, self.matched_baseline_errors))

    def helps(self, threshold: float) -> bool:
        return self.fit.is_dependent and self.error_ratio(threshold) <= HELPFUL_ERROR_RATIO

    def cautions(self, thresholds: Sequence[float]) -> list[str]:
        cautions = []
        if self.failed > self.replicates / _WARN_ONE_FAILURE_IN:
            cautions.append(
                f"{self.failed} of {self.replicates} bootstrap fits did not converge, so intervals may be too narrow"
            )
        for threshold in thresholds:
            if self.multifidelity.probability(threshold) == 0 or self.baseline.probability(threshold) == 0:
                cautions.append(
                    f"{threshold:g} is beyond the end of a fitted GEV; a chance of 0 does not prove it safe"
                )
            cautions += self._misfit_cautions(threshold)
        return list(dict.fromkeys(cautions))

    def _misfit_cautions(self, threshold: float) -> list[str]:
        """The many cheap maxima can test the GEV's goodness of fit in the tail, where the few expensive ones cannot."""
        cheap = self.fit.separate[1]
        count = len(cheap.values)
        probability = min(max(self.multifidelity.probability(threshold), 1 / count), 0.5)
        level = float(cheap.isf(probability))
        observed = int((cheap.values > level).sum())
        expected = probability * count
        p_value = stats.binomtest(observed, count, probability).pvalue
        if p_value > _MISFIT_P_VALUE or 1 / _MISFIT_RATIO < observed / expected < _MISFIT_RATIO:
            return []
        name = list(self.fit.columns)[1]
        direction = "low" if observed > expected else "high"
        return [
            f"{name} exceeds {level:.4g} in {observed:,} blocks, where its GEV expects {expected:,.1f}; so chances "
            f"this small may be too {direction}, by more than their intervals show. Longer blocks may suit a GEV better"
        ]


def compare(fit: BivariateFit, seed: int = 0, replicates: int = REPLICATES) -> Comparison:
    """Estimate the high-fidelity GEV with and without the low-fidelity maxima as a control variate.

    The control is the GEV fitted to the paired low-fidelity values, minus the GEV fitted to all of them. Its
    coefficients come from a regression on the replicates of a parametric bootstrap.

    The correction tends to zero whatever the data's distribution, so a wrong model of the dependence costs
    only precision. The first margin of the joint fit has no such safeguard.
    """
    bootstrap = Bootstrap(fit, replicates, seed)
    if np.isnan(bootstrap.observed_control).any():
        name = list(fit.columns)[1]
        raise InputError(
            Message(
                "the GEV fit to the paired values of {name} did not converge; {--exceed} needs more pairs", name=name
            )
        )
    expensive = fit.separate[0]
    baseline_margin = expensive.maximum.parameters
    at_baseline = _checked(bootstrap.parametric(baseline_margin), replicates)
    resampled = _checked(bootstrap.nonparametric(), replicates)

    centred_control = at_baseline.control - at_baseline.control.mean(axis=0)
    coefficients = np.linalg.lstsq(centred_control, at_baseline.baseline)[0]
    corrected_margin = baseline_margin - bootstrap.observed_control @ coefficients
    at_corrected = _checked(bootstrap.parametric(corrected_margin), replicates)

    simulated_residuals = at_corrected.baseline - at_corrected.control @ coefficients
    resampled_residuals = resampled.baseline - resampled.control @ coefficients
    # A few outlying pairs skew the resampled errors. Unseen outliers could lie on either side, so use both signs.
    corrected_errors = simulated_residuals, resampled_residuals, -resampled_residuals
    baseline_errors = at_baseline.baseline, resampled.baseline
    fewest_converged = min(len(errors.baseline) for errors in (at_baseline, at_corrected, resampled))
    return Comparison(
        fit=fit,
        multifidelity=TailEstimate(expensive.origin, expensive.unit, corrected_margin, corrected_errors),
        baseline=TailEstimate(expensive.origin, expensive.unit, baseline_margin, baseline_errors),
        matched_baseline_errors=(at_corrected.baseline, resampled.baseline),
        failed=replicates - fewest_converged,
        replicates=replicates,
    )


def _checked(errors: BootstrapErrors, replicates: int) -> BootstrapErrors:
    converged = len(errors.baseline)
    if converged < replicates / _NEED_ONE_CONVERGED_IN:
        raise InputError(
            Message(
                "only {converged} of {replicates} bootstrap fits converged, so {--exceed} has no intervals; "
                "add more pairs, or check with `{mlmf fit} gev` that each column suits a GEV",
                converged=converged,
                replicates=replicates,
            )
        )
    return errors
