"""Warnings about a campaign's levels: their bias, their order, and whether they belong together."""

from itertools import pairwise

import numpy as np

from mlmf_hpc.analysis.study import Study
from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.estimators.levels import LEAST_CORRELATION, MOST_STANDARD_ERRORS, Level, bias, shows_no_rate
from mlmf_hpc.estimators.protocol import Estimate


def too_biased(study: Study, estimate: Estimate) -> Array:
    """The outputs whose bias exceeds epsilon over root 2."""
    size, epsilon = bias(estimate.level_means), study.epsilon(estimate.mean)
    return np.zeros(study.runs.width, bool) if size is None or epsilon is None else size > epsilon / np.sqrt(2)


def level_warnings(study: Study, lengths: Lengths, estimate: Estimate, levels: list[Level]) -> list[str]:
    found, names = [], np.array(study.campaign.output_names)
    steps, no_rate = np.abs(estimate.level_means[-1]), shows_no_rate(estimate.level_means)
    # A step that is lost in the standard error is only marked in the table.
    if (unknown := no_rate & (steps > estimate.standard_error)).any():
        found.append(
            f"{some(names[unknown])}: the levels show no rate of convergence, so the bias cannot be extrapolated. The "
            f"last step, from level {levels[-2].level} to {levels[-1].level}, is given in its place (up to "
            f"{steps[unknown].max():.2g}), and the real bias may be larger or smaller; add a finer level to find out"
        )
    if (biased := too_biased(study, estimate) & ~unknown).any():
        worst = np.asarray(bias(estimate.level_means))[biased].max()
        found.append(
            f"{some(names[biased])}: the bias at level {levels[-1].level} is estimated at up to {worst:.2g}, above "
            "epsilon/√2, and the interval leaves it out; add a finer level"
        )
    first, last = (study.runs.measured_cost(study.differences[end].plus) for end in (0, -1))
    if first > max(3 * last, 0.01):
        found.append(
            f"level {levels[-1].level} costs far less than level {levels[0].level}; list levels from coarse to fine"
        )
    # One jump in a short column is enough to spoil a correlation or a mean.
    smooth = ~study.has_jumps(lengths, estimate)
    for below, level in pairwise(levels):
        if (smooth & (levels[0].variance > 0)).any() and not level.variance.any() and not level.mean.any():
            found.append(
                f"levels {below.level} and {level.level} give the same numbers, so the bias is not known. "
                "Does the model use its level?"
            )
        if (loose := smooth & (level.coupling < LEAST_CORRELATION)).any():
            found.append(
                f"{some(names[loose])}: levels {below.level} and {level.level} are not coupled (their correlation is "
                f"{level.coupling.min():.2f}), so they save nothing. If the model draws random numbers, draw them "
                "from its rng or seed; otherwise leave the coarser level out"
            )
        if (apart := smooth & (level.mismatch > MOST_STANDARD_ERRORS)).any():
            found.append(
                f"{some(names[apart])}: level {below.level} is not consistent with itself: its mean on two streams "
                f"differs by {level.mismatch.max():.0f} standard errors. Does a run depend on the runs before it?"
            )
    return found
