"""Whether a value exceeds a threshold, as a function whose mean is a probability."""

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.estimators.staged import emulator_columns
from mlmf_hpc.inference.allowance import Allowance, Crossings, nearer_half
from mlmf_hpc.inference.estimation import Estimation, Function, Integrand
from mlmf_hpc.inference.samples import Samples
from mlmf_hpc.inference.source import EmulatedLevels, Read, has_succeeded
from mlmf_hpc.inference.statistics.corrected import corrected_chances


class Exceeds(Integrand):
    is_indicator = True
    has_true_zero = True

    def __init__(self, thresholds: Array | float) -> None:
        """One for each cell, or one for all."""
        self._thresholds = np.asarray(thresholds, float)

    def thresholds(self, estimation: Estimation) -> Array:
        return self._thresholds

    def function(self, estimation: Estimation) -> Function:
        thresholds = self.thresholds(estimation)
        scale = _scale_of_emulator_errors(estimation, thresholds)

        def exceeds(values: Array, column: Column) -> Array:
            is_above = (values > thresholds).astype(float)
            if not column.is_emulated or scale is None:
                return is_above
            # An emulator gives a chance, from how far it errs in each cell. That follows the runs more closely.
            return np.where(scale > 0, special.expit(ratio(values - thresholds, scale)), is_above)

        return exceeds

    def allowance(self, estimation: Estimation, read: Read, samples: Samples) -> Allowance:
        return Crossings(estimation.evidence, self.thresholds(estimation), estimation.design, read)

    def corrected_mean(self, estimation: Estimation, levels: EmulatedLevels) -> tuple[Array, Array]:
        interval = corrected_chances(estimation, self.thresholds(estimation).reshape(1, -1))
        assert interval.standard_error is not None
        return interval.value[0], interval.standard_error[0] ** 2

    def picked(self, cells: Array) -> "Exceeds":
        if self._thresholds.ndim == 0:
            return self
        return Exceeds(self._thresholds[cells])

    def varies_in(self, estimation: Estimation) -> Array:
        """Those with runs on both sides of the threshold."""
        thresholds = self.thresholds(estimation)
        any_above = np.zeros(estimation.width, bool)
        any_below = np.zeros(estimation.width, bool)
        for column, length in estimation.design.representative.items():
            values = estimation.values(column, 0, length)
            any_above |= np.fmax.reduce(values, axis=0) > thresholds
            any_below |= np.fmin.reduce(values, axis=0) <= thresholds
        return any_above & any_below


def _scale_of_emulator_errors(estimation: Estimation, thresholds: Array) -> Array | None:
    """That of the logistic distribution whose mean size is that of the errors at the fresh runs."""
    design = estimation.design
    emulated, _ = emulator_columns(design.main)
    if emulated not in design.lengths:
        return None
    count = design.first_count(design.main)
    real = estimation.values(design.main, 0, count)
    predicted = estimation.values(emulated, 0, count)
    errors = np.abs(real - predicted)
    if design.aims_at_threshold:
        errors *= nearer_half(np.abs(predicted - thresholds))
    errors = errors[has_succeeded(real)]
    return ratio(errors.sum(axis=0), np.count_nonzero(errors, axis=0)) / np.log(4)
