"""How earlier releases chose their weights, so that the directories that they drove last keep their means.

Decisions, errors and all other statistics follow today's rules. Once a campaign gets more runs, so do its means.
"""

from dataclasses import replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column, Variables
from mlmf_hpc.estimators.moments import Scatter
from mlmf_hpc.estimators.staged import EmulatorPoints
from mlmf_hpc.inference.allowance import Allowance
from mlmf_hpc.inference.calibration import Calibration, Calibrations
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.quantity import Pooled, Quantity
from mlmf_hpc.inference.source import Source, has_succeeded


class Weighing(IntEnum):
    """The rules for an estimator's weights. The ledger stores the number."""

    RELEASE_1 = 1  # Jumps that may have been missed do not hold the weights back.
    RELEASE_2 = 2  # They do, and a cheap model is in the high-fidelity model's units unless it is far from them.
    CALIBRATED = 3


def design_of(design: Design, weighing: Weighing) -> Design:
    """Weighted values had one centre for all models, and none if their weights were wild.

    A rise from a dry bed counted as a jump, however often a column had been wet.
    """
    return replace(design, restrains_weights=weighing != Weighing.RELEASE_1, weighs_as_released=True)


def emulator_points(least: int | None, has_fields: bool) -> EmulatorPoints:
    """Release 2 stored only the least number, and not always that."""
    if has_fields:
        return EmulatorPoints(least or 2**11, 16, 2**16)
    return EmulatorPoints(least or 2**13, 64, 2**20)


def calibrations(source: Source, design: Design) -> Calibrations:
    """A cheap model is scaled only if the typical size of its first values is over ten times too large or too small."""
    sizes: dict[str, Array] = {}
    for column in design.evidence_lengths:
        if column.model not in sizes and not column.is_emulated:
            sizes[column.model] = np.median(np.abs(np.nan_to_num(source.values(column, 0, 8))), axis=0)
    of_high_fidelity = sizes.pop(design.high_fidelity, np.zeros(source.width))
    by_model = {}
    for model, size in sizes.items():
        factor = ratio(of_high_fidelity, size)
        has_other_units = (factor > 10) | ((factor > 0) & (factor < 0.1))
        by_model[model] = Calibration(np.zeros(1), np.where(has_other_units, factor, 1.0), np.zeros(1))
    return by_model


class PooledField(Pooled, Allowance):
    """The values of a field, as release 2 saw them."""

    def __init__(self, cells: Quantity, source: Source) -> None:
        super().__init__(cells)
        self._source = source

    def scatter(self, variables: Variables, count: int, of_fold_means: bool = False) -> Scatter:
        """Every fold was centred on the mean of them all."""
        scatter = super().scatter(variables, count, of_fold_means)
        return replace(scatter, between=np.zeros(scatter.between.shape))

    def unseen_products(self, variables: Variables, count: int) -> Array:
        return self.products(variables, count)

    def jump(self, column: Column, length: int) -> Array:
        return self._jump

    def _first_values(self, column: Column) -> Array:
        values = self._source.values(column, 0, min(self.cells.design.lengths[column], 512))
        is_good = has_succeeded(values)
        return np.where(is_good[:, None], values, values[is_good.argmax()])

    @cached_property
    def _jump(self) -> Array:
        """The root mean square of each cell's largest gap that, times its rank from an end, is over 12 deviations."""
        design = self.cells.design
        lengths = design.representative
        longest = max((column for column in lengths if column.model == design.high_fidelity), key=lengths.__getitem__)
        deviation = self._first_values(longest).std(axis=0)
        largest = np.zeros(self._source.width)
        for column in [column for column, length in lengths.items() if length > 6 and not column.is_emulated]:
            rising = np.sort(self._first_values(column), axis=0)
            spread = np.maximum(deviation, rising.std(axis=0) * (len(rising) < 64))
            below = np.arange(1, len(rising))[:, None]
            gaps = np.diff(rising, axis=0)
            is_jump = (gaps * np.maximum(np.minimum(below, below[::-1]), 3) > 12 * spread) & (spread > 0)
            largest = np.maximum(largest, (gaps * is_jump).max(axis=0))
        return np.sqrt(np.mean(largest**2, keepdims=True))
