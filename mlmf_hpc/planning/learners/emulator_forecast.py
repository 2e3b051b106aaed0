"""What an emulator would save, judged by leaving each of its training runs out in turn."""

from dataclasses import dataclass, replace

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation.emulator import OutputGroup
from mlmf_hpc.emulation.gaussian_process import GaussianProcess
from mlmf_hpc.estimators.columns import Column, Fidelity, Variable
from mlmf_hpc.estimators.nested import plain_mean
from mlmf_hpc.estimators.regression import regress
from mlmf_hpc.estimators.staged import emulator_columns
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.estimation import VALUE, Estimation
from mlmf_hpc.inference.source import Table
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.numerics import TINY
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.sources.emulators.of_values import EmulatorOfValues
from mlmf_hpc.tuning import Tuning


@dataclass(frozen=True)
class EmulatorForecast:
    """With n fresh runs, each output's variance is `variance` / n + max(`tail`, `jumps`) / n², in its units squared."""

    trained_on: int
    variance: Array
    tail: Array  # this falls with the variance as training goes on
    jumps: Array  # and this does not
    learning_rate: Array  # they fall as the training runs to the minus this power
    tuning: Tuning
    least_fresh: int = 0
    probes: int = 0
    may_choose: bool = False  # whether further runs to train on are chosen, instead of random
    must_choose: int = 0

    def fresh_runs(self, tolerance: Array, trained_on: float) -> float:
        gain = (self.trained_on / trained_on) ** self.learning_rate
        seen = self.variance * gain / tolerance
        unseen = np.maximum(self.tail * gain, self.jumps) / tolerance
        return max(float((seen / 2 + np.sqrt(seen**2 / 4 + unseen)).max()), self.least_fresh)

    def plan(self, tolerance: Array) -> tuple[float, float]:
        """The further runs to train on, and the fresh ones after them, that are fewest together."""
        tuning = self.tuning
        # A round of fewer runs than `least` is not worth its wait.
        least = tuning.least_evidence if self.may_choose else tuning.least_fresh_runs
        worth = tuning.chosen_run_worth if self.may_choose else 1
        options: list[float] = [self.must_choose]
        count = float(least)
        while count <= tuning.most_training_runs - self.trained_on:
            if count > self.must_choose:
                options.append(count)
            count *= tuning.more_training

        def fresh_runs_after(more: float) -> float:
            # Corners are run to find what is hidden there, and teach no more than random runs.
            return self.fresh_runs(tolerance, self.trained_on + self.must_choose + worth * (more - self.must_choose))

        return min(((more, fresh_runs_after(more)) for more in options), key=sum)

    def runs_with_margin(self, tolerance: Array) -> float:
        """Of a new stage, with a margin on its training and on its errors. The allowance for jumps is known."""
        margin = self.tuning.clear_gain
        more, fresh = replace(self, variance=self.variance / margin, tail=self.tail / margin).plan(tolerance)
        return more / margin + fresh + self.probes


def forecast(emulator: EmulatorOfValues, estimate: Estimate) -> EmulatorForecast:
    """Chosen runs lie where it is hardest to predict, so only the others judge it."""
    study = estimate.study
    tuning = study.tuning
    is_judge = emulator.training.is_random
    table = np.zeros((4, study.runs.width))
    for group in emulator.fitted.groups:
        is_field = study.is_field[group.outputs[0]]
        real = group.fitted_to if is_field else emulator.training.values[:, group.outputs]
        thresholds = None
        if study.thresholds is not None:
            thresholds = np.broadcast_to(study.thresholds[group.outputs], real.shape[1])
        predicted = group.leave_one_out(real)
        errors = _errors(real[is_judge], predicted[is_judge], emulator.training.weights[is_judge], thresholds, tuning)
        if is_field:
            errors = _mean_of_known(errors)
        # An event that no training run has shown cannot be emulated.
        table[:3, group.outputs] = np.nan_to_num(errors, nan=0.0 if thresholds is None else 1.0)
        table[3, group.outputs] = _learning_rate(group, is_judge, tuning)
    variance, tail, jumps, learning_rate = table
    if study.thresholds is None:
        # Its interval will allow for the jumps that any runs suggest, however well it is trained.
        jumps = estimate.data.unseen_products((Variable(study.main),), tuning.least_fresh_runs)[:, 0, 0]
    return EmulatorForecast(emulator.training.count, variance, tail, jumps, learning_rate, tuning)


