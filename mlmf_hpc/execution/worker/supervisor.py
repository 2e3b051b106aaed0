"""The process behind one of a worker's slots.

It forks a child process to run the models, for three reasons. A crash or a time-out affects only one run.
A model that holds Python's interpreter lock cannot block dask's heartbeat. And if the worker is killed, the
supervisor is still there to store the finished runs and to end the model's processes.
"""

import math
import shutil
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.errors import MlmfError, ModelError
from mlmf_hpc.execution import this_job
from mlmf_hpc.execution.batch import Batch, Context, Receipt
from mlmf_hpc.execution.order_folder import OrderFolder
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.execution.worker import processes, run_folder
from mlmf_hpc.execution.worker.batch_sheet import BEGAN, ROW_COUNT, BatchSheet, Fault, RowNumbers, fault_in_progress
from mlmf_hpc.execution.worker.claim import Claim, run_claimed
from mlmf_hpc.execution.worker.evaluation import Evaluator
from mlmf_hpc.execution.worker.model_process import ModelProcess
from mlmf_hpc.execution.worker.pauses import Pauses
from mlmf_hpc.execution.worker.work import Abandoned, Work
from mlmf_hpc.models.launching import GRACE_SECONDS, describe_exit
from mlmf_hpc.store.outages import Outages

# How often to check for time-outs and signals during a run: quick response against load.
POLL_SECONDS = 0.1
# How often to check for signals between batches.
IDLE_POLL_SECONDS = POLL_SECONDS * 5
# How often a restartable run's time so far is noted in its folder, in case its job is killed.
NOTE_SECONDS = 5.0
# Without `stop_grace`, a restartable run gets this share of the time that its job has for it to save its state.
STOP_SHARE = 0.15
# The most time that this share gives it.
MOST_STOP_SECONDS = 300.0
# Enough for months of one-day jobs, but a run that never gets further cannot go on for ever.
MAX_RESTARTS = 100


class RestartableRun(NamedTuple):
    folder: Path
    parts: list[float]  # its seconds in earlier jobs
    grace: float  # the seconds that it gets to save its state


