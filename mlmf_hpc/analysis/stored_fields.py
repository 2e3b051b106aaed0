"""A field's stored runs on the result's grid, and the totals that are computed from them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.errors import InputError
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.fields import mapping, totals
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.store import field_index, grids
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.shard import GOOD, TILE_CELLS

# The values that are held at once: 64 MiB. A judgement of memory against the number of times that a file is opened.
TILE_VALUES = 2**24
# Totals are summed over tiles of a fixed size, so that they do not depend on how many runs are read together.
_CELLS_TO_SUM = 4 * TILE_CELLS
# Multiples of this, less their whole part, are spread more evenly than random numbers.
GOLDEN = (5**0.5 - 1) / 2

Reader = Callable[[Array], Array]  # from cells of the result's grid to their values, as (runs, cells)


def tiles(grid: Grid, size: int, scattered: bool = False) -> Iterator[tuple[range, Array]]:
    """Ranges of at most `size` cells, each with its active ones. A `scattered` order soon covers the map."""
    size = size if size >= grid.size else size - size % TILE_CELLS or size
    starts = np.arange(0, grid.size, size)
    for start in (starts[np.argsort(np.arange(len(starts)) * GOLDEN % 1)] if scattered else starts).tolist():
        span = range(start, min(start + size, grid.size))
        cells = np.arange(span.start, span.stop)
        yield span, cells if grid.active is None else cells[grid.active[span.start : span.stop]]


def scattered_cells(grid: Grid, most: int) -> Array:
    """Active cells from all over the map."""
    cells = np.arange(grid.size) if grid.active is None else np.flatnonzero(grid.active)
    return cells[np.unique((np.arange(most) * GOLDEN % 1 * len(cells)).astype(int))]


class StoredField:
    def __init__(self, campaign: Campaign, store: Store, output: Output) -> None:
        self.output, self._campaign, self._store = output, campaign, store
        self._sources: dict[tuple[str, int], Grid] = {}
        self._offsets: dict[tuple[str, int], Array | None] = {}
        self._numbers: dict[Column, Array] = {}
        self._stencils: dict[tuple[str, int], tuple[Array, mapping.Stencil]] = {}
        self.totals = [total for total in campaign.outputs if total.of == output.name]

    def _refusal(self, error: GridError, where: str = "") -> InputError:
        return InputError(f"the field {self.output.name}{where}: {error}")

    @cached_property
    def _finest(self) -> Grid:
        """The high-fidelity model's, at the finest level that has run. Sobol indices may use another model alone."""
        directory, name = self._store.directory, self.output.name
        pairs = [
            Fidelity(model, level)
            for model, levels in self._campaign.hierarchy().models.items()
            for level in levels[::-1]
        ]
        ran = {column.fidelity for column in self._store.pieces}
        return grids.run_grid(directory, name, next((pair for pair in pairs if pair in ran), pairs[0]))

    @cached_property
    def grid(self) -> Grid:
        """The result's: the user's terrain as far as the model covers it, or else the model's finest."""
        if not (terrain := grids.terrain(self._store.directory, self.output)):
            return self._finest
        if self._campaign.method.adaptive_levels:
            return replace(terrain, holds_levels=self._finest.holds_levels)
        active = np.zeros(terrain.size, bool)
        try:
            mapping.check(self._finest, terrain, str(self.output.grid))
        except GridError as error:
            raise self._refusal(error) from None
        for _, cells in tiles(terrain, _CELLS_TO_SUM):
            active[cells] = mapping.stencil(self._finest, terrain, cells).covered if len(cells) else False
        return replace(
            terrain, active=active, crs=terrain.crs or self._finest.crs, holds_levels=self._finest.holds_levels
        )

    @property
    def is_never_negative(self) -> bool:
        return self.grid.holds_levels or self._campaign.models[0].is_never_negative(self.output.name)

    def _stencil(self, pair: tuple[str, int], cells: Array) -> mapping.Stencil:
        """The last one is kept, since several streams use each level."""
        if pair not in self._sources:
            source = grids.run_grid(self._store.directory, self.output.name, pair)
            try:
                mapping.check(source, self.grid, self.output.grid or "the finest grid")
            except GridError as error:
                raise self._refusal(error, f" of {pair[0]} at level {pair[1]}") from None
            active = (own for _, own in tiles(self.grid, _CELLS_TO_SUM))
            self._offsets[pair] = mapping.bed_offsets(source, self.grid, active)
            self._sources[pair] = replace(source, bed=None, moved=None, unmoved_bed=None)
        if pair not in self._stencils or not np.array_equal(self._stencils[pair][0], cells):
            self._stencils[pair] = cells, mapping.stencil(self._sources[pair], self.grid, cells, self._offsets[pair])
        return self._stencils[pair][1]

    def failed(self, column: Column, length: int) -> Array:
        return self._store.read(column, 0, length, "status") != GOOD

    def reader(self, column: Column, start: int, stop: int) -> Reader:
        """A skipped run reads as zeros."""
        stretches = field_index.stretches(self._store, column, start, stop)

        def read(cells: Array) -> Array:
            stencil, found = self._stencil(column.fidelity, cells), np.zeros((stop - start, len(cells)), np.float32)
            spans, columns = field_index.spans_of(stencil.cells)
            for positions, values in field_index.read(self._store, stretches, self.output.name, spans):
                found[positions] = stencil.apply(values, columns)
            return found

        return read

    @cached_property
    def _sums(self) -> list[totals.Total]:
        found = [totals.mean(self.grid)]
        for total in self.totals:
            try:
                if not total.total:
                    found.append(totals.value_at(self.grid, total.place or ()))
                elif total.total == "damage":
                    exposure = grids.exposure(self._store.directory, total)
                    found.append(totals.Damage(self.grid, total.above or 0.0, exposure, str(total.exposure)))
                else:
                    self.grid.areas(np.arange(1))
                    is_area = total.total == "area"
                    found.append(
                        totals.area(self.grid, total.above or 0.0) if is_area else totals.volume(self.grid, total.above)
                    )
            except GridError as error:
                raise self._refusal(error, f" cannot give the output {total.name}") from None
        return found

    def units_of(self, total: Output) -> str | None:
        """Those that the user gave, or else those that follow from the coordinate system."""
        if not total.total:
            return total.units or self.output.units
        if total.units or not self.grid.crs or not self.grid.is_map or self.grid.is_bare:
            return total.units
        is_in_metres = self.output.units in ("m", None)
        return {"area": "m²", "volume": "m³" if is_in_metres else f"{self.output.units} m²"}.get(str(total.total))

    @cached_property
    def _overlap_warnings(self) -> list[str]:
        """Either may well be a part of the other, but if neither is, one is probably misplaced."""
        if not (terrain := grids.terrain(self._store.directory, self.output)):
            return []
        of_terrain, of_model = (
            mapping.share_covered(self._finest, terrain),
            mapping.share_covered(terrain, self._finest),
        )
        if max(of_terrain, of_model) >= 0.5:
            return []
        first, second = (f"only {share:.0%}" if share >= 0.01 else "under 1%" for share in (of_terrain, of_model))
        return [
            f"{self.output.name}: the model covers {first} of {self.output.grid}, which covers {second} of the model. "
            "Results are of that overlap; check the coordinates of both"
        ]

    def warnings(self) -> list[str]:
        found = []
        for total, own in zip(self.totals, self._sums[1:], strict=True):
            if isinstance(own, totals.Damage) and own.outside:
                found.append(
                    f"{total.name}: {100 * own.outside:.2g}% of the value in {total.exposure} lies outside the active "
                    f"cells of {self.output.name}, and counts as undamaged"
                )
            elif self.grid.is_bare:
                found.append(
                    f"{total.name}: {self.output.name} has no coordinates, so each cell counts as an area of 1; "
                    "give the field coordinates, or a grid"
                )
        return self._overlap_warnings + found

    def numbers(self, column: Column, start: int, stop: int) -> Array:
        """For each run, the field's mean and then its totals. Each run is read for them once."""
        known = self._numbers.get(column, np.empty((0, 1 + len(self.totals))))
        if start > len(known):  # These runs lie beyond a gap, or are not needed again.
            return self._summed(column, start, stop)
        if stop > len(known):
            self._numbers[column] = known = np.concatenate([known, self._summed(column, len(known), stop)])
        return known[start:stop]

    def _summed(self, column: Column, start: int, stop: int) -> Array:
        found = np.zeros((stop - start, len(self._sums)))
        step = TILE_VALUES // 4 // min(_CELLS_TO_SUM, self.grid.size)
        readers = {first: self.reader(column, first, min(first + step, stop)) for first in range(start, stop, step)}
        for cells in (cells for _, cells in tiles(self.grid, _CELLS_TO_SUM) if len(cells)):
            for first, read in readers.items():
                values = read(cells)
                found[first - start : first - start + step] += np.column_stack(
                    [own(cells, values) for own in self._sums]
                )
        return found
