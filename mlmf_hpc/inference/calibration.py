"""Putting each cheap model into the high-fidelity model's units.

A cheap model may give another quantity altogether. A regression would not mind, but a threshold and the size of a jump
do. So each cheap model's values are scaled and shifted to match the high-fidelity model's on the samples that they
share, and nothing after that depends on its own units. No map can bias an estimate, since a control's terms cancel.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.source import Emulation, Source, has_succeeded
from mlmf_hpc.numerics import ROUNDING


class Calibration(NamedTuple):
    """Each has an entry for every cell, or one for all."""

    cheap_anchor: Array
    scale: Array
    high_anchor: Array

    def __call__(self, values: Array) -> Array:
        """The last 12 bits depend on the cheap model's units, and would break ties. They are rounded (Dekker 1971)."""
        distances = (values - self.cheap_anchor) * self.scale
        spread = distances * (2**12 + 1)
        return spread - (spread - distances) + self.high_anchor


Calibrations = Mapping[str, Calibration]  # by model


class Calibrated:
    def __init__(self, source: Source, calibrations: Calibrations) -> None:
        self.width = source.width
        self._source = source
        self._calibrations = calibrations

    def values(self, column: Column, start: int, stop: int) -> Array:
        values = self._source.values(column, start, stop)
        if column.model in self._calibrations:
            return self._calibrations[column.model](values)
        return values

    def emulator_error(self) -> Emulation | None:
        return self._source.emulator_error()


def calibrations(source: Source, design: Design, is_one_field: bool = False) -> Calibrations:
    """The cells of one field share theirs."""
    by_model = {}
    for high_column, cheap_column in _longest_pairs(design):
        count = min(design.first_count(high_column), design.first_count(cheap_column))
        high = source.values(high_column, 0, count)
        cheap = source.values(cheap_column, 0, count)
        both_ran = has_succeeded(high) & has_succeeded(cheap)
        if both_ran.any():
            width = 1 if is_one_field else source.width
            pairs = high[both_ran].reshape(-1, width), cheap[both_ran].reshape(-1, width)
            by_model[cheap_column.model] = matched(*pairs, design.tuning.least_correlation)
    return by_model


def _longest_pairs(design: Design) -> list[tuple[Column, Column]]:
    """For each cheap model: a high-fidelity column and one of its own, on the stream where they share most samples."""
    lengths = {column: length for column, length in design.representative.items() if not column.is_emulated}
    high_by_stream: dict[str, Column] = {}
    for column in lengths:
        if column.model == design.high_fidelity:
            high_by_stream.setdefault(column.stream, column)
    best: dict[str, tuple[tuple[int, bool], Column, Column]] = {}
    for cheap in lengths:
        high = high_by_stream.get(cheap.stream)
        if high is None or cheap.model == design.high_fidelity:
            continue
        merit = min(design.first_count(high), design.first_count(cheap)), cheap.level == high.level
        if cheap.model not in best or merit > best[cheap.model][0]:
            best[cheap.model] = merit, high, cheap
    return [(high, cheap) for _, high, cheap in best.values()]


def matched(high: Array, cheap: Array, least_correlation: float) -> Calibration:
    """The line through the quantiles of paired samples, as (samples, cells). A few odd samples do not move it."""
    high_deviations = high - high.mean(axis=0)
    cheap_deviations = cheap - cheap.mean(axis=0)
    spreads = high_deviations.std(axis=0) * cheap_deviations.std(axis=0)
    is_reversed = (high_deviations * cheap_deviations).mean(axis=0) < -least_correlation * spreads
    sign = np.where(is_reversed, -1.0, 1.0)
    high = np.sort(high, axis=0)
    cheap = np.sort(sign * cheap, axis=0)
    # Where both have a floor, such as a dry bed, it must stay one.
    second = min(1, len(high) - 1)
    have_floors = (high[second] == high[0]) & (cheap[second] == cheap[0])
    high_anchor = np.where(have_floors, high[0], np.median(high, axis=0))
    cheap_anchor = np.where(have_floors, cheap[0], np.median(cheap, axis=0))
    scale = _typical_ratio(_distances(high, high_anchor), _distances(cheap, cheap_anchor))
    return Calibration(sign * cheap_anchor, sign * scale, high_anchor)


def _distances(values: Array, anchor: Array) -> Array:
    distances = np.abs(values - anchor)
    return distances * (distances > ROUNDING * np.abs(anchor))


def _typical_ratio(high: Array, cheap: Array) -> Array:
    """Of distances from the anchors, rank by rank. It is 1 where either model has not varied.

    The ranks at which both models lie far out count most, so a breach that both have sets it, and one that only one of
    them has does not.
    """
    ratios = ratio(high, cheap, otherwise=1)
    both_vary = (high > 0) & (cheap > 0)
    rough = _weighted_median(ratios, 1.0 * both_vary)
    refined = _weighted_median(ratios, np.minimum(high, rough * cheap) ** 2)
    return np.where(both_vary.any(axis=0), refined, 1.0)


def _weighted_median(values: Array, weights: Array) -> Array:
    order = np.argsort(values, axis=0)
    cumulative = np.take_along_axis(weights, order, axis=0).cumsum(axis=0)
    rank = (cumulative < cumulative[-1] / 2 * (1 - 1e-9)).sum(axis=0, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, rank, axis=0), axis=0)[0]
