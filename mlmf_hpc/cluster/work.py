"""One batch from start to end: draw the inputs, run, retry what fails, and store the shard."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.cluster.batch import Batch, Context, Failure, Receipt
from mlmf_hpc.cluster.evaluation import Fault, RowNumbers, Sheet
from mlmf_hpc.errors import ClusterError, MlmfError, ModelError, some
from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.run_files import keep_folder

Evaluate = Callable[[Batch, RowNumbers, float], Fault | None]


class Abandoned(Exception):
    """The run in progress was stopped through no fault of its own."""

    def __init__(self, seconds: float = 0.0) -> None:
        self.seconds = seconds


class Work:
    def __init__(self, context: Context, sheet: Sheet, workdir: Path, evaluate: Evaluate) -> None:
        self._context, self._sheet, self._workdir, self._evaluate = context, sheet, workdir, evaluate
        self._sampler = context.campaign.sampler()
        self._skip = context.campaign.method.on_failure == "skip"

    def __call__(self, batch: Batch) -> Receipt:
        count = batch.stop - batch.start
        self._sheet.inputs[:count], self._weights = self._sampler.weighted(batch.column.stream, batch.start, batch.stop)
        self._sheet.seconds[:count] = 0
        self._wasted = np.zeros(count)
        self._skipped = np.zeros(count, dtype=bool)
        self._failure: Failure | None = None
        abandoned, error = 0.0, None
        try:
            self._check_sources(batch)
            self._run(batch)
        except Abandoned as stop:
            abandoned = stop.seconds
        except MlmfError as fault:
            error = fault
        shutil.rmtree(self._workdir, ignore_errors=True)
        seconds = self._sheet.seconds[:count]
        try:
            return Receipt(self._store(batch, seconds), self._failure, float(seconds.max()), abandoned, error)
        except OSError as fault:
            return Receipt(error=ClusterError(f"cannot write to {self._context.directory.root}: {fault.strerror}"))

    def _check_sources(self, batch: Batch) -> None:
        sources = self._context.sources[batch.column.model]
        if changed := [name for name, source in sources.items() if source.has_changed()]:
            raise ModelError(
                f"{some(changed)} changed while the campaign ran; undo that, or resume with --accept-changed-code"
            )

    def _run(self, batch: Batch) -> None:
        retries = self._context.campaign.model(batch.column.model).retries
        until = monotonic() + batch.start_within
        pending: list[tuple[RowNumbers, int]] = [(range(batch.stop - batch.start), 0)]
        while pending:
            rows, failures = pending.pop()
            fault = self._evaluate(batch, rows, until)
            if fault is None:
                if monotonic() > until:
                    return
                continue
            self._wasted[np.asarray(fault.rows)] += fault.seconds / len(fault.rows)
            if len(fault.rows) > 1 and not fault.each:
                # One call took many samples, so halve it until the culprit stands alone.
                middle = len(rows) // 2
                pending += [(rows[middle:], failures), (rows[:middle], failures)]
                continue
            if not fault.each and fault.rows[-1] < rows[-1]:
                pending.append((range(fault.rows[-1] + 1, rows[-1] + 1), 0))
            if failures < retries:
                pending.append((fault.rows, failures + 1))
                continue
            self._give_up(batch, fault, failures + 1)
            if not self._skip:
                return

    def _give_up(self, batch: Batch, fault: Fault, attempts: int) -> None:
        row = int(fault.rows[0])
        self._skipped[np.asarray(fault.rows)] = self._skip
        folder = None
        if self._workdir.exists():
            with suppress(OSError):
                folder = keep_folder(self._context.directory, batch.column, batch.start + row, self._workdir)
        if self._failure is None:
            inputs = dict(zip(self._sampler.names, self._sheet.inputs[row].tolist(), strict=True))
            spent = float(self._wasted[row]) * batch.cores
            self._failure = Failure(batch.start + row, inputs, attempts, fault.error, spent, folder)

    def _store(self, batch: Batch, seconds: Array) -> shard_file.Shard | None:
        finished = (seconds > 0) | self._skipped
        count = len(finished) if finished.all() else int(finished.argmin())
        if not count:
            return None
        skipped = self._skipped[:count]
        self._sheet.outputs[:count][skipped] = np.nan
        rows = {
            "inputs": self._sheet.inputs[:count],
            "outputs": self._sheet.outputs[:count],
            "status": np.where(skipped, shard_file.SKIPPED, shard_file.GOOD).astype(np.uint8),
            "core_seconds": (seconds[:count] + self._wasted[:count]) * batch.cores,
        }
        if self._sampler.inputs.weighted:
            rows["weights"] = self._weights[:count]
        stop = batch.start + count
        return shard_file.write(self._context.directory, batch.column, batch.start, stop, batch.stamp, [rows])
