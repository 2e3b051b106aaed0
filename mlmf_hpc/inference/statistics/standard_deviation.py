"""The standard deviation."""

import numpy as np

from mlmf_hpc.arrays import ratio
from mlmf_hpc.inference.estimation import Estimation, Function, Integrand
from mlmf_hpc.inference.statistics.interval import Interval


class SquaredDeviation(Integrand):
    """From the estimated mean, among the inputs that can be drawn."""

    has_true_zero = True

    def function(self, estimation: Estimation) -> Function:
        mean = estimation.of_value.mean / estimation.design.covered
        return lambda values, column: np.square(values - mean)


class StandardDeviation:
    def __init__(self) -> None:
        self._squares = SquaredDeviation()

    def estimate(self, estimation: Estimation) -> Interval:
        design = estimation.design
        # Two samples lie equally far from their mean, so they would give an interval of no width.
        has_too_few = max(design.lengths.values()) <= 2 and not design.is_exact
        if has_too_few or design.left_out > design.tuning.most_left_out:
            return Interval.missing(1, estimation.width)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = estimation.mean_of(self._squares)
            # Squares about an estimated mean fall short by that estimate's variance.
            variance = squares.mean / design.covered + estimation.of_value.variance
            half_width = squares.half_width / design.covered
            # A low variance comes with a low error, so the interval is that of a ratio and reaches further up.
            relative_error = np.minimum(ratio(half_width, variance), design.tuning.most_relative_error)
            lowest = variance - half_width * (1 - relative_error / 2)
            highest = variance + half_width / (1 - relative_error)
            value, low, high = np.sqrt(np.maximum([variance, lowest, highest], 0))[:, None]
        return Interval(value, low, high)
