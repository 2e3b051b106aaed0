"""The cells of a field in one alternative, and of a contrast between several."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.alternatives import Alternative
from mlmf_hpc.config.contrasts import Contrast
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.fields.mapping import is_same_place
from mlmf_hpc.sources.cell_runs import CellReader, CellRuns
from mlmf_hpc.sources.damage import Damage
from mlmf_hpc.sources.runs import FieldRuns


class FieldOfOne:
    """An alternative's field, with the samples that failed in any. Its methods are described in `FieldRuns`."""

    def __init__(self, field: FieldRuns, failed: Callable[[Column, int, int], Array]) -> None:
        self.output = field.output
        self.reader = field.reader
        self.units_of = field.units_of
        self.warnings_before_any_run = field.warnings_before_any_run
        self.warnings = field.warnings
        self._field = field
        self._failed = failed

    @property
    def grid(self) -> Grid:
        return self._field.grid

    @property
    def is_never_negative(self) -> bool:
        return self._field.is_never_negative

    @cached_property
    def damages(self) -> Mapping[str, Damage]:
        return {name: damage.on(self) for name, damage in self._field.damages.items()}

    def failed(self, column: Column, length: int) -> Array:
        return self._failed(column, 0, length)


class ContrastCells:
    """The weighted sum of the same cells in some alternatives. Its methods are described in `CellRuns`."""

    is_never_negative = False

    def __init__(self, parts: Sequence[CellRuns], contrast: Contrast) -> None:
        self.parts = parts
        self.contrast = contrast
        self.output = parts[0].output.model_copy(update={"lower": None, "upper": None})

    @cached_property
    def grid(self) -> Grid:
        """The baseline's, where all have values."""
        grid = self.parts[-1].grid
        for part in self.parts:
            if part.grid.shape != grid.shape or not is_same_place(part.grid, grid):
                raise InputError(
                    f"{self.output.name} has no difference for {self.contrast.label}, since their grids differ; give "
                    'that output a grid with the same pixels in both, as in grid = "terrain.tif"'
                )
        masks = [part.grid.active for part in self.parts if part.grid.active is not None]
        return replace(grid, active=np.all(masks, axis=0)) if masks else grid

    def reader(self, column: Column, start: int, stop: int) -> CellReader:
        readers = [part.reader(column, start, stop) for part in self.parts]
        return lambda cells: self.contrast.combined([read(cells) for read in readers])

    def failed(self, column: Column, length: int) -> Array:
        return self.parts[0].failed(column, length)


class ContrastField(ContrastCells):
    """Of a field. Its damages are those of its parts."""

    parts: Sequence[FieldRuns]

    @property
    def damages(self) -> Mapping[str, Damage]:
        return {}

    def units_of(self, total: Output) -> str | None:
        return self.parts[0].units_of(total)

    def warnings_before_any_run(self) -> list[str]:
        parts = zip(self.contrast.alternatives, self.parts, strict=True)
        return where_they_apply({alternative: part.warnings_before_any_run() for alternative, part in parts})

    def warnings(self) -> list[str]:
        parts = zip(self.contrast.alternatives, self.parts, strict=True)
        return where_they_apply({alternative: part.warnings() for alternative, part in parts})


def where_they_apply(warnings: Mapping[Alternative, list[str]]) -> list[str]:
    """Each once. One that does not hold for all of these alternatives names those for which it does."""
    named = []
    for warning in dict.fromkeys(itertools.chain(*warnings.values())):
        labels = [f"({alternative.label})" for alternative, own in warnings.items() if warning in own]
        named.append(warning if len(labels) == len(warnings) else f"{some(labels)} {warning}")
    return named
