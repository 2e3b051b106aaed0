"""The statistics of one field, tile by tile, so that memory does not grow with its size."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.stored_fields import GOLDEN, TILE_VALUES, StoredField, tiles
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.cells import Cells, Part, Samples, parts_of, success_of
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.estimators.moments import Runs
from mlmf_hpc.estimators.nested import Nested
from mlmf_hpc.estimators.pooled import Pooled
from mlmf_hpc.estimators.protocol import Estimate, Estimator, Term
from mlmf_hpc.sampling.names import is_representative

# Sums are taken over this many values at a time, which fit in a processor's cache.
BLOCK_VALUES = 2**19
# Weights and sample counts are chosen on a sample of the cells that vary: as many as these values allow, within limits.
# They only steer, since the error itself is computed on all cells. All four are judgements of speed against noise.
SAMPLED_VALUES, LEAST_SAMPLED, MOST_SAMPLED = 2**20, 32, 1024
# That sample is taken from one tile in so many, and from at least so many that vary.
SAMPLED_TILES = 8


class Block(NamedTuple):
    """Active cells of the result's grid."""

    indices: Array
    values: Array  # in some run; for a cell that does not vary, in all
    varies: Array
    cells: Cells  # those that vary


class FieldStatistics:
    def __init__(
        self, field: StoredField, runs: Runs, estimator: Estimator, lengths: Lengths, chances: Array | None = None
    ) -> None:
        """`chances` are given if the runs are all the events of a catalogue."""
        self.field, self._runs, self._estimator = field, runs, estimator
        self._lengths = {column: n for column, n in lengths.items() if n and is_representative(column.stream)}
        weights, failures = {}, {}
        for column, length in self._lengths.items():
            ratios = runs.weights(column, 0, length) if chances is None else chances * length
            if runs.has_failures({column: length}):
                failed = field.failed(column, length)
                failures[column] = failed * (1.0 if ratios is None else ratios)
                weights[column] = ~failed * (1.0 if ratios is None else ratios)
            elif ratios is not None:
                weights[column] = ratios
        model = estimator.differences[0].plus.model
        self.samples = Samples(model, weights, failures, 1 - runs.left_out, runs.sobol, chances is not None)
        self._only_tile: dict[Column, Array] = {}

    def blocks(self, columns: Sequence[Column], scattered: bool = False) -> Iterator[tuple[range, Iterable[Block]]]:
        """Each tile's range of cells, with its blocks."""
        runs = sum(self._lengths[column] for column in columns)
        readers = {c: self.field.reader(c, 0, self._lengths[c]) for c in columns if c not in self._only_tile}
        for span, indices in tiles(self.field.grid, max(TILE_VALUES // runs, 1), scattered):
            if not len(indices):
                yield span, []
                continue
            tile = {c: self._repaired(c, read(indices)) for c, read in readers.items()}
            if len(span) == self.field.grid.size:
                self._only_tile |= tile
                tile = {column: self._only_tile[column] for column in columns}
            step = max(BLOCK_VALUES // runs, 16)
            parts = (slice(first, first + step) for first in range(0, len(indices), step))
            yield span, (self._block(indices[own], {c: v[:, own] for c, v in tile.items()}) for own in parts)

    def _repaired(self, column: Column, values: Array) -> Array:
        """A skipped run has no weight, but its zeros would make every cell seem to vary."""
        if column in self.samples.failures:
            good = self.samples.weights[column] > 0
            values[~good] = values[good.argmax()]
        return values

    def _block(self, indices: Array, values: dict[Column, Array]) -> Block:
        low = np.min([own.min(axis=0) for own in values.values()], axis=0)
        high = np.max([own.max(axis=0) for own in values.values()], axis=0)
        varies = low < high
        values = {c: own if varies.all() else np.compress(varies, own, axis=1) for c, own in values.items()}
        return Block(indices, low, varies, Cells(values, self.samples, low[varies], high[varies]))

    def sampled(self, threshold: float | None = None) -> Cells:
        """Some of the cells that vary. With a threshold, some of those that lie on both sides of it."""
        most = min(max(SAMPLED_VALUES // sum(self._lengths.values()), LEAST_SAMPLED), MOST_SAMPLED)
        kept = {column: np.empty((length, 0), np.float32) for column, length in self._lengths.items()}
        priorities, useful = np.empty(0), 0
        for span, blocks in self.blocks(list(self._lengths), scattered=True):
            before = len(priorities), priorities.sum()
            for indices, _, varies, cells in blocks:
                own = indices[varies] * GOLDEN % 1
                wanted = own < (priorities.max() if len(priorities) == most else 1)
                if threshold is not None:
                    wanted &= cells.crossing(threshold)
                if wanted.any():
                    priorities = np.append(priorities, own[wanted])
                    best = np.argsort(priorities, kind="stable")[:most]
                    kept = {c: np.hstack([kept[c], cells.values[c][:, wanted]])[:, best] for c in kept}
                    priorities = priorities[best]
            useful += before != (len(priorities), priorities.sum())
            if useful >= max(SAMPLED_TILES / 2, self.field.grid.size / len(span) / SAMPLED_TILES):
                break
        return self._block(np.arange(len(priorities)), kept).cells

    @cached_property
    def some_cells(self) -> Cells:
        return self.sampled()

    def pooled(
        self, threshold: Array | float | None = None, cells: Cells | None = None, squared: bool = False
    ) -> Estimate:
        """For a sample of the cells: of their values, their squared deviations, or their exceeding a threshold."""
        cells = cells or self.some_cells
        if threshold is not None:
            made = cells.exceeding(threshold), np.ones(cells.count), np.zeros(cells.count), 1.0 * (cells.jump > 0)
        elif squared:
            centre = cells.itself().values[cells.longest].mean(axis=0) + cells.itself().centre
            made = cells.squares(centre), cells.span**2, np.zeros(cells.count), cells.jump**2
        else:
            made = cells.itself(), cells.span, cells.low.astype(float), cells.jump
        return self._estimator.estimate(Pooled(self._runs, cells, *made), self._lengths)

    @property
    def has_free_weights(self) -> bool:
        return not isinstance(self._estimator, Nested) or any(stream.controls for stream in self._estimator.streams)

    def parts(self, threshold: Array | float | None = None, squared: bool = False) -> list[Part]:
        """The weighted sums of columns that estimate such a mean in every cell."""
        if self.has_free_weights:
            return parts_of(self.pooled(threshold, squared=squared).terms, self.samples.sobol)
        # No weight is free, so no cell need be read for them.
        terms = [
            Term(column, y.length(self._lengths), np.array([sign]))
            for y in self._estimator.differences
            for column, sign in zip(y.columns, (1.0, -1.0), strict=False)
        ]
        return parts_of(terms, self.samples.sobol)

    def parts_for_quantiles(self, tails: Array) -> list[Part]:
        """All quantiles share their weights, so that they stay in order."""
        if not len(tails) or not self.has_free_weights:
            return self.parts()
        cells = self.some_cells
        share = min(1 - tails.max(), 0.9)  # A proposal draws the far tail often, so an ordinary quantile stands for it.
        return self.parts(np.quantile(cells.values[cells.longest], share, axis=0))

    def columns(self, *sets: Sequence[Part]) -> list[Column]:
        return list(dict.fromkeys(column for parts in sets for part in parts for column in part.mix))

    def of_target(self, threshold: float | None) -> tuple[Estimate, int]:
        """The mean variance and the mean size of the cells that vary, and how many do."""
        estimate = self.pooled(threshold, None if threshold is None else self.sampled(threshold))
        parts, variance, size, count = parts_of(estimate.terms, self.samples.sobol), 0.0, 0.0, 0
        for _, blocks in self.blocks(self.columns(parts)):
            for cells in (block.cells for block in blocks if block.cells.count):
                if threshold is None:
                    found = cells.itself().estimate(parts)
                    means, variances = (
                        cells.low * self.samples.covered + found.mean * cells.span,
                        found.variance * cells.span**2,
                    )
                else:
                    found = cells.exceeding(threshold).estimate(parts)
                    crosses = cells.crossing(threshold)
                    means, variances = found.mean[crosses], found.variance[crosses]
                variance, size, count = variance + variances.sum(), size + np.abs(means).sum(), count + len(means)
        mean, variances = np.array([[size], [variance]]) / max(count, 1)
        return replace(estimate, mean=mean, variance=variances, success=success_of(parts, self.samples)), count
