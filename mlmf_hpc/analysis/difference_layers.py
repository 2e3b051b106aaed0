"""The statistics of many cells in one alternative, less those in another."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mlmf_hpc.analysis.layers import Layer, Layers, bounds_of
from mlmf_hpc.analysis.reported import Reported
from mlmf_hpc.arrays import Array
from mlmf_hpc.inference.statistics.difference import difference_of
from mlmf_hpc.inference.statistics.interval import Interval, Statistic
from mlmf_hpc.sources.contrast_estimation import CellsOfContrast, ContrastEstimation
from mlmf_hpc.sources.field_estimation import Block

# What follows a statistic's name, for the layer that says which way it surely differs.
SIGN = "_sign"


class DifferenceLayers(Layers):
    """The same layers, of the difference. Each statistic also has one of its sign."""

    _field: ContrastEstimation
    # Applied to each alternative's chances before their difference is taken.
    of_chances: Callable[[Array], Array] | None = None

    @cached_property
    def layers(self) -> list[Layer]:
        label = self._field.contrast.label
        layers = [layer._replace(description=f"{layer.description}, {label}") for layer in super().layers]
        names = [kind.name for kind, _ in self._statistics]
        for layer in [layer for layer in layers if layer.statistic in names]:
            description = f"{layer.description}: -1 if it is surely lower, 1 if surely higher, and otherwise 0"
            layers.append(layer._replace(statistic=layer.statistic + SIGN, description=description, units="1"))
        return layers

    def _of_block(self, block: Block) -> dict[str, Array]:
        layers = super()._of_block(block)
        for kind, _ in self._statistics if self._has_statistics else ():
            signs = 1.0 * (layers[f"{kind.name}_low"] > 0) - (layers[f"{kind.name}_high"] < 0)
            layers[kind.name + SIGN] = np.where(np.isnan(layers[kind.name]), np.nan, signs)
        return layers

    def _interval(self, kind: Reported, statistic: Statistic, block: Block) -> Interval:
        estimation = block.estimation
        if not isinstance(estimation, CellsOfContrast):
            return self._where_no_run_differs(kind, estimation.width)
        if kind.name == "mean":
            interval = statistic.estimate(estimation)
        else:
            first, second = estimation.parts
            interval = difference_of(statistic, first, second, lambda own: self._bounded(kind, own))
        self._count_doubts(interval, kind, block)
        return interval

    def _bounded(self, kind: Reported, interval: Interval) -> Interval:
        interval = kind.bounded(interval, *bounds_of(self._field.part_cells[0]))
        if kind.has_thresholds and self.of_chances:
            return replace(interval.with_ends(self.of_chances(interval.ends)), standard_error=None)
        return interval

    def _where_no_run_differs(self, kind: Reported, width: int) -> Interval:
        """It may differ in an event that no run has shown, as much as cells do that seldom have."""
        zeros = np.zeros((len(kind.labels(self._asked)), width))
        reach = 0.0
        if kind.name == "mean":
            reach = self._first_difference * self._unseen_chance
        elif kind.has_thresholds and self._field.sampled_parts:
            reach = self._unseen_chance
            if self.of_chances:
                reach = float(self.of_chances(np.array(reach)))
        return Interval(zeros, zeros - reach, zeros + reach, zeros)

    @cached_property
    def _first_difference(self) -> float:
        sample = self._field.sample
        return self._seldom_reached(np.abs(sample.evidence.first_values(sample.design.longest_high_fidelity)))
