"""The statistics of many cells, within their bounds and in order."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis import doubts
from mlmf_hpc.analysis.reported import REPORTED, Asked, Reported, Scale
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.inference.statistics.interval import Doubt, Interval, Statistic
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.planning.targets.census import ONE_SAMPLE
from mlmf_hpc.sources.cell_runs import CellRuns
from mlmf_hpc.sources.field_estimation import Block, FieldEstimation

# What follows a statistic's name: for its value, and for the ends of its interval.
ENDS = ("", "_low", "_high")


class Layer(NamedTuple):
    """One variable of a field's maps."""

    statistic: str  # its name follows the field's, as in depth_mean_low
    description: str
    units: str | None
    dimension: str | None = None  # threshold, probability or period
    values: tuple[float, ...] = ()  # along that dimension


def bounds_of(cells: CellRuns) -> tuple[float, float]:
    floor = 0.0 if cells.is_never_negative else -math.inf
    lower = floor if cells.output.lower is None else cells.output.lower
    upper = math.inf if cells.output.upper is None else cells.output.upper
    return lower, upper


class Layers:
    """Of a field, or of cells that are computed from one. Nothing is computed until `tiles` is called."""

    def __init__(
        self,
        study: Study,
        target: Target,
        field: FieldEstimation,
        asked: Asked,
        statistics: Collection[str] | None = None,
        request: Request | None = None,
    ) -> None:
        """Of these `statistics`, or of all. `request` has rising values, with any threshold of the target among them.

        With one sample, its values stand as the mean, and the other layers are left empty.
        """
        self._study = study
        self._has_statistics = target.has_statistics
        self._field = field
        self.output = field.field.output
        self.grid: Grid = field.field.grid
        self._asked = asked
        self._request = request or asked.request
        self.lower, self.upper = bounds_of(field.field)
        kinds = [kind for kind in REPORTED if statistics is None or kind.name in statistics]
        self._statistics = [(kind, kind.make(asked)) for kind in kinds if kind.is_wanted(asked)]
        self._indicators = [Exceeds(threshold) for threshold in self._request.exceed]
        self._doubted_cells: dict[tuple[Doubt, str], int] = {}  # by doubt and by the label of a map

    @cached_property
    def layers(self) -> list[Layer]:
        layers = []
        for kind, _ in self._statistics:
            units = self.output.units if kind.scale in (Scale.LEVEL, Scale.SPREAD) else "1"
            layer = Layer(kind.name, kind.description, units)
            if kind.axis:
                layer = layer._replace(dimension=kind.axis.name, values=tuple(kind.axis.values(self._request)))
            layers.append(layer)
            for suffix, side in ("_low", "lower"), ("_high", "upper"):
                description = f"{side} end of the 95% interval of the {kind.description}"
                layers.append(layer._replace(statistic=kind.name + suffix, description=description))
            if kind.error_layer:
                description = f"standard error of the {kind.description}"
                layers.append(layer._replace(statistic=kind.error_layer, description=description))
        return layers

    def tiles(self) -> Iterator[tuple[range, dict[str, Array]]]:
        """Consecutive ranges of cells, with each layer's values along a last axis. Inactive cells hold NaN."""
        self._doubted_cells.clear()
        for span, blocks in self._field.tiles():
            tile = {}
            for layer in self.layers:
                shape = (len(layer.values), len(span)) if layer.dimension else (len(span),)
                tile[layer.statistic] = np.full(shape, np.nan, np.float32)
            for block in blocks:
                for name, values in self._of_block(block).items():
                    tile[name].reshape(-1, len(span))[:, block.cells - span.start] = values[:, block.positions]
            yield span, tile

    def flat(self, names: Collection[str] | None = None) -> dict[str, Array]:
        """These layers, or all, with the cells along a last axis."""
        kept = [layer.statistic for layer in self.layers if names is None or layer.statistic in names]
        tiles = [{name: tile[name] for name in kept} for _, tile in self.tiles()]
        return {name: np.concatenate([tile.pop(name) for tile in tiles], axis=-1) for name in kept}

    def _of_block(self, block: Block) -> dict[str, Array]:
        """Each layer, as (values, the cells of the block's estimation)."""
        if not self._has_statistics:
            return {"mean": np.clip(block.estimation.of_value.mean[None], self.lower, self.upper)}
        layers = {}
        for kind, statistic in self._statistics:
            interval = self._interval(kind, statistic, block)
            layers[kind.name] = interval.value
            layers[f"{kind.name}_low"] = interval.low
            layers[f"{kind.name}_high"] = interval.high
            if kind.error_layer and interval.standard_error is not None:
                layers[kind.error_layer] = interval.standard_error
        return layers

    def _interval(self, kind: Reported, statistic: Statistic, block: Block) -> Interval:
        interval = statistic.estimate(block.estimation)
        self._count_doubts(interval, kind, block)
        interval = self._allowing_for_a_first_flood(interval, kind, block)
        if kind.has_thresholds:
            interval = self._as_maps_of_chances(interval, block)
        return kind.bounded(interval, self.lower, self.upper)

    @cached_property
    def _first_flood(self) -> float:
        """How far a cell that has never left its lowest value may do so: as far as those that seldom have."""
        sample = self._field.sample
        values = sample.evidence.first_values(sample.design.longest_high_fidelity)
        return self._seldom_reached(values - values.min(axis=0))

    def _seldom_reached(self, rises: Array) -> float:
        """The usual greatest rise of the cells that have one in few runs. `rises` is (runs, cells)."""
        wet_runs = np.count_nonzero(rises, axis=0)
        is_seldom_wet = (wet_runs > 0) & (wet_runs <= max(self._field.design.tuning.rule_of_three, len(rises) / 10))
        return float(np.median(rises.max(axis=0)[is_seldom_wet])) if is_seldom_wet.any() else 0.0

    @property
    def _unseen_chance(self) -> float:
        design = self._field.design
        return design.tuning.rule_of_three * design.aimed_reach if design.aimed_runs else design.unseen_chance

    def _allowing_for_a_first_flood(self, interval: Interval, kind: Reported, block: Block) -> Interval:
        """A cell that has never varied learns from the rest of the map how much it may have missed."""
        if kind.name not in ("mean", "standard_deviation"):
            return interval
        share = self._unseen_chance if kind.name == "mean" else math.sqrt(self._unseen_chance)
        is_constant = block.estimation.evidence.is_constant
        return replace(
            interval, high=np.maximum(interval.high, interval.value + self._first_flood * share * is_constant)
        )

    def _as_maps_of_chances(self, interval: Interval, block: Block) -> Interval:
        """By rising threshold. Beyond the field's bounds a chance is certain."""
        assert interval.standard_error is not None
        thresholds = np.array(self._asked.request.exceed, float)
        if self._asked.of_target:
            thresholds = np.append(self._asked.of_target.thresholds(block.estimation), thresholds)
        order = np.argsort(thresholds)
        thresholds = thresholds[order]
        ends = interval.ends[:, order]
        is_certain = (thresholds < self.lower) | (thresholds >= self.upper)
        ends[:, is_certain] = ends[0, is_certain]
        errors = interval.standard_error[order]
        # Where no run has crossed the threshold, the interval alone allows for one that may.
        for row, indicator in enumerate(self._indicators):
            if self._field.varies_anywhere(indicator):
                errors[row] *= indicator.varies_in(block.estimation)
        return replace(interval.with_ends(ends), standard_error=errors)

    def _count_doubts(self, interval: Interval, kind: Reported, block: Block) -> None:
        for doubt, flags in interval.doubts.items():
            for label, count in zip(kind.labels(self._asked), flags[:, block.positions].sum(axis=1), strict=True):
                if count:
                    self._doubted_cells[doubt, label] = self._doubted_cells.get((doubt, label), 0) + int(count)

    def doubts(self, where: Callable[[int], str]) -> list[str]:
        """Warnings of what `tiles` has made. `where` words the number of cells that one applies to."""
        if not self._has_statistics:
            return [ONE_SAMPLE]
        by_wording: dict[str, dict[str, int]] = {}
        for (doubt, label), count in self._doubted_cells.items():
            wording = doubts.wording(Doubt.BIASED if doubt is Doubt.INCOMPLETE else doubt, bool(self._study.emulator))
            counts = by_wording.setdefault(wording, {})
            counts[label] = max(counts.get(label, 0), count)
        return [
            f"{self.output.name}, {where(max(counts.values()))}: {some(counts)} {wording}"
            for wording, counts in by_wording.items()
        ]
