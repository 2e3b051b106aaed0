"""A field under a design. All its cells share their weights, which are chosen on a sample of them."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.combination import Combination
from mlmf_hpc.inference import released
from mlmf_hpc.inference.calibration import Calibrated, Calibrations, calibrations
from mlmf_hpc.inference.estimation import VALUE, Estimation, Integrand
from mlmf_hpc.inference.quantity import Pooled, Quantity
from mlmf_hpc.inference.source import Selection, Source
from mlmf_hpc.numerics import VALUES_IN_CACHE, blocks
from mlmf_hpc.sources.field_cells import ConstantCells, FieldCells, FieldReader, Tile
from mlmf_hpc.sources.tiles import scattering


class Block(NamedTuple):
    """Cells of the result's grid that are estimated together."""

    cells: Array
    estimation: Estimation
    positions: Array | slice  # of `cells` in the estimation. Cells that always have the same value share one


class FieldSummary(NamedTuple):
    """Over the cells that count in a field's error."""

    cells: int
    size: float  # the mean size of their means
    variance: float  # the mean of their variances
    half_width: float  # the root mean square of their intervals' half-widths
    rests_on_few_samples: bool  # whether those that do hold most of the variance


class FieldEstimation:
    def __init__(self, reader: FieldReader, as_released: "ReleasedField | None" = None) -> None:
        self.field = reader.field
        self.design = reader.design
        self._reader = reader
        self._as_released = as_released
        self._samples: dict[Integrand, Estimation | None] = {}
        self._combinations: dict[Integrand, Combination] = {}
        # Python's overhead would outweigh the arithmetic in a smaller block.
        self._block_size = max(VALUES_IN_CACHE // 2 // sum(self.design.representative.values()), 16)

    @cached_property
    def _sampled_tile(self) -> Tile | None:
        return self._sample_of(Tile.varies)

    def _sample_of(self, is_wanted: Callable[[Tile], Array]) -> Tile | None:
        """Cells from all over the map, as many as fit in two blocks. None if no cell is wanted."""
        tuning = self.design.tuning
        most = int(np.clip(2 * VALUES_IN_CACHE // sum(self.design.representative.values()), *tuning.sampled_cells))
        sample: Tile | None = None
        useful_tiles = 0
        for span, tile in self._reader.tiles(scattered=True):
            better = tile and _better_cells(tile, sample, is_wanted, most)
            del tile  # So that two are never held at once.
            if not better:
                continue
            sample = sample.followed_by(better) if sample else better
            sample = sample.picked(np.argsort(scattering(sample.cells))[:most])
            useful_tiles += 1
            tile_count = self.field.grid.size / len(span)
            if useful_tiles >= max(tuning.tiles_for_each_sampled / 2, tile_count / tuning.tiles_for_each_sampled):
                break
        return sample

    @cached_property
    def _calibrations(self) -> Calibrations:
        if self._sampled_tile is None:
            return {}
        return calibrations(self._cells_of(self._sampled_tile), self.design, is_one_field=True)

    def _cells_of(self, tile: Tile) -> Source:
        return FieldCells(self._reader, tile)

    def _source_of(self, tile: Tile) -> Source:
        return Calibrated(self._cells_of(tile), self._calibrations)

    def _pooled(self, integrand: Integrand, quantity: Quantity, source: Source) -> Pooled:
        return Pooled(quantity)

    def _pooling(self, source: Source) -> Estimation:
        def weigh_as_one(integrand: Integrand, quantity: Quantity) -> Combination:
            return self.design.estimator.combine(self._pooled(integrand, quantity, source), self.design.lengths)

        return Estimation(source, self.design, weigh_as_one)

    @cached_property
    def sample(self) -> Estimation:
        """Some of the cells that vary; or if none does, the first active one."""
        if self._sampled_tile:
            return self._pooling(self._source_of(self._sampled_tile))
        first = next((tile for _, tile in self._reader.tiles() if tile), None)
        values = first.range_of(self.design.high_fidelity)[0][:1] if first else np.zeros(1)
        return self._pooling(ConstantCells(values))

    @property
    def sample_as_estimated(self) -> Estimation:
        """The same cells, with the weights that the whole map has."""
        return Estimation(self.sample, self.design, self._weigh)

    def _sample_that_counts(self, integrand: Integrand) -> Estimation | None:
        """Some of the cells in which an integrand varies. The whole map is searched only if `sample` has too few."""
        if integrand in self._samples:
            return self._samples[integrand]
        sample = None
        counts = integrand.varies_in(self.sample)
        if self._sampled_tile and counts.all():
            sample = self.sample
        elif counts.sum() >= self.design.tuning.sampled_cells[0]:
            sample = self._pooling(Selection(self.sample, np.flatnonzero(counts)))
        elif self._sampled_tile:
            tile = self._sample_of(lambda tile: self._counting_in(tile, integrand))
            sample = self._pooling(self._source_of(tile)) if tile else None
        return self._samples.setdefault(integrand, sample)

    def _counting_in(self, tile: Tile, integrand: Integrand) -> Array:
        counts = np.zeros(len(tile.cells), bool)
        for block in self._varying_blocks(tile, np.flatnonzero(tile.varies())):
            counts[np.searchsorted(tile.cells, block.cells)] = integrand.varies_in(block.estimation)
        return counts

    def varies_anywhere(self, integrand: Integrand) -> bool:
        return self._sample_that_counts(integrand) is not None

    def sample_for(self, integrand: Integrand) -> Estimation:
        """The cells on which the weights for an integrand are chosen."""
        return self._sample_that_counts(integrand) or self.sample

    def _weigh(self, integrand: Integrand, quantity: Quantity) -> Combination:
        if integrand not in self._combinations:
            self._combinations[integrand] = self.sample_for(integrand).combination_for(integrand)
        return self._combinations[integrand]

    def estimation_of(self, tile: Tile) -> Estimation:
        as_released = self._as_released.estimation_of(tile) if self._as_released else None
        return Estimation(self._source_of(tile), self.design, self._weigh, as_released=as_released)

    def _varying_blocks(self, tile: Tile, varying: Array) -> Iterator[Block]:
        for block in blocks(len(varying), self._block_size):
            part = tile.picked(varying[block.start : block.stop])
            yield Block(part.cells, self.estimation_of(part), slice(None))

    def _blocks(self, tile: Tile) -> Iterator[Block]:
        varies = tile.varies()
        yield from self._varying_blocks(tile, np.flatnonzero(varies))
        constant = tile.cells[~varies]
        lowest, _ = tile.range_of(self.design.high_fidelity)
        values, positions = np.unique(lowest[~varies], return_inverse=True)
        for block in blocks(len(values), self._block_size):
            inside = (block.start <= positions) & (positions < block.stop)
            estimation = Estimation(ConstantCells(values[block.start : block.stop]), self.design, self._weigh)
            yield Block(constant[inside], estimation, positions[inside] - block.start)

    def tiles(self) -> Iterator[tuple[range, Iterator[Block]]]:
        """Consecutive ranges of the grid's cells, each with the blocks of its active ones."""
        for span, tile in self._reader.tiles():
            yield span, self._blocks(tile) if tile else iter(())
            del tile  # So that two are never held at once.

    def summary(self, integrand: Integrand, of_every_cell: bool = True) -> FieldSummary:
        """Of the mean of an integrand, over the cells in which it varies. If there are none, over `sample`.

        Unless it is `of_every_cell`, the cells that vary are only counted, and `sample` stands for them.
        """
        totals = np.zeros(5)
        if self.varies_anywhere(integrand):
            for _, tile in self._reader.tiles():
                varying = np.flatnonzero(tile.varies()) if tile else np.empty(0, int)
                if not of_every_cell:
                    totals[0] += len(varying)
                for block in self._varying_blocks(tile, varying) if tile and of_every_cell else ():
                    totals += _totals(block.estimation, integrand, integrand.varies_in(block.estimation))
                del tile  # So that two are never held at once.
        cells = round(totals[0])
        if not cells or not of_every_cell:
            totals = _totals(self.sample, integrand, np.ones(self.sample.width, bool))
        _, size, variance, squared_half_width, resting_on_few = totals / totals[0]
        return FieldSummary(cells, size, variance, squared_half_width**0.5, resting_on_few > variance / 2)


class ReleasedField(FieldEstimation):
    """With the weights that release 2 chose, which left a cheap model in its own units."""

    def _source_of(self, tile: Tile) -> Source:
        return FieldCells(self._reader, tile)

    def _pooled(self, integrand: Integrand, quantity: Quantity, source: Source) -> Pooled:
        if integrand is VALUE:
            return released.PooledField(quantity, source)
        return Pooled(quantity)


def _better_cells(tile: Tile, sample: Tile | None, is_wanted: Callable[[Tile], Array], most: int) -> Tile | None:
    """The wanted cells of a tile that earn a place in a sample of at most so many. None if there are none."""
    if sample and len(sample.cells) == most:
        tile = tile.picked(np.flatnonzero(scattering(tile.cells) < scattering(sample.cells).max()))
    wanted = np.flatnonzero(is_wanted(tile))
    if not len(wanted):
        return None
    return tile.picked(wanted[np.argsort(scattering(tile.cells[wanted]))[:most]])


def _totals(estimation: Estimation, integrand: Integrand, counts: Array) -> Array:
    """The sums behind a `FieldSummary`, over the cells that count."""
    if not counts.any():
        return np.zeros(5)
    estimate = estimation.mean_of(integrand)
    resting_on_few = np.where(estimate.rests_on_few_samples, estimate.variance, 0)
    by_cell = np.array([counts, np.abs(estimate.mean), estimate.variance, estimate.half_width**2, resting_on_few])
    return by_cell[:, counts].sum(axis=1)
