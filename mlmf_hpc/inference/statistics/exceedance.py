"""Probabilities of exceedance."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.inference.estimation import Estimation, MeanEstimate
from mlmf_hpc.inference.limits import missed_by_proposals, undrawn
from mlmf_hpc.inference.statistics import directions
from mlmf_hpc.inference.statistics.columns import RankedColumns
from mlmf_hpc.inference.statistics.corrected import corrected_chances, errors_near
from mlmf_hpc.inference.statistics.emulated_tails import with_emulator_error
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.inference.statistics.interval import Doubt, Interval, in_order
from mlmf_hpc.inference.statistics.order_statistics import sum_of_quantiles
from mlmf_hpc.inference.statistics.quantile import from_order_statistics, takes_order_statistics


class Exceedance:
    def __init__(self, thresholds: Sequence[float], of_target: Exceeds | None = None) -> None:
        """The campaign's own threshold comes first, if it is given, with the chance on which it stopped."""
        self._thresholds = np.array(thresholds, float)
        self._indicators = [Exceeds(threshold) for threshold in thresholds]
        self._of_target = of_target

    def estimate(self, estimation: Estimation) -> Interval:
        # The chance, its two ends and its standard error, as (4, thresholds, cells).
        table = _chances(estimation, self._indicators, estimation.mean_of)
        is_borrowed = np.zeros(table.shape[1:], bool)
        if not estimation.design.aimed_runs:
            is_borrowed = _sharpen(table, estimation, self._thresholds)
        table[:3] = in_order(table[:3], -self._thresholds)
        missed = np.zeros(is_borrowed.shape)
        if self._of_target:
            estimate = estimation.reported_mean_of(self._of_target)
            table = np.concatenate([_chances(estimation, [self._of_target], lambda _: estimate), table], axis=1)
            is_borrowed = np.vstack([np.zeros(estimation.width, bool), is_borrowed])
            missed = np.vstack([missed_by_proposals(estimate), missed])
        chance, low, high, standard_error = table
        beyond_limits = undrawn(estimation, estimation.design, chance).likely
        is_biased = beyond_limits > estimation.design.tuning.doubtful_share * chance
        high = np.minimum(high + beyond_limits * is_biased + missed, 1)
        doubts = {Doubt.BIASED: is_biased, Doubt.BORROWED: is_borrowed, Doubt.MISSED: missed > 0}
        ends = np.array([chance, low, high])
        if self._of_target:
            ends = _agreeing_with_the_first(ends, self._of_target.thresholds(estimation), self._thresholds)
        chance, low, high = ends
        return Interval(chance, low, high, standard_error, doubts)

    def error_directions(self, estimation: Estimation, interval: Interval) -> Array:
        assert self._of_target is None
        if estimation.design.aimed_runs:
            return directions.of_runs(errors_near(estimation, self._thresholds[:, None] + np.zeros(estimation.width)))
        return np.array([directions.of_mean(estimation, indicator) for indicator in self._indicators])


def _agreeing_with_the_first(ends: Array, first_thresholds: Array, others: Array) -> Array:
    """No chance is above the first for a higher threshold, or below it for a lower one. The first stays as it is."""
    first = ends[:, :1]
    rest = np.where(others[:, None] > first_thresholds, np.minimum(ends[:, 1:], first), ends[:, 1:])
    rest = np.where(others[:, None] < first_thresholds, np.maximum(rest, first), rest)
    return np.concatenate([first, rest], axis=1)


def _chances(estimation: Estimation, indicators: list[Exceeds], mean_of: Callable[[Exceeds], MeanEstimate]) -> Array:
    if estimation.design.aimed_runs and indicators:
        thresholds = np.array([indicator.thresholds(estimation) for indicator in indicators])
        interval = corrected_chances(estimation, thresholds.reshape(len(indicators), -1))
        return np.array([*interval.ends, interval.standard_error])
    rows = [_counted(estimation, mean_of(indicator)) for indicator in indicators]
    return np.reshape(rows, (-1, 4, estimation.width)).transpose(1, 0, 2)


def _counted(estimation: Estimation, estimate: MeanEstimate) -> Array:
    """The mean of an indicator, its two ends and its standard error."""
    design = estimation.design
    half_width = estimate.half_width
    # A value that has never varied says nothing of how near its levels lie.
    is_all_or_nothing = (estimate.mean == 0) | (estimate.mean == design.covered)
    if is_all_or_nothing.any():
        half_width = np.where(is_all_or_nothing & estimation.evidence.is_constant, design.unseen_chance, half_width)
    high = estimate.mean + half_width
    if design.has_learnt_proposal:
        # A sum of uneven weights is more often too low, so its upper end is taken on the scale of its logarithm.
        high = np.maximum(high, estimate.mean * np.exp(np.clip(ratio(half_width, estimate.mean), 0, 1)))
    return np.clip([estimate.mean, estimate.mean - half_width, high, estimate.standard_error], 0, 1)


def _sharpen(table: Array, estimation: Estimation, thresholds: Array) -> Array:
    """Replace each counted chance by the one read off the quantiles, if its interval is under half as wide.

    Returns which of those were read beyond the high-fidelity runs.
    """
    is_borrowed = np.zeros(table.shape[1:], bool)
    if not len(thresholds):
        return is_borrowed
    chance, low, high, _ = table
    is_open = ((chance > 0) & (chance < 1)).any(axis=0)
    combination = estimation.of_value.combination
    for cells in estimation.groups(np.flatnonzero(takes_order_statistics(estimation) & is_open), combination):
        picked = estimation.held(cells, combination)
        read = _read_off_quantiles(picked, RankedColumns(picked, combination.picked(cells)), thresholds[:, None])
        width = read.high - read.low
        is_sharper = width < (high[:, cells] - low[:, cells]) / 2
        table[:, :, cells] = np.where(is_sharper, [*read.ends, width / 4], table[:, :, cells])
        is_borrowed[:, cells] = is_sharper & read.has(Doubt.BORROWED)
    return is_borrowed


def _read_off_quantiles(estimation: Estimation, columns: RankedColumns, thresholds: Array) -> Interval:
    """The chances at which the quantile and the ends of its interval are the threshold. NaN where there are none."""
    if not columns.terms:
        return Interval.missing(len(thresholds), estimation.width)
    chance = _chance_at(columns, np.broadcast_to(thresholds, (len(thresholds), estimation.width)))
    quantile = with_emulator_error(from_order_statistics(estimation, columns, chance), estimation, chance)
    low = _chance_at(columns, thresholds + (quantile.value - quantile.low))
    high = _chance_at(columns, thresholds - (quantile.high - quantile.value))
    # Where the quantiles are flat, as for rounded values, they say nothing of the chance.
    longest = max(columns.terms, key=lambda entry: entry.term.length).ranked
    middle = longest.quantile(chance)
    is_rising = (longest.quantile(low) > middle) & (middle > longest.quantile(high))
    is_known = is_rising & columns.is_supported(low) & columns.is_supported(high) & np.isfinite(quantile.value)
    interval = Interval(*np.where(is_known, [chance, low, high], np.nan))
    return replace(interval, doubts={Doubt.BORROWED: columns.is_borrowed(chance)})


def _chance_at(columns: RankedColumns, levels: Array) -> Array:
    """By bisection of its logit, to 0.1%, between 1e-7 and 1 - 1e-7."""
    logit = np.zeros(levels.shape)
    for step in 8 / 2 ** np.arange(14):
        is_too_rare = sum_of_quantiles(columns.terms, special.expit(logit)) > levels
        logit += np.where(is_too_rare, step, -step)
    return special.expit(logit)
