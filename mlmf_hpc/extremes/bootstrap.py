"""Bootstrap errors of the GEV fits to paired high-fidelity (first) and low-fidelity (second) maxima.

There is a parametric and a nonparametric bootstrap (Efron and Tibshirani 1993). A margin is the location, log scale and
shape of a GEV, for standardised values. The control variate is the margin fitted to the paired second values, minus
that fitted to all second values.
"""

import math
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.bivariate import BivariateFit
from mlmf_hpc.extremes.descent import minimise_together
from mlmf_hpc.extremes.paired_likelihood import GevLikelihood
from mlmf_hpc.extremes.univariate import from_reduced_variate

# With more pairs than this, smaller data sets are drawn and their errors are scaled down: an m-out-of-n bootstrap.
# A higher limit takes longer, and relies less on errors falling as 1 / sqrt(pairs).
MOST_PAIRS = 500
# Simulated unpaired values are drawn as counts on these Gumbel variates, so that a million cost no more than a hundred.
# The lattice leaves out 2e-9 of the probability at each end. A finer one is slower.
_LATTICE = np.arange(-3, 20, 0.2)
# Resampled unpaired values are drawn as counts in bins of this many standard deviations. Narrower bins are slower.
_BIN_WIDTH = 0.05
# In the negative log-likelihood: it leaves a refit within about sqrt(1e-5) = 0.003 standard errors of its peak.
_TOLERANCE = 1e-5


def _gev_values(gumbel_variates: Array, margin: Array) -> Array:
    location, log_scale, shape = margin
    return location + math.exp(log_scale) * from_reduced_variate(gumbel_variates, shape)


def _refit(paired: Array, unpaired: GevLikelihood | None, start: Array) -> Array:
    """A margin for each row of values; NaN if the fit did not converge."""
    values = paired
    counts = np.ones_like(paired)
    if unpaired is not None:
        values = np.hstack([values, np.broadcast_to(unpaired.values, unpaired.counts.shape)])
        counts = np.hstack([counts, unpaired.counts])
    starts = np.tile(start, (len(values), 1))
    inverse_hessian = np.eye(3) * 0.5 / counts[0].sum()
    minima = minimise_together(GevLikelihood(values, counts).nllh, starts, inverse_hessian, _TOLERANCE)
    return np.where(minima.converged[:, None], minima.points, np.nan)


class BootstrapErrors(NamedTuple):
    """Errors in location, log scale and shape, with a row for each replicate whose fits converged."""

    baseline: Array  # of the margin fitted to all first values
    control: Array  # of the control variate


class Bootstrap:
    """Refits the margins of a bivariate fit to new data sets."""

    def __init__(self, fit: BivariateFit, replicates: int, seed: int) -> None:
        self._fit = fit
        self._replicates = replicates
        self._rng = np.random.default_rng(seed)
        counts = fit.counts
        self._sampling_fraction = min(MOST_PAIRS / counts.pairs, 1)
        self._pair_count = round(counts.pairs * self._sampling_fraction)
        self._unpaired_counts = [
            round(count * self._sampling_fraction) for count in (counts.first_only, counts.second_only)
        ]
        self._margins = [margin_fit.maximum.parameters for margin_fit in fit.separate]
        self.observed_control = np.zeros(3)
        if counts.second_only:
            [paired_margin] = _refit(fit.likelihood.pairs[1], None, self._margins[1])
            self.observed_control = paired_margin - self._margins[1]

    def parametric(self, first_margin: Array) -> BootstrapErrors:
        """Errors on data simulated from the fit, with this first margin. Such data can exceed the observed values."""
        margins = [first_margin, self._margins[1]]
        shape = self._replicates, self._pair_count
        variates = self._fit.dependence.sample(shape, self._fit.dependence_parameters, self._rng)
        gumbel_density = np.exp(-_LATTICE - np.exp(-_LATTICE))
        pairs = []
        unpaired = []
        for side, margin in enumerate(margins):
            pairs.append(_gev_values(variates[side], margin))
            unpaired.append(self._draw_unpaired(side, _gev_values(_LATTICE, margin), gumbel_density))
        return self._errors(np.array(pairs), unpaired, margins, true_control=np.zeros(3))

    def nonparametric(self) -> BootstrapErrors:
        """Errors on resampled rows of the data, which does not assume that the fitted distribution is right."""
        data = self._fit.likelihood
        rows = self._rng.integers(data.pairs.shape[2], size=(self._replicates, self._pair_count))
        unpaired = []
        for side in 0, 1:
            [values] = data.unpaired[side].values
            _, bins, bin_sizes = np.unique(np.round(values / _BIN_WIDTH), return_inverse=True, return_counts=True)
            bin_means = np.bincount(bins, values) / bin_sizes
            unpaired.append(self._draw_unpaired(side, bin_means, bin_sizes))
        return self._errors(data.pairs[:, 0, rows], unpaired, self._margins, true_control=self.observed_control)

    def _draw_unpaired(self, side: int, values: Array, weights: Array) -> GevLikelihood | None:
        """Draw one column's unpaired values, as a count for each of `values`."""
        if not self._unpaired_counts[side]:
            return None
        counts = self._rng.multinomial(self._unpaired_counts[side], weights / weights.sum(), self._replicates)
        is_drawn = counts.any(axis=0)
        return GevLikelihood(values[None, is_drawn], counts[:, is_drawn])

    def _errors(
        self, pairs: Array, unpaired: list[GevLikelihood | None], true_margins: list[Array], true_control: Array
    ) -> BootstrapErrors:
        """Refits, minus the values in the population that the replicates were drawn from."""
        baseline = _refit(pairs[0], unpaired[0], true_margins[0]) - true_margins[0]
        control = np.zeros_like(baseline)
        if unpaired[1] is not None:
            of_paired = _refit(pairs[1], None, true_margins[1])
            of_all = _refit(pairs[1], unpaired[1], true_margins[1])
            control = of_paired - of_all - true_control
        converged = ~np.isnan(baseline + control).any(axis=1)
        to_full_size = math.sqrt(self._sampling_fraction)
        return BootstrapErrors(baseline[converged] * to_full_size, control[converged] * to_full_size)
