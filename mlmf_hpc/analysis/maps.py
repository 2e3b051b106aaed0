"""Maps of a field's mean, spread, exceedance, quantiles and return levels, within its bounds and in order."""

import math
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.field_statistics import Block, FieldStatistics
from mlmf_hpc.analysis.statistics import MOST_LEFT_OUT, Request, deviation_with_interval, tails_of
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.study import ONE_SAMPLE
from mlmf_hpc.analysis.weighting import DOUBTFUL, Weighting
from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.estimators import cell_quantiles
from mlmf_hpc.estimators.cells import FEW_WET, Part, unseen_chance
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.fields.grid import Grid

# A judgement: far more than anyone looks at, and a tile of all maps still fits in memory.
MAX_LAYERS = 100
ENDS = "", "_low", "_high"


class Layer(NamedTuple):
    """One variable of a field's maps."""

    statistic: str  # its name follows the field's, as in depth_mean_low
    description: str
    units: str | None
    dimension: str | None = None  # threshold, probability or period
    values: tuple[float, ...] = ()  # along that dimension


class Maps:
    """Make them with `of`. Nothing is computed until `tiles` is called."""

    def __init__(
        self,
        statistics: FieldStatistics,
        request: Request,
        events_per_year: float,
        weighting: Weighting | None = None,
        only_values: bool = False,
    ) -> None:
        """With `only_values` there is one sample, whose values stand as the mean. The other layers are left empty."""
        self._only_values = only_values
        self._near_cuts, self._is_biased = weighting.near_cuts() if weighting else [], False
        self._statistics, self._samples, self.output = statistics, statistics.samples, statistics.field.output
        self.grid: Grid = statistics.field.grid
        self.thresholds, self.probabilities, self.periods = (
            tuple(sorted(set(map(float, values))))
            for values in (request.exceed, request.quantiles, request.return_periods)
        )
        self._tails = np.concatenate([1 - np.array(self.probabilities), tails_of(self.periods, events_per_year)])
        floor = 0.0 if statistics.field.is_never_negative else -math.inf
        self.lower = floor if self.output.lower is None else self.output.lower
        self.upper = math.inf if self.output.upper is None else self.output.upper
        self._unsupported, self._cells = np.zeros(len(self._tails), int), 0

    @classmethod
    def of(cls, opened: StoredCampaign, request: Request, lengths: Lengths | None = None) -> list["Maps"]:
        """One for each field. The target's thresholds are added to those that are asked for."""
        request = request.with_target(opened.campaign.target.return_period)
        if not opened.campaign.fields:
            raise InputError(f"{opened.directory.root} has no fields; give an output field = true")
        if max(len(request.exceed), len(request.quantiles), len(request.return_periods)) > MAX_LAYERS:
            raise InputError(f"ask for at most {MAX_LAYERS} maps of one kind at a time")
        if not (study := opened.study.estimable(lengths := lengths or opened.lengths())):
            raise InputError(f"{opened.directory.root} has too few runs for an estimate; `mlmf resume` runs more")
        request.check_against(study)
        names = [output.name for output in opened.campaign.fields]
        thresholds = [threshold for name in names if (threshold := study.threshold_of(name)) is not None]
        request = Request(request.quantiles, [*request.exceed, *thresholds], request.return_periods)
        weighting = Weighting.of(study, lengths)
        rate = opened.campaign.rate
        return [cls(study.field(name, lengths), request, rate, weighting, not study.has_statistics) for name in names]

    @cached_property
    def layers(self) -> list[Layer]:
        units = self.output.units
        statistics = [
            Layer("mean", "mean", units),
            Layer("standard_deviation", "standard deviation", units),
            Layer("exceedance", "probability that one event exceeds the threshold", "1", "threshold", self.thresholds),
            Layer("quantile", "quantile", units, "probability", self.probabilities),
            Layer("return_level", "level exceeded once in the period", units, "period", self.periods),
        ]
        found = []
        for layer in [layer for layer in statistics if layer.values or not layer.dimension]:
            name, text = layer.statistic, layer.description
            found += [
                layer,
                *(
                    layer._replace(statistic=name + end, description=f"{side} end of the 95% interval of the {text}")
                    for end, side in zip(ENDS[1:], ("lower", "upper"), strict=True)
                ),
            ]
            if name in ("mean", "exceedance"):
                error = "standard_error" if name == "mean" else "exceedance_standard_error"
                found.append(layer._replace(statistic=error, description=f"standard error of the {text}"))
        return found

    @cached_property
    def _parts(self) -> tuple[list[Part], list[Part], list[Part], list[list[Part]]]:
        """For the mean, the variance, all quantiles, and each threshold."""
        statistics = self._statistics
        by_threshold = [statistics.parts(threshold) for threshold in self.thresholds]
        return (
            statistics.parts(),
            statistics.parts(squared=True),
            statistics.parts_for_quantiles(self._tails),
            by_threshold,
        )

    @cached_property
    def _first_wetting(self) -> float:
        """How far a cell that has never left its lowest value may do so: as far as those that seldom have."""
        cells = self._statistics.some_cells
        values = cells.values[cells.longest]
        seldom = np.count_nonzero(values > cells.low, axis=0) < max(FEW_WET, len(values) / 10)
        return float(np.median(cells.span[seldom])) if seldom.any() else 0.0

    def tiles(self) -> Iterator[tuple[range, dict[str, Array]]]:
        """Consecutive ranges of cells, with each layer's values along a last axis. Inactive cells hold NaN."""
        *single, by_threshold = self._parts
        self._unsupported[:], self._cells = 0, 0
        for span, blocks in self._statistics.blocks(self._statistics.columns(*single, *by_threshold)):
            tile = {
                layer.statistic: np.full((*[len(layer.values)] * bool(layer.values), len(span)), np.nan, np.float32)
                for layer in self.layers
            }
            for block in blocks:
                for name, values in self._of_block(block).items():
                    tile[name][..., block.indices - span.start] = values
            yield span, tile

    def _of_block(self, block: Block) -> dict[str, Array]:
        if self._only_values:
            return {"mean": np.clip(block.values, self.lower, self.upper)}
        return self._moments(block) | self._exceedance(block) | self._quantiles(block)

    def rows(self) -> Iterator[tuple[slice, dict[str, Array]]]:
        """As `tiles`, but cut at the ends of the grid's rows, and in the grid's shape."""
        width, done, left = math.prod(self.grid.shape[1:]), 0, dict[str, Array]()
        for span, tile in self.tiles():
            tile = {name: np.concatenate([left[name], own], axis=-1) if left else own for name, own in tile.items()}
            count = span.stop // width - done
            left = {name: own[..., count * width :] for name, own in tile.items()}
            if count:
                shapes = {name: (*own.shape[:-1], count, *self.grid.shape[1:]) for name, own in tile.items()}
                yield (
                    slice(done, done + count),
                    {n: own[..., : count * width].reshape(shapes[n]) for n, own in tile.items()},
                )
                done += count

    def flat(self, names: Collection[str] | None = None) -> dict[str, Array]:
        """These layers, or all, with the cells along a last axis."""
        tiles = [{n: own for n, own in tile.items() if names is None or n in names} for _, tile in self.tiles()]
        return {name: np.concatenate([tile.pop(name) for tile in tiles], axis=-1) for name in list(tiles[0])}

    def whole(self) -> dict[str, Array]:
        """Every layer, in the grid's shape."""
        return {name: values.reshape(*values.shape[:-1], *self.grid.shape) for name, values in self.flat().items()}

    def _beyond_cuts(self, block: Block, thresholds: Array | float | None) -> Array:
        """What the inputs that are never drawn would add, if each cell stayed as it is near the proposals' limits."""
        found = np.zeros(len(block.varies))
        for probability, column, samples in self._near_cuts:
            near = np.tile(block.values, (len(samples), 1))
            near[:, block.varies] = block.cells.values[column][samples]
            found += probability * (near if thresholds is None else near > np.asarray(thresholds, np.float32)).mean(
                axis=0
            )
        return found

    def _moments(self, block: Block) -> dict[str, Array]:
        (of_mean, of_squares, *_), cells, varies, covered = (
            self._parts,
            block.cells,
            block.varies,
            self._samples.covered,
        )
        chance = unseen_chance(of_mean, self._samples)
        size = self._first_wetting if chance and not varies.all() else 0.0
        mean, error, half = block.values.astype(float) * covered, *np.zeros((2, len(varies)))
        deviation = np.zeros((3, len(varies)))
        deviation[2] = size * math.sqrt(chance)
        if cells.count:
            found = cells.itself().estimate(of_mean)
            mean[varies] = cells.low.astype(float) * covered + found.mean * cells.span
            error[varies], half[varies] = np.sqrt(found.variance) * cells.span, found.half_width * cells.span
            squares = cells.squares(found.mean / covered).estimate(of_squares)
            # Squares about an estimated mean fall short by that estimate's variance.
            variance = squares.mean / covered + found.variance
            ends = deviation_with_interval(variance, squares.half_width)
            # Values within a range deviate by at most half of it, which limits the ratio's long reach.
            ends[2] = np.minimum(ends[2], np.sqrt(np.maximum(variance + squares.half_width, 0.25)))
            deviation[:, varies] = ends * cells.span
        missing = self._beyond_cuts(block, None)
        self._is_biased |= bool((np.abs(missing) > half).any())
        reach = mean - half + np.minimum(missing, 0), mean + half + np.maximum(missing, 0) + ~varies * chance * size
        means = np.clip([mean, *reach], self.lower, self.upper)
        deviation = (
            np.minimum(deviation, (self.upper - self.lower) / 2) if 1 - covered <= MOST_LEFT_OUT else deviation * np.nan
        )
        return _named("mean", means) | _named("standard_deviation", deviation) | {"standard_error": error}

    def _exceedance(self, block: Block) -> dict[str, Array]:
        if not self.thresholds:
            return {}
        cells, found = block.cells, np.zeros((4, len(self.thresholds), len(block.varies)))
        for own, threshold, parts in zip(found.transpose(1, 0, 2), self.thresholds, self._parts[-1], strict=True):
            chance, half = (block.values > np.float32(threshold)) * self._samples.covered, np.zeros(len(block.varies))
            if cells.count:
                estimate = cells.exceeding(threshold).estimate(parts)
                crosses = cells.crossing(threshold)
                where = np.flatnonzero(block.varies)[crosses]
                chance[where], own[3, where], half[where] = (
                    values[crosses] for values in (estimate.mean, np.sqrt(estimate.variance), estimate.half_width)
                )
            half[half == 0] = unseen_chance(parts, self._samples) * (self.lower <= threshold < self.upper)
            missing = self._beyond_cuts(block, threshold)
            self._is_biased |= bool((missing > DOUBTFUL * np.abs(chance)).any())
            own[:3] = chance, chance - half, chance + half + missing
        # Sorting never moves estimates further from true values that are in order.
        chances = -np.sort(-np.clip(found[:3], 0, 1), axis=1)
        return _named("exceedance", chances) | {"exceedance_standard_error": found[3]}

    def _quantiles(self, block: Block) -> dict[str, Array]:
        if not len(self._tails):
            return {}
        parts, found = self._parts[2], np.tile(block.values.astype(float), (3, len(self._tails), 1))
        if block.cells.count:
            found[..., block.varies] = cell_quantiles.quantiles(block.cells, parts, self._tails)
        found[:, ~cell_quantiles.is_supported(parts, self._samples, self._tails)] = np.nan
        for own, tail in zip(found.transpose(1, 0, 2), self._tails if self._near_cuts else (), strict=False):
            own[:, (self._beyond_cuts(block, own[0]) > DOUBTFUL * tail) | (tail >= self._samples.covered)] = np.nan
        self._unsupported += np.isnan(found[0]).sum(axis=1)
        self._cells += len(block.varies)
        order = np.argsort(-self._tails, kind="stable")
        found[:, order] = np.where(np.isnan(found[:, order]), np.nan, np.fmax.accumulate(found[:, order], axis=1))
        quantiles, levels = np.split(np.clip(found, self.lower, self.upper), [len(self.probabilities)], axis=1)
        named = _named("quantile", quantiles) if self.probabilities else {}
        return named | (_named("return_level", levels) if self.periods else {})

    def warnings(self) -> list[str]:
        """Of the maps that `tiles` has made."""
        if self._only_values:
            return [ONE_SAMPLE]
        biased = [
            f"{self.output.name}: its means or chances depend on inputs that the proposals leave out, so they are "
            "biased. Their intervals reach out to allow for that; widen the proposals"
        ] * self._is_biased
        if not self._unsupported.any():
            return biased
        labels = [f"the quantile at {p:.10g}" for p in self.probabilities] + [
            f"the {t:g}-year level" for t in self.periods
        ]
        return [
            *biased,
            f"{self.output.name}: {some(np.array(labels)[self._unsupported > 0])} is beyond what the samples can "
            f"support in up to {self._unsupported.max():,} of {self._cells:,} cells, which are left empty; run more "
            "samples" + ", or widen the proposals" * bool(self._near_cuts),
        ]


def _named(statistic: str, values: Array) -> dict[str, Array]:
    return {statistic + end: own for end, own in zip(ENDS, values, strict=True)}
