"""The mean of any function of the outputs, allowing for weights and for runs that failed and were skipped."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.estimators.moments import Data, Runs, Thresholds
from mlmf_hpc.estimators.protocol import Estimate, Estimator

# Rough values are taken from this many of the first samples, which gives them to 3% of their spread.
_FIRST = 1024

Function = Callable[[Array], Array]


class Average:
    """Estimates E[g(outputs)], given that the high-fidelity model succeeds at its finest level."""

    def __init__(self, runs: Runs, function: Function | None = None, thresholds: Thresholds | None = None) -> None:
        self.runs, self._thresholds = runs, thresholds
        self.function = function
        self._failures = Data(runs, lambda values: 1.0 * np.isnan(values[:, :1]))
        self._complete = Data(runs, function, thresholds=thresholds)
        self._centred_on: tuple[Column, int] | None = None

    def _centred(self, function: Function | None, column: Column, count: int) -> Data:
        weights = self.runs.weights(column, 0, count)
        # Weights that are far from their known mean are too wild to say where the centre lies.
        if weights is None or abs(weights.mean() - (covered := 1 - self.runs.left_out)) >= covered / 2:
            return Data(self.runs, function, thresholds=self._thresholds)
        values = self.runs.values(column, 0, count)
        values = function(values) if function else values
        centre = values[0] + np.average(values - values[0], axis=0, weights=weights**2)
        return Data(self.runs, function, centre, self._thresholds)

    def estimate(self, estimator: Estimator, lengths: Lengths) -> Estimate:
        column = estimator.differences[0].plus
        first = column, min(lengths[column], _FIRST)
        if not self.runs.has_failures(lengths):
            if self._centred_on != first and self.runs.weights(column, 0, 1) is not None:
                self._complete, self._centred_on = self._centred(self.function, *first), first
            return estimator.estimate(self._complete, lengths)
        # Models and levels fail on different samples, so dropping those samples would leave each
        # term with its own condition and the sum with none. With failures replaced by a constant c,
        # the sum estimates p mu + (1 - p) c, where p is the chance of success. That is solved for mu;
        # and at c = mu its variance over p squared is the variance of that solution.
        # Inputs that are never drawn are taken to fail as often as the rest.
        covered = max(1 - self.runs.left_out, 2**-53)
        success = max(1 - float(estimator.estimate(self._failures, lengths).mean[0]) / covered, 0.0)
        centre = self._rough_mean(*first) * covered
        for _ in range(2):
            filled = estimator.estimate(self._centred(self._filled_with(centre / covered), *first), lengths)
            centre = centre + ratio(filled.mean - centre, np.array(success))
        return replace(
            filled, mean=centre, success=success, variance=ratio(filled.variance, np.array(success**2), np.inf)
        )

    def _rough_mean(self, column: Column, count: int) -> Array:
        values = self.runs.values(column, 0, count)
        good = ~np.isnan(values[:, 0])
        return self._filled_with(np.zeros(1))(values).sum(axis=0) / max(good.sum(), 1)

    def _filled_with(self, constant: Array) -> Function:
        def filled(values: Array) -> Array:
            mapped = values if self.function is None else self.function(values)
            return np.where(np.isnan(values[:, :1]), constant, mapped)

        return filled


def exceedance(runs: Runs, thresholds: Array, across_jumps: bool = False) -> Average:
    """The probability that each output exceeds its threshold: the mean of an indicator."""
    return Average(
        runs,
        lambda values: (values > thresholds).astype(float),
        Thresholds(np.broadcast_to(thresholds, runs.width), across_jumps),
    )
