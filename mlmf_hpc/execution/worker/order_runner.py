"""Sharing an order's runs among a job's cores, within its walltime and its allowance."""

import math
import time
from collections import defaultdict
from dataclasses import replace
from typing import Protocol

from mlmf_hpc.estimators.columns import Fidelity
from mlmf_hpc.execution import this_job
from mlmf_hpc.execution.activity import Activity
from mlmf_hpc.execution.batch import Batch, Receipt
from mlmf_hpc.execution.order_folder import OrderFolder
from mlmf_hpc.execution.orders import Order, Outcome
from mlmf_hpc.execution.pace import MAX_OVERRUN, Pace, batch_seconds
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.execution.worker.claim import Claim
from mlmf_hpc.execution.worker.node import WorkerReport
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.outages import Outages

# How often to look for a signal: quick response against load.
POLL_SECONDS = 0.2
# The job gives a model up after this many failures with no success, since its node may be at fault.
MAX_FAILURES = 3


class Slots(Protocol):
    def start(self, batch: Batch) -> None: ...

    def finished(self, timeout: float) -> tuple[Batch, Receipt] | None: ...

    def stop(self) -> None:
        """End the batches in progress. Their receipts still come."""


class OrderRunner:
    def __init__(
        self, directory: Directory, outages: Outages, claim: Claim, order: Order, job: ThisJob, earlier: Outcome | None
    ) -> None:
        """`earlier` is what the job did before it was requeued."""
        self._directory = directory
        self._wait_out = outages.wait_out
        self._claim = claim
        self.order = order
        self._job = job
        self._cores = job.cores or order.cores  # on all its nodes
        self._earlier = earlier or Outcome("")
        self._outcome = Outcome(this_job.host(), receipts=list(self._earlier.receipts))
        self._activity = Activity(job.id, self._outcome.host, self._cores, 0.0)
        self._waiting = list(order.batches)
        self._was_requeued = earlier is not None
        self._running: list[Batch] = []
        self._paces: dict[Fidelity, Pace] = defaultdict(Pace)
        self._failures: dict[Fidelity, int] = defaultdict(int)
        self._deadline = math.inf
        self._most_rows = 1
        self._has_receipts = False
        self._is_ending = False

    @classmethod
    def claiming(cls, directory: Directory, folder: OrderFolder, name: str, job: ThisJob) -> "OrderRunner | None":
        """None if the order was withdrawn, or another job has it."""
        outages = Outages(directory)
        claim = Claim(folder, outages, name, job.id)
        was_requeued = outages.wait_out(lambda: folder.is_held(name, job.id))
        if not claim.take():
            return None
        order = outages.wait_out(lambda: folder.order(name, job.id))
        if not order or not order.setup:
            return None
        earlier = None
        if was_requeued:
            earlier = outages.wait_out(lambda: folder.last_word(name)) or Outcome("")
            if earlier.finished:  # The driver may have given the rest to others by now.
                return None
        return cls(directory, outages, claim, order, job, earlier)

    def read_setup(self) -> bytes:
        return self._wait_out(lambda: (self._directory.orders / str(self.order.setup)).read_bytes())

    def end_soon(self, *_: object) -> None:
        self._is_ending = True

    def fail(self, error: Exception) -> None:
        self._outcome.receipts.append((self.order.batches[0], Receipt(error=error)))

    def answer(self) -> None:
        self._claim.answer(replace(self._so_far(), finished=not self._is_ending))

    def _held(self) -> float:
        return self._earlier.held + self._claim.seconds * self._cores

    def _so_far(self) -> Outcome:
        activities = [*self._earlier.activities, self._activity.so_far()]
        return replace(self._outcome, held=self._held(), unreported=self._earlier.unreported, activities=activities)

    def _progress(self) -> Outcome:
        """It has no receipts, so all the work is unreported."""
        progress = self._so_far()
        progress.unreported += self._activity.busy_core_seconds
        return progress

    def run(self, slots: Slots, report: WorkerReport, most_rows: int) -> None:
        self._outcome = replace(
            self._outcome, scratch=report.scratch, start_up_seconds=report.age, warning=report.warning
        )
        # A worker that was left this order has had its start recorded.
        start_up_seconds = 0.0 if self.order.name == self._job.id else report.age
        self._activity = Activity(self._job.id, report.host, self._cores, start_up_seconds)
        self._deadline = time.monotonic() + report.seconds_left
        self._most_rows = most_rows
        if self._was_requeued:
            self._waiting = self._wait_out(self._unstored)
        self._start_what_fits(slots)
        while self._running and not self._is_ending:
            self._claim.beat(self._progress)
            if self._receive(slots):
                self._start_what_fits(slots)
        self._outcome.out_of_time = time.monotonic() > self._deadline
        slots.stop()
        while self._running:
            self._receive(slots)

    def _unstored(self) -> list[Batch]:
        from mlmf_hpc.store.runs import Store

        store = Store(self._directory)
        stored_name = self._directory.names.model
        unstored = []
        for batch in self.order.batches:
            column = batch.column._replace(model=stored_name(batch.column.model))
            gaps = [gap for gap in store.gaps(column, batch.stop) if gap.stop > batch.start]
            if gaps and batch.known is not None:
                unstored.append(batch)
            else:
                unstored += [batch.part(max(gap.start, batch.start), gap.stop) for gap in gaps]
        return unstored

    def _start_what_fits(self, slots: Slots) -> None:
        try:
            if self._waiting and not self._claim.may_begin_runs():
                self._waiting = []
        except OSError:
            self._waiting = []
        while not self._is_ending and (batch := self._next()):
            self._running.append(batch)
            slots.start(batch)
        busy = sum(max(batch.width, batch.cores) for batch in self._running)
        self._activity.change(min(busy, self._cores))

    def _next(self) -> Batch | None:
        """Cut a batch from the first that fits in the free cores and GPUs, the time and the allowance."""
        seconds_left = self._deadline - time.monotonic()
        paid_seconds = (self.order.allowance - self._held()) / self._cores
        free_cores = self.order.cores - sum(batch.width for batch in self._running)
        free_gpus = self.order.gpus - sum(batch.gpus for batch in self._running)
        core_seconds_left = sum(self._expected_core_seconds(waiting) for waiting in self._waiting)
        seconds = min(batch_seconds(core_seconds_left, self.order.cores), paid_seconds / MAX_OVERRUN)
        for position, batch in enumerate(self._waiting):
            fidelity = batch.column.fidelity
            pace = self._paces[fidelity]
            # The first runs were priced by the driver, and give the measurement for the others.
            is_paid_for = (pace.each or 0) < paid_seconds or not (self._has_receipts or self._was_requeued)
            fits = batch.width <= free_cores and batch.gpus <= free_gpus and pace.fits_in(seconds_left)
            if not fits or not is_paid_for or self._failures[fidelity] >= MAX_FAILURES:
                continue
            size, start_within = pace.next_batch(max(seconds, 0.0), seconds_left)
            stop = min(batch.start + min(size, self._most_rows), batch.stop)
            if batch.known is not None:  # The outputs that a batch knows belong to its own rows, so it is not cut.
                stop = batch.stop
                start_within = min(pace.start_within(seconds_left), max(paid_seconds, 0.0))
            if stop < batch.stop:
                self._waiting[position] = batch.part(stop, batch.stop)
            else:
                del self._waiting[position]
            if batch.hands_back and pace.is_quick:
                batch = batch._replace(retries=None)
            return batch.part(batch.start, stop)._replace(start_within=start_within, end_within=seconds_left)
        return None

    def _expected_core_seconds(self, batch: Batch) -> float:
        return batch.size * (self._paces[batch.column.fidelity].each or 0) * batch.width

    def _receive(self, slots: Slots) -> bool:
        """Returns whether a batch has ended."""
        finished = slots.finished(POLL_SECONDS)
        if not finished:
            return False
        batch, receipt = finished
        self._running.remove(batch)
        self._outcome.receipts.append((batch, receipt))
        self._has_receipts = True
        fidelity = batch.column.fidelity
        reached = receipt.shard.stop if receipt.shard else batch.start
        self._paces[fidelity].learn(batch, receipt)
        if reached != batch.start:
            self._failures[fidelity] = 0
        next_sample = reached
        if receipt.handed_back:
            self._failures[fidelity] += 1
            next_sample += 1
        if receipt.error or receipt.abandoned or receipt.is_stuck or (receipt.failure and reached < batch.stop):
            self._waiting = []
        elif batch.known is None and batch.start < next_sample < batch.stop:
            self._waiting.insert(0, batch.part(next_sample, batch.stop))
        return True
