"""The chances and levels of a hazard map: an emulator's own, corrected by a few fresh runs.

With f the model, g the emulator and w the weights, P(f > t) = P(g > t) + the mean of w [Φ((f - t)/h) - Φ((g - t)/h)].
The smoothing turns rare disagreements of two indicators into small errors in every run near the level (as in Giles,
Nagapetyan and Ritter 2015). Its bias nearly cancels between f and g, and h shrinks as the runs grow.

*Tails* are probabilities of exceedance. They and the levels are (values asked for, cells).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.inference.emulator_error import shares_of_points, variance_of_points
from mlmf_hpc.inference.estimation import Estimation
from mlmf_hpc.inference.ranked import Ranked
from mlmf_hpc.inference.source import EmulatedLevels, as_levels, has_succeeded
from mlmf_hpc.inference.statistics.interval import Doubt, Interval
from mlmf_hpc.inference.variance import half_width

# A level is found to within 2 to the minus this power of its cell's range.
_HALVINGS = 18
# A run that is this many widths from a level lies wholly on one side of it.
_FAR = 40.0


def corrected_chances(estimation: Estimation, thresholds: Array) -> Interval:
    """`thresholds` is (thresholds, cells), or has one column for all."""
    thresholds = np.broadcast_to(thresholds, (len(thresholds), estimation.width))
    design = estimation.design
    levels = estimation.emulator_error()
    if isinstance(levels, EmulatedLevels):
        interval = _Correction(estimation, levels).chances(thresholds)
    else:
        chance = 1.0 * (_constant_values(estimation) > thresholds)
        interval = Interval(chance, chance * (1 - design.unseen_chance), chance, np.zeros(chance.shape))
    unseen = design.tuning.rule_of_three * design.aimed_reach
    return interval.with_ends(np.array([interval.value, interval.low, np.maximum(interval.high, min(unseen, 1))]))


def corrected_levels(estimation: Estimation, tails: Array) -> Interval:
    """A level that is rarer than the runs reach is not given."""
    tails = np.broadcast_to(tails[:, None], (len(tails), estimation.width))
    levels = estimation.emulator_error()
    if isinstance(levels, EmulatedLevels):
        interval = _Correction(estimation, levels).levels(tails)
    else:
        value = _constant_values(estimation) + np.zeros(tails.shape)
        interval = Interval(value, value, value)
    is_unsupported = (tails < estimation.design.aimed_reach) | (1 - tails < estimation.design.aimed_reach_below)
    doubts = {Doubt.UNSUPPORTED: is_unsupported, Doubt.BORROWED: interval.has(Doubt.BORROWED) & ~is_unsupported}
    value, low, high = np.where(is_unsupported, np.nan, interval.ends)
    return Interval(value, low, high, doubts=doubts)


def errors_near(estimation: Estimation, levels: Array) -> Array:
    """The emulator's, at the fresh and the training runs, as they count for each level: (levels, runs, cells)."""
    emulated = estimation.emulator_error()
    assert isinstance(emulated, EmulatedLevels)
    return _Correction(estimation, emulated).errors_near(levels)


def _constant_values(estimation: Estimation) -> Array:
    """Cells that no run has changed are not emulated."""
    return estimation.values(estimation.design.main, 0, 1)[0]


def _scores(offsets: Array, widths: Array) -> Array:
    """Offsets in widths. With a width of 0, only their sign counts."""
    sharp = np.where(offsets > 0, _FAR, -_FAR)
    return np.divide(offsets, widths, out=sharp, where=np.abs(offsets) < _FAR * widths)


class _Smoothing(NamedTuple):
    """Around some levels."""

    tails: Array  # theirs, as the emulator has them
    width: Array  # h, in the cells' units


