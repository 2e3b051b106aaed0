"""The process behind one of a worker's slots.

It forks a child process to run the models, for three reasons. A crash or a time-out affects only one run.
A model that holds Python's interpreter lock cannot block dask's heartbeat. And if the worker is killed, the
supervisor is still there to store the finished runs and to end the model's processes.
"""

import math
import os
import shutil
import signal
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import NamedTuple, NoReturn

from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.errors import MlmfError, ModelError
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution import this_job
from mlmf_hpc.execution.batch import Batch, Context, Receipt
from mlmf_hpc.execution.order_folder import OrderFolder
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.execution.worker import processes, run_folder
from mlmf_hpc.execution.worker.batch_sheet import BEGAN, ROW_COUNT, BatchSheet, Fault, RowNumbers, fault_in_progress
from mlmf_hpc.execution.worker.claim import Claim, run_claimed
from mlmf_hpc.execution.worker.evaluation import Evaluator
from mlmf_hpc.execution.worker.pauses import Pauses
from mlmf_hpc.execution.worker.work import Abandoned, Work
from mlmf_hpc.models.launching import GRACE_SECONDS, describe_exit
from mlmf_hpc.models.user_code import fresh_imports
from mlmf_hpc.store.outages import Outages

# How often to check for time-outs and signals during a run: quick response against load.
POLL_SECONDS = 0.1
# How often to check for signals between batches.
IDLE_POLL_SECONDS = POLL_SECONDS * 5
# How much of a model's output an error shows: a few lines, to keep the message readable.
LOG_TAIL_BYTES = 600
# The model's process is replaced after a failure, since it may have leaked. That stops once so many new ones in a row
# have failed too, as when some samples always fail, since loading the model again each time would be slow.
MAX_FUTILE_REPLACEMENTS = 3
# How often a restartable run's time so far is noted in its folder, in case its job is killed.
NOTE_SECONDS = 5.0
# Without `stop_grace`, a restartable run gets this share of the time that its job has for it to save its state.
STOP_SHARE = 0.15
# The most time that this share gives it.
MOST_STOP_SECONDS = 300.0
# Enough for months of one-day jobs, but a run that never gets further cannot go on for ever.
MAX_RESTARTS = 100

