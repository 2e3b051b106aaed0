"""The standard deviation."""

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.inference.allowance import Allowance, JumpsAndTails
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.estimation import Estimation, Function, Integrand
from mlmf_hpc.inference.evidence import Evidence
from mlmf_hpc.inference.samples import Samples
from mlmf_hpc.inference.source import Read
from mlmf_hpc.inference.statistics import directions
from mlmf_hpc.inference.statistics.interval import Interval


class _JumpsOfSquares(JumpsAndTails):
    """A value that lies a standard deviation out and jumps by J adds J² + 2 J σ to its square."""

    def __init__(self, of_values: Evidence, of_squares: Evidence, samples: Samples, design: Design) -> None:
        super().__init__(of_squares, samples, design)
        self._of_values = of_values

    def jump(self, column: Column, length: int) -> Array:
        size = self._of_values.expected_jump(column.model, length)
        return size * (size + 2 * self._of_values.standard_deviation)


class SquaredDeviation(Integrand):
    """From the estimated mean, among the inputs that can be drawn."""

    has_true_zero = True

    def function(self, estimation: Estimation) -> Function:
        mean = estimation.of_value.mean / estimation.design.covered
        return lambda values, column: np.square(values - mean)

    def allowance(self, estimation: Estimation, read: Read, samples: Samples) -> Allowance:
        """Looking for jumps again would double the time of a map. A weighted jump cannot simply be squared, though."""
        design = estimation.design
        if design.is_weighted:
            return super().allowance(estimation, read, samples)
        return _JumpsOfSquares(estimation.evidence, Evidence(read, estimation.width, design), samples, design)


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
        # A cheap model's variation is no spread of a model that has shown none.
        varies = ~estimation.evidence.is_constant
        return Interval(value * varies, low * varies, high)

    def error_directions(self, estimation: Estimation, interval: Interval) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return directions.of_mean(estimation, self._squares)[None]
