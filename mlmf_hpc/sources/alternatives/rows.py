"""A contrast of each building's or zone's figures, as the cells of a field."""

from collections.abc import Sequence

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.contrasts import Contrast
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.sources.alternatives.cells import ContrastCells
from mlmf_hpc.sources.cell_runs import CellReader
from mlmf_hpc.sources.damage import RowField


class _Aligned:
    """Some cells of one alternative's rows, each times a factor. Its methods are described in `CellRuns`."""

    def __init__(self, rows: RowField, cells: Array, factors: Array) -> None:
        self.output = rows.output
        self.grid = Grid((len(cells),))
        self.is_never_negative = rows.is_never_negative
        self.failed = rows.failed
        self._rows = rows
        self._cells = np.maximum(cells, 0)
        self._factors = np.where(cells < 0, 0, factors).astype(np.float32)

    def reader(self, column: Column, start: int, stop: int) -> CellReader:
        read = self._rows.reader(column, start, stop)
        return lambda cells: read(self._cells[cells]) * self._factors[cells]


class RowContrast(ContrastCells):
    """It has the `scales` and the `cells_of_rows` of a `RowField`. Rows that are alike in all parts share a cell."""

    def __init__(self, parts: Sequence[RowField], are_empty: Sequence[Array], contrast: Contrast) -> None:
        """A row that is empty in one alternative counts as 0 there. One that lies off the grid is not known."""
        self.scales = np.max([part.scales for part in parts], axis=0)
        cells = np.array([part.cells_of_rows for part in parts])
        factors = np.array([part.scales for part in parts]) / np.where(self.scales > 0, self.scales, 1)
        is_known = ((cells >= 0) | np.array(are_empty)).all(axis=0)
        distinct, positions = np.unique(np.vstack([cells, factors.round(7)])[:, is_known], axis=1, return_inverse=True)
        self.cells_of_rows = np.full(len(is_known), -1)
        self.cells_of_rows[is_known] = positions.ravel()
        count = len(parts)
        aligned = [_Aligned(part, distinct[i].astype(int), distinct[count + i]) for i, part in enumerate(parts)]
        super().__init__(aligned, contrast)