_ENDING_SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR2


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
        self._evaluator = Evaluator(context, self._sheet, scratch / "run")
        self._work = Work(context, self._sheet, self._evaluator.workdir, self._evaluate, self._pause)
        self._log = os.open(scratch / "output.log", os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
        self._child: tuple[int, Connection] | None = None  # its process id, and the pipe to it
        self._is_child_used = False
        self._last_failed: tuple[Column, int] | None = None  # the sample for which the child was replaced
        self._futile_replacements = 0
        self._ending = False
        self._deadline = math.inf
        self._job = ThisJob.find()
        self._outages = Outages(context.directory)
        self._beat: Callable[[], None] = lambda: None
        self._pauses = Pauses()
        self._was_suspended = False
        for number in _ENDING_SIGNALS:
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
            self._end_child()

    def _answer(self, batch: Batch) -> Receipt:
        self._deadline = time.monotonic() + batch.end_within
        if not batch.order or not self._job:
            return self._run(batch, lambda: None)
        claim = Claim(OrderFolder(self._context.directory), self._outages, batch.order, self._job.id)
        return run_claimed(claim, batch, this_job.host(), lambda beat: self._run(batch, beat))

    def _run(self, batch: Batch, beat: Callable[[], None]) -> Receipt:
        self._beat = beat
        self._was_suspended = False
        os.ftruncate(self._log, 0)
        receipt = self._work(batch)
        if self._was_suspended:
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
            return self._watch(batch, rows, until, 0.0)
        if not spec.restartable:
            return self._watch_for_leaks(batch, rows, until)
        for row in rows:
            fault = self._evaluate_restartable(spec, batch, int(row), until)
            if fault:
                return fault
        return None

    def _watch_for_leaks(self, batch: Batch, rows: RowNumbers, until: float) -> Fault | None:
        was_used = self._is_child_used and self._child is not None
        fault = self._watch(batch, rows, until, 0.0)
        self._is_child_used = True
        if not was_used and self._last_failed == (batch.column, batch.start + rows[0]):
            has_failed_again = fault and fault.rows[0] == rows[0]
            self._futile_replacements = self._futile_replacements + 1 if has_failed_again else 0
        if not fault or not (was_used or fault.rows[0] != rows[0]):
            return fault
        is_function = self._context.campaign.model(batch.column.model).kind == "python"
        is_from_leak = is_function and ("MemoryError" in fault.error or "lack of memory" in fault.error)
        if is_from_leak or self._futile_replacements < MAX_FUTILE_REPLACEMENTS:
            self._end_child()
            self._last_failed = batch.column, batch.start + int(fault.rows[0])
        return fault._replace(is_from_leak=is_from_leak)

    def _evaluate_restartable(self, spec: ModelSpec, batch: Batch, row: int, until: float) -> Fault | None:
        rows = range(row, row + 1)
        folder = self._context.directory.shared_run(batch.column, batch.start + row)
        parts = run_folder.earlier_parts(folder)
        if len(parts) > MAX_RESTARTS:
            return Fault(rows, f"it has not finished in {MAX_RESTARTS} restarts; does it resume?", 0.0)
        grace = spec.stop_grace or min(STOP_SHARE * batch.end_within, MOST_STOP_SECONDS)
        try:
            fault = self._watch(batch, rows, until, grace, RestartableRun(folder, parts, grace))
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
        assert self._child
        pid, pipe = self._child
        processes.signal_run(pid, signal.Signals[f"SIG{spec.stop_signal}"], is_function=spec.kind == "python")
        deadline = time.monotonic() + grace
        while time.monotonic() < deadline:
            if pipe.poll(POLL_SECONDS) or processes.has_exited(pid):
                return

    def _watch(
        self, batch: Batch, rows: RowNumbers, until: float, margin: float, restartable: RestartableRun | None = None
    ) -> Fault | None:
        """Have the child run these rows. It begins none after `until`, and may be stopped `margin` seconds early."""
        if self._child is None:
            self._child = self._fork()
            self._is_child_used = False
        pid, pipe = self._child
        timeout = self._context.campaign.needs(batch.column.fidelity).timeout or math.inf
        clock = self._sheet.clock
        earlier_seconds = sum(restartable.parts) if restartable else 0.0
        clock[:] = 0
        with suppress(ConnectionError):
            pipe.send((batch, rows, until))
        suspended: defaultdict[float, float] = defaultdict(float)  # seconds, by when the call that was paused began
        paused_rows: dict[float, RowNumbers] = {}
        next_note = time.monotonic() + NOTE_SECONDS
        try:
            while True:
                call = fault_in_progress(self._sheet, rows, "").rows if clock[ROW_COUNT] else None
                call_began = clock[BEGAN]
                ready, pause = self._pauses.wait([pipe, self._worker], POLL_SECONDS)
                if pause:
                    self._was_suspended = True
                    self._deadline += pause  # A scheduler does not count it either.
                    if call is not None:
                        suspended[call_began] += pause
                        paused_rows[call_began] = call
                running_rows = clock[ROW_COUNT]
                now = time.monotonic()
                seconds = now - clock[BEGAN] - suspended.get(clock[BEGAN], 0.0)
                # Finished runs must be stored before the job ends. A run that has none before it goes on until the
                # scheduler stops it, since the job's time may have been raised.
                is_late = now > self._deadline - margin and (restartable or self._sheet.seconds[: batch.size].any())
                # The worker sends nothing during a batch, so a readable pipe means that it has exited.
                if self._ending or self._worker in ready or (is_late and pipe not in ready):
                    if restartable and running_rows:
                        self._stop_gently(self._context.campaign.model(batch.column.model), restartable.grace)
                    self._end_child()
                    raise Abandoned(seconds if running_rows else 0.0)
                # Check the process too: the model's own children can hold the pipe open after it has died.
                if pipe in ready or processes.has_exited(pid):
                    return self._reply(pipe, batch, rows)
                is_overdue = running_rows and seconds + earlier_seconds > timeout * running_rows
                if is_overdue and not self._pauses.is_imminent:
                    self._end_child()
                    error = f"it timed out after {timeout:g} s{self._tail()}"
                    return fault_in_progress(self._sheet, rows, error, timed_out=True)
                self._beat()
                if restartable and running_rows and now > next_note:
                    next_note = now + NOTE_SECONDS
                    run_folder.note_parts(restartable.folder, [*restartable.parts, seconds])
        finally:
            for began, call in paused_rows.items():
                self._sheet.deduct(call, suspended[began])
            clock[BEGAN] += suspended.get(clock[BEGAN], 0.0)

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
        code = self._end_child()
        if code in (-signal.SIGTERM, -signal.SIGKILL):
            # The whole job may be ending. If so, our own signal arrives soon, and the model is not at fault.
            time.sleep(GRACE_SECONDS)
        was_called = bool(self._sheet.clock[BEGAN])
        if self._ending:
            raise Abandoned(fault.seconds if was_called else 0.0)
        error = f"its process crashed: it {describe_exit(code)}{self._tail()}"
        if not was_called:
            raise ModelError(f"model {batch.column.model} cannot be loaded: {error}")
        return fault._replace(error=error)

    def _tail(self) -> str:
        start = max(0, os.fstat(self._log).st_size - LOG_TAIL_BYTES)
        text = os.pread(self._log, LOG_TAIL_BYTES, start).decode(errors="replace").strip()
        if not text:
            return ""
        return f"; its last output was:\n{text}"

    def _fork(self) -> tuple[int, Connection]:
        ours, theirs = Pipe()
        pid = os.fork()
        if pid:
            theirs.close()
            return pid, ours
        ours.close()
        self._run_models(theirs)

    def _run_models(self, pipe: Connection) -> NoReturn:
        try:
            self._worker.close()
            processes.end_with_parent()
            for number in *_ENDING_SIGNALS, signal.SIGTSTP:
                signal.signal(number, signal.SIG_DFL)
            if "numpy.random" in sys.modules:  # Every child would otherwise draw the same numbers from it.
                sys.modules["numpy.random"].seed()
            os.dup2(self._log, 1)
            os.dup2(self._log, 2)
            with fresh_imports(self._context.python_files()):
                while True:
                    pipe.send(self._run_next(pipe))
        finally:
            os._exit(1)

    def _run_next(self, pipe: Connection) -> Fault | MlmfError | None:
        """In the child: wait for some rows, and run them."""
        try:
            batch, rows, until = pipe.recv()
            spec = self._context.campaign.model(batch.column.model)
            if spec.kind != "python":
                # When the scheduler signals the whole job, a restartable program must get time to stop.
                signal.signal(signal.SIGTERM, self._end_soon if spec.restartable else signal.SIG_DFL)
            return self._evaluator(batch, rows, until)
        except MlmfError as error:
            return error

    def _end_child(self) -> int:
        if self._child is None:
            return 0
        pid, pipe = self._child
        self._child = None
        pipe.close()
        return processes.end_descendants(pid)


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
