"""Where `mlmf check` makes its runs: on this machine, or in a probe job."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.backends.own_jobs import OwnJobs
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.execution.batch import Batch, Context, Receipt
from mlmf_hpc.execution.dispatch.job_dispatcher import JobDispatcher
from mlmf_hpc.execution.dispatch.placing import Placing
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.workers import Demand, Workers
from mlmf_hpc.execution.tenure import Tenure
from mlmf_hpc.execution.worker import node
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.outages import Outages
from mlmf_hpc.store.runs import Store

log = logging.getLogger("mlmf_hpc")

# How often to look whether the probe job has started or ended: quick response against load.
WORKER_POLL_SECONDS = 0.1
# How long to wait for its worker's result before looking whether that worker is still there.
RESULT_POLL_SECONDS = 0.2

_ONE_CORE = Demand(now=1, soon=1)


@dataclass(frozen=True)
class Probe:
    """Where the test job of `mlmf check --probe` ran, and how long it took to start."""

    job: str | None
    host: str
    scratch: str
    start_up_seconds: float


class LocalRunner:
    probe: Probe | None = None

    def __init__(self, worker: node.Node) -> None:
        self._worker = worker

    def needs_own_job(self, column: Column) -> bool:
        return False

    def run(self, batch: Batch) -> Receipt | None:
        return self._worker.run(batch)


class ProbeJobRunner:
    """Each run goes where a campaign would send it: to a worker, or to a job of its own."""

    probe: Probe | None = None

    def __init__(self, stack: ExitStack, context: Context, chosen: ChosenSite) -> None:
        self._stack = stack
        self._context = context
        self._chosen = chosen
        self._ledger = Ledger(context.directory)
        self._last_logged = ""
        directory = context.directory
        tenure = Tenure(directory, self._ledger, Outages(directory), confirm=lambda: None)
        self._jobs = OwnJobs(self._context_for, chosen.site, chosen.site.scheduler, tenure, code="")
        stack.enter_context(self._jobs.fleet)
        book = RunBook(context.campaign, Store(directory), self._ledger)
        self._placing = Placing(book, chosen.site)
        self._job_dispatcher = JobDispatcher(book, self._placing, self._jobs)

    def _context_for(self, shape: Site) -> Context:
        return replace(self._context, campaign=self._chosen.adapt(self._context.campaign, shape))

    @cached_property
    def _workers(self) -> Workers:
        open_workers = self._chosen.opener(jobs=self._jobs)
        return self._stack.enter_context(open_workers(self._context, self._ledger))

    def _wait(self) -> None:
        reason = self._jobs.waiting_for() or "waiting for its start"
        if reason != self._last_logged:
            self._last_logged = reason
            log.info("probe job: %s", reason)
        time.sleep(WORKER_POLL_SECONDS)

    def needs_own_job(self, column: Column) -> bool:
        return self._placing.needs_own_job(column)

    def run(self, batch: Batch) -> Receipt | None:
        receipt = self._in_own_job(batch) if self.needs_own_job(batch.column) else self._on_worker(batch)
        if receipt is None or receipt.abandoned:
            raise ClusterError(f"the probe job ended while it ran {batch.column.model}; is its walltime enough?")
        return receipt

    def _on_worker(self, batch: Batch) -> Receipt | None:
        while not (seats := self._workers.seats(_ONE_CORE)):
            self._wait()
        seat = seats[0]
        self.probe = Probe(seat.job, seat.node, seat.scratch, seat.start_up_seconds)
        seat.busy = seat.cores
        self._workers.start(batch._replace(end_within=seat.deadline - time.monotonic()), seat)
        while not (finished := self._workers.finished(RESULT_POLL_SECONDS)):
            self._workers.seats(_ONE_CORE)  # This notices a worker that was lost.
        _, receipt = finished[0]
        return receipt

    def _in_own_job(self, batch: Batch) -> Receipt | None:
        self._job_dispatcher.submit_alone(batch)
        while not (all_ended := self._jobs.ended()):
            self._wait()
        ended = all_ended[0]
        if ended.refusal:
            raise ended.refusal
        if ended.unstarted_job:
            raise self._jobs.fleet.starts.error(self._jobs.fleet.jobs[ended.unstarted_job])
        outcome = ended.outcome
        if not outcome:
            return None
        if not self.probe:
            self.probe = Probe(ended.order.job, outcome.host, outcome.scratch, outcome.start_up_seconds)
        if not outcome.receipts:
            return None
        _, receipt = outcome.receipts[0]
        return receipt


CheckRunner = LocalRunner | ProbeJobRunner


@contextmanager
def local_runner(context: Context) -> Iterator[CheckRunner]:
    worker = node.Node(node.Setup.of(context), str(context.directory.root))
    try:
        yield LocalRunner(worker)
    finally:
        worker.close()


@contextmanager
def probe_job_runner(context: Context, chosen: ChosenSite) -> Iterator[CheckRunner]:
    context.directory.manifest.touch()  # A worker looks for it, to know that it sees the directory.
    with ExitStack() as stack:
        yield ProbeJobRunner(stack, context, chosen)
