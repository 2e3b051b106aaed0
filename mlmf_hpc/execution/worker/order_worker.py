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

# How often to look for a signal. A judgement of quick response against load.
POLL_SECONDS = 0.2
# The job gives a model up after this many failures with no success, since its node may be at fault. A judgement.
MAX_FAILURES = 3


def carry_out(directory: Directory, name: str) -> None:
    if not (order := Order.read(directory, name)) or not order.setup:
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
        self._waiting = [part for batch in order.batches for part in _unstored(batch, context.directory)]
        self._running: dict[Future[Receipt | None], Batch] = {}
        self._paces: dict[Fidelity, Pace] = defaultdict(Pace)
        self._failures: dict[Fidelity, int] = defaultdict(int)
        self._deadline = math.inf
        self.is_ending = False
        self.outcome = Outcome(this_job.host())

    def end_soon(self, *_: object) -> None:
        self.is_ending = True

    def run(self, report: node.Report) -> None:
        self.outcome = Outcome(report.host, report.scratch, report.age, report.warning)
        self._deadline = time.monotonic() + report.seconds_left
        with ThreadPoolExecutor(self._order.cores) as threads:
            while not self.is_ending:
                while batch := self._next():
                    self._running[threads.submit(node.run_batch, self._setup.token, pickle.dumps(batch))] = batch
                if not self._running:
                    break
                for future in wait(self._running, POLL_SECONDS, FIRST_COMPLETED).done:
                    self._receive(self._running.pop(future), future.result())
            self.outcome.out_of_time = time.monotonic() > self._deadline
            node.close_all()
        for future, batch in self._running.items():
            self._receive(batch, None if future.exception() else future.result())

    def _next(self) -> Batch | None:
        """The first that fits in the free cores and GPUs, and in the time that is left."""
        running = self._running.values()
        left = self._deadline - time.monotonic()
        cores = self._order.cores - sum(b.width for b in running)
        gpus = self._order.gpus - sum(b.gpus for b in running)
        for position, batch in enumerate(self._waiting):
            pace = self._paces[batch.column.fidelity]
            spare = left - RUN_TIME_MARGIN * pace.longest
            if (
                batch.width > cores
                or batch.gpus > gpus
                or spare <= 0
                or self._failures[batch.column.fidelity] >= MAX_FAILURES
            ):
                continue
            work = sum((b.stop - b.start) * (self._paces[b.column.fidelity].each or 0) * b.width for b in self._waiting)
            seconds = min(batch_seconds(work, self._order.cores), spare / 2)
            # The outputs that a batch knows belong to its own rows, so it is not cut.
            size = min(pace.batch_size(seconds), self._most_rows) if batch.known is None else batch.stop - batch.start
            stop = min(batch.start + size, batch.stop)
            self._waiting[position : position + 1] = [batch._replace(start=stop)] * (stop < batch.stop)
            retries = None if batch.hands_back and pace.is_quick else batch.retries
            return batch._replace(stop=stop, start_within=spare, end_within=left, retries=retries)
        return None

    def _receive(self, batch: Batch, receipt: Receipt | None) -> None:
        if receipt is None:
            return
        self.outcome.receipts.append((batch, receipt))
        fidelity = batch.column.fidelity
        reached = receipt.shard.stop if receipt.shard else batch.start
        self._paces[fidelity].learn(receipt, batch.cores, batch.stop - batch.start)
        self._failures[fidelity] = (self._failures[fidelity] if reached == batch.start else 0) + bool(
            receipt.handed_back
        )
        if receipt.error or receipt.abandoned or (receipt.failure and reached < batch.stop):
            self._waiting = []
        elif batch.known is None and (start := reached + bool(receipt.handed_back)) in range(
            batch.start + 1, batch.stop
        ):
            self._waiting.insert(0, batch._replace(start=start))


def _unstored(batch: Batch, directory: Directory) -> list[Batch]:
    """A job that the scheduler has started again skips what it stored before."""
    if not any(directory.shards.glob(f"*.{batch.stamp}.h5")):
        return [batch]
    gaps = Store(directory).gaps(batch.column, batch.stop)
    parts = [batch._replace(start=max(gap.start, batch.start), stop=gap.stop) for gap in gaps if gap.stop > batch.start]
    return parts if batch.known is None else [batch] * bool(parts)
