"""Running the samples that are missing from the store, on workers or in jobs of their own."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.execution.dispatch.job_dispatcher import JobDispatcher
from mlmf_hpc.execution.dispatch.retries import Sample
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.walltime import OutOfTime, Walltimes
from mlmf_hpc.execution.dispatch.worker_dispatcher import WorkerDispatcher
from mlmf_hpc.execution.dispatch.workers import Jobs, Workers
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.store import upkeep
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store

# The longest wait for a batch to finish before looking at the workers again: quick response against driver load.
WAIT_SECONDS = 0.1
# A pass looks at every worker, so passes are this many seconds apart for each. At 10,000 workers that is half a
# second, and keeps the driver's work in proportion to the workers.
PAUSE_FOR_EACH_WORKER = 5e-5
# Shards are merged after this share of their number has been added, so that looking at them all costs little.
MERGE_SHARE = 0.05
# The driver stops this many safety margins before its walltime, and workers one, so that it has time to close them.
DRIVER_MARGINS = 2


class Pool:
    """Has the missing runs made, and adds their results to the store."""

    def __init__(
        self,
        campaign: Campaign,
        store: Store,
        ledger: Ledger,
        open_workers: Callable[[], Workers],
        allowance: float = math.inf,
        own_job: ThisJob | None = None,
        jobs: Jobs | None = None,
    ) -> None:
        """`allowance` is the budget, in core-seconds, for all jobs and workers, busy or idle.

        The workers start only when first needed.
        """
        self._book = RunBook(campaign, store, ledger)
        self._open_workers = open_workers
        self._allowance = allowance
        self._own_job = own_job
        self._deadline = math.inf
        if own_job:
            self._deadline = time.monotonic() + own_job.seconds_left(early=DRIVER_MARGINS)
        self._job_dispatcher = JobDispatcher(self._book, jobs) if jobs else None
        self._workers_outlive_driver = bool(jobs and jobs.site.has_queue)
        self._worker_dispatcher: WorkerDispatcher | None = None
        self._unmerged = 0
        self.on_tick: Callable[[], None] = lambda: None
        self.redo_failures = self._book.redo_failures

    @property
    def cores(self) -> int:
        cores = 0
        if self._worker_dispatcher:
            cores += self._worker_dispatcher.cores
        if self._job_dispatcher:
            cores += self._job_dispatcher.cores
        return cores

    def waiting_for(self) -> str | None:
        reason = None
        if self._job_dispatcher:
            reason = self._job_dispatcher.jobs.waiting_for()
        if not reason and self._worker_dispatcher:
            reason = self._worker_dispatcher.workers.waiting_for()
        return reason

    def busy_jobs(self) -> set[str]:
        """The worker jobs that have a batch."""
        if not self._worker_dispatcher:
            return set()
        return {running.seat.job for running in self._worker_dispatcher.running.values() if running.seat.job}

    def allocated(self) -> float:
        """Core-seconds held so far by the workers, the jobs and the driver's own job."""
        core_seconds = 0.0
        if self._worker_dispatcher:
            core_seconds += self._worker_dispatcher.workers.allocated()
        if self._job_dispatcher:
            core_seconds += self._job_dispatcher.jobs.allocated()
        if self._own_job:
            core_seconds += self._own_job.core_seconds()
        return core_seconds

    def core_seconds_left(self, lengths: Lengths) -> float:
        backlog = self._book.backlog
        samples = {
            column: backlog.count(column, length) + backlog.needed_under_way[column]
            for column, length in lengths.items()
        }
        return sum(self._book.work_in(column, count) for column, count in samples.items())

    def fill(self, lengths: Lengths, later: float = math.inf, ahead: Callable[[], Lengths] | None = None) -> bool:
        """Run the missing samples until each column has its length. Returns False if the budget ran out first.

        `later` is the core-seconds that the following rounds are expected to need. Cores that would
        otherwise idle work towards what `ahead` gives, and may still be doing so when this returns.
        """
        book = self._book
        book.backlog.plan(lengths)
        while not book.backlog.is_done or (book.error and self._is_running()):
            began = time.monotonic()
            affordable = self._dispatch(later, ahead)
            is_waiting = self._is_running() or (not book.error and self._has_orders_under_way())
            if not is_waiting and (book.error or not affordable):
                break
            if self._is_out_of_time():
                self._hand_over()
                raise OutOfTime
            self._collect(began)
            self.on_tick()
        if book.error:
            raise book.error
        return book.backlog.is_done

    def _is_running(self) -> bool:
        return bool(self._worker_dispatcher and self._worker_dispatcher.running)

    def _has_orders_under_way(self) -> bool:
        return bool(self._job_dispatcher and self._job_dispatcher.under_way)

    def _for_workers(self, columns: list[Column]) -> list[Column]:
        if not self._job_dispatcher:
            return columns
        return [column for column in columns if not self._job_dispatcher.takes(column)]

    def _dispatch(self, later: float, ahead: Callable[[], Lengths] | None) -> bool:
        """Returns False if the budget prevented a run from starting."""
        book = self._book
        spare = self._allowance - self.allocated()
        waiting = [] if book.error else book.backlog.columns()
        for_workers = self._for_workers(waiting)
        stranded: list[Sample] = []
        affordable = spare > 0
        if for_workers and affordable and not self._worker_dispatcher:
            self._start_workers()
        if self._worker_dispatcher:
            stranded = self._worker_dispatcher.stranded(for_workers)
            self._ask_for_workers(self._worker_dispatcher, for_workers, later)
            affordable = self._worker_dispatcher.dispatch(for_workers, stranded, spare)
            if ahead and affordable and not book.error and not for_workers:
                self._run_ahead(self._worker_dispatcher, ahead)
        if self._job_dispatcher:
            self._job_dispatcher.jobs.leave_out(book.retries.bad_nodes, book.retries.good_node)
            for_jobs = [column for column in waiting if column not in for_workers]
            workers_have_work = bool(for_workers) and not any(map(book.retries.has_doubts, for_workers))
            affordable &= self._job_dispatcher.dispatch(for_jobs, stranded, spare, workers_have_work)
        return affordable

    def _start_workers(self) -> None:
        walltimes = Walltimes(math.inf if self._workers_outlive_driver else self._deadline)
        self._worker_dispatcher = WorkerDispatcher(self._book, self._open_workers(), walltimes, self._job_dispatcher)

    def _ask_for_workers(self, dispatcher: WorkerDispatcher, waiting: list[Column], later: float) -> None:
        book = self._book
        under_way = self._for_workers([column for column, count in book.backlog.needed_under_way.items() if count])
        columns = waiting
        if dispatcher.running and not book.error:
            columns = list(dict.fromkeys(waiting + under_way))
        # While long runs are awaited, the next round is too far off to hold workers for.
        if book.error or (not columns and self._has_orders_under_way()):
            later = 0.0
        dispatcher.look(columns, later)

    def _run_ahead(self, dispatcher: WorkerDispatcher, ahead: Callable[[], Lengths]) -> None:
        if dispatcher.is_waiting_for_a_slow_run:
            lengths = ahead()
            dispatcher.run_ahead({column: lengths[column] for column in self._for_workers(list(lengths))})

    def _collect(self, began: float) -> None:
        if self._worker_dispatcher:
            pause = PAUSE_FOR_EACH_WORKER * (len(self._worker_dispatcher.seats) - 1)
            time.sleep(max(began + pause - time.monotonic(), 0))
            self._unmerged += self._worker_dispatcher.collect(WAIT_SECONDS)
        else:
            time.sleep(WAIT_SECONDS)
        if self._job_dispatcher and self._job_dispatcher.collect():
            self._unmerged += 1
        store = self._book.store
        if self._unmerged > MERGE_SHARE * len(store.shards) and not any(self._book.backlog.redo.values()):
            self._unmerged = 0
            with suppress(FileNotFoundError):  # The file system may be away for a moment, and merging can wait.
                upkeep.compact(store)

    def _is_out_of_time(self) -> bool:
        """Whether the driver's job is about to end. Workers that end with it may finish their runs first."""
        if time.monotonic() > self._deadline:
            return True
        dispatcher = self._worker_dispatcher
        if self._workers_outlive_driver or not dispatcher or dispatcher.running:
            return False
        return any(dispatcher.walltimes.ends_with_driver(seat) for seat in dispatcher.seats)

    def _hand_over(self) -> None:
        if self._job_dispatcher and self._workers_outlive_driver and not self._book.error:
            columns = self._for_workers(self._book.backlog.columns())
            self._job_dispatcher.hand_over(columns, self._allowance - self.allocated())