def controls_that_pay(forecast: EmulatorForecast, estimate: Estimate) -> tuple[Fidelity, ...]:
    """The cheaper fidelities that are worth a trial beside the emulator, as the finest level's own stream shows.

    One that leaves a share s of the emulator's error variance, at a share c of the cost, cuts the cost to
    (√s + √c)² at best (Peherstorfer et al. 2016). A pilot that has seen no jump flatters s, and the trial shows that.
    """
    plain = Estimate.of(estimate.study.without_stage(), estimate.lengths)
    study = plain.study
    main = study.estimator.differences[-1].plus
    hardest = int(np.argmax(np.where(study.targeted, ratio(forecast.variance, plain.variance), 0)))
    controls = []
    for column, length in plain.lengths.items():
        count = min(length, plain.lengths[main])
        if column.stream != main.stream or column == main or count < study.tuning.least_evidence:
            continue
        scatter = plain.data.scatter((Variable(main), Variable(column)), count)
        left = regress(scatter, np.tile([1.0, 0.0], (plain.data.width, 1)), 1).residual_variance
        share = ratio(left, forecast.variance, otherwise=1)[hardest]
        if (share**0.5 + (study.runs.cost(column) / study.runs.cost(main)) ** 0.5) ** 2 < study.tuning.clear_gain:
            controls.append(column.fidelity)
    return tuple(controls)


def _mean_of_known(errors: Array) -> Array:
    is_known = ~np.isnan(errors[0])
    return ratio(errors[:, is_known].sum(axis=1, keepdims=True), is_known.sum(), otherwise=np.nan)


def _errors(real: Array, predicted: Array, weights: Array, thresholds: Array | None, tuning: Tuning) -> Array:
    """Each cell's variance, tail and jumps, as (3, cells); NaN where nothing varies."""
    errors = np.full((3, real.shape[1]), np.nan)
    varies = np.ptp(real if thresholds is None else 1.0 * (real > thresholds), axis=0) > 0
    if not varies.any():
        return errors
    fresh = Column("left-out", "real", 0)
    emulated, _ = emulator_columns(fresh)
    design = Design(plain_mean(fresh, tuning), dict.fromkeys([fresh, emulated], len(real)), tuning=tuning)
    if (weights != 1).any():
        design = replace(design, read_weights=lambda column, start, stop: weights[start:stop])
    estimation = Estimation(Table({fresh: real[:, varies], emulated: predicted[:, varies]}), design)
    quantity = estimation.mean_of(VALUE if thresholds is None else Exceeds(thresholds[varies])).quantity
    difference = (Variable(fresh, emulated),)
    [residuals] = quantity.samples.rows(difference, 0, len(real))
    squares = residuals**2
    errors[0, varies] = squares.mean(axis=0)
    errors[1, varies] = tuning.extra_samples * (squares * ratio(squares, squares.sum(axis=0))).sum(axis=0)
    errors[2, varies] = quantity.unseen_products(difference, len(real))[:, 0, 0]
    return errors


def _learning_rate(group: OutputGroup, is_judge: Array, tuning: Tuning) -> float:
    """From how much more it errs when it is trained on half of the runs."""

    def squared_errors(runs: slice) -> float:
        values = group.fitted_to[runs]
        process = GaussianProcess(group.process.hyperparameters, group.process.points[runs])
        return float(((values - process.leave_one_out(values))[is_judge[runs]] ** 2).sum()) + TINY

    of_halves = squared_errors(slice(0, None, 2)) + squared_errors(slice(1, None, 2))
    return float(np.clip(np.log2(of_halves) - np.log2(squared_errors(slice(None))), *tuning.learning_rates))
