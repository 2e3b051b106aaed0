"""The process of a job that runs an order. It reads and writes only files, and needs no driver."""

import logging
import math
import os
import pickle
import signal
import time
from collections import defaultdict
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from mlmf_hpc.errors import MlmfError
from mlmf_hpc.estimators.columns import Fidelity
from mlmf_hpc.execution import this_job
from mlmf_hpc.execution.batch import Batch, Receipt, max_rows
from mlmf_hpc.execution.orders import HAS_ORDER, Order, Outcome
from mlmf_hpc.execution.pace import RUN_TIME_MARGIN, Pace, batch_seconds
from mlmf_hpc.execution.worker import node
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.runs import Store

log = logging.getLogger("mlmf_hpc")

# How often to look for a signal: quick response against load.
POLL_SECONDS = 0.2
# The job gives a model up after this many failures with no success, since its node may be at fault.
MAX_FAILURES = 3


def carry_out(directory: Directory, name: str) -> None:
    order = Order.read(directory, name)
    if not order or not order.setup:
        log.info("the order %s was withdrawn, so there is nothing to do", name)
        return
    os.environ[HAS_ORDER] = name
    setup: node.Setup = pickle.loads((directory.orders / order.setup).read_bytes())
    runner = _Runner(directory, order, setup)
    for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR2:
        signal.signal(number, runner.end_soon)
    try:
        report = node.open_node(*setup, slots=0)
        log.info("running the order %s on %s with %d cores", name, report.host, order.cores)
        runner.outcome.write(directory, order)  # This tells a job that is killed from one that never began.
        runner.run(report)
    except MlmfError as error:
        runner.outcome.receipts.append((order.batches[0], Receipt(error=error)))
    finally:
        node.close_all()
    runner.outcome.finished = not runner.is_ending
    runner.outcome.write(directory, order)


class _Runner:
    def __init__(self, directory: Directory, order: Order, setup: node.Setup) -> None:
        context = pickle.loads(setup.context)
        self._order = order
        self._setup = setup
        self._most_rows = max_rows(context.campaign)
        self._waiting: list[Batch] = []
        for batch in order.batches:
            self._waiting += _unstored(batch, context.directory)
        self._running: dict[Future[Receipt | None], Batch] = {}
        self._paces: dict[Fidelity, Pace] = defaultdict(Pace)
        self._failures: dict[Fidelity, int] = defaultdict(int)
        self._deadline = math.inf
        self.is_ending = False
        self.outcome = Outcome(this_job.host())

    def end_soon(self, *_: object) -> None:
        self.is_ending = True

    def run(self, report: node.WorkerReport) -> None:
        self.outcome = Outcome(report.host, report.scratch, start_up_seconds=report.age, warning=report.warning)
        self._deadline = time.monotonic() + report.seconds_left
        with ThreadPoolExecutor(self._order.cores) as threads:
            while not self.is_ending:
                while batch := self._next():
                    future = threads.submit(node.run_batch, self._setup.token, pickle.dumps(batch))
                    self._running[future] = batch
                if not self._running:
                    break
                for future in wait(self._running, POLL_SECONDS, FIRST_COMPLETED).done:
                    self._receive(self._running.pop(future), future.result())
            self.outcome.out_of_time = time.monotonic() > self._deadline
            node.close_all()
        for future, batch in self._running.items():
            if not future.exception():
                self._receive(batch, future.result())

    def _next(self) -> Batch | None:
        """Cut a batch from the first that fits in the free cores and GPUs, and in the time that is left."""
        seconds_left = self._deadline - time.monotonic()
        free_cores = self._order.cores - sum(batch.width for batch in self._running.values())
        free_gpus = self._order.gpus - sum(batch.gpus for batch in self._running.values())
        for position, batch in enumerate(self._waiting):
            fidelity = batch.column.fidelity
            pace = self._paces[fidelity]
            start_within = seconds_left - RUN_TIME_MARGIN * pace.longest
            fits = batch.width <= free_cores and batch.gpus <= free_gpus and start_within > 0
            if not fits or self._failures[fidelity] >= MAX_FAILURES:
                continue
            stop = batch.start + self._rows_to_take(batch, pace, start_within)
            if stop < batch.stop:
                self._waiting[position] = batch._replace(start=stop)
            else:
                del self._waiting[position]
            if batch.hands_back and pace.is_quick:
                batch = batch._replace(retries=None)
            return batch._replace(stop=stop, start_within=start_within, end_within=seconds_left)
        return None

    def _rows_to_take(self, batch: Batch, pace: Pace, start_within: float) -> int:
        if batch.known is not None:  # The outputs that a batch knows belong to its own rows, so it is not cut.
            return batch.size
        core_seconds_left = sum(self._expected_core_seconds(waiting) for waiting in self._waiting)
        seconds = min(batch_seconds(core_seconds_left, self._order.cores), start_within / 2)
        return min(pace.batch_size(seconds), self._most_rows, batch.size)

    def _expected_core_seconds(self, batch: Batch) -> float:
        return batch.size * (self._paces[batch.column.fidelity].each or 0) * batch.width

    def _receive(self, batch: Batch, receipt: Receipt | None) -> None:
        if receipt is None:
            return
        self.outcome.receipts.append((batch, receipt))
        fidelity = batch.column.fidelity
        reached = receipt.shard.stop if receipt.shard else batch.start
        self._paces[fidelity].learn(receipt, batch.cores, batch.size)
        if reached != batch.start:
            self._failures[fidelity] = 0
        next_sample = reached
        if receipt.handed_back:
            self._failures[fidelity] += 1
            next_sample += 1
        if receipt.error or receipt.abandoned or (receipt.failure and reached < batch.stop):
            self._waiting = []
        elif batch.known is None and batch.start < next_sample < batch.stop:
            self._waiting.insert(0, batch._replace(start=next_sample))


def _unstored(batch: Batch, directory: Directory) -> list[Batch]:
    """A job that the scheduler has started again skips what it stored before."""
    if not any(directory.shards.glob(f"*.{batch.stamp}.h5")):
        return [batch]
    gaps = [gap for gap in Store(directory).gaps(batch.column, batch.stop) if gap.stop > batch.start]
    if gaps and batch.known is not None:
        return [batch]
    return [batch._replace(start=max(gap.start, batch.start), stop=gap.stop) for gap in gaps]
