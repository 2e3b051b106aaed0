"""The process behind one of a worker's slots: `python -m mlmf_hpc.execution.worker.supervisor`.

It forks a child process to run the models, for three reasons. A crash or a time-out affects only one run.
A model that holds Python's interpreter lock cannot block dask's heartbeat. And if the worker is killed, the
supervisor is still there to store the finished runs and to end the model's processes.
"""

import math
import os
import pickle
import shutil
import signal
import sys
import tempfile
import time
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.errors import MlmfError, ModelError
from mlmf_hpc.execution.batch import Batch, Context
from mlmf_hpc.execution.orders import HAS_ORDER, HEARTBEAT_SECONDS, Order
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.execution.worker import processes, run_folder
from mlmf_hpc.execution.worker.evaluation import Evaluator, Fault, RowNumbers, Sheet, fault_in_progress
from mlmf_hpc.execution.worker.work import Abandoned, Work
from mlmf_hpc.models.launching import GRACE_SECONDS, describe_exit
from mlmf_hpc.models.user_code import fresh_imports

# How often to check for time-outs and signals, in a run and between batches. Judgements: quick response against load.
POLL_SECONDS = 0.1
IDLE_POLL_SECONDS = POLL_SECONDS * 5
# How much of a model's output an error shows. A judgement: a few lines, to keep the message readable.
LOG_TAIL_BYTES = 600
# A batch that has taken this long is written down as an order, for the next driver to wait for. A judgement: repeating
# less costs less than the file does.
ORDER_AFTER_SECONDS = 1.0
# Without `stop_grace`, a restartable run gets this share of the time that its job has for it, up to a limit.
STOP_SHARE, MOST_STOP_SECONDS = 0.15, 300.0
# A judgement: enough for months of one-day jobs, but a run that never gets further cannot go on for ever.
MAX_RESTARTS = 100


class Lasting(NamedTuple):
    """Of a restartable run."""

    folder: Path
    parts: list[float]  # its seconds in earlier jobs
    grace: float


