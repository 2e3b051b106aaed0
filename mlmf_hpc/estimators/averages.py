"""The mean of any function of the outputs, allowing for runs that failed and were skipped."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.moments import Data, Runs, ratio
from mlmf_hpc.estimators.protocol import Estimate, Estimator, Lengths


class Average:
    """Estimates E[g(outputs)], given that the wanted model succeeds at its finest level."""

    def __init__(self, runs: Runs, function: Callable[[Array], Array] | None = None) -> None:
        self._runs = runs
        self._function = function
        self._complete = Data(runs, function)
        self._successes = Data(runs, lambda values: 1.0 - np.isnan(values[:, :1]))
        self.data = self._complete
        self.success = 1.0

    def estimate(self, estimator: Estimator, lengths: Lengths) -> Estimate:
        """Also sets `data`, whose variances are those of this estimate times `success` squared."""
        if not self._runs.has_failures(lengths):
            self.data, self.success = self._complete, 1.0
            return estimator.estimate(self.data, lengths)
        # Models and levels fail on different samples, so dropping those samples would leave each
        # term with its own condition and the sum with none. With failures replaced by a constant c,
        # the sum estimates p mu + (1 - p) c, where p is the chance of success. That is solved for mu;
        # and at c = mu its variance over p squared is the variance of that solution.
        self.success = max(float(estimator.estimate(self._successes, lengths).mean[0]), 0.0)
        centre = self._rough_mean(estimator, lengths)
        for _ in range(2):
            self.data = Data(self._runs, self._filled_with(centre))
            filled = estimator.estimate(self.data, lengths)
            centre = centre + ratio(filled.mean - centre, np.array(self.success))
        return replace(filled, mean=centre, variance=ratio(filled.variance, np.array(self.success**2), np.inf))

    def _rough_mean(self, estimator: Estimator, lengths: Lengths) -> Array:
        column = estimator.differences[0].plus
        values = self._runs.values(column, 0, min(lengths[column], 1000))
        good = ~np.isnan(values[:, 0])
        return self._filled_with(np.zeros(1))(values).sum(axis=0) / max(good.sum(), 1)

    def _filled_with(self, constant: Array) -> Callable[[Array], Array]:
        def filled(values: Array) -> Array:
            mapped = values if self._function is None else self._function(values)
            return np.where(np.isnan(values[:, :1]), constant, mapped)

        return filled