class _Correction:
    def __init__(self, estimation: Estimation, levels: EmulatedLevels) -> None:
        design = estimation.design
        self._tuning = design.tuning
        self._design = design
        self._reach = design.aimed_reach
        self._floor = levels.floor
        self._on_points = levels.on_points
        self._shares = shares_of_points(design)
        self._emulated = Ranked(self._on_points, self._shares)

        self._count = design.lengths[design.main]
        self._weights = design.weights(design.main, 0, self._count)[:, None, None]
        self._predicted = levels.on_fresh
        fresh = estimation.values(design.main, 0, self._count)
        self._succeeded = has_succeeded(fresh)
        self._real = as_levels(np.where(self._succeeded[:, None], fresh, self._predicted), self._predicted, self._floor)
        # With the training runs, each as the others predict it.
        left_out = levels.left_out
        training = as_levels(levels.training_values, left_out, self._floor)
        self._all_real = np.vstack([self._real[self._succeeded], training])
        self._all_predicted = np.vstack([self._predicted[self._succeeded], left_out])

        self._spread = self._tuning.smoothing * min(self._tuning.least_aimed_runs / self._count, 1) ** (1 / 3)
        self._student = float(half_width(np.ones(1), self._count - 1)[0])

    def _steps_around(self, tails: Array, spread: float) -> Array:
        """From the emulator's level to those whose odds are e to the `spread` times lower and higher."""
        logits = special.logit(np.clip(tails, self._reach, 1 - self._reach))
        below, level, above = (self._emulated.quantile(special.expit(logits + step)) for step in (spread, 0, -spread))
        return np.array([level - below, above - level])

    def _smoothing(self, levels: Array, tails: Array) -> _Smoothing:
        """The lesser step, so that a jump on one side does not widen it.

        A dry run shows no error downwards, so smoothing that reached far below the floor would raise the level.
        """
        above_floor = np.maximum(levels - self._floor, 0) * self._tuning.smoothing_near_floor
        return _Smoothing(tails, np.minimum(self._steps_around(tails, self._spread).min(axis=0), above_floor))

    def _terms(self, levels: Array, smoothing: _Smoothing) -> Array:
        """For each fresh run. A skipped one counts as the chance itself, which makes that conditional on success."""
        real = special.ndtr(_scores(self._real[:, None] - levels, smoothing.width))
        predicted = special.ndtr(_scores(self._predicted[:, None] - levels, smoothing.width))
        real[~self._succeeded] = smoothing.tails
        # Smoothing raises an exponential tail by this factor.
        inflation = np.exp(self._spread**2 / 2)
        return self._weights * (real - predicted) / inflation

    def _chance(self, levels: Array, smoothing: _Smoothing) -> Array:
        return self._emulated.chance_above(levels) + self._terms(levels, smoothing).mean(axis=0)

    def _half_width(self, levels: Array, smoothing: _Smoothing) -> Array:
        """Of the chance: from the fresh runs, and from the scramblings of the emulator's points."""
        variance = self._terms(levels, smoothing).var(axis=0, ddof=1) / self._count
        variance += [variance_of_points(self._on_points > level, self._shares, self._design) for level in levels]
        return np.maximum(self._student * np.sqrt(variance), self._reach_of_plain_count(levels, smoothing))

    def _reach_of_plain_count(self, levels: Array, smoothing: _Smoothing) -> Array:
        """Smoothing across a jump is biased. Where the runs show that, the interval holds the one without smoothing."""
        plain = self._weights * (1.0 * (self._real[:, None] > levels) - (self._predicted[:, None] > levels))
        gaps = plain - self._terms(levels, smoothing)
        to_half_width = self._student / np.sqrt(self._count)
        bias = np.abs(gaps.mean(axis=0))
        is_shown = bias > to_half_width * gaps.std(axis=0, ddof=1)
        return is_shown * (bias + to_half_width * plain.std(axis=0, ddof=1))

    def _errors_and_nearness(self, levels: Array, tails: Array) -> tuple[Array, Array]:
        """Of all real runs, as (runs, levels, cells)."""
        real = self._all_real[:, None]
        predicted = self._all_predicted[:, None]
        gaps = np.maximum(np.maximum(np.minimum(real, predicted) - levels, levels - np.maximum(real, predicted)), 0)
        steps = self._steps_around(tails, 1.0)
        # A jump that lies wholly on one side of a level does not move it.
        most = np.where(gaps > 0, self._tuning.most_error_steps * steps.min(axis=0), np.inf)
        nearness = np.exp(-(ratio(gaps - gaps.min(axis=0), steps.mean(axis=0)) ** 2) / 2)
        return np.clip(real - predicted, -most, most), nearness

    def errors_near(self, levels: Array) -> Array:
        errors, nearness = self._errors_and_nearness(levels, self._emulated.chance_above(levels))
        return np.moveaxis(errors * np.sqrt(nearness), 1, 0)

    def _allowance_for_levels(self, levels: Array, tails: Array) -> Array:
        """Half an interval, in the cells' units, for errors that the few fresh runs near a level have not shown."""
        errors, nearness = self._errors_and_nearness(levels, tails)
        mean_square = (nearness * errors**2).sum(axis=0) / nearness.sum(axis=0)
        return self._student * np.sqrt(self._tuning.unseen_errors * mean_square / self._count)

    def _allowance_for_jumps(self, thresholds: Array, tails: Array, unseen: int = 1) -> Array:
        """Half an interval for what smoothing hides where a cell floods abruptly.

        It is a share of the error without smoothing, from how often all runs lie on another side than predicted.
        """
        differs = (self._all_real[:, None] > thresholds) != (self._all_predicted[:, None] > thresholds)
        share = (differs.sum(axis=0) + unseen) / len(differs)
        logits = special.logit(np.clip(tails, self._reach, 1 - self._reach))
        below, above = (self._emulated.quantile(special.expit(logits + step)) for step in (1, -1))
        gaps = np.maximum(np.maximum(below - self._predicted[:, None], self._predicted[:, None] - above), 0)
        is_near = gaps == gaps.min(axis=0)
        weight = (self._weights * is_near).sum(axis=0) / is_near.sum(axis=0)
        return self._student * weight * np.sqrt(self._tuning.unsmoothed_share * share / self._count)

    def _level_at(self, tails: Array, smoothing: _Smoothing) -> Array:
        """The lowest that is exceeded with at most these chances, by bisection."""
        low = np.minimum(self._emulated.at_rank(self._emulated.count), self._real.min(axis=0)) + np.zeros(tails.shape)
        high = np.maximum(self._emulated.at_rank(0), self._real.max(axis=0)) + np.zeros(tails.shape)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_too_low = self._chance(middle, smoothing) > tails
            low = np.where(is_too_low, middle, low)
            high = np.where(is_too_low, high, middle)
        return low

    def levels(self, tails: Array) -> Interval:
        smoothing = self._smoothing(self._emulated.quantile(tails), tails)
        value = self._level_at(tails, smoothing)
        # Under a proposal, the error of a chance is in proportion to it.
        of_chance = np.hypot(self._half_width(value, smoothing), self._allowance_for_jumps(value, tails, unseen=0))
        step = of_chance / (tails * (1 - tails))
        low = self._level_at(special.expit(special.logit(tails) + step), smoothing)
        high = self._level_at(special.expit(special.logit(tails) - step), smoothing)
        allowance = self._allowance_for_levels(value, tails)
        ends = [value, value - np.hypot(value - low, allowance), value + np.hypot(high - value, allowance)]
        ends = [value, self._beyond_a_jump(ends[1], -1), self._beyond_a_jump(ends[2], 1)]
        value, low, high = self._as_far_as_shown(np.maximum(ends, self._floor), tails)
        is_borrowed = value > np.maximum(self._all_real.max(axis=0), self._floor)
        return Interval(value, low, high, doubts={Doubt.BORROWED: is_borrowed})

    def _beyond_a_jump(self, ends: Array, direction: int) -> Array:
        """An emulator fills the gap of a jump, where no level can lie. An interval's end there moves out to a real run.

        Without a jump, ten predictions fall between two neighbouring runs once in a thousand times.
        """
        real = self._all_real[:, None]
        below = np.where(real <= ends, real, -np.inf).max(axis=0)
        above = np.where(real >= ends, real, np.inf).min(axis=0)
        predicted = self._all_predicted[:, None]
        is_in_a_jump = ((predicted > below) & (predicted < above)).sum(axis=0) >= self._tuning.few_events
        return np.where(is_in_a_jump & np.isfinite(above - below), above if direction > 0 else below, ends)

    @cached_property
    def _third_highest(self) -> Array:
        """Of all real runs, or the floor."""
        rank = min(self._tuning.rule_of_three, len(self._all_real))
        return np.maximum(np.partition(self._all_real, -rank, axis=0)[-rank], self._floor)

    def _has_many_events_beyond(self, tails: Array) -> Array:
        """A short catalogue may have only one or two."""
        return self._emulated.rank(tails) >= self._tuning.few_events

    def _as_far_as_shown(self, ends: Array, tails: Array) -> Array:
        """Where ten runs should lie beyond a level and under three do, only its upper end follows the emulator.

        One or two wet runs do not tell it which events flood a cell, so it can put a flood where there is none.
        """
        should_be_shown = (tails >= self._tuning.few_events * self._reach) & self._has_many_events_beyond(tails)
        most = np.where(should_be_shown, self._third_highest, np.inf)
        return np.array([*np.minimum(ends[:2], most), ends[2]])

    def chances(self, thresholds: Array) -> Interval:
        emulated = self._emulated.chance_above(thresholds)
        smoothing = self._smoothing(thresholds, emulated)
        success = np.array(self._design.success)
        chance = np.clip(emulated + ratio(self._terms(thresholds, smoothing).mean(axis=0), success), 0, 1)
        of_runs = np.hypot(self._half_width(thresholds, smoothing), self._allowance_for_jumps(thresholds, emulated))
        shift = self._allowance_for_levels(thresholds, emulated)
        shifted = np.array([self._emulated.chance_above(thresholds + step) for step in (shift, -shift)])
        is_certain = thresholds < self._floor
        fall, rise = ratio(np.hypot(of_runs, shifted - emulated), success, otherwise=1) * ~is_certain
        chance = np.where(is_certain, 1, chance)
        low, high = np.clip([chance - fall, chance + rise], 0, 1)
        # As for a level, a chance that under three runs have shown is no more than they allow.
        is_unshown = (thresholds >= self._third_highest) & self._has_many_events_beyond(emulated) & ~is_certain
        chance = np.where(is_unshown, np.minimum(chance, self._tuning.few_events * self._reach), chance)
        low = np.where(is_unshown, 0, low)
        return Interval(chance, low, high, (fall + rise) / 2 / self._student)