class Supervisor:
    """Receives batches from the worker and runs them in a child process, which it replaces after a crash."""

    def __init__(self, worker: Connection, context: Context, scratch: Path) -> None:
        self._worker = worker
        self._context = context
        self._sheet = Sheet(context.campaign)
        self._evaluator = Evaluator(context, self._sheet, scratch / "run")
        self._work = Work(context, self._sheet, self._evaluator.workdir, self._evaluate)
        self._log = os.open(scratch / "output.log", os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
        self._child: tuple[int, Connection] | None = None
        self._ending = False
        self._began = 0.0
        self._deadline = math.inf
        self._job = ThisJob.find()
        self._next_beat = 0.0
        self._order: Order | None = None
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._end_soon)

    def _end_soon(self, *_: object) -> None:
        self._ending = True

    def serve(self) -> None:
        try:
            self._worker.send(None)
            while not self._ending:
                if self._worker.poll(IDLE_POLL_SECONDS):
                    batch: Batch = self._worker.recv()
                    self._began = time.monotonic()
                    self._deadline = self._began + batch.end_within
                    self._next_beat = self._began + ORDER_AFTER_SECONDS
                    os.ftruncate(self._log, 0)
                    receipt = self._work(batch)
                    self._withdraw_order()
                    self._worker.send(receipt)
        except (EOFError, ConnectionError):
            pass
        finally:
            self._end_child()

    def _renew_order(self, batch: Batch) -> None:
        if not self._job or self._job.has_workers or HAS_ORDER in os.environ:
            return
        with suppress(OSError):
            if self._order is None:
                self._order = Order(
                    f"{self._job.id}-{batch.stamp}", [batch._replace(known=None)], batch.width, self._job.id
                )
                self._order.write(self._context.directory)
            os.utime(self._order.path(self._context.directory))

    def _withdraw_order(self) -> None:
        if self._order:
            with suppress(OSError):
                self._order.remove(self._context.directory)
        self._order = None

    def _evaluate(self, batch: Batch, rows: RowNumbers, until: float) -> Fault | None:
        spec = self._context.campaign.model(batch.column.model)
        clock = self._sheet.clock
        if not spec.restartable or not len(rows):
            return self._watch(batch, rows, until, self._deadline)
        for row in map(int, rows):
            folder = self._context.directory.shared_run(batch.column, batch.start + row)
            if len(parts := run_folder.earlier_parts(folder)) > MAX_RESTARTS:
                return Fault(
                    range(row, row + 1), f"it has not finished in {MAX_RESTARTS} restarts; does it resume?", 0.0
                )
            grace = spec.stop_grace or min(STOP_SHARE * batch.end_within, MOST_STOP_SECONDS)
            try:
                fault = self._watch(
                    batch, range(row, row + 1), until, self._deadline - grace, Lasting(folder, parts, grace)
                )
                # The scheduler may have signalled the program before us. What it then wrote is no result.
                time.sleep(GRACE_SECONDS * bool(self._job))
                if self._ending:
                    raise Abandoned(0.0)
            except Abandoned:
                # Its time counts, whether it was still running or had just obeyed the signal.
                self._sheet.seconds[row] = 0
                seconds = time.monotonic() - clock[0] if clock[0] else 0.0
                run_folder.note_parts(folder, [*parts, seconds])
                raise Abandoned(seconds) from None
            run_folder.note_parts(folder, parts)
            if fault:
                return fault
        return None

    def _stop_gently(self, spec: ModelSpec, grace: float) -> None:
        assert self._child
        pid, pipe = self._child
        processes.signal_run(pid, signal.Signals[f"SIG{spec.stop_signal}"], spec.kind == "python")
        deadline = time.monotonic() + grace
        while time.monotonic() < deadline and not pipe.poll(POLL_SECONDS) and not processes.has_exited(pid):
            pass

    def _watch(
        self, batch: Batch, rows: RowNumbers, until: float, deadline: float, lasting: Lasting | None = None
    ) -> Fault | None:
        if self._child is None:
            self._child = self._fork()
        pid, pipe = self._child
        timeout = self._context.campaign.needs(batch.column.fidelity).timeout or math.inf
        clock = self._sheet.clock
        before = sum(lasting.parts) if lasting else 0.0
        clock[:] = 0
        with suppress(ConnectionError):
            pipe.send((batch, rows, until))
        while True:
            ready = wait([pipe, self._worker], POLL_SECONDS)
            count = clock[2]
            began = clock[0]
            now = time.monotonic()
            # Finished runs must be stored before the job ends. A run that has none before it goes on until the
            # scheduler stops it, since the job's time may have been raised.
            is_late = now > deadline and (lasting or self._sheet.seconds[: batch.stop - batch.start].any())
            # The worker sends nothing during a batch, so a readable pipe means that it has exited.
            if self._ending or self._worker in ready or (is_late and pipe not in ready):
                if lasting and count:
                    self._stop_gently(self._context.campaign.model(batch.column.model), lasting.grace)
                self._end_child()
                raise Abandoned(time.monotonic() - began if count else 0.0)
            # Check the process too: the model's own children can hold the pipe open after it has died.
            if pipe in ready or processes.has_exited(pid):
                break
            if count and now - began + before > timeout * count:
                self._end_child()
                return fault_in_progress(self._sheet, rows, f"it timed out after {timeout:g} s{self._tail()}")
            if now > self._next_beat:
                self._next_beat = now + HEARTBEAT_SECONDS
                self._renew_order(batch)
                if lasting and count:
                    run_folder.note_parts(lasting.folder, [*lasting.parts, now - began])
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
        if self._ending:
            raise Abandoned(fault.seconds if self._sheet.clock[0] else 0.0)
        error = f"its process crashed: it {describe_exit(code)}{self._tail()}"
        if not self._sheet.clock[0]:
            raise ModelError(f"model {batch.column.model} cannot be loaded: {error}")
        return fault._replace(error=error)

    def _tail(self) -> str:
        start = max(0, os.fstat(self._log).st_size - LOG_TAIL_BYTES)
        text = os.pread(self._log, LOG_TAIL_BYTES, start).decode(errors="replace").strip()
        return f"; its last output was:\n{text}" if text else ""

    def _fork(self) -> tuple[int, Connection]:
        ours, theirs = Pipe()
        if pid := os.fork():
            theirs.close()
            return pid, ours
        ours.close()
        self._run_models(theirs)

    def _run_models(self, pipe: Connection) -> NoReturn:
        try:
            self._worker.close()
            processes.end_with_parent()
            for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
                signal.signal(number, signal.SIG_DFL)
            os.dup2(self._log, 1)
            os.dup2(self._log, 2)
            with fresh_imports(self._context.python_files()):
                while True:
                    reply: Any
                    try:
                        batch, rows, until = pipe.recv()
                        spec = self._context.campaign.model(batch.column.model)
                        if spec.kind != "python":
                            # When the scheduler signals the whole job, a restartable program must get time to stop.
                            signal.signal(signal.SIGTERM, self._end_soon if spec.restartable else signal.SIG_DFL)
                        reply = self._evaluator(batch, rows, until)
                    except MlmfError as error:
                        reply = error
                    pipe.send(reply)
        finally:
            os._exit(1)

    def _end_child(self) -> int:
        if self._child is None:
            return 0
        (pid, pipe) = self._child
        self._child = None
        pipe.close()
        return processes.end_descendants(pid)


def main(descriptor: int) -> None:
    worker = Connection(descriptor)
    os.set_inheritable(descriptor, False)
    processes.adopt_orphans()
    with suppress(EOFError, ConnectionError):
        search_path, scratch_root, pickled = worker.recv()
        sys.path[:] = search_path
        scratch = Path(tempfile.mkdtemp(prefix="mlmf-", dir=scratch_root))
        try:
            try:
                context: Context = pickle.loads(pickled)
                os.chdir(context.campaign.folder)
            except Exception as error:
                worker.send(ModelError(f"a worker cannot load the models: {type(error).__name__}: {error}"))
                return
            Supervisor(worker, context, scratch).serve()
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
    os._exit(0)
