"""Bootstrap errors of the GEV fits to paired high-fidelity (first) and low-fidelity (second) maxima."""

import math
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.bivariate import BivariateFit
from mlmf_hpc.extremes.descent import descend_together
from mlmf_hpc.extremes.paired_likelihood import Singles
from mlmf_hpc.extremes.univariate import expanded

# With more pairs than this, smaller data sets are drawn and their errors are scaled down.
# A judgement: a higher limit takes longer, and relies less on errors falling as 1 / sqrt(pairs).
MOST_PAIRS = 500
# Unpaired values are drawn as counts, so that a million cost no more than a hundred: simulated ones
# on these Gumbel variates, and resampled ones in bins of this many standard deviations.
# The lattice leaves out 2e-9 of the probability at each end. Both spacings are judgements: finer is slower.
_LATTICE = np.arange(-3, 20, 0.2)
_BIN = 0.05
# In the negative log-likelihood: it leaves a refit within about sqrt(1e-5) = 0.003 standard errors of its peak.
_TOLERANCE = 1e-5


def _values(variates: Array, margin: Array) -> Array:
    return margin[0] + math.exp(margin[1]) * expanded(variates, margin[2])


def _refit(paired: Array, unpaired: Singles | None, start: Array) -> Array:
    """A row of location, log scale and shape for each row of values; NaN if the fit did not converge."""
    values = paired
    counts = np.ones_like(paired)
    if unpaired:
        values = np.hstack([values, np.broadcast_to(unpaired.values, unpaired.counts.shape)])
        counts = np.hstack([counts, unpaired.counts])
    inverse = np.eye(3) * 0.5 / counts[0].sum()
    found = descend_together(Singles(values, counts).nllh, np.tile(start, (len(values), 1)), inverse, _TOLERANCE)
    return np.where(found.converged[:, None], found.points, np.nan)


class Errors(NamedTuple):
    """Bootstrap errors in location, log scale and shape, with a row for each data set whose fits converged."""

    first: Array  # of the fit to all first values
    second: Array  # of the fit to the paired second values, minus that to all of them


class Bootstrap:
    """Refits the margins of a bivariate fit to new data sets. Parameters are for standardised values."""

    def __init__(self, fit: BivariateFit, replicates: int, seed: int) -> None:
        self._fit = fit
        self._replicates = replicates
        self._rng = np.random.default_rng(seed)
        self._share = min(MOST_PAIRS / fit.counts[0], 1)
        self._pairs, *self._unpaired = (round(count * self._share) for count in fit.counts)
        self._margins = [own.maximum.parameters for own in fit.separate]
        # The GEV parameters of the paired second values, minus those of all second values.
        self.stray = np.zeros(3)
        if fit.counts[2]:
            self.stray = _refit(fit.likelihood.pairs[1], None, self._margins[1])[0] - self._margins[1]

    def simulated(self, first: Array) -> Errors:
        """Errors on data simulated from the fit with `first` as first margin. These can exceed the observed values."""
        dependence = self._fit.dependence
        margins = [first, self._margins[1]]
        natural = dependence.natural(self._fit.point[6:])
        variates = dependence.sample((self._replicates, self._pairs), natural, self._rng)
        density = np.exp(-_LATTICE - np.exp(-_LATTICE))
        singles = [self._counted(side, _values(_LATTICE, margins[side]), density) for side in (0, 1)]
        return self._errors(np.array(list(map(_values, variates, margins))), singles, margins, np.zeros(3))

    def resampled(self) -> Errors:
        """Errors on resampled rows of the data, which does not assume that the fitted distribution is right."""
        data = self._fit.likelihood
        singles = []
        pairs = data.pairs[:, 0, self._rng.integers(data.pairs.shape[2], size=(self._replicates, self._pairs))]
        for side, ([values], _) in enumerate(data.singles):
            _, bins, sizes = np.unique(np.round(values / _BIN), return_inverse=True, return_counts=True)
            singles.append(self._counted(side, np.bincount(bins, values) / sizes, sizes))
        return self._errors(pairs, singles, self._margins, self.stray)

    def _counted(self, side: int, values: Array, weights: Array) -> Singles | None:
        """Draw one column's unpaired values, as a count for each of `values`."""
        if not self._unpaired[side]:
            return None
        counts = self._rng.multinomial(self._unpaired[side], weights / weights.sum(), self._replicates)
        seen = counts.any(axis=0)
        return Singles(values[None, seen], counts[:, seen])

    def _errors(self, pairs: Array, singles: list[Singles | None], margins: list[Array], stray: Array) -> Errors:
        first = _refit(pairs[0], singles[0], margins[0]) - margins[0]
        second = np.zeros_like(first)
        if singles[1]:
            second = _refit(pairs[1], None, margins[1]) - _refit(pairs[1], singles[1], margins[1]) - stray
        converged = ~np.isnan(first + second).any(axis=1)
        return Errors(first[converged] * math.sqrt(self._share), second[converged] * math.sqrt(self._share))