class Supervisor:
    """Receives batches from the worker and runs them in a child process, which it replaces after a crash."""

    def __init__(self, worker: Connection, context: Context, scratch: Path) -> None:
        self._worker = worker
        self._context = context
        self._sheet = BatchSheet(context.campaign)
        evaluator = Evaluator(context, self._sheet, scratch / "run")
        self._work = Work(context, self._sheet, evaluator.workdir, self._evaluate, self._pause)
        self._process = ModelProcess(context, evaluator, scratch / "output.log", on_fork=worker.close)
        self._ending = False
        self._deadline = math.inf
        self._job = ThisJob.find()
        self._outages = Outages(context.directory)
        self._beat: Callable[[], None] = lambda: None
        self._pauses = Pauses(self._sheet)
        for number in processes.ENDING_SIGNALS:
            signal.signal(number, self._end_soon)

    def _end_soon(self, *_: object) -> None:
        self._ending = True

    def serve(self) -> None:
        try:
            self._worker.send(None)
            while not self._ending:
                if self._worker.poll(IDLE_POLL_SECONDS):
                    self._worker.send(self._answer(self._worker.recv()))
        except (EOFError, ConnectionError):
            pass
        finally:
            self._process.end()

    def _answer(self, batch: Batch) -> Receipt:
        self._deadline = time.monotonic() + batch.end_within
        if not batch.order or not self._job:
            return self._run(batch, lambda: None)
        claim = Claim(OrderFolder(self._context.directory), self._outages, batch.order, self._job.id)
        return run_claimed(claim, batch, this_job.host(), lambda beat: self._run(batch, beat))

    def _run(self, batch: Batch, beat: Callable[[], None]) -> Receipt:
        self._beat = beat
        self._pauses.seconds = 0.0
        self._process.forget_output()
        receipt = self._work(batch)
        if self._pauses.seconds:
            return receipt._replace(troubles=(*receipt.troubles, "a job was suspended for a while"))
        return receipt

    def _pause(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self._beat()
            if self._ending or self._worker.poll(POLL_SECONDS):
                raise Abandoned

    def _evaluate(self, batch: Batch, rows: RowNumbers, until: float) -> Fault | None:
        spec = self._context.campaign.model(batch.column.model)
        if not len(rows):
            return self._watch(batch, rows, until)
        if not spec.restartable:
            return self._process.guard_against_leaks(batch, rows, lambda: self._watch(batch, rows, until))
        for row in rows:
            fault = self._evaluate_restartable(spec, batch, int(row), until)
            if fault:
                return fault
        return None

    def _evaluate_restartable(self, spec: ModelSpec, batch: Batch, row: int, until: float) -> Fault | None:
        rows = range(row, row + 1)
        folder = self._context.directory.shared_run(batch.column, batch.start + row)
        parts = run_folder.earlier_parts(folder)
        if len(parts) > MAX_RESTARTS:
            return Fault(rows, f"it has not finished in {MAX_RESTARTS} restarts; does it resume?", 0.0)
        grace = spec.stop_grace or min(STOP_SHARE * batch.end_within, MOST_STOP_SECONDS)
        try:
            fault = self._watch(batch, rows, until, RestartableRun(folder, parts, grace))
            # The scheduler may have signalled the program before us. What it then wrote is no result.
            if self._job:
                time.sleep(GRACE_SECONDS)
            if self._ending:
                raise Abandoned(0.0)
        except Abandoned:
            # Its time counts, whether it was still running or had just obeyed the signal.
            self._sheet.seconds[row] = 0
            began = self._sheet.clock[BEGAN]
            seconds = time.monotonic() - began if began else 0.0
            run_folder.note_parts(folder, [*parts, seconds])
            raise Abandoned(seconds) from None
        run_folder.note_parts(folder, parts)
        return fault

    def _stop_gently(self, spec: ModelSpec, grace: float) -> None:
        pid, pipe = self._process.child()
        processes.signal_run(pid, signal.Signals[f"SIG{spec.stop_signal}"], is_function=spec.kind == "python")
        deadline = time.monotonic() + grace
        while time.monotonic() < deadline:
            if pipe.poll(POLL_SECONDS) or processes.has_exited(pid):
                return

    def _watch(
        self, batch: Batch, rows: RowNumbers, until: float, restartable: RestartableRun | None = None
    ) -> Fault | None:
        """Have the child run these rows. It begins none after `until`."""
        self._sheet.clock[:] = 0
        with suppress(ConnectionError):
            self._process.child().pipe.send((batch, rows, until))
        try:
            return self._wait_for_reply(batch, rows, restartable)
        finally:
            self._pauses.deduct()

    def _wait_for_reply(self, batch: Batch, rows: RowNumbers, restartable: RestartableRun | None) -> Fault | None:
        pid, pipe = self._process.child()
        timeout = self._context.campaign.needs(batch.column.fidelity).timeout or math.inf
        earlier_seconds = sum(restartable.parts) if restartable else 0.0
        next_note = time.monotonic() + NOTE_SECONDS
        while True:
            ready = self._pauses.wait([pipe, self._worker], POLL_SECONDS, rows)
            running_rows = self._sheet.clock[ROW_COUNT]
            seconds = self._pauses.seconds_in_call()
            # The worker sends nothing during a batch, so a readable pipe means that it has exited.
            if self._ending or self._worker in ready or (pipe not in ready and self._is_late(batch, restartable)):
                if restartable and running_rows:
                    self._stop_gently(self._context.campaign.model(batch.column.model), restartable.grace)
                self._process.end()
                raise Abandoned(seconds if running_rows else 0.0)
            # Check the process too: the model's own children can hold the pipe open after it has died.
            if pipe in ready or processes.has_exited(pid):
                return self._reply(pipe, batch, rows)
            if running_rows and seconds + earlier_seconds > timeout * running_rows and not self._pauses.is_imminent:
                self._process.end()
                error = f"it timed out after {timeout:g} s{self._process.last_output()}"
                return fault_in_progress(self._sheet, rows, error, timed_out=True)
            self._beat()
            if restartable and running_rows and time.monotonic() > next_note:
                next_note = time.monotonic() + NOTE_SECONDS
                run_folder.note_parts(restartable.folder, [*restartable.parts, seconds])

    def _is_late(self, batch: Batch, restartable: RestartableRun | None) -> bool:
        """Whether the run must stop before the job does. A scheduler does not count a pause either."""
        seconds_left = self._deadline + self._pauses.seconds - time.monotonic()
        if restartable:
            return seconds_left < restartable.grace
        # Finished runs must be stored. A run that has none before it goes on: the job's time may have been raised.
        return seconds_left < 0 and bool(self._sheet.seconds[: batch.size].any())

    def _reply(self, pipe: Connection, batch: Batch, rows: RowNumbers) -> Fault | None:
        """Of a child that has answered or died."""
        with suppress(EOFError, ConnectionError):
            if pipe.poll():
                reply = pipe.recv()
                if isinstance(reply, MlmfError):
                    raise reply
                return reply
        return self._crash(batch, rows)

    def _crash(self, batch: Batch, rows: RowNumbers) -> Fault:
        fault = fault_in_progress(self._sheet, rows, "")
        code = self._process.end()
        if code in (-signal.SIGTERM, -signal.SIGKILL):
            # The whole job may be ending. If so, our own signal arrives soon, and the model is not at fault.
            time.sleep(GRACE_SECONDS)
        was_called = bool(self._sheet.clock[BEGAN])
        if self._ending:
            raise Abandoned(fault.seconds if was_called else 0.0)
        error = f"its process crashed: it {describe_exit(code)}{self._process.last_output()}"
        if not was_called:
            raise ModelError(f"model {batch.column.model} cannot be loaded: {error}")
        return fault._replace(error=error)


def main(worker: Connection, context: Context, scratch_root: str) -> None:
    processes.adopt_orphans()
    with suppress(EOFError, ConnectionError):
        try:
            scratch = Outages(context.directory).wait_out(lambda: tempfile.mkdtemp(prefix="mlmf-", dir=scratch_root))
        except OSError as error:
            worker.send(f"the scratch space {scratch_root} could not be written ({error.strerror})")
            return
        try:
            Supervisor(worker, context, Path(scratch)).serve()
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
