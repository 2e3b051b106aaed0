"""Quantiles and return levels."""

from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.combination import Combination
from mlmf_hpc.inference.estimation import Estimation
from mlmf_hpc.inference.limits import undrawn
from mlmf_hpc.inference.statistics import directions
from mlmf_hpc.inference.statistics.columns import RankedColumns
from mlmf_hpc.inference.statistics.corrected import corrected_levels, errors_near
from mlmf_hpc.inference.statistics.emulated_tails import with_emulator_error
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.inference.statistics.interval import Doubt, Interval, in_order
from mlmf_hpc.inference.statistics.inversion import ExceedsOrdinaryLevel, inverted
from mlmf_hpc.inference.statistics.order_statistics import half_width_of_sum, sum_of_quantiles

_ORDINARY_LEVEL = ExceedsOrdinaryLevel()


def takes_order_statistics(estimation: Estimation) -> Array:
    """Which cells get the sum of their columns' quantiles. The others invert their chance of exceedance."""
    uses_column = [term.weight != 0 for term in estimation.of_value.combination.terms]
    has_several = sum(uses_column, np.zeros(estimation.width)) > 1
    if not has_several.any():
        return has_several
    return has_several & ~estimation.evidence.has_large_jumps


def from_order_statistics(estimation: Estimation, columns: RankedColumns, tails: Array) -> Interval:
    value = sum_of_quantiles(columns.terms, tails)
    half_width = half_width_of_sum(columns, estimation.design, tails)
    return Interval(value, value - half_width, value + half_width)


class Quantiles:
    def __init__(self, tails: Array, cells: Array | None = None) -> None:
        """`tails` are probabilities of exceedance, which keep their digits where 1 - tail would not.

        Only `cells` are estimated, if they are given.
        """
        self._tails = np.asarray(tails, float)
        self._cells = cells

    def estimate(self, estimation: Estimation) -> Interval:
        interval = Interval.missing(len(self._tails), estimation.width)
        wanted = np.arange(estimation.width) if self._cells is None else np.asarray(self._cells)
        if estimation.design.aimed_runs:
            picked = estimation if self._cells is None else estimation.picked(wanted)
            interval.put(np.arange(len(self._tails)), wanted, corrected_levels(picked, self._tails))
        else:
            self._from_the_runs(interval, estimation, wanted)
        return interval.with_ends(in_order(interval.ends, -self._tails))

    def error_directions(self, estimation: Estimation, interval: Interval) -> Array:
        """A level errs as the chance of exceeding it does (Bahadur 1966)."""
        levels = np.nan_to_num(interval.value)
        if estimation.design.aimed_runs:
            return directions.of_runs(errors_near(estimation, levels))
        held = estimation.held(np.arange(estimation.width), estimation.combination_for(_ORDINARY_LEVEL))
        return np.array([directions.of_mean(held, Exceeds(level)) for level in levels])

    def _from_the_runs(self, interval: Interval, estimation: Estimation, wanted: Array) -> None:
        is_summed = takes_order_statistics(estimation)[wanted]
        of_value = estimation.of_value.combination
        for cells in estimation.groups(wanted[is_summed], of_value):
            self._fill(interval, estimation, of_value, cells, by_inversion=False)
        if not is_summed.all():
            of_chance = estimation.combination_for(_ORDINARY_LEVEL)
            for cells in estimation.groups(wanted[~is_summed], of_chance):
                self._fill(interval, estimation, of_chance, cells, by_inversion=True)

    def _fill(
        self, interval: Interval, estimation: Estimation, combination: Combination, cells: Array, by_inversion: bool
    ) -> None:
        """Weights are added up from the nearer end, so that proposals can aim at either tail."""
        design = estimation.design
        is_low = (self._tails > 0.5) & design.is_weighted & (not design.is_exact)
        weights = combination.picked(cells)
        upright = estimation.held(cells, combination)
        columns = RankedColumns(upright, weights)
        if not is_low.all():
            part = _from_the_top(upright, weights, columns, self._tails[~is_low, None], by_inversion)
            interval.put(np.flatnonzero(~is_low), cells, part)
        if is_low.any():
            mirrored = estimation.held(cells, combination, -1.0)
            tails = 1 - self._tails[is_low, None]
            part = _from_the_top(mirrored, weights, RankedColumns(mirrored, weights), tails, by_inversion)
            interval.put(np.flatnonzero(is_low), cells, part.mirrored())
        for end in interval.value, interval.low, interval.high:
            end[:, cells] = np.maximum(end[:, cells], columns.floor)


def _from_the_top(
    estimation: Estimation, combination: Combination, columns: RankedColumns, tails: Array, by_inversion: bool
) -> Interval:
    design = estimation.design
    if not columns.terms:
        interval = Interval.missing(len(tails), estimation.width)
        return replace(interval, doubts={Doubt.UNSUPPORTED: np.isnan(interval.value)})
    if by_inversion:
        interval = inverted(estimation, combination, tails)
    else:
        interval = from_order_statistics(estimation, columns, tails)
    if design.is_exact:
        return interval
    interval = with_emulator_error(interval, estimation, tails)
    beyond_limits = undrawn(estimation, design, tails)
    is_undrawn = beyond_limits.certain > tails / 2
    is_unsupported = (np.isnan(interval.value) | ~columns.is_supported(tails)) & ~is_undrawn
    is_given = ~is_undrawn & ~is_unsupported
    doubts = {
        Doubt.UNSUPPORTED: is_unsupported,
        Doubt.UNDRAWN: is_undrawn,
        Doubt.BIASED: is_given & (beyond_limits.likely > design.tuning.doubtful_share * tails),
        Doubt.BORROWED: is_given & columns.is_borrowed(tails),
        Doubt.UNBOUNDED: is_given & interval.has(Doubt.UNBOUNDED),
    }
    return replace(interval.with_ends(np.where(is_given, interval.ends, np.nan)), doubts=doubts)
