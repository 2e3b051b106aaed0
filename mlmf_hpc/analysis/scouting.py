"""Checking a campaign's proposals for ways of failing that they hardly draw.

A proposal that aims at one of several ways of failing gives a precise estimate of that one alone. So the cheapest
column is also run on the inputs' own distributions, and its two probabilities are compared.
"""

import numpy as np
from scipy import stats

from mlmf_hpc.analysis.study import Study
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column, Lengths, Variable
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.sampling.names import UNWEIGHTED, is_representative

# The check takes up to this share of a campaign's cost, and stops at the samples that should show this many failures.
SCOUTING_SHARE, ENOUGH_FAILURES = 0.07, 20
# It is skipped unless it would show a failure even if the true probability were this many times the estimate.
WORST_FACTOR = 10
# A sound proposal is blamed with at most this chance.
FALSE_ALARM = 0.01


def _cheapest(study: Study, lengths: Lengths) -> Column:
    return min((c for c in lengths if is_representative(c.stream)), key=lambda c: (study.runs.cost(c), -lengths[c]))


def scouting(study: Study, lengths: Lengths, estimate: Estimate) -> Lengths:
    """The column to add, once the target is met. Proposals that are cut off at a limit have their own checks."""
    inputs, is_done = study.runs.sampler.inputs, any(column.stream == UNWEIGHTED for column in lengths)
    if study.target.exceed is None or not inputs.weighted or inputs.cuts or is_done or not estimate.mean.max() > 0:
        return {}
    column, spent = _cheapest(study, lengths), study.cost_of(lengths)
    rarest = estimate.mean[estimate.mean > 0].min()
    count = int(min(SCOUTING_SHARE * spent / study.runs.cost(column), ENOUGH_FAILURES / rarest))
    count = min(count, study.target.max_runs - sum(lengths.values()))
    return {column._replace(stream=UNWEIGHTED): count} if count * estimate.mean.max() * WORST_FACTOR >= 1 else {}


def missed_chance(study: Study, lengths: Lengths, estimate: Estimate) -> Array:
    """For each output: an upper bound on the probability that the proposals miss. 0 if none is found."""
    scout = next((column for column, n in lengths.items() if column.stream == UNWEIGHTED and n > 1), None)
    if scout is None or study.target.exceed is None or study.runs.sampler.reweighting:
        return np.zeros(study.runs.width)
    twin = max(
        (c for c in lengths if c.fidelity == scout.fidelity and is_representative(c.stream)), key=lengths.__getitem__
    )
    own, aimed = (estimate.data.moments((Variable(c),), lengths[c]) for c in (scout, twin))
    chance, failures = np.maximum(aimed.mean[:, 0], 0), np.rint(own.mean[:, 0] * own.n)
    # A short twin may have seen no failure at all, so the campaign's own estimate counts too.
    highest = np.maximum(chance + 2 * np.sqrt(aimed.variance[:, 0] / aimed.n), estimate.mean + estimate.half_width)
    is_missed = stats.binom.sf(failures - 1, own.n, np.clip(highest, 0, 1)) < FALSE_ALARM
    return np.where(is_missed, stats.gamma.ppf(0.975, failures + 1) / own.n - chance, 0)
