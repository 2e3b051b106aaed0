"""The chance that an expensive model's maximum exceeds a level, helped by more maxima of a cheap model."""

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

REPLICATES = 1000
# The cheap model helps if it leaves at most this share of the baseline's error.
HELPFUL = 0.9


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
        """It spans the interval of each kind of bootstrap."""
        ends, level = [self.probability(threshold)], (threshold - self.origin) / self.unit
        for errors in self.errors:
            # Each refit's error is taken off the fit. The refits' own percentiles would add it a second
            # time, and fall short of the true tail too often.
            plausible = self.margin - errors
            plausible[:, 0] = self.margin[0] - errors[:, 0] * np.exp(-errors[:, 1])
            ends += np.quantile([_tail(level, row) for row in plausible], [0.025, 0.975]).tolist()
        return min(ends), max(ends)


@dataclass(frozen=True)
class Comparison:
    fit: BivariateFit
    multifidelity: Tail
    baseline: Tail
    rivals: tuple[Array, ...]  # the baseline's errors on the data sets that gave the first multifidelity ones
    failed: int  # in the bootstrap with most refits that did not converge
    replicates: int

    def error_ratio(self, threshold: float) -> float:
        """Of the two estimates of the level with that probability: the spread of one over that of the other."""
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
        found = [failures] * (self.failed > self.replicates / 20)
        for threshold in thresholds:
            if 0 in (self.multifidelity.probability(threshold), self.baseline.probability(threshold)):
                found.append(f"{threshold:g} is beyond the end of a fitted GEV; a chance of 0 does not prove it safe")
            found += self._misfit(threshold)
        return list(dict.fromkeys(found))

    def _misfit(self, threshold: float) -> list[str]:
        """The many cheap maxima can test the GEV in the tail, where the few expensive ones cannot."""
        cheap, name = self.fit.separate[1], list(self.fit.columns)[1]
        tail = min(max(self.multifidelity.probability(threshold), 1 / len(cheap.values)), 0.5)
        level = float(cheap.isf(tail))
        seen, expected = int((cheap.values > level).sum()), tail * len(cheap.values)
        if stats.binomtest(seen, len(cheap.values), tail).pvalue > 0.01 or 0.8 < seen / expected < 1.25:
            return []
        return [
            f"{name} exceeds {level:.4g} in {seen:,} blocks, where its GEV expects {expected:,.1f}; so chances this "
            f"small may be too {'low' if seen > expected else 'high'}, by more than their intervals show. "
            "Longer blocks may suit a GEV better"
        ]


def compare(fit: BivariateFit, seed: int = 0, replicates: int = REPLICATES) -> Comparison:
    """The first column's own GEV, and the same corrected by how far the paired cheap values stray from all of them.

    The correction tends to zero whatever the data's distribution, so a wrong model of the dependence costs
    only precision. The first margin of the joint fit has no such safeguard.
    """
    bootstrap, own = Bootstrap(fit, replicates, seed), fit.separate[0]
    margin, name = own.maximum.parameters, list(fit.columns)[1]
    if np.isnan(bootstrap.stray).any():
        raise InputError(f"the GEV fit to the paired values of {name} did not converge; --exceed needs more pairs")

    def checked(errors: Errors) -> Errors:
        if len(errors.first) < replicates / 4:
            raise InputError(
                f"only {len(errors.first)} of {replicates} bootstrap fits converged, so --exceed has no intervals; "
                "add more pairs, or check with `mlmf fit gev` that each column suits a GEV"
            )
        return errors

    simulated, resampled = checked(bootstrap.simulated(margin)), checked(bootstrap.resampled())
    slopes = np.linalg.lstsq(simulated.second - simulated.second.mean(axis=0), simulated.first)[0]
    corrected = margin - bootstrap.stray @ slopes
    kinds = checked(bootstrap.simulated(corrected)), resampled
    left = [errors.first - errors.second @ slopes for errors in kinds]
    # Resampled errors lean to the side of the few pairs that disagree, and the unseen ones may lie on either.
    left.append(-left[-1])
    return Comparison(
        fit,
        Tail(own.origin, own.unit, corrected, tuple(left)),
        Tail(own.origin, own.unit, margin, (simulated.first, resampled.first)),
        tuple(errors.first for errors in kinds),
        replicates - min(len(errors.first) for errors in (simulated, *kinds)),
        replicates,
    )
