"""Running the samples that are missing from the store, on workers or in jobs of their own."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.site import Site
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.execution.dispatch.budget import Purse
from mlmf_hpc.execution.dispatch.job_dispatcher import JobDispatcher
from mlmf_hpc.execution.dispatch.placing import Placing
from mlmf_hpc.execution.dispatch.retries import Sample
from mlmf_hpc.execution.dispatch.run_book import Report, RunBook
from mlmf_hpc.execution.dispatch.walltime import OutOfTime, Walltimes
from mlmf_hpc.execution.dispatch.worker_dispatcher import WorkerDispatcher, affordable_cores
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
        self._placing = Placing(self._book, jobs.site if jobs else Site(scheduler="local"))
        self._job_dispatcher = JobDispatcher(self._book, self._placing, jobs) if jobs else None
        self._workers_outlive_driver = self._placing.site.has_queue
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

    @property
    def busy_cores(self) -> int:
        cores = 0
        if self._worker_dispatcher:
            cores += sum(seat.busy for seat in self._worker_dispatcher.seats)
        if self._job_dispatcher:
            cores += self._job_dispatcher.cores
        return cores

    def unfinished(self) -> list[Report]:
        """The workers' batches, as they would be if they were cut short now."""
        return self._worker_dispatcher.unfinished() if self._worker_dispatcher else []

    def leave_workers(self) -> None:
        """Their records end now, though the driver may wait a while to see their jobs go."""
        if self._worker_dispatcher:
            self._worker_dispatcher.activities.end()

    def close(self, cut_short: list[Report]) -> None:
        """Once the workers have stored what they can, log their last activity and what was lost."""
        if self._worker_dispatcher:
            self._worker_dispatcher.activities.write()
        self._book.ended(cut_short)

    def recall_orders(self) -> None:
        if self._job_dispatcher:
            self._job_dispatcher.recall()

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
        lengths = self._book.campaign.runs_for(lengths)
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
        book.backlog.plan(book.campaign.runs_for(lengths))
        if self._worker_dispatcher:
            self._worker_dispatcher.note_round()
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
        return [column for column in columns if not self._placing.needs_own_job(column)]

    def _spare(self) -> float:
        """What is left of the budget, less what orders may still take."""
        if self._allowance == math.inf:
            return math.inf
        left = self._allowance - self.allocated()
        if not self._job_dispatcher:
            return left
        self._job_dispatcher.keep_within(left)
        return left - self._job_dispatcher.promised()

    def _purse_for_orders(self, spare: float) -> Purse:
        if self._worker_dispatcher and spare < math.inf:
            spare -= self._worker_dispatcher.promised()
        return Purse(spare)

    def _dispatch(self, later: float, ahead: Callable[[], Lengths] | None) -> bool:
        """Returns False if the budget prevented a run from starting."""
        book = self._book
        purse = Purse(self._spare())
        waiting = [] if book.error else book.backlog.columns()
        for_workers = self._for_workers(waiting)
        stranded = self._dispatch_to_workers(for_workers, purse, later)
        workers = self._worker_dispatcher
        if workers and ahead and not for_workers and not book.error and workers.is_waiting_for_a_slow_run:
            lengths = book.campaign.runs_for(ahead())
            sure = {column: lengths[column] for column in self._for_workers(list(lengths))}
            workers.run_ahead(sure, Purse(purse.spare))
        if not self._job_dispatcher:
            return not purse.has_held_back
        bad_nodes = list(dict.fromkeys(book.retries.bad_nodes + book.losses.troubled_nodes))
        self._job_dispatcher.jobs.leave_out(bad_nodes, book.retries.good_node)
        for_jobs = [column for column in waiting if column not in for_workers]
        workers_have_work = bool(for_workers) and not any(map(book.retries.has_doubts, for_workers))
        for_orders = self._purse_for_orders(purse.spare)
        self._job_dispatcher.dispatch(for_jobs, stranded, for_orders, workers_have_work)
        return not purse.has_held_back and not for_orders.has_held_back

    def _dispatch_to_workers(self, waiting: list[Column], purse: Purse, later: float) -> list[Sample]:
        """Returns the failed samples that need a job on another node."""
        can_be_paid_for = [affordable_cores(self._book, self._placing, column, purse) > 0 for column in waiting]
        has_workers = bool(self._worker_dispatcher and self._worker_dispatcher.seats)
        if waiting and not any(can_be_paid_for) and not has_workers:
            purse.has_held_back = True
        if waiting and not purse.has_held_back and not self._worker_dispatcher:
            self._start_workers()
        dispatcher = self._worker_dispatcher
        if not dispatcher:
            return []
        stranded = dispatcher.stranded(waiting, self._job_dispatcher.jobs.can_avoid) if self._job_dispatcher else []
        self._ask_for_workers(dispatcher, waiting, later, purse)
        dispatcher.dispatch(waiting, stranded, purse)
        return stranded

    def _start_workers(self) -> None:
        walltimes = Walltimes(math.inf if self._workers_outlive_driver else self._deadline)
        goes_on = self._job_dispatcher.takes_over if self._job_dispatcher else lambda batch: False
        self._worker_dispatcher = WorkerDispatcher(self._book, self._placing, self._open_workers(), walltimes, goes_on)

    def _ask_for_workers(self, dispatcher: WorkerDispatcher, waiting: list[Column], later: float, purse: Purse) -> None:
        book = self._book
        under_way = self._for_workers([column for column, count in book.backlog.needed_under_way.items() if count])
        columns = waiting
        if dispatcher.running and not book.error:
            columns = list(dict.fromkeys(waiting + under_way))
        # While long runs are awaited, the next round is too far off to hold workers for.
        if book.error or (not columns and self._has_orders_under_way()):
            later = 0.0
        dispatcher.look(columns, min(later, max(purse.spare, 0)), purse)

    def _collect(self, began: float) -> None:
        if self._worker_dispatcher:
            pause = PAUSE_FOR_EACH_WORKER * (len(self._worker_dispatcher.seats) - 1)
            time.sleep(max(began + pause - time.monotonic(), 0))
            self._unmerged += self._worker_dispatcher.collect(WAIT_SECONDS)
        else:
            time.sleep(WAIT_SECONDS)
        if self._job_dispatcher:
            self._unmerged += self._job_dispatcher.collect()
        store = self._book.store
        if self._unmerged > MERGE_SHARE * len(store.shards) and not any(self._book.backlog.redo.values()):
            self._unmerged = 0
            with suppress(OSError):  # The file system may be away or full for a moment, and merging can wait.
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
            self._job_dispatcher.hand_over(columns, self._purse_for_orders(self._spare()))
