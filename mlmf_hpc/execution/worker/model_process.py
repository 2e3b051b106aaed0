"""The child process in which a supervisor has its models run, and when it is replaced."""

import os
import signal
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import NamedTuple, NoReturn

from mlmf_hpc.errors import MlmfError
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.batch import Batch, Context
from mlmf_hpc.execution.worker import processes
from mlmf_hpc.execution.worker.batch_sheet import Fault, RowNumbers
from mlmf_hpc.execution.worker.evaluation import Evaluator
from mlmf_hpc.models.user_code import fresh_imports

# How much of a model's output an error shows: a few lines, to keep the message readable.
LOG_TAIL_BYTES = 600
# The process is replaced after a failure, since it may have leaked. That stops once so many new ones in a row have
# failed too, as when some samples always fail, since loading the model again each time would be slow.
MAX_FUTILE_REPLACEMENTS = 3


class Child(NamedTuple):
    pid: int
    pipe: Connection


class ModelProcess:
    def __init__(self, context: Context, evaluator: Evaluator, log: Path, on_fork: Callable[[], None]) -> None:
        """Each child calls `on_fork` first."""
        self._context = context
        self._evaluator = evaluator
        self._log = os.open(log, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
        self._on_fork = on_fork
        self._child: Child | None = None
        self._is_used = False
        self._replaced_for: tuple[Column, int] | None = None  # the sample that failed
        self._futile_replacements = 0

    def child(self) -> Child:
        """It is started if there is none."""
        if self._child is None:
            self._child = self._fork()
        return self._child

    def end(self) -> int:
        """Returns its exit code."""
        self._is_used = False
        if self._child is None:
            return 0
        pid, pipe = self._child
        self._child = None
        pipe.close()
        return processes.end_descendants(pid)

    def guard_against_leaks(self, batch: Batch, rows: RowNumbers, evaluate: Callable[[], Fault | None]) -> Fault | None:
        """Evaluate these rows, and end the process if its earlier runs may have caused a failure."""
        was_used = self._is_used
        self._is_used = True
        fault = evaluate()
        failed_at_once = bool(fault and not was_used and fault.rows[0] == rows[0])
        if not was_used and self._replaced_for == (batch.column, batch.start + rows[0]):
            self._futile_replacements = self._futile_replacements + 1 if failed_at_once else 0
        if not fault or failed_at_once:
            return fault
        is_function = self._context.campaign.model(batch.column.model).kind == "python"
        is_from_leak = is_function and ("MemoryError" in fault.error or "lack of memory" in fault.error)
        if is_from_leak or self._futile_replacements < MAX_FUTILE_REPLACEMENTS:
            self.end()
            self._replaced_for = batch.column, batch.start + int(fault.rows[0])
        return fault._replace(is_from_leak=is_from_leak)

    def forget_output(self) -> None:
        os.ftruncate(self._log, 0)

    def last_output(self) -> str:
        """As the end of a sentence about a failure."""
        start = max(0, os.fstat(self._log).st_size - LOG_TAIL_BYTES)
        text = os.pread(self._log, LOG_TAIL_BYTES, start).decode(errors="replace").strip()
        if not text:
            return ""
        return f"; its last output was:\n{text}"

    def _fork(self) -> Child:
        ours, theirs = Pipe()
        pid = os.fork()
        if pid:
            theirs.close()
            return Child(pid, ours)
        ours.close()
        self._run_models(theirs)

    def _run_models(self, pipe: Connection) -> NoReturn:
        try:
            self._on_fork()
            processes.end_with_parent()
            for number in *processes.ENDING_SIGNALS, signal.SIGTSTP:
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
                signal.signal(signal.SIGTERM, (lambda *_: None) if spec.restartable else signal.SIG_DFL)
            return self._evaluator(batch, rows, until)
        except MlmfError as error:
            return error
