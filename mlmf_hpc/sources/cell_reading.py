"""Reading some runs of a field from the store, a tile of the result's grid at a time."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.fields.mapping import Stencil
from mlmf_hpc.store import field_index
from mlmf_hpc.store.runs import Store

# Unpacking a field to a temporary file costs about as much as reading it this many times.
_COST_OF_UNPACKING = 2


class TileReader:
    """A mesh may be numbered in any order, so that every tile of the result needs cells from all over the stored field.

    Once that has cost as much as unpacking the runs would, they are unpacked.
    """

    def __init__(self, store: Store, column: Column, runs: range, output: str) -> None:
        self._store = store
        self._stretches = field_index.stretches(store, column, runs.start, runs.stop)
        self._output = output
        self._run_count = len(runs)
        self._is_stored = np.zeros(len(runs), bool)
        self._read_in_vain = 0  # cells of each run
        self._has_tried_unpacking = False
        self._unpacked: Array | None = None

    def _stored(self, spans: Sequence[range]) -> Iterator[tuple[Array, Array]]:
        return field_index.read(self._store, self._stretches, self._output, spans)

    def read(self, stencil: Stencil, run_grid: Grid) -> Array:
        """As (runs, the stencil's cells). A failed run has zeros."""
        if self._unpacked is not None:
            return stencil.apply(self._unpacked, stencil.cells) * self._is_stored[:, None]
        spans, stored_positions = field_index.spans_of(stencil.cells)
        values = np.zeros((self._run_count, len(stencil.covered)), np.float32)
        for rows, stored in self._stored(spans):
            values[rows] = stencil.apply(stored, stored_positions)

        self._read_in_vain += max(sum(map(len, spans)) - stencil.cells.size, 0)
        if run_grid.mesh and self._read_in_vain > _COST_OF_UNPACKING * run_grid.size and not self._has_tried_unpacking:
            self._unpack(run_grid.size)
        return values

    def _unpack(self, cell_count: int) -> None:
        """Where there is no room for that, reading goes on as before."""
        self._has_tried_unpacking = True
        with suppress(OSError), tempfile.TemporaryFile(prefix="mlmf-") as file:
            for rows, stored in self._stored([range(cell_count)]):
                self._is_stored[rows] = True
                for row, values in zip(rows.tolist(), stored, strict=True):
                    file.seek(row * values.nbytes)
                    file.write(values.tobytes())
            file.flush()
            self._unpacked = np.memmap(file, np.float32, "r+", shape=(self._run_count, cell_count)).view(np.ndarray)
