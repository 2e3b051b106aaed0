"""One batch from start to end: draw the inputs, run, retry what fails, and store the shard."""

import errno
import math
import shutil
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import ClusterError, MlmfError
from mlmf_hpc.execution.batch import Batch, Context, Failure, Receipt
from mlmf_hpc.execution.worker import run_folder
from mlmf_hpc.execution.worker.evaluation import Fault, RowNumbers, Sheet
from mlmf_hpc.execution.worker.field_sheet import FieldSheet
from mlmf_hpc.execution.worker.source_watch import SourceWatch
from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.run_files import keep_folder
from mlmf_hpc.store.stages import Stages

# A shard that cannot be written is tried again, for as long as its runs took, within these limits. A full disk seldom
# clears by itself, so only runs longer than the least wait for it. Judgements of idle cores against lost runs.
LEAST_PATIENCE_SECONDS, MOST_PATIENCE_SECONDS, WRITE_PAUSE_SECONDS = 30.0, 1800.0, 0.5
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG

Evaluate = Callable[[Batch, RowNumbers, float], Fault | None]


class Abandoned(Exception):
    """The run in progress was stopped through no fault of its own."""

    def __init__(self, seconds: float = 0.0) -> None:
        self.seconds = seconds


class Work:
    """Runs one batch on each call, and returns its `Receipt`."""

    def __init__(self, context: Context, sheet: Sheet, workdir: Path, evaluate: Evaluate) -> None:
        self._context = context
        self._sheet = sheet
        self._workdir = workdir
        self._evaluate = evaluate
        self._sampler = Stages(context.directory).sampler(context.campaign)
        self._fields = FieldSheet(context, workdir.parent)
        self._skip = context.campaign.method.on_failure == "skip"
        self._watches = {model: SourceWatch(sources) for model, sources in context.sources.items()}

    def __call__(self, batch: Batch) -> Receipt:
        count = batch.stop - batch.start
        self._sheet.inputs[:count], self._weights = self._sampler.weighted(batch.column.stream, batch.start, batch.stop)
        if batch.inputs is not None:
            self._sheet.inputs[:count] = batch.inputs
        self._sheet.seconds[:count] = 0
        self._known = np.zeros(count, dtype=bool)
        self._firsts = np.arange(count)  # for each row, the first of the batch that has its inputs
        self._wasted = np.zeros(count)
        self._skipped = np.zeros(count, dtype=bool)
        self._failures: dict[int, Failure] = {}  # by row
        abandoned = 0.0
        watch = self._watches[batch.column.model]
        error: MlmfError | None = watch.begin()
        if error:
            return Receipt(error=error)
        try:
            self._run(batch)
        except Abandoned as stop:
            abandoned = stop.seconds
        except MlmfError as fault:
            error = fault
        seconds = self._sheet.seconds[:count]
        folders = self._shared_folders(batch, count)
        self._wasted[list(folders)] += [sum(run_folder.earlier_parts(folder)) for folder in folders.values()]
        checked = watch.end(runs=int(np.count_nonzero(seconds + self._wasted)) + bool(abandoned))
        if not checked.can_store:
            for folder in [self._workdir, *folders.values()]:
                shutil.rmtree(folder, ignore_errors=True)
            self._fields.clear()
            return Receipt(abandoned=abandoned + float((seconds + self._wasted).sum()), error=checked.error or error)
        handed_back = self._hand_back(batch, seconds)
        try:
            shard = self._store_patiently(batch, seconds)
        except OSError as fault:
            return Receipt(error=ClusterError(f"cannot write to {self._context.directory.root}: {fault.strerror}"))
        finally:
            self._fields.clear()
            shutil.rmtree(self._workdir, ignore_errors=True)
        resumable = self._context.campaign.model(batch.column.model).restartable
        for row, folder in folders.items():
            if not resumable or not run_folder.has_begun(folder) or (shard and batch.start + row < shard.stop):
                shutil.rmtree(folder, ignore_errors=True)
        failure = next(iter(self._failures.values()), None)
        random = bool(self._sheet.random[0])
        return Receipt(shard, failure, float(seconds.max()), abandoned, error, random, handed_back, resumable)

    def _shared_folders(self, batch: Batch, count: int) -> dict[int, Path]:
        if not run_folder.shared(self._context, batch, 0):
            return {}
        rows = np.flatnonzero((self._firsts == np.arange(count)) & ~self._known).tolist()
        return {row: folder for row in rows if (folder := run_folder.shared(self._context, batch, row))}

    def _hand_back(self, batch: Batch, seconds: Array) -> Failure | None:
        """Take back the failures that no success has followed, and return the first."""
        if not batch.hands_back:
            return None
        last_good = int(np.flatnonzero(seconds).max(initial=-1)) if self._skip and batch.retries != 0 else -1
        taken = [self._failures.pop(row) for row in sorted(self._failures) if row > last_good]
        for failure in taken[:1]:
            self._skipped[failure.sample - batch.start :] &= self._known[failure.sample - batch.start :]
        return next(iter(taken), None)

    def _store_patiently(self, batch: Batch, seconds: Array) -> shard_file.Shard | None:
        began = monotonic()
        worth = float((seconds + self._wasted).sum())
        while True:
            try:
                return self._store(batch, seconds)
            except OSError as fault:
                is_hopeless = fault.errno in _NO_ROOM and worth < LEAST_PATIENCE_SECONDS
                if is_hopeless or monotonic() - began > min(max(worth, LEAST_PATIENCE_SECONDS), MOST_PATIENCE_SECONDS):
                    raise
                sleep(WRITE_PAUSE_SECONDS)

    def _rows_to_run(self, batch: Batch) -> RowNumbers:
        """The rows that need a run. Rows that repeat the inputs of an earlier run take its outputs."""
        count = batch.stop - batch.start
        outputs = self._sheet.outputs
        if batch.known is None:
            return range(count)
        self._evaluate(batch, range(0), math.inf)  # This only loads the model.
        if self._sheet.random[0]:
            return range(count)
        rows = np.frombuffer(batch.known, np.int64, len(batch.known) // (8 + outputs[0].nbytes))
        outputs[rows] = np.frombuffer(batch.known[rows.nbytes :]).reshape(len(rows), outputs.shape[1])
        self._known[rows] = True
        self._skipped[rows] = np.isnan(outputs[rows, 0])
        firsts: dict[bytes, int] = {}
        self._firsts[:] = [
            firsts.setdefault(key, row) for row, key in enumerate(shard_file.row_keys(self._sheet.inputs[:count]))
        ]
        return np.flatnonzero((self._firsts == np.arange(count)) & ~self._known)

    def _run(self, batch: Batch) -> None:
        retries = self._context.campaign.model(batch.column.model).retries if batch.retries is None else batch.retries
        pending: list[tuple[RowNumbers, int]] = [(self._rows_to_run(batch), 0)]
        until = monotonic() + batch.start_within
        while pending:
            rows, failures = pending.pop()
            fault = self._evaluate(batch, rows, until)
            if fault is None:
                if monotonic() > until:
                    return
                continue
            self._wasted[np.asarray(fault.rows)] += fault.seconds / len(fault.rows)
            if lasting := run_folder.shared(self._context, batch, int(fault.rows[0])):
                self._wasted[fault.rows[0]] += sum(run_folder.earlier_parts(lasting))
                run_folder.start_afresh(lasting)
            if len(fault.rows) > 1 and not fault.each:
                # A vectorised call failed, so bisect it to find the sample that fails.
                middle = len(rows) // 2
                pending += [(rows[middle:], failures), (rows[:middle], failures)]
                continue
            if not fault.each and fault.rows[-1] < rows[-1]:
                pending.append((rows[bisect_right(rows, fault.rows[-1]) :], 0))
            if failures < retries:
                pending.append((fault.rows, failures + 1))
                continue
            self._give_up(batch, fault, failures + 1)
            if not self._skip or (batch.hands_back and not retries):
                return

    def _give_up(self, batch: Batch, fault: Fault, attempts: int) -> None:
        row = int(fault.rows[0])
        self._skipped[np.asarray(fault.rows)] = self._skip
        folder = None
        own = run_folder.shared(self._context, batch, row) or self._workdir
        if own.exists():
            with suppress(OSError):
                folder = keep_folder(self._context.directory, batch.column, batch.start + row, own)
        inputs = self._sampler.named(self._sheet.inputs[row])
        spent = float(self._wasted[row]) * batch.cores
        self._failures[row] = Failure(batch.start + row, inputs, attempts, fault.error, spent, folder)

    def _store(self, batch: Batch, seconds: Array) -> shard_file.Shard | None:
        """Write a shard of the rows up to the first unfinished one."""
        finished = ((seconds > 0) | self._skipped | self._known)[self._firsts]
        count = len(finished) if finished.all() else int(finished.argmin())
        if not count:
            return None
        firsts = self._firsts[:count]
        if batch.known is not None:
            self._sheet.outputs[:count] = self._sheet.outputs[firsts]
        skipped = self._skipped[firsts]
        self._sheet.outputs[:count][skipped] = np.nan
        rows = {
            "inputs": self._sheet.inputs[:count],
            "outputs": self._sheet.outputs[:count],
            "status": np.where(skipped, shard_file.SKIPPED, shard_file.GOOD).astype(np.uint8),
            "core_seconds": (seconds[:count] + self._wasted[:count]) * batch.cores,
        }
        if self._sampler.weighted_samples:
            rows["weights"] = self._weights[:count]
        fields = self._fields.blocks(batch.column, batch.start, np.flatnonzero((seconds[:count] > 0) & ~skipped))
        place = self._context.directory, batch.column, batch.start, batch.start + count, batch.stamp
        names = [
            self._context.directory.names.output(batch.column.model, n) for n in self._context.campaign.returned_names
        ]
        return shard_file.write(*place, [rows], names, fields)
