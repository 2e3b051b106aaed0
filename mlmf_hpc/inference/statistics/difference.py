"""The difference of any statistic between two alternatives that were run on the same samples.

Its interval comes from their own two and from the correlation of their errors, so it keeps their skew and their
allowances (Zou and Donner 2008). A mean needs none of this, since its difference is the mean of the differences.
"""

from collections.abc import Callable

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.inference.estimation import Estimation
from mlmf_hpc.inference.statistics.interval import Interval, Statistic
from mlmf_hpc.inference.variance import half_width
from mlmf_hpc.numerics import VALUES_IN_CACHE, blocks


def difference_of(
    statistic: Statistic,
    first: Estimation,
    second: Estimation,
    bounded: Callable[[Interval], Interval] = lambda interval: interval,
) -> Interval:
    """The first's less the second's. `bounded` is applied to each of them. Where no run differs, it is exactly 0."""
    intervals = statistic.estimate(first), statistic.estimate(second)
    correlation = _correlation(statistic, (first, second), intervals)
    one, other = map(bounded, intervals)

    def combined(own: Array, others: Array) -> Array:
        return np.sqrt(np.maximum(own**2 + others**2 - 2 * correlation * own * others, 0))

    value = one.value - other.value
    low = value - combined(one.value - one.low, other.high - other.value)
    high = value + combined(one.high - one.value, other.value - other.low)
    differs = _have_differed(first, second)
    standard_error = None
    if one.standard_error is not None and other.standard_error is not None:
        standard_error = combined(one.standard_error, other.standard_error) * differs
    value, low, high = np.where(differs, [value, low, high], 0)
    doubts = {doubt: (one.has(doubt) | other.has(doubt)) & differs for doubt in one.doubts | other.doubts}
    return Interval(value, low, high, standard_error, doubts)


def _correlation(
    statistic: Statistic, estimations: tuple[Estimation, Estimation], intervals: tuple[Interval, Interval]
) -> Array:
    """A statistic that cannot say which way it errs is taken to err independently."""
    error_directions = getattr(statistic, "error_directions", None)
    if error_directions is None or estimations[0].design.is_exact:
        return np.zeros(intervals[0].value.shape)
    one, other = map(error_directions, estimations, intervals)
    # What it lacks of 1 is a variance that so few draws show, which takes Student's t.
    inflation = (half_width(np.ones(1), FOLDS - 1) / half_width(np.ones(1), np.inf)) ** 2
    return np.maximum(1 - inflation * (1 - np.nan_to_num((one * other).sum(axis=-2))), -1)


def _have_differed(first: Estimation, second: Estimation) -> Array:
    """For each cell, in any run of the high-fidelity model."""
    design = first.design
    differs = np.zeros(first.width, bool)
    errors = first.emulator_error(), second.emulator_error()
    if errors[0] is not None and errors[1] is not None:
        differs |= (errors[0].training_values != errors[1].training_values).any(axis=0)
    for column, length in design.representative.items():
        for rows in blocks(length if column.model == design.high_fidelity else 0, VALUES_IN_CACHE // first.width):
            if differs.all():
                return differs
            gaps = first.values(column, rows.start, rows.stop) - second.values(column, rows.start, rows.stop)
            differs |= (np.abs(gaps) > 0).any(axis=0)
    return differs
