"""What an emulator's own error adds to the variance of a mean, beyond what the fresh runs show.

All is in the units of the function whose mean is sought, with an entry for every cell.
"""

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.staged import emulator_columns
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.source import EmulatorError, Function


def widened_variance(variance: Array, error: EmulatorError, design: Design, function: Function) -> Array:
    """Probes measure its far errors, but a few cannot cover all that a rare discrete value does."""
    if design.is_probed:
        variance = np.maximum(variance, _of_left_out_runs(error, design, function))
    if not design.is_probed or design.lacks_rare_values:
        variance = variance + _of_unchecked_errors(error, design, function)
    if design.lacks_rare_values:
        variance = variance + _of_rare_points(error, design, function)
    return variance


def _of_left_out_runs(error: EmulatorError, design: Design, function: Function) -> Array | float:
    """What the fresh runs would show if they erred as the random training runs do, each when it is left out.

    A stage that has met a large error is often replaced, and this keeps its successor from forgetting that.
    """
    has_other_controls = len(design.estimator.pilot()) > 1
    if error.left_out is None or design.is_weighted or has_other_controls:
        return 0.0
    real, predicted = error.left_out
    emulated, _ = emulator_columns(design.main)
    errors = function(real, design.main) - function(predicted, emulated)
    return design.tuning.left_out_share * (errors**2).mean(axis=0) / design.lengths[design.main]


def _of_unchecked_errors(error: EmulatorError, design: Design, function: Function) -> Array:
    """An emulator errs most far from its training runs, where a short fresh stream seldom goes.

    This is the mean square of the error that it expects there, over the fresh runs.
    """
    points = error.is_unchecked.any(axis=1)
    raised = function(error.predictions[points] + error.deviations[points], design.main)
    lowered = function(error.predictions[points] - error.deviations[points], design.main)
    squares = ((raised - lowered) / 2) ** 2 * error.is_unchecked[points]
    return error.weights[points] ** 2 @ squares / len(error.weights) / design.lengths[design.main]


def _of_rare_points(error: EmulatorError, design: Design, function: Function) -> Array:
    """Of the emulator's mean. Every scrambling may have a rare value equally often, and so seem to have no error."""
    _, on_points = emulator_columns(design.main)
    jump = np.ptp(function(error.training_values, design.main), axis=0)
    return design.tuning.extra_samples * (jump / design.lengths[on_points]) ** 2
