"""What the statistics need of an output that has many cells."""

from collections.abc import Callable
from typing import Protocol

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.fields.grid import Grid

# From cells of the result's grid to their values, as (runs, cells), in single precision.
CellReader = Callable[[Array], Array]


class CellRuns(Protocol):
    """The values of many cells in each run."""

    output: Output

    @property
    def grid(self) -> Grid: ...

    @property
    def is_never_negative(self) -> bool: ...

    def reader(self, column: Column, start: int, stop: int) -> CellReader:
        """A skipped run reads as zeros."""

    def failed(self, column: Column, length: int) -> Array:
        """Which of the first runs were skipped."""
