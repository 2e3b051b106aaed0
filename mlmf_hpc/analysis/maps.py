"""Maps of a field's statistics, within its bounds and in order."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis import doubts
from mlmf_hpc.analysis.hazard import MapAccuracy, flooded_area
from mlmf_hpc.analysis.reported import REPORTED, Asked, Reported, Scale
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.weighting import Weighting
from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.inference.statistics.interval import Doubt, Interval
from mlmf_hpc.messages import Message
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.planning.targets.census import ONE_SAMPLE
from mlmf_hpc.sources.field_estimation import Block

# Of one kind. It is far more than anyone looks at, and a tile of all maps still fits in memory.
MAX_LAYERS = 100
# What follows a statistic's name: for its value, and for the ends of its interval.
ENDS = ("", "_low", "_high")


class Layer(NamedTuple):
    """One variable of a field's maps."""

    statistic: str  # its name follows the field's, as in depth_mean_low
    description: str
    units: str | None
    dimension: str | None = None  # threshold, probability or period
    values: tuple[float, ...] = ()  # along that dimension


def _sorted(request: Request) -> Request:
    return Request(*(tuple(sorted(set(map(float, values)))) for values in vars(request).values()))


class Maps:
    """Of one field. Nothing is computed until `tiles` is called."""

    def __init__(self, study: Study, target: Target, lengths: Lengths, name: str, request: Request) -> None:
        """With one sample, its values stand as the mean, and the other layers are left empty."""
        self._study = study
        self._has_statistics = target.has_statistics
        self._field = study.outputs(lengths).field(name)
        self.output = self._field.field.output
        self.grid: Grid = self._field.field.grid
        self._request = _sorted(request)
        self.thresholds = tuple(self._request.exceed)
        self.probabilities = tuple(self._request.quantiles)
        self.periods = tuple(self._request.return_periods)
        floor = 0.0 if self._field.field.is_never_negative else -math.inf
        self.lower = floor if self.output.lower is None else self.output.lower
        self.upper = math.inf if self.output.upper is None else self.output.upper
        self._asked = self._with_target()
        self._statistics = [(kind, kind.make(self._asked)) for kind in REPORTED if kind.is_wanted(self._asked)]
        self._indicators = [Exceeds(threshold) for threshold in self.thresholds]
        self._doubted_cells: dict[tuple[Doubt, str], int] = {}  # by doubt and by the label of a map
        # Deeper than this, a cell is in a return period's flooded extent.
        self.flood_depth = max(min(self.thresholds, default=self.lower), self.lower)
        self._extents = np.zeros((len(ENDS), len(self.periods)))

    def _with_target(self) -> Asked:
        """The chance of exceeding the target's threshold is the one on which the campaign stopped."""
        rate = self._study.campaign.rate
        threshold = self._study.threshold_of(self.output.name)
        of_target = self._study.integrands_of_fields[self.output.name]
        if threshold not in self.thresholds or not isinstance(of_target, Exceeds):
            return Asked(self._request, rate)
        others = [other for other in self.thresholds if other != threshold]
        return Asked(replace(self._request, exceed=others), rate, of_target)

    @classmethod
    def of(cls, opened: StoredCampaign, request: Request, lengths: Lengths | None = None) -> list["Maps"]:
        """One for each field. The target's thresholds are added to those that are asked for."""
        request = request.with_target(opened.campaign.target.periods)
        if not opened.campaign.fields:
            raise InputError(f"{opened.directory.root} has no fields; give an output field = true")
        if request.most_of_a_kind > MAX_LAYERS:
            raise InputError(f"ask for at most {MAX_LAYERS} maps of one kind at a time")
        planner = opened.planner
        readable = planner.readable(lengths or opened.lengths())
        if readable is None:
            raise InputError(
                Message(
                    "{root} has too few runs for an estimate; `{mlmf resume}` runs more", root=opened.directory.root
                )
            )
        study, lengths = readable
        request.check_against(planner.target)
        Weighting.of(study, lengths)  # It refuses inputs that the runs cannot be reweighted to.
        names = [output.name for output in opened.campaign.fields]
        of_target = [threshold for threshold in map(study.threshold_of, names) if threshold is not None]
        request = replace(request, exceed=[*request.exceed, *of_target])
        return [cls(study, planner.target, lengths, name, request) for name in names]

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

    def attributes(self, layer: Layer) -> dict[str, str]:
        """What a file says of a layer."""
        attributes = {"long_name": f"{self.output.name}: {layer.description}"}
        if layer.units:
            attributes["units"] = layer.units
        return attributes

    def tiles(self) -> Iterator[tuple[range, dict[str, Array]]]:
        """Consecutive ranges of cells, with each layer's values along a last axis. Inactive cells hold NaN."""
        self._doubted_cells.clear()
        self._extents[:] = 0
        for span, blocks in self._field.tiles():
            tile = {}
            for layer in self.layers:
                shape = (len(layer.values), len(span)) if layer.dimension else (len(span),)
                tile[layer.statistic] = np.full(shape, np.nan, np.float32)
            for block in blocks:
                for name, values in self._of_block(block).items():
                    tile[name].reshape(-1, len(span))[:, block.cells - span.start] = values[:, block.positions]
            if self.has_extents:
                cells = np.flatnonzero(np.isfinite(tile["mean"]))
                levels = np.array([tile[f"return_level{end}"][:, cells] for end in ENDS])
                self._extents += flooded_area(self.grid, span.start + cells, levels, self.flood_depth)
            yield span, tile

    @property
    def has_extents(self) -> bool:
        return bool(self.periods) and self.grid.is_map and math.isfinite(self.flood_depth)

    def extents(self) -> dict[str, Array]:
        """By the end of a layer's name: the area that each period floods in the maps that `tiles` has made."""
        return dict(zip(ENDS, self._extents, strict=True))

    def _of_block(self, block: Block) -> dict[str, Array]:
        """Each layer, as (values, the cells of the block's estimation)."""
        if not self._has_statistics:
            return {"mean": np.clip(block.estimation.of_value.mean[None], self.lower, self.upper)}
        layers = {}
        for kind, statistic in self._statistics:
            interval = statistic.estimate(block.estimation)
            self._count_doubts(interval, kind, block)
            interval = self._allowing_for_a_first_flood(interval, kind, block)
            if kind.has_thresholds:
                interval = self._as_maps_of_chances(interval, block)
            interval = kind.bounded(interval, self.lower, self.upper)
            layers[kind.name] = interval.value
            layers[f"{kind.name}_low"] = interval.low
            layers[f"{kind.name}_high"] = interval.high
            if kind.error_layer and interval.standard_error is not None:
                layers[kind.error_layer] = interval.standard_error
        return layers

    @cached_property
    def _first_flood(self) -> float:
        """How far a cell that has never left its lowest value may do so: as far as those that seldom have."""
        sample = self._field.sample
        values = sample.evidence.first_values(sample.design.longest_high_fidelity)
        rises = values - values.min(axis=0)
        wet_runs = np.count_nonzero(rises, axis=0)
        is_seldom_wet = (wet_runs > 0) & (wet_runs <= max(sample.design.tuning.rule_of_three, len(values) / 10))
        return float(np.median(rises.max(axis=0)[is_seldom_wet])) if is_seldom_wet.any() else 0.0

    def _allowing_for_a_first_flood(self, interval: Interval, kind: Reported, block: Block) -> Interval:
        """A cell that has never varied learns from the rest of the map how much it may have missed."""
        if kind.name not in ("mean", "standard_deviation"):
            return interval
        design = self._field.design
        chance = design.tuning.rule_of_three * design.aimed_reach if design.aimed_runs else design.unseen_chance
        share = chance if kind.name == "mean" else math.sqrt(chance)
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

    def rows(self) -> Iterator[tuple[slice, dict[str, Array]]]:
        """As `tiles`, but cut at the ends of the grid's rows, and in the grid's shape."""
        row_shape = self.grid.shape[1:]
        row_size = math.prod(row_shape)
        rows_done = 0
        left_over: dict[str, Array] = {}
        for span, tile in self.tiles():
            if left_over:
                tile = {name: np.concatenate([left_over[name], values], axis=-1) for name, values in tile.items()}
            count = span.stop // row_size - rows_done
            left_over = {name: values[..., count * row_size :] for name, values in tile.items()}
            if count:
                whole_rows = {
                    name: values[..., : count * row_size].reshape(*values.shape[:-1], count, *row_shape)
                    for name, values in tile.items()
                }
                yield slice(rows_done, rows_done + count), whole_rows
                rows_done += count

    def flat(self, names: Collection[str] | None = None) -> dict[str, Array]:
        """These layers, or all, with the cells along a last axis."""
        kept = [layer.statistic for layer in self.layers if names is None or layer.statistic in names]
        tiles = [{name: tile[name] for name in kept} for _, tile in self.tiles()]
        return {name: np.concatenate([tile.pop(name) for tile in tiles], axis=-1) for name in kept}

    def whole(self) -> dict[str, Array]:
        """Every layer, in the grid's shape."""
        return {name: values.reshape(*values.shape[:-1], *self.grid.shape) for name, values in self.flat().items()}

    def accuracy_warnings(self) -> list[str]:
        """Levels that are not given are counted cell by cell, among the other `warnings`."""
        if not self.periods:
            return []
        return MapAccuracy(self._study, self._field, self.periods).warnings(of_missing_maps=False)

    def warnings(self) -> list[str]:
        """Of the maps that `tiles` has made."""
        if not self._has_statistics:
            return [ONE_SAMPLE]
        by_wording: dict[str, dict[str, int]] = {}
        for (doubt, label), count in self._doubted_cells.items():
            wording = doubts.wording(Doubt.BIASED if doubt is Doubt.INCOMPLETE else doubt, bool(self._study.emulator))
            counts = by_wording.setdefault(wording, {})
            counts[label] = max(counts.get(label, 0), count)
        return self.accuracy_warnings() + [
            f"{self.output.name}, in up to {max(counts.values()):,} of {self.grid.active_cells:,} cells: "
            f"{some(counts)} {wording}"
            for wording, counts in by_wording.items()
        ]
