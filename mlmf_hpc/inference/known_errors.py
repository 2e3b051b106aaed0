"""Widening an interval by errors that are the same in every run, and that more runs would not reduce."""

from functools import cache

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array
from mlmf_hpc.numerics import VALUES_IN_CACHE, blocks

# The normal scores at which a statistic is computed again for an error whose effect has no formula.
SHIFTS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
# Sobol points. With this many, 25 lie beyond each end of the interval.
_DRAWS = 1024
_ENDS = 0.025, 0.975


@cache
def _scores() -> Array:
    """As (3, draws): for the sampling, the factor and the shift. Each is the middle of its own stratum."""
    from scipy.stats import qmc

    return special.ndtri(qmc.Sobol(3, scramble=False).random(_DRAWS) + 0.5 / _DRAWS).T


def _shares_of_shifts(scores: Array) -> Array:
    """As (shifts, draws): interpolation between them, which goes straight on beyond the outermost."""
    below = np.clip(np.searchsorted(SHIFTS, scores) - 1, 0, len(SHIFTS) - 2)
    fraction = (scores - SHIFTS[below]) / np.diff(SHIFTS)[below]
    shares = np.zeros((len(SHIFTS), len(scores)))
    shares[below, np.arange(len(scores))] = 1 - fraction
    shares[below + 1, np.arange(len(scores))] = fraction
    return shares


def widened(ends: Array, log_variance: float, shifted: Array | None = None, is_signed: bool = False) -> Array:
    """A statistic, as its value, low and high along a first axis, with two more errors. Only a signed one goes below 0.

    It is multiplied by a lognormal factor with a mean of 1, whose logarithm has this variance. And it moves as
    `shifted` does, which has its values at each of `SHIFTS` along a first axis. The value itself stays.
    """
    if not log_variance and shifted is None:
        return ends
    value, low, high = ends.reshape(3, -1).astype(float)
    changes = np.zeros((len(SHIFTS), len(value)))
    if shifted is not None:
        changes = np.nan_to_num(shifted - shifted[len(SHIFTS) // 2]).reshape(changes.shape)
    of_sampling, of_factor, of_shift = _scores()
    sides = np.array([np.minimum(of_sampling, 0), np.maximum(of_sampling, 0)]) / special.ndtri(_ENDS[1])
    basis = np.vstack([np.ones(_DRAWS), sides, _shares_of_shifts(of_shift)])
    factors = np.exp(np.sqrt(log_variance) * of_factor - log_variance / 2)
    terms = np.vstack([value, value - low, high - value, changes]).T
    least = -np.inf if is_signed else 0.0
    uncertain = np.flatnonzero(np.isfinite(terms).all(axis=1) & terms.any(axis=1))
    for block in blocks(len(uncertain), VALUES_IN_CACHE // _DRAWS):
        cells = uncertain[block.start : block.stop]
        draws = np.sort((np.maximum(terms[cells] @ basis, least) * factors).astype(np.float32), axis=1)
        lowest, highest = (draws[:, int(end * _DRAWS)] for end in _ENDS)
        low[cells] = np.minimum(np.maximum(low[cells], least), lowest)
        high[cells] = np.maximum(high[cells], highest)
    return np.array([value, low, high]).reshape(ends.shape)
