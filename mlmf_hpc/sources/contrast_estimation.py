"""A contrast of many cells under a design: as a field of its own, and with each alternative's cells beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.contrasts import Contrast
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.inference.emulator_error import variance_of_first_flood
from mlmf_hpc.inference.estimation import VALUE, Estimation, MeanEstimate
from mlmf_hpc.inference.source import EmulatedLevels, Source
from mlmf_hpc.sources.field_cells import FieldCells, FieldReader, Tile
from mlmf_hpc.sources.field_estimation import FieldEstimation


@dataclass(frozen=True)
class _ContrastTile(Tile):
    parts: tuple[Tile, ...]

    def _with(self, tile: Tile, parts: Sequence[Tile]) -> "_ContrastTile":
        return _ContrastTile(tile.cells, tile.values, tile.training_values, tuple(parts))

    def picked(self, positions: Array) -> "_ContrastTile":
        return self._with(super().picked(positions), [part.picked(positions) for part in self.parts])

    def followed_by(self, other: Tile) -> "_ContrastTile":
        assert isinstance(other, _ContrastTile)
        parts = [own.followed_by(next_one) for own, next_one in zip(self.parts, other.parts, strict=True)]
        return self._with(super().followed_by(other), parts)

    def varies(self) -> Array:
        """For each cell, whether the alternatives have ever differed."""
        ranges = [self.range_of(model) for model in dict.fromkeys(column.model for column in self.values)]
        return np.any([(low < 0) | (high > 0) for low, high in ranges], axis=0)


class _ContrastReader(FieldReader):
    def __init__(self, whole: FieldReader, parts: Sequence[FieldReader], contrast: Contrast) -> None:
        super().__init__(whole.field, whole.design, whole.emulated, whole.error_points)
        self._parts = parts
        self._contrast = contrast

    def read(self, cells: Array) -> _ContrastTile:
        parts = tuple(part.read(cells) for part in self._parts)
        combined = self._contrast.combined
        values = {column: combined([part.values[column] for part in parts]) for column in parts[0].values}
        training = [part.training_values for part in parts if part.training_values is not None]
        return _ContrastTile(cells, values, combined(training) if training else None, parts)


class _OfEmulatedParts:
    """A flood emulator knows dry land, and a difference has none. So it predicts each alternative's cells."""

    def __init__(self, real: Source, parts: Sequence[Source], contrast: Contrast) -> None:
        self.width = real.width
        self._real = real
        self._parts = parts
        self._contrast = contrast

    def values(self, column: Column, start: int, stop: int) -> Array:
        if not column.is_emulated:
            return self._real.values(column, start, stop)
        return self._contrast.combined([part.values(column, start, stop) for part in self._parts])

    def emulator_error(self) -> EmulatedLevels:
        parts = [
            error for error in (part.emulator_error() for part in self._parts) if isinstance(error, EmulatedLevels)
        ]

        def combined(name: str) -> Array:
            return self._contrast.combined([np.maximum(getattr(part, name), part.floor) for part in parts])

        return EmulatedLevels(
            on_points=combined("on_points"),
            on_fresh=combined("on_fresh"),
            left_out=combined("left_out"),
            training_values=combined("training_values"),
            floor=np.full(self.width, -np.inf),
        )


class CellsOfContrast(Estimation):
    """Its mean is that of the contrast. Any other statistic comes from its `parts`."""

    parts: list[Estimation]

    @cached_property
    def of_value(self) -> MeanEstimate:
        """A defence that is topped makes a difference jump too. No run shows just where, as for its own cells."""
        estimate = super().of_value
        main = self.design.main
        variance = np.zeros(self.width)
        are_wet = []
        for part in self.parts:
            levels = part.emulator_error()
            if not isinstance(levels, EmulatedLevels):
                return estimate
            fresh = part.values(main, 0, self.design.lengths[main])
            variance += variance_of_first_flood(VALUE.function(part), fresh, levels, self.design)
            are_wet.append(np.vstack([fresh, levels.training_values]) > levels.floor)
        flood_differently = (np.array(are_wet) != are_wet[0]).any(axis=(0, 1))
        return replace(estimate, variance=estimate.variance + variance * flood_differently)


class ContrastEstimation(FieldEstimation):
    """Cells that never differ are constant, and have no `parts`."""

    def __init__(self, whole: FieldReader, parts: Sequence[FieldReader], contrast: Contrast) -> None:
        super().__init__(_ContrastReader(whole, parts, contrast))
        self.contrast = contrast
        self.part_cells = [reader.field for reader in parts]
        self._part_readers = parts
        self._parts = [FieldEstimation(reader) for reader in parts]

    def _cells_of(self, tile: Tile) -> Source:
        assert isinstance(tile, _ContrastTile)
        real = super()._cells_of(tile)
        if not self.design.aimed_runs:
            return real
        parts = [FieldCells(reader, part) for reader, part in zip(self._part_readers, tile.parts, strict=True)]
        return _OfEmulatedParts(real, parts, self.contrast)

    def estimation_of(self, tile: Tile) -> CellsOfContrast:
        assert isinstance(tile, _ContrastTile)
        estimation = CellsOfContrast(self._source_of(tile), self.design, self._weigh)
        estimation.parts = [field.estimation_of(part) for field, part in zip(self._parts, tile.parts, strict=True)]
        return estimation

    @cached_property
    def sampled_parts(self) -> list[Estimation]:
        """Each alternative's, in some of the cells that differ. It is empty if none does."""
        return self.estimation_of(self._sampled_tile).parts if self._sampled_tile else []
