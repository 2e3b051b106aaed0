"""Noticing that a job was suspended, so that the pause counts neither towards a time-out nor as a run's cost."""

import math
import signal
import time
from collections.abc import Iterable
from multiprocessing.connection import Connection, wait

# A wait that overruns by this many seconds was a pause. A busy node delays a process by far less.
LEAST_PAUSE_SECONDS = 1.5
# Slurm stops a job's programs with SIGTSTP, and all its processes with SIGSTOP within this many seconds.
WARNING_SECONDS = 3.0


class Pauses:
    """For the main thread of a process that is stopped with the runs that it watches."""

    def __init__(self) -> None:
        self._warned = -math.inf
        signal.signal(signal.SIGTSTP, self._note_warning)

    def _note_warning(self, *_: object) -> None:
        self._warned = time.monotonic()

    @property
    def is_imminent(self) -> bool:
        return time.monotonic() - self._warned < WARNING_SECONDS

    def wait(self, pipes: Iterable[Connection], seconds: float) -> tuple[list[object], float]:
        """Returns the pipes that can be read, and the seconds for which the job was suspended meanwhile."""
        began = time.monotonic()
        warned = self._warned if self.is_imminent else began
        ready = wait(list(pipes), seconds)
        now = time.monotonic()
        if now - began < seconds + LEAST_PAUSE_SECONDS:
            return list(ready), 0.0
        self._warned = -math.inf
        return list(ready), now - warned
