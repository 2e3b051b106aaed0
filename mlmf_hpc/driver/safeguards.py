"""When a small variance is not to be believed: which columns to lengthen, and what to tell the user."""

import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.driver.study import UNSEEN_SHARE, Study, total
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.levels import LEAST_CORRELATION, MOST_STANDARD_ERRORS, Level, bias
from mlmf_hpc.estimators.moments import Moments, ratio
from mlmf_hpc.estimators.protocol import Column, Estimate, Lengths, Variable

HIGH_KURTOSIS = 100
# An event with a chance of 1% shows in this many samples 95 times in 100.
SAMPLES_WITHOUT_SPREAD = 300
SAMPLES_OF_EACH_TYPE = 30
# The most that is added to a campaign's cost to look for what only the wanted model does, and the share
# of those runs that is near enough.
SEARCH_SHARE, NEAR_ENOUGH = 0.1, 0.7


def _levels(study: Study, lengths: Lengths) -> dict[Variable, Moments]:
    return {y: study.average.data.moments((y,), y.length(lengths)) for y in study.estimator.differences}


def _kurtosis(study: Study, variable: Variable, moments: Moments) -> Array:
    """Two levels' indicators seldom differ. That makes their kurtosis high, and `Exceedance` allows for it."""
    return moments.kurtosis[:, 0] * (study.target.exceed is None or variable.minus is None)


def least_lengths(study: Study, lengths: Lengths, estimate: Estimate, tolerance: Array) -> Lengths:
    """The lengths, with those raised whose variances cannot be trusted yet."""
    least = dict(lengths)

    def require(columns: Iterable[Column], length: float) -> None:
        least.update({column: max(least[column], math.ceil(length)) for column in columns})

    room = UNSEEN_SHARE * study.wanted_variance(estimate)
    crowded = total(estimate.unseen) > room
    for share in estimate.unseen if study.target.epsilon else ():
        over = (share.variance * len(estimate.unseen) / room)[crowded].max(initial=0)
        require(share.columns, 1.1 * share.length * math.sqrt(over) if over > 1 else 0)
    levels = _levels(study, lengths)
    for variable, moments in levels.items():
        # A level that barely touches an output's target is let off, or one of many outputs would always object.
        matters = moments.variance[:, 0] / moments.n > 0.001 * tolerance
        kurtosis = _kurtosis(study, variable, moments)
        high = kurtosis[matters & (kurtosis > HIGH_KURTOSIS)]
        require(variable.columns, 10 * high.max(initial=0))
    if shares := study.campaign.shares:
        require(study.estimator.differences[0].columns, SAMPLES_OF_EACH_TYPE * sum(shares) / min(shares))
    if _without_spread(levels).any():
        require(study.estimator.differences[0].columns, SAMPLES_WITHOUT_SPREAD)
    coarsest = study.estimator.differences[0].plus
    others = sum(n * study.runs.cost(column) for column, n in lengths.items() if column != coarsest)
    search = min(
        _runs_to_see(study, lengths, study.wanted_variance(estimate)), SEARCH_SHARE * others / study.runs.cost(coarsest)
    )
    if lengths[coarsest] < NEAR_ENOUGH * search:
        require([coarsest], search)
    return least if least == lengths else study.admissible(least)


def _runs_to_see(study: Study, lengths: Lengths, variance: Array) -> float:
    """How often the wanted model must run, where a cheaper one stands in for it on most samples.

    An event that n runs miss may have a chance of 3 / n. If it moves the output by a standard deviation, that
    should not move the mean by more than its standard error.
    """
    coarsest = study.estimator.differences[0]
    count = coarsest.length(lengths)
    if not any(n > count for column, n in lengths.items() if column.model != coarsest.plus.model):
        return 0
    spread = study.average.data.moments((coarsest,), count).variance[:, 0]
    return min(SAMPLES_WITHOUT_SPREAD, 3 * math.sqrt(ratio(spread, variance).max()))


def _without_spread(levels: dict[Variable, Moments]) -> Array:
    return np.all([moments.variance[:, 0] == 0 for moments in levels.values()], axis=0)


def warnings(study: Study, lengths: Lengths, estimate: Estimate) -> list[str]:
    found, names = [], np.array(study.campaign.output_names)
    levels = _levels(study, lengths)
    for variable, moments in levels.items():
        kurtosis = _kurtosis(study, variable, moments)
        if (high := kurtosis > HIGH_KURTOSIS).any():
            found.append(
                f"{some(names[high])}: the kurtosis at level {variable.plus.level} is up to {kurtosis.max():.0f}, so "
                f"its variance rests on a few of the {moments.n} samples and the interval may be too narrow"
            )
    if (constant := _without_spread(levels)).any():
        count = max(moments.n for moments in levels.values())
        found.append(
            f"{some(names[constant])}: constant in all {count} samples. No spread does not prove convergence: "
            f"an event with a chance below {min(3 / count, 1):.2g} may have been missed"
        )
    wanted = study.hierarchy.wanted
    count = max(n for column, n in lengths.items() if column.model == wanted)
    if count < NEAR_ENOUGH * _runs_to_see(study, lengths, estimate.variance):
        found.append(
            f"{wanted} ran on at most {count} samples of a level, and a cheaper model stands in for it on the rest. "
            f"Something that only {wanted} does, such as a breach, may have been missed if its chance is below "
            f"{min(3 / count, 1):.2g}; if there is such a thing, raise method.pilot"
        )
    if study.target.samples and (stored := min(study.runs.available(dict.fromkeys(lengths, 2**62)).values())) > count:
        found.append(f"{stored:,} samples are stored and only {count:,} are used; ask for more at no cost")
    return found


def level_warnings(study: Study, estimate: Estimate, levels: list[Level]) -> list[str]:
    found, names = [], np.array(study.campaign.output_names)
    if (biased := study.too_biased(estimate)).any():
        worst = np.asarray(bias(estimate.level_means))[biased].max()
        found.append(
            f"{some(names[biased])}: the bias at level {levels[-1].level} is estimated at up to {worst:.2g}, above "
            "epsilon/√2, and the interval leaves it out; add a finer level"
        )
    first, last = (study.runs.measured_cost(study.estimator.differences[end].plus) for end in (0, -1))
    if first > max(3 * last, 0.01):
        found.append(
            f"level {levels[-1].level} costs far less than level {levels[0].level}; list levels from coarse to fine"
        )
    for below, level in pairwise(levels):
        if levels[0].variance.any() and not level.variance.any() and not level.mean.any():
            found.append(
                f"levels {below.level} and {level.level} give the same numbers, so the bias is not known. "
                "Does the model use its level?"
            )
        if (loose := level.coupling < LEAST_CORRELATION).any():
            found.append(
                f"{some(names[loose])}: levels {below.level} and {level.level} are not coupled (their correlation is "
                f"{level.coupling.min():.2f}), so they save nothing. If the model draws random numbers, draw them "
                "from its rng or seed; otherwise leave the coarser level out"
            )
        if (apart := level.mismatch > MOST_STANDARD_ERRORS).any():
            found.append(
                f"{some(names[apart])}: level {below.level} is not consistent with itself: its mean on two streams "
                f"differs by {level.mismatch.max():.0f} standard errors. Does a run depend on the runs before it?"
            )
    return found
