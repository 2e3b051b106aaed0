"""Some cells of a field, as a source."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.source import Emulation
from mlmf_hpc.numerics import VALUES_IN_MEMORY
from mlmf_hpc.sources.cell_runs import CellReader, CellRuns
from mlmf_hpc.sources.emulators.common import EmulatedCells, EmulatedField, ErrorPoints
from mlmf_hpc.sources.tiles import tiles


@dataclass(frozen=True)
class Tile:
    """Active cells of the result's grid, with their real runs in single precision. A skipped run is a row of NaN."""

    cells: Array
    values: dict[Column, Array]
    training_values: Array | None  # of the emulator, if there is one

    def picked(self, positions: Array) -> "Tile":
        values = {column: np.take(rows, positions, axis=1) for column, rows in self.values.items()}
        training_values = None if self.training_values is None else self.training_values[:, positions]
        return Tile(self.cells[positions], values, training_values)

    def followed_by(self, other: "Tile") -> "Tile":
        values = {column: np.hstack([rows, other.values[column]]) for column, rows in self.values.items()}
        training_values = None
        if self.training_values is not None and other.training_values is not None:
            training_values = np.hstack([self.training_values, other.training_values])
        return Tile(np.append(self.cells, other.cells), values, training_values)

    def range_of(self, model: str) -> tuple[Array, Array]:
        """Each cell's least and greatest value."""
        arrays = [rows for column, rows in self.values.items() if column.model == model]
        if self.training_values is not None and model == next(iter(self.values)).model:
            arrays.append(self.training_values)
        low = np.fmin.reduce([np.fmin.reduce(rows, axis=0) for rows in arrays])
        high = np.fmax.reduce([np.fmax.reduce(rows, axis=0) for rows in arrays])
        return low, high

    def varies(self) -> Array:
        """For each cell, whether any model gave it two values."""
        ranges = [self.range_of(model) for model in dict.fromkeys(column.model for column in self.values)]
        return np.any([low < high for low, high in ranges], axis=0)


class FieldReader:
    """Reads a field's runs under a design, a tile at a time, so that memory does not grow with its size."""

    def __init__(
        self, field: CellRuns, design: Design, emulated: EmulatedField | None, error_points: ErrorPoints | None
    ) -> None:
        self.field = field
        self.design = design
        self.emulated = emulated
        self.error_points = error_points
        self._only_tile: Tile | None = None

    @cached_property
    def _lengths(self) -> Lengths:
        """Of the real columns, with the high-fidelity model's first."""
        design = self.design
        lengths = {design.main: design.lengths[design.main]} | design.representative
        lengths |= {column: design.all_lengths[column] for column in design.scouting or ()}
        if design.chosen:
            lengths |= {c: n for c, n in design.all_lengths.items() if c.stream == design.chosen.column.stream}
        return {column: length for column, length in lengths.items() if not column.is_emulated}

    def reader(self, column: Column, start: int, stop: int) -> CellReader:
        read = self.field.reader(column, start, stop)
        if not self.design.has_failures:
            return read
        failed = self.field.failed(column, stop)[start:]
        return lambda cells: np.where(failed[:, None], np.float32(np.nan), read(cells))

    @cached_property
    def _readers(self) -> dict[Column, CellReader]:
        return {column: self.reader(column, 0, length) for column, length in self._lengths.items()}

    def tiles(self, scattered: bool = False) -> Iterator[tuple[range, Tile | None]]:
        """Each range of cells, with its tile if any of them is active."""
        size = max(VALUES_IN_MEMORY // sum(self.design.representative.values()), 1)
        for span, cells in tiles(self.field.grid, size, scattered):
            if not len(cells):
                yield span, None
            elif len(span) < self.field.grid.size:
                yield span, self.read(cells)
            else:
                self._only_tile = self._only_tile or self.read(cells)
                yield span, self._only_tile

    def read(self, cells: Array) -> Tile:
        values = {column: read(cells) for column, read in self._readers.items()}
        return Tile(cells, values, self.emulated.training_values(cells) if self.emulated else None)


class FieldCells:
    """The cells of a tile. Runs that the tile lacks are read when they are asked for."""

    def __init__(self, reader: FieldReader, tile: Tile) -> None:
        self.width = len(tile.cells)
        self._reader = reader
        self._tile = tile

    def values(self, column: Column, start: int, stop: int) -> Array:
        if column.is_emulated:
            return self._predicted(column)[start:stop]
        if stop <= len(self._tile.values.get(column, ())):
            return self._tile.values[column][start:stop].astype(float)
        order = np.argsort(self._tile.cells)
        return self._reader.reader(column, start, stop)(self._tile.cells[order])[:, np.argsort(order)].astype(float)

    @cached_property
    def _emulated(self) -> EmulatedCells | None:
        if self._reader.emulated is None or self._tile.training_values is None:
            return None
        return self._reader.emulated.cells(self._tile.training_values)

    def _predicted(self, column: Column) -> Array:
        assert self._emulated
        design = self._reader.design
        length = design.lengths.get(column) or design.all_lengths[column._replace(model=design.high_fidelity)]
        return self._emulated.values(column, length)

    def emulator_error(self) -> Emulation | None:
        points = self._reader.error_points
        return self._emulated.error(points) if self._emulated and points else None


class ConstantCells:
    """Cells that have the same value in every run."""

    def __init__(self, values: Array) -> None:
        self.width = len(values)
        self._values = values.astype(float)

    def values(self, column: Column, start: int, stop: int) -> Array:
        return np.broadcast_to(self._values, (stop - start, self.width))

    def emulator_error(self) -> None:
        return None
