"""The process behind one of a worker's slots: `python -m mlmf_hpc.cluster.supervisor`.

Models run in a child that it forks. So a crash or a time-out is pinned on one run and loses no other,
a model that holds the interpreter lock cannot silence dask, and when the worker vanishes, however
suddenly, something is left to store the finished runs and to end the model's processes.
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
from typing import Any, NoReturn

from mlmf_hpc.cluster import processes
from mlmf_hpc.cluster.batch import Batch, Context
from mlmf_hpc.cluster.evaluation import Evaluator, Fault, RowNumbers, Sheet, fault_in_progress
from mlmf_hpc.cluster.work import Abandoned, Work
from mlmf_hpc.errors import MlmfError, ModelError
from mlmf_hpc.models.launching import GRACE_SECONDS, describe_exit
from mlmf_hpc.models.user_code import fresh_imports

POLL_SECONDS = 0.1
LOG_TAIL_BYTES = 600


class Supervisor:
    def __init__(self, worker: Connection, context: Context, scratch: Path) -> None:
        self._worker, self._context = worker, context
        self._sheet = Sheet(context.campaign)
        self._evaluator = Evaluator(context, self._sheet, scratch / "run")
        self._work = Work(context, self._sheet, self._evaluator.workdir, self._evaluate)
        self._log = os.open(scratch / "output.log", os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
        self._child: tuple[int, Connection] | None = None
        self._ending = False
        self._deadline = math.inf
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._end_soon)

    def _end_soon(self, *_: object) -> None:
        self._ending = True

    def serve(self) -> None:
        try:
            self._worker.send(None)
            while not self._ending:
                if self._worker.poll(POLL_SECONDS * 5):
                    batch: Batch = self._worker.recv()
                    self._deadline = time.monotonic() + batch.end_within
                    os.ftruncate(self._log, 0)
                    self._worker.send(self._work(batch))
        except (EOFError, ConnectionError):
            pass
        finally:
            self._end_child()

    def _evaluate(self, batch: Batch, rows: RowNumbers, until: float) -> Fault | None:
        if self._child is None:
            self._child = self._fork()
        pid, pipe = self._child
        timeout = self._context.campaign.model(batch.column.model).timeout or math.inf
        clock = self._sheet.clock
        clock[:] = 0
        with suppress(ConnectionError):
            pipe.send((batch, rows, until))
        while True:
            ready = wait([pipe, self._worker], POLL_SECONDS)
            count, began, now = clock[2], clock[0], time.monotonic()
            # The worker says nothing during a batch, so its pipe is readable only once it has gone.
            if self._ending or self._worker in ready or now > self._deadline:
                self._end_child()
                raise Abandoned(now - began if count else 0.0)
            # The pipe alone would not tell, since the model's own children inherit it.
            if pipe in ready or processes.has_exited(pid):
                break
            if count and now - began > timeout * count:
                self._end_child()
                return fault_in_progress(self._sheet, rows, f"it timed out after {timeout:g} s{self._tail()}")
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
                        reply = self._evaluator(*pipe.recv())
                    except MlmfError as error:
                        reply = error
                    pipe.send(reply)
        finally:
            os._exit(1)

    def _end_child(self) -> int:
        if self._child is None:
            return 0
        (pid, pipe), self._child = self._child, None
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
