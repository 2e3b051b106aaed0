"""Noticing that a job was suspended, so that the pause counts neither towards a time-out nor as a run's cost."""

import math
import signal
import time
from multiprocessing.connection import Connection, wait

from mlmf_hpc.execution.worker.batch_sheet import BEGAN, ROW_COUNT, BatchSheet, RowNumbers, rows_in_progress

# A wait that overruns by this many seconds was a pause. A busy node delays a process by far less.
LEAST_PAUSE_SECONDS = 1.5
# Slurm stops a job's programs with SIGTSTP, and all its processes with SIGSTOP within this many seconds.
WARNING_SECONDS = 3.0


class Pauses:
    """For the main thread of a process that is stopped with the runs that it watches."""

    def __init__(self, sheet: BatchSheet) -> None:
        self._sheet = sheet
        self._warned = -math.inf
        self._by_call: dict[float, tuple[RowNumbers, float]] = {}  # its rows and its pauses, by when it began
        self.seconds = 0.0  # of all pauses, since the supervisor last set it
        signal.signal(signal.SIGTSTP, self._note_warning)

    def _note_warning(self, *_: object) -> None:
        self._warned = time.monotonic()

    @property
    def is_imminent(self) -> bool:
        return time.monotonic() - self._warned < WARNING_SECONDS

    def wait(self, pipes: list[Connection], seconds: float, rows: RowNumbers) -> list[object]:
        """While these rows are evaluated. Returns the pipes that can be read."""
        clock = self._sheet.clock
        call_began = clock[BEGAN]
        call_rows = rows_in_progress(self._sheet, rows) if clock[ROW_COUNT] else None
        began = time.monotonic()
        stopped = self._warned if self.is_imminent else began
        ready = wait(pipes, seconds)
        now = time.monotonic()
        if now - began > seconds + LEAST_PAUSE_SECONDS:
            self._warned = -math.inf
            self.seconds += now - stopped
            if call_rows is not None:
                self._by_call[call_began] = call_rows, self._of_call(call_began) + now - stopped
        return list(ready)

    def _of_call(self, began: float) -> float:
        _, seconds = self._by_call.get(began, (None, 0.0))
        return seconds

    def seconds_in_call(self) -> float:
        """For which the model's present call has really run."""
        began = self._sheet.clock[BEGAN]
        return time.monotonic() - began - self._of_call(began)

    def deduct(self) -> None:
        """Take the pauses off the times in the sheet, once the model's process has stopped writing there."""
        for rows, seconds in self._by_call.values():
            self._sheet.deduct(rows, seconds)
        self._sheet.clock[BEGAN] += self._of_call(self._sheet.clock[BEGAN])
        self._by_call = {}
