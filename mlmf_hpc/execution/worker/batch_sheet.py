"""The memory that a supervisor shares with the process that calls the model."""

import math
import mmap
from time import monotonic
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.execution.batch import max_rows

RowNumbers = range | Array

# The least time stored for a run, far below any real one, because 0 means that the row has not been run.
LEAST_SECONDS = 1e-9

# The positions in a sheet's clock, which describes the call in progress.
BEGAN = 0  # when it began, on the monotonic clock
FIRST_ROW = 1
ROW_COUNT = 2  # 0 while no rows are being evaluated


class BatchSheet:
    """A batch's inputs, outputs and timings, in shared memory so that they survive a crash of the model's process."""

    def __init__(self, campaign: Campaign) -> None:
        rows = max_rows(campaign)
        self.inputs = _shared(rows, len(campaign.input_names))
        self.outputs = _shared(rows, len(campaign.returned))
        self.seconds = _shared(rows)  # above 0 once the row has its outputs
        self.clock = _shared(3)
        self.random = _shared(1)  # whether the model that was last called draws random numbers

    def deduct(self, rows: RowNumbers, seconds: float) -> None:
        """Take a pause off the time of the one call that evaluated these rows."""
        timed = self.seconds[rows]
        self.seconds[rows] = np.where(timed > 0, np.maximum(timed - seconds / len(rows), LEAST_SECONDS), 0)


def _shared(*shape: int) -> Array:
    size = math.prod(shape)
    memory = mmap.mmap(-1, 8 * max(size, 1))
    return np.frombuffer(memory, count=size).reshape(shape)


class Fault(NamedTuple):
    """A failed call of a model. If `each` is true all of `rows` failed; otherwise at least one did."""

    rows: RowNumbers
    error: str
    seconds: float
    each: bool = False
    timed_out: bool = False
    is_from_leak: bool = False  # it ran out of memory in a process that had made other runs


def rows_in_progress(sheet: BatchSheet, rows: RowNumbers) -> RowNumbers:
    """Of these rows, those of the call that the sheet's clock shows to be in progress."""
    _, first_row, row_count = sheet.clock
    if row_count <= 1:
        return range(int(first_row), int(first_row) + 1)
    return rows


def fault_in_progress(sheet: BatchSheet, rows: RowNumbers, error: str, timed_out: bool = False) -> Fault:
    return Fault(rows_in_progress(sheet, rows), error, monotonic() - sheet.clock[BEGAN], timed_out=timed_out)
