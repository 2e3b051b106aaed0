"""One process for several alternatives, which takes the numbers in which they differ as further inputs.

What a run shows under one sea level or crest then tells of the others too. Arrays of values are (samples,
alternatives, outputs): every sample has been run in every alternative.
"""

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation.floods import CensoredProcess, Settings, floor_of
from mlmf_hpc.tuning import Tuning


class AcrossAlternatives:
    def __init__(self, points: Array, numbers: Array, values: Array, settings: Settings, tuning: Tuning) -> None:
        """`points` are the samples' scaled inputs, and `numbers` is (alternatives, what tells them apart).

        It learns from as many of the last samples as one process can take.
        """
        count, alternatives, width = values.shape
        self._numbers = ratio(numbers - numbers.mean(axis=0), numbers.std(axis=0))
        self._points = points
        self._learnt = min(count, tuning.most_training_runs // alternatives)
        runs = values[-self._learnt :].reshape(-1, width)
        self._floor = floor_of(runs)
        rows = np.column_stack(
            [np.repeat(points[-self._learnt :], alternatives, axis=0), np.tile(self._numbers, (self._learnt, 1))]
        )
        process = CensoredProcess.fitted("across", rows, ratio(runs, runs.std(axis=0)), settings, tuning)
        self._gaussian = process.gaussian
        self._levels = process.filled(runs)
        self._coefficients = self._gaussian.coefficients(self._levels)
        self._highest = 2 * runs.max(axis=0) - runs.min(axis=0)
        self._lowest = np.where(np.isfinite(self._floor), self._floor, 2 * runs.min(axis=0) - runs.max(axis=0))

    def predict(self, points: Array, alternative: int) -> Array:
        """As (samples, outputs)."""
        rows = np.column_stack([points, np.tile(self._numbers[alternative], (len(points), 1))])
        return np.clip(self._gaussian.basis(rows) @ self._coefficients, self._lowest, self._highest)

    def left_out(self, alternative: int) -> Array:
        """Each sample as the others predict it, with its runs in all alternatives left out together."""
        together = self._gaussian.leave_groups_out(self._levels, len(self._numbers))
        learnt = np.clip(together[alternative :: len(self._numbers)], self._lowest, self._highest)
        return np.vstack([self.predict(self._points[: -self._learnt], alternative), learnt])
