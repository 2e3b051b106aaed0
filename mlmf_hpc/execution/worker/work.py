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
from mlmf_hpc.execution.worker.batch_sheet import BatchSheet, Fault, RowNumbers
from mlmf_hpc.execution.worker.field_sheet import FieldSheet
from mlmf_hpc.execution.worker.machine import Machine, Stuck
from mlmf_hpc.execution.worker.source_watch import SourceCheck, SourceWatch
from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.outages import LONG_WAIT_SECONDS, PAUSE_SECONDS, SHORT_WAIT_SECONDS, is_away
from mlmf_hpc.store.run_files import keep_folder
from mlmf_hpc.store.stages import Stages

Evaluate = Callable[[Batch, RowNumbers, float], Fault | None]


class Abandoned(Exception):
    """The run in progress was stopped through no fault of its own."""

    def __init__(self, seconds: float = 0.0) -> None:
        self.seconds = seconds


class Work:
    """Runs one batch on each call, and returns its `Receipt`."""

    def __init__(
        self,
        context: Context,
        sheet: BatchSheet,
        workdir: Path,
        evaluate: Evaluate,
        pause: Callable[[float], None] = sleep,
    ) -> None:
        """`pause` waits for so many seconds, or raises `Abandoned`."""
        self._pause = pause
        self._machine = Machine(context, workdir, pause)
        self._context = context
        self._sheet = sheet
        self._workdir = workdir
        self._evaluate = evaluate
        self._samplers = Stages(context.directory).samplers(context.campaign)
        self._fields = FieldSheet(context, workdir.parent)
        self._skip = context.campaign.method.on_failure == "skip"
        self._watches = {model: SourceWatch(sources) for model, sources in context.sources.items()}

    def __call__(self, batch: Batch) -> Receipt:
        self._prepare(batch)
        receipt = self._run_and_store(batch)
        return receipt._replace(troubles=tuple(dict.fromkeys(self._machine.troubles)), spoilt=self._spoilt)

    def _run_and_store(self, batch: Batch) -> Receipt:
        receipt = Receipt()
        watch = self._watches[batch.column.model]
        has_begun = False
        try:
            self._machine.wait_for_models_files()
            error = watch.begin()
            if error:
                return Receipt(error=error)
            has_begun = True
            self._run(batch)
        except Abandoned as stop:
            receipt = Receipt(abandoned=stop.seconds)
        except Stuck:
            receipt = Receipt(is_stuck=True, stuck_on=self._last_excused)
        except MlmfError as fault:
            receipt = Receipt(error=fault)
        if not has_begun:
            return receipt
        seconds = self._sheet.seconds[: batch.size]
        folders = self._shared_folders(batch)
        for row, folder in folders.items():
            self._wasted[row] += sum(run_folder.earlier_parts(folder))
        spent = float((seconds + self._wasted).sum())
        runs = int(np.count_nonzero(seconds + self._wasted))
        if receipt.abandoned:
            runs += 1
        checked = self._check_sources(watch, runs)
        if not checked.can_store:
            for folder in [self._workdir, *folders.values()]:
                shutil.rmtree(folder, ignore_errors=True)
            self._fields.clear()
            return receipt._replace(abandoned=receipt.abandoned + spent, error=checked.error or receipt.error)
        handed_back = self._hand_back(batch, seconds)
        try:
            shard = self._store_patiently(batch, seconds, spent)
        except OSError as fault:
            self._spoilt += spent
            if fault.errno == errno.EFBIG:  # The user's limit on file sizes holds on every node.
                return Receipt(error=ClusterError(f"cannot write to {self._context.directory.root}: {fault.strerror}"))
            return Receipt(is_stuck=True)
        finally:
            self._fields.clear()
            shutil.rmtree(self._workdir, ignore_errors=True)
        resumable = self._context.campaign.model(batch.column.model).restartable
        for row, folder in folders.items():
            is_stored = shard and batch.start + row < shard.stop
            if not resumable or not run_folder.has_begun(folder) or is_stored:
                shutil.rmtree(folder, ignore_errors=True)
        return receipt._replace(
            shard=shard,
            failure=next(iter(self._failures.values()), None),
            longest=float(seconds.max()),
            random=bool(self._sheet.random[0]),
            handed_back=handed_back,
            resumable=resumable,
        )

    def _check_sources(self, watch: SourceWatch, runs: int) -> SourceCheck:
        """Files that are away with their whole folder have not changed. They are checked again before the next run."""
        with suppress(OSError):
            if not is_away(self._context.campaign.folder):
                return watch.end(runs)
        return SourceCheck(can_store=True)

    def _prepare(self, batch: Batch) -> None:
        """Draw the batch's inputs, and forget the last batch."""
        count = batch.size
        self._sampler = self._samplers(batch.column.model)
        inputs, self._weights = self._samples(batch)
        self._sheet.inputs[:count] = inputs
        if batch.inputs is not None:
            self._sheet.inputs[:count] = batch.inputs
        self._sheet.seconds[:count] = 0
        self._known = np.zeros(count, dtype=bool)  # the batch brought its outputs
        self._firsts = np.arange(count)  # for each row, the first of the batch that has its inputs
        self._wasted = np.zeros(count)  # seconds in failed attempts and in earlier jobs
        self._skipped = np.zeros(count, dtype=bool)
        self._failures: dict[int, Failure] = {}  # by row
        self._machine.begin_batch()
        self._spoilt = 0.0
        self._last_excused: Failure | None = None

    def _samples(self, batch: Batch) -> tuple[Array, Array]:
        """With their weights."""
        if batch.drawn is None:
            return self._sampler.weighted(batch.column.stream, batch.start, batch.stop)
        drawn = np.frombuffer(batch.drawn).reshape(batch.size, -1)
        return drawn[:, :-1], drawn[:, -1]

    def _new_rows(self) -> Array:
        """Those that repeat neither a known run nor an earlier row."""
        is_first = self._firsts == np.arange(len(self._firsts))
        return np.flatnonzero(is_first & ~self._known)

    def _shared_folders(self, batch: Batch) -> dict[int, Path]:
        if not run_folder.shared(self._context, batch, 0):
            return {}
        folders = {}
        for row in self._new_rows().tolist():
            folder = run_folder.shared(self._context, batch, row)
            if folder:
                folders[row] = folder
        return folders

    def _hand_back(self, batch: Batch, seconds: Array) -> Failure | None:
        """Take back the failures that no success has followed, and return the first."""
        if not batch.hands_back:
            return None
        last_success = -1
        if self._skip and batch.retries != 0:
            last_success = int(np.flatnonzero(seconds).max(initial=-1))
        rows = sorted(row for row in self._failures if row > last_success)
        if not rows:
            return None
        first_row = rows[0]
        first_failure = self._failures[first_row]
        for row in rows:
            del self._failures[row]
        self._skipped[first_row:] &= self._known[first_row:]
        return first_failure

    def _store_patiently(self, batch: Batch, seconds: Array, spent: float) -> shard_file.Shard | None:
        """Try for as long as the runs took, within limits: idle cores against lost runs."""
        deadline = monotonic() + min(max(spent, SHORT_WAIT_SECONDS), LONG_WAIT_SECONDS)
        while True:
            try:
                return self._store(batch, seconds)
            except OSError as fault:
                self._machine.troubles.append(f"the campaign directory could not be written ({fault.strerror})")
                if fault.errno == errno.EFBIG or monotonic() > deadline:
                    raise
                try:
                    self._pause(PAUSE_SECONDS)
                except Abandoned:  # The job is ending, and these runs may yet be saved.
                    sleep(PAUSE_SECONDS)

    def _rows_to_run(self, batch: Batch) -> RowNumbers:
        """The rows that need a run. Rows that repeat the inputs of an earlier run take its outputs."""
        if batch.known is None:
            return range(batch.size)
        self._evaluate(batch, range(0), math.inf)  # This only loads the model.
        if self._sheet.random[0]:
            return range(batch.size)
        self._fill_known(batch.known)
        keys = shard_file.row_keys(self._sheet.inputs[: batch.size])
        firsts: dict[bytes, int] = {}
        self._firsts[:] = [firsts.setdefault(key, row) for row, key in enumerate(keys)]
        return self._new_rows()

    def _fill_known(self, known: bytes) -> None:
        """Unpack `Batch.known` into the sheet."""
        outputs = self._sheet.outputs
        count = len(known) // (8 + outputs[0].nbytes)
        rows = np.frombuffer(known, np.int64, count)
        outputs[rows] = np.frombuffer(known[rows.nbytes :]).reshape(count, outputs.shape[1])
        self._known[rows] = True
        self._skipped[rows] = np.isnan(outputs[rows, 0])

    def _run(self, batch: Batch) -> None:
        retries = batch.retries
        if retries is None:
            retries = self._context.campaign.model(batch.column.model).retries
        pending: list[tuple[RowNumbers, int]] = [(self._rows_to_run(batch), 0)]  # a stack, with the failures so far
        until = monotonic() + batch.start_within
        while pending:
            rows, failures = pending.pop()
            root = self._context.directory.root
            fault = self._evaluate(batch, rows, until)
            if fault is None:
                self._machine.note_sound_run()
                if monotonic() > until:
                    return
                continue
            if not fault.each and fault.rows[-1] < rows[-1]:
                untried = rows[bisect_right(rows, fault.rows[-1]) :]
                pending.append((untried, 0))
            if self._is_excused(batch, fault, root):
                pending.append((fault.rows, failures))
                continue
            self._machine.note_sound_run()
            self._write_off(batch, fault)
            if len(fault.rows) > 1 and not fault.each:
                # A vectorised call failed, so bisect it to find the sample that fails.
                middle = len(rows) // 2
                pending += [(rows[middle:], failures), (rows[:middle], failures)]
            elif failures < retries:
                pending.append((fault.rows, failures + 1))
            else:
                self._give_up(batch, fault, failures + 1)
                if not self._skip or (batch.hands_back and not retries):
                    return

    def _is_excused(self, batch: Batch, fault: Fault, root_before: Path) -> bool:
        """Whether the model may not be to blame. If so, this returns once the run can be tried again."""
        shared_folder = run_folder.shared(self._context, batch, int(fault.rows[0]))
        if shared_folder and self._context.directory.root != root_before:
            self._spoilt += fault.seconds
            return True  # The run's folder has moved with the directory, and its saved state is sound.
        trouble = self._machine.trouble_behind(fault.error, shared_folder or self._workdir)
        if not trouble and not fault.is_from_leak:
            return False
        self._spoilt += fault.seconds
        if shared_folder:
            self._spoilt += sum(run_folder.earlier_parts(shared_folder))
            run_folder.start_afresh(shared_folder)
        row = int(fault.rows[0])
        inputs = self._sampler.named(self._sheet.inputs[row])
        self._last_excused = Failure(batch.start + row, inputs, attempts=1, error=fault.error, core_seconds=0.0)
        if trouble:
            self._machine.wait_out(trouble)
        else:
            self._machine.troubles.append(
                f"{batch.column.model} ran out of memory after other runs, so it may leak memory"
            )
        return True

    def _write_off(self, batch: Batch, fault: Fault) -> None:
        """Count a failed attempt's time, and discard the state that it saved."""
        self._wasted[np.asarray(fault.rows)] += fault.seconds / len(fault.rows)
        row = int(fault.rows[0])
        folder = run_folder.shared(self._context, batch, row)
        if folder:
            self._wasted[row] += sum(run_folder.earlier_parts(folder))
            run_folder.start_afresh(folder)

    def _give_up(self, batch: Batch, fault: Fault, attempts: int) -> None:
        row = int(fault.rows[0])
        self._skipped[np.asarray(fault.rows)] = self._skip
        kept_folder = None
        folder = run_folder.shared(self._context, batch, row) or self._workdir
        if folder.exists():
            with suppress(OSError):
                kept_folder = keep_folder(self._context.directory, batch.column, batch.start + row, folder)
        self._failures[row] = Failure(
            sample=batch.start + row,
            inputs=self._sampler.named(self._sheet.inputs[row]),
            attempts=attempts,
            error=fault.error,
            core_seconds=float(self._wasted[row]) * batch.cores,
            folder=kept_folder,
            timed_out=fault.timed_out,
        )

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
        successful_rows = np.flatnonzero((seconds[:count] > 0) & ~skipped)
        fields = self._fields.blocks(batch.column, batch.start, successful_rows)
        directory = self._context.directory
        names = [directory.names.output(batch.column.model, name) for name in self._context.campaign.returned_names]
        stop = batch.start + count
        return shard_file.write(directory, batch.column, batch.start, stop, batch.stamp, [rows], names, fields)
