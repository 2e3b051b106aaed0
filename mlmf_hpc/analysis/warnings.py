"""Warnings that an interval may be too narrow, each with what to do about it."""

import numpy as np

from mlmf_hpc.analysis.safeguards import ENOUGH_TO_LOOK, without_spread
from mlmf_hpc.analysis.study import Study
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.sampling.names import CHOSEN

# A variance is doubted if it rests on fewer large samples than this, in parts whose kurtosis is over the second number.
# Both were set on lognormal and Pareto outputs, as the widest rule tried that spared the generator's even draws.
FEW_LARGE_SAMPLES, HEAVY_KURTOSIS = 20.0, 15.0
# With fewer samples than this in every column, an event of 1 in 30 is missed one time in twenty.
FEW_SAMPLES = 90


def interval_warnings(study: Study, lengths: Lengths, estimate: Estimate) -> list[str]:
    found, names, model = [], np.array(study.campaign.output_names), study.hierarchy.high_fidelity
    drawn = {column: n for column, n in lengths.items() if not column.stream.endswith(CHOSEN)}
    count, longest = max(n for column, n in drawn.items() if column.model == model), max(drawn.values())
    constant = without_spread(study, lengths, estimate.data) & (study.targeted | (study.target.exceed is None))
    if constant.any():
        what = "constant" if study.target.exceed is None else "always below the threshold, or always above it,"
        found.append(
            f"{some(names[constant])}: {what} in all {count} samples. That does not prove convergence: an event with a "
            f"chance below {min(3 / count, 1):.2g} may have been missed. If that matters, raise method.pilot"
        )
    if (heavy := _rests_on_few_samples(estimate) & ~constant).any():
        found.append(
            f"{some(names[heavy])}: a few extreme samples dominate the variance, so the interval may "
            "be too narrow. Run more samples"
            + ", or draw more of the extreme events with a proposal"
            * (not study.runs.sampler.weighted_samples)
        )
    if not study.fixed and longest < FEW_SAMPLES and not constant.all():
        found.append(
            f"{some(names[~constant])}: no model ran on more than {longest} random samples, so an event with a chance "
            f"below {min(3 / longest, 1):.2g}, such as a breach, may have been missed. If there is such a thing, set "
            f"method.pilot to {ENOUGH_TO_LOOK}"
        )
    same = _matched_exactly(estimate) & ~constant
    if count < ENOUGH_TO_LOOK and same.any():
        found.append(
            f"{some(names[same])}: a low-fidelity model has matched {model} exactly in its {count} samples, and "
            f"replaces it in the rest. Something that only {model} does, such as a breach, may have been missed if its "
            f"chance is below {min(3 / count, 1):.2g}. If there is such a thing, raise method.pilot"
        )
    return found


def _matched_exactly(estimate: Estimate) -> Array:
    """Two models that never differ are probably one model with a process switched off."""
    share = estimate.shares[0]
    first, *others = (estimate.data.first_values(c, min(share.length, ENOUGH_TO_LOOK), False) for c in share.columns)
    return np.any([np.zeros(first.shape[1], bool), *((other == first).all(axis=0) for other in others)], axis=0)


def _rests_on_few_samples(estimate: Estimate) -> Array:
    """A part's variance is known as well as from n / kurtosis samples of equal size."""
    doubt = [
        ratio(share.variance, estimate.planned_variance) ** 2
        * share.kurtosis
        / share.draws
        * (share.kurtosis > HEAVY_KURTOSIS)
        for share in estimate.shares
    ]
    return np.sum(doubt, axis=0) * FEW_LARGE_SAMPLES > 1
