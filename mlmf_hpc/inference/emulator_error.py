"""What an emulator's own error adds to the variance of a mean, beyond what the fresh runs show.

All is in the units of the function whose mean is sought, with an entry for every cell.
"""

from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.estimators.staged import emulator_columns
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.source import EmulatedLevels, EmulatorError, Function, has_succeeded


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


def shares_of_points(design: Design) -> Array:
    """The probability that each of an emulator's points stands for. The heaviest are adjusted, to a sum of 1."""
    _, points = emulator_columns(design.main)
    shares = design.weights(points, 0, design.lengths[points]) / design.lengths[points]
    adjusted = np.maximum(shares + (1 - shares.sum()) * shares**2 / (shares @ shares), 0)
    return adjusted / adjusted.sum()


def variance_of_points(values: Array, shares: Array, design: Design) -> Array:
    """Of the sum of those shares times the values, from the spread between the points' scramblings."""
    if design.has_every_event:
        return np.zeros(values.shape[1])
    centre = shares**2 @ values / (shares @ shares)
    by_fold = shares.reshape(-1, FOLDS)
    sums = np.einsum("pf,pfc->fc", by_fold, values.reshape(*by_fold.shape, -1))
    return FOLDS * (sums - np.outer(by_fold.sum(axis=0), centre)).var(axis=0, ddof=1)


class _Corrections(NamedTuple):
    """Of a function's mean, under a hazard map's design."""

    on_points: Array  # the emulator's values
    emulated: Array  # their mean
    fresh: Array  # each fresh run's error, times its weight
    left_out: Array  # the same for each training run, as the others predict it
    unweighted: Array  # the errors of those


def _corrections(function: Function, fresh: Array, levels: EmulatedLevels, design: Design) -> _Corrections:
    assert design.training_weights is not None

    def of_levels(predicted: Array) -> Array:
        return function(np.maximum(predicted, levels.floor), design.main)

    on_points = of_levels(levels.on_points)
    emulated = on_points[0] + shares_of_points(design) @ (on_points - on_points[0])
    real = np.where(has_succeeded(fresh)[:, None], function(fresh, design.main), emulated)
    terms = design.weights(design.main, 0, len(fresh))[:, None] * (real - of_levels(levels.on_fresh))
    left_out = function(levels.training_values, design.main) - of_levels(levels.left_out)
    return _Corrections(on_points, emulated, terms, design.training_weights[:, None] * left_out, left_out)


def corrected_mean(function: Function, fresh: Array, levels: EmulatedLevels, design: Design) -> tuple[Array, Array]:
    """A flood emulator's mean plus that of its errors at the fresh runs, given their success; and the variance.

    Few of those runs are ordinary events, so the variance also has the errors of the training runs, each left out.
    """
    on_points, emulated, terms, left_out, unweighted = _corrections(function, fresh, levels, design)
    of_one_run = terms.var(axis=0, ddof=1) + (left_out**2).mean(axis=0)
    if design.chosen_weights is not None:
        of_one_run = _of_one_run_aimed_at_means(terms, left_out, design.chosen_weights[:, None] * unweighted, design)
    success = np.array(design.success)
    variance = of_one_run / len(fresh) + variance_of_points(on_points, shares_of_points(design), design)
    variance += variance_of_first_flood(function, fresh, levels, design)
    return emulated + ratio(terms.mean(axis=0), success), ratio(variance, success**2, np.inf)


def _of_one_run_aimed_at_means(fresh: Array, left_out: Array, chosen: Array, design: Design) -> Array:
    """Such fresh runs do show the variance, and the training runs only keep it from being low by luck.

    The extra samples are as large as the errors that carry it, or as one at a chosen run, which may show a rare cause.
    """
    squares = np.vstack([fresh, left_out, chosen]) ** 2
    large = (squares * ratio(squares, squares.sum(axis=0))).sum(axis=0)
    seen = np.maximum(fresh.var(axis=0, ddof=1), (left_out**2).mean(axis=0))
    return seen + design.tuning.extra_samples * large / len(fresh)


def errors_of_runs(function: Function, fresh: Array, levels: EmulatedLevels, design: Design) -> Array:
    """Those that make the variance of `corrected_mean`, as (runs, cells)."""
    corrections = _corrections(function, fresh, levels, design)
    return np.vstack([corrections.fresh, corrections.left_out])


def variance_of_first_flood(function: Function, fresh: Array, levels: EmulatedLevels, design: Design) -> Array:
    """A value may jump from its floor, as a building's damage does, and no run shows where between dry and wet.

    That stretch has about the probability that one run near it stands for, so it counts as the extra samples of an
    `Allowance`. The jump is the least rise that any run has, which is next to nothing where there is none.
    """
    assert design.training_weights is not None
    succeeded = has_succeeded(fresh)
    runs = np.vstack([fresh[succeeded], levels.training_values])
    weights = np.append(design.weights(design.main, 0, len(fresh))[succeeded], design.training_weights)
    # A difference between alternatives has no floor, but may jump either way from 0.
    rests_at_zero = np.isinf(levels.floor) & ((runs == 0).sum(axis=0) > 1)
    is_wet = np.where(rests_at_zero, runs != 0, runs > levels.floor)
    heights = np.where(rests_at_zero, np.abs(runs), runs)
    at_rest = np.where(rests_at_zero, 0, runs.min(axis=0, keepdims=True))
    nearest = np.argsort(np.where(is_wet, heights, np.inf), axis=0)[: design.tuning.rule_of_three]
    least_wet = np.take_along_axis(runs, nearest[:1], axis=0)
    jump = (function(least_wet, design.main) - function(at_rest, design.main))[0]
    counts = np.take_along_axis(is_wet, nearest, axis=0) & (weights[nearest] > 0)
    weight = ratio((weights[nearest] * counts).sum(axis=0), counts.sum(axis=0))
    return design.tuning.extra_samples * (jump * weight / len(runs)) ** 2
