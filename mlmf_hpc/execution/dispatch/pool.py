"""Running the samples that are missing from the store, on workers or in jobs of their own."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.execution.dispatch.ordering import Ordering
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.seating import Seating
from mlmf_hpc.execution.dispatch.walltime import OutOfTime, Walltimes
from mlmf_hpc.execution.dispatch.workers import Jobs, Workers
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.store import upkeep
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store

# The values below are judgements, not measured optima.
# The longest wait for a batch to finish before looking at the workers again: quick response against driver load.
WAIT_SECONDS = 0.1
# A pass looks at every worker, so with many of them passes are this far apart for each. At 10,000 that is half a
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
        self._deadline = time.monotonic() + own_job.seconds_left(early=DRIVER_MARGINS) if own_job else math.inf
        self._ordering = Ordering(self._book, jobs) if jobs else None
        # Workers in jobs of their own outlive the driver.
        self._outlived = bool(jobs and jobs.site.has_queue)
        self._seating: Seating | None = None
        self._unmerged = 0
        self.on_tick: Callable[[], None] = lambda: None
        self.redo_failures = self._book.redo_failures

    @property
    def cores(self) -> int:
        orders = self._ordering.under_way.values() if self._ordering else ()
        return (self._seating.cores if self._seating else 0) + sum(order.cores for order, _ in orders)

    def waiting_for(self) -> str | None:
        of_jobs = self._ordering.jobs.waiting_for() if self._ordering else None
        return of_jobs or (self._seating.workers.waiting_for() if self._seating else of_jobs)

    def busy_jobs(self) -> set[str]:
        """The worker jobs that have a batch."""
        return {own.seat.job for own in self._seating.running.values() if own.seat.job} if self._seating else set()

    def allocated(self) -> float:
        of_workers = self._seating.workers.allocated() if self._seating else 0.0
        of_jobs = self._ordering.jobs.allocated() if self._ordering else 0.0
        return of_workers + of_jobs + (self._own_job.core_seconds() if self._own_job else 0.0)

    def core_seconds_left(self, lengths: Lengths) -> float:
        book = self._book
        counts = {c: book.backlog.count(c, n) + book.backlog.needed_under_way[c] for c, n in lengths.items()}
        return sum(book.work_in(column, count) for column, count in counts.items())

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
            is_waiting = self._is_running() or (not book.error and self._ordering and self._ordering.under_way)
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
        return bool(self._seating and self._seating.running)

    def _for_workers(self, columns: list[Column]) -> list[Column]:
        return [column for column in columns if not (self._ordering and self._ordering.takes(column))]

    def _dispatch(self, later: float, ahead: Callable[[], Lengths] | None) -> bool:
        """Returns False if the budget prevented a run from starting."""
        book = self._book
        spare = self._allowance - self.allocated()
        waiting = [] if book.error else book.backlog.columns()
        shared = self._for_workers(waiting)
        stranded = []
        affordable = spare > 0
        if shared and affordable and not self._seating:
            walltimes = Walltimes(math.inf if self._outlived else self._deadline)
            self._seating = Seating(book, self._open_workers(), walltimes, self._ordering)
        if seating := self._seating:
            stranded = seating.stranded(shared)
            under_way = self._for_workers([column for column, count in book.backlog.needed_under_way.items() if count])
            wanted = list(dict.fromkeys([*shared, *(under_way if seating.running and not book.error else ())]))
            # While long runs are awaited, the next round is too far off to hold workers for.
            is_far = book.error or (not wanted and self._ordering and self._ordering.under_way)
            seating.look(wanted, 0.0 if is_far else later)
            affordable = seating.dispatch(shared, stranded, spare)
            if ahead and affordable and not book.error and not shared and seating.is_waiting_for_a_slow_run:
                lengths = ahead()
                seating.run_ahead({column: lengths[column] for column in self._for_workers(list(lengths))})
        if self._ordering:
            self._ordering.jobs.leave_out(book.retries.bad_nodes, book.retries.good_node)
            own = [column for column in waiting if column not in shared]
            has_work = bool(shared) and not any(book.retries.has_doubts(column) for column in shared)
            affordable &= self._ordering.dispatch(own, stranded, spare, has_work)
        return affordable

    def _collect(self, began: float) -> None:
        if self._seating:
            time.sleep(max(began + PAUSE_FOR_EACH_WORKER * (len(self._seating.seats) - 1) - time.monotonic(), 0))
            self._unmerged += self._seating.collect(WAIT_SECONDS)
        else:
            time.sleep(WAIT_SECONDS)
        self._unmerged += bool(self._ordering and self._ordering.collect())
        store = self._book.store
        if self._unmerged > MERGE_SHARE * len(store.shards) and not any(self._book.backlog.redo.values()):
            self._unmerged = 0
            with suppress(FileNotFoundError):  # The file system may be away for a moment, and merging can wait.
                upkeep.compact(store)

    def _is_out_of_time(self) -> bool:
        """Whether the driver's job is about to end. Workers that end with it may finish their runs first."""
        if self._outlived or not self._seating:
            return time.monotonic() > self._deadline
        walltimes = self._seating.walltimes
        seats = self._seating.seats
        is_late = time.monotonic() > self._deadline
        return is_late or (not self._is_running() and any(map(walltimes.ends_with_driver, seats)))

    def _hand_over(self) -> None:
        if self._ordering and self._outlived and not self._book.error:
            self._ordering.hand_over(
                self._for_workers(self._book.backlog.columns()), self._allowance - self.allocated()
            )
