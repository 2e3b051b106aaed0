"""What an emulator's own error adds to the interval of a quantile that few fresh runs reach.

Fresh runs correct the emulator only where they fall. Further out, the quantile may lie anywhere between those of the
emulator lowered and raised by its own error. Past the training runs that error is a guess, so no value is given.
"""

from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.inference.estimation import Estimation
from mlmf_hpc.inference.ranked import Ranked
from mlmf_hpc.inference.source import EmulatorError, has_succeeded
from mlmf_hpc.inference.statistics.interval import Interval


def with_emulator_error(interval: Interval, estimation: Estimation, tails: Array) -> Interval:
    error = estimation.emulator_error()
    if not isinstance(error, EmulatorError):
        return interval
    design = estimation.design
    tuning = design.tuning
    fresh = estimation.values(design.main, 0, design.lengths[design.main])
    fresh = fresh[has_succeeded(fresh)]
    fresh_beyond = np.array(
        [np.minimum((fresh <= row).sum(axis=0), (fresh >= row).sum(axis=0)) for row in interval.value]
    )
    is_unchecked = fresh_beyond < tuning.few_events
    shares = error.weights / len(error.weights)
    shift = tuning.emulator_deviations * error.deviations
    predictions = Ranked(error.predictions, shares)
    middle = predictions.quantile(tails)
    fall = middle - Ranked(error.predictions - shift, shares).quantile(tails)
    rise = Ranked(error.predictions + shift, shares).quantile(tails) - middle
    low = interval.value - np.hypot(interval.value - interval.low, fall * is_unchecked)
    high = interval.value + np.hypot(interval.high - interval.value, rise * is_unchecked)
    every_run = np.concatenate([fresh, error.training_values])
    is_past_all_runs = (low > every_run.max(axis=0)) | (high < every_run.min(axis=0))
    is_past_all_points = predictions.beyond(tails) < tuning.rule_of_three
    is_a_guess = (is_past_all_runs | is_past_all_points) & (fresh_beyond == 0)
    return replace(interval, value=np.where(is_a_guess, np.nan, interval.value), low=low, high=high)
