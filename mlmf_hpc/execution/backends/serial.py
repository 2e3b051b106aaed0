"""The `serial` site: runs happen in the driver's own process, for debuggers and tests."""

import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path

from mlmf_hpc.execution.batch import Batch, Context, Receipt
from mlmf_hpc.execution.dispatch.workers import Demand, Seat
from mlmf_hpc.execution.worker.batch_sheet import BatchSheet
from mlmf_hpc.execution.worker.evaluation import Evaluator
from mlmf_hpc.execution.worker.work import Work
from mlmf_hpc.models.protocol import RunTimeout
from mlmf_hpc.models.user_code import fresh_imports

# How often a run is checked against its timeout: precise enough, and too rare to slow the model.
TIMEOUT_CHECK_SECONDS = 0.1


class SerialWorkers:
    """A single worker that runs each batch at once, in this process."""

    def __init__(self, context: Context, scratch: Path) -> None:
        self._campaign = context.campaign
        self._sheet = BatchSheet(context.campaign)
        evaluator = Evaluator(context, self._sheet, scratch / "run")
        self._work = Work(context, self._sheet, evaluator.workdir, evaluator)
        all_needs = [context.campaign.needs(fidelity) for fidelity in context.campaign.fidelities()]
        cores = max(needs.cores for needs in all_needs)
        gpus = max(needs.gpus for needs in all_needs)
        self._seat = Seat(address="serial", cores=cores, joined=time.monotonic(), gpus=gpus)
        self._done: list[tuple[Batch, Receipt | None]] = []

    def seats(self, demand: Demand) -> list[Seat]:
        return [self._seat]

    def start(self, batch: Batch, seat: Seat) -> None:
        timeout = self._campaign.needs(batch.column.fidelity).timeout
        with chdir(self._campaign.folder), printing_to_stderr(), time_limit(self._sheet, timeout):
            self._done.append((batch, self._work(batch)))

    def finished(self, timeout: float) -> list[tuple[Batch, Receipt | None]]:
        done = self._done
        self._done = []
        return done

    def allocated(self) -> float:
        return (time.monotonic() - self._seat.joined) * self._seat.cores

    def waiting_for(self) -> str:
        return ""


@contextmanager
def serial_workers(context: Context) -> Iterator[SerialWorkers]:
    with tempfile.TemporaryDirectory(prefix="mlmf-") as scratch, fresh_imports(context.python_files()):
        yield SerialWorkers(context, Path(scratch))


@contextmanager
def printing_to_stderr() -> Iterator[None]:
    """Send what a model prints, even from compiled code, to stderr, so that stdout holds only results."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def time_limit(sheet: BatchSheet, timeout: float | None) -> Iterator[None]:
    """Fail a run that exceeds `timeout`. This interrupts Python code and system calls, but not compiled code."""
    if timeout is None or threading.current_thread() is not threading.main_thread():
        yield
        return

    def check(*_: object) -> None:
        began, _row, count = sheet.clock
        if count and time.monotonic() - began > timeout * count:
            raise RunTimeout(f"it timed out after {timeout:g} s")

    handler = signal.signal(signal.SIGALRM, check)
    timer = signal.setitimer(signal.ITIMER_REAL, TIMEOUT_CHECK_SECONDS, TIMEOUT_CHECK_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, handler)
