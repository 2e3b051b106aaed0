"""Sending batches to the workers that the driver is connected to, and taking in their receipts."""

import math
import time
from typing import NamedTuple

from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.execution.batch import Batch, Receipt, max_rows
from mlmf_hpc.execution.dispatch.backlog import advance_past
from mlmf_hpc.execution.dispatch.job_dispatcher import JobDispatcher, too_long
from mlmf_hpc.execution.dispatch.retries import Sample
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.shapes import LONG_SHARE
from mlmf_hpc.execution.dispatch.walltime import FRESH_SHARE, Walltimes
from mlmf_hpc.execution.dispatch.workers import Demand, Seat, Workers
from mlmf_hpc.execution.pace import RUN_TIME_MARGIN, batch_seconds

# Ask for a core only if it would get this much work: parallel speed against the cost of starting a worker.
WORTHWHILE_SECONDS = 3.0
# Idle cores start on the next round's likely runs once a batch has taken this long: idle time against unused runs.
RUN_AHEAD_AFTER_SECONDS = 0.15
# A batch starts no further run after this many times its planned duration: complete batches against late ones.
MAX_OVERRUN = 2
# A run that was cut short after this share of a job's life fits in no such job. It is a little below 1 - FRESH_SHARE,
# since even a new worker takes time to start the run.
TOO_LONG_SHARE = 1 - 1.5 * FRESH_SHARE
# A worker that used up half of its job in starting says little of the next, unless that happens this often.
MAX_SLOW_STARTS = 3


class Running(NamedTuple):
    """A batch that a worker is running."""

    seat: Seat
    cores: int
    began: float  # on the monotonic clock
    ahead: bool  # the round in progress did not need it
    runs: int


class WorkerDispatcher:
    def __init__(
        self, book: RunBook, workers: Workers, walltimes: Walltimes, job_dispatcher: JobDispatcher | None
    ) -> None:
        self._book = book
        self.workers = workers
        self.walltimes = walltimes
        self._job_dispatcher = job_dispatcher
        self._most_rows = max_rows(book.campaign)
        self.running: dict[Batch, Running] = {}
        self._too_short: set[str] = set()  # the workers that had no time for a run, since the last success
        self.seats: list[Seat] = []
        self.cores = 0
        self._needed_cores = 0  # those that run batches of the round in progress

    def look(self, columns: list[Column], later: float) -> None:
        """Tell the workers what these columns and later rounds can use, and see which workers there are.

        `later` is in core-seconds.
        """
        book = self._book
        worthwhile_cores = 0.0
        for column in columns:
            share = min(1.0, (book.pace(column).each or math.inf) / WORTHWHILE_SECONDS)
            samples = book.backlog.count(column) + book.backlog.needed_under_way[column]
            worthwhile_cores += share * book.runs_in(column, samples) * self._width(column)
        cores = max(worthwhile_cores, self._needed_cores)
        demand = Demand(now=math.ceil(cores), soon=cores + later / WORTHWHILE_SECONDS, wait=self._expected_wait())
        self.seats = self.workers.seats(demand)
        self.cores = sum(seat.cores for seat in self.seats)

    def _oldest_needed_batch(self) -> Batch | None:
        return next((batch for batch, running in self.running.items() if not running.ahead), None)

    def _expected_wait(self) -> float:
        """Seconds until the oldest batch ends. It takes its usual time or, once late, as long again as it has taken."""
        batch = self._oldest_needed_batch()
        if batch is None:
            return 0.0
        running = self.running[batch]
        age = time.monotonic() - running.began
        usual = (self._book.pace(batch.column).each or 0) * running.runs
        if age < usual:
            return usual - age
        return age

    def _width(self, column: Column) -> int:
        if self._job_dispatcher and self._job_dispatcher.jobs.site.has_queue:
            placement = self._job_dispatcher.placement(column)
            if placement:
                return placement.width * placement.nodes
        return self._book.needs(column).cores

    def _free_seats(self) -> list[Seat]:
        bad_nodes = self._book.retries.bad_nodes
        if bad_nodes:
            for seat in self.seats:
                if seat.node in bad_nodes and not seat.busy:
                    seat.spent = True
        return [seat for seat in self.seats if seat.busy < seat.cores and seat.node not in bad_nodes]

    def _has_room(self, seat: Seat, column: Column, width: int) -> bool:
        return seat.busy + min(width, seat.cores) <= seat.cores and self._book.needs(column).gpus <= seat.gpus

    def _other_nodes(self, column: Column, sample: int) -> set[str]:
        retries = self._book.retries
        return {seat.node for seat in self.seats} - {*retries.tried_on(column, sample), *retries.bad_nodes}

    def stranded(self, columns: list[Column]) -> list[Sample]:
        """Failed samples for which no worker has another node, but a new job may."""
        retries = self._book.retries
        job_dispatcher = self._job_dispatcher
        if not job_dispatcher or not job_dispatcher.jobs.can_avoid_nodes():
            return []
        stranded = []
        for column in columns:
            for sample in retries.waiting(column):
                if self._other_nodes(column, sample):
                    continue
                tried_on = retries.tried_on(column, sample)
                if len(tried_on) != 1 or tuple(tried_on) in job_dispatcher.unavoidable:
                    continue
                # A node that goes on succeeding is not the cause.
                if retries.is_suspect(tried_on[0], column, sample):
                    stranded.append((column, sample))
        return stranded

    def dispatch(self, columns: list[Column], stranded: list[Sample], spare: float) -> bool:
        """Start what fits, longest runs first.

        Returns False if the budget, of `spare` core-seconds, prevented a run from starting.
        """
        book = self._book
        affordable = spare > 0
        longest_first = book.longest_first(columns)
        widths = {column: self._width(column) for column in columns}
        gaps = {column: book.backlog.waiting(column) for column in columns}
        core_seconds_left = sum(book.work_in(column, sum(map(len, gaps[column]))) for column in columns)
        seconds = batch_seconds(core_seconds_left, max(self.cores, 1))
        retries = {}
        for column in columns:
            failed = book.retries.waiting(column)
            not_stranded = [sample for sample in failed if (column, sample) not in stranded]
            retries[column] = [sample for sample in not_stranded if any(sample in gap for gap in gaps[column])]
            gaps[column] = book.backlog.without(gaps[column], failed)
        if not affordable or not columns:
            return affordable
        for seat in self._free_seats():
            # Every core that is held is charged until this batch ends, busy or not.
            charged_cores = self.cores if self.running else seat.cores
            affordable_seconds = spare / charged_cores
            is_short_of_time = False
            for column in longest_first:
                if not gaps[column] and not retries[column]:
                    continue
                pace = book.pace(column)
                if not book.needs(column).restartable and not self.walltimes.fits(seat, pace):
                    is_short_of_time = True
                    self._check_time(seat, column, pace.each or 0, share=1.0)
                elif (pace.each or 0) > affordable_seconds:
                    affordable = False
                else:
                    planned_seconds = min(seconds, affordable_seconds)
                    self._fill(seat, column, widths[column], gaps[column], retries[column], planned_seconds)
            seat.spent = is_short_of_time and not seat.busy and not self.walltimes.ends_with_driver(seat)
        return affordable

    def _fill(
        self, seat: Seat, column: Column, width: int, gaps: list[range], retries: list[int], seconds: float
    ) -> None:
        """Start batches while the worker has room, and take their samples out of `retries` and `gaps`."""
        for sample in list(retries):
            others = self._other_nodes(column, sample)
            if self._has_room(seat, column, width) and (seat.node in others or not others):
                retries.remove(sample)
                self._start(seat, column, width, [range(sample, sample + 1)], seconds)
        while gaps and self._has_room(seat, column, width) and not self._book.retries.is_in_doubt(seat.node, column):
            self._start(seat, column, width, gaps, seconds)

    @property
    def is_waiting_for_a_slow_run(self) -> bool:
        batch = self._oldest_needed_batch()
        if batch is None:
            return False
        age = time.monotonic() - self.running[batch].began
        return age > RUN_AHEAD_AFTER_SECONDS and any(seat.busy < seat.cores for seat in self.seats)

    def run_ahead(self, ahead: Lengths) -> None:
        """Give idle cores runs that a later round is nearly sure to need."""
        book = self._book
        gaps = {}
        for column, length in ahead.items():
            if column not in book.failed_ahead:
                gaps[column] = book.backlog.without(book.backlog.waiting(column, length), book.retries.waiting(column))
        columns = book.longest_first([column for column in gaps if gaps[column] and book.pace(column).each])
        if not columns:
            return
        for seat in self._free_seats():
            for column in columns:
                has_time = RUN_TIME_MARGIN * book.pace(column).longest < self.walltimes.seconds_left(seat)
                if not has_time or not gaps[column]:
                    continue
                width = self._width(column)
                while gaps[column] and self._has_room(seat, column, width):
                    self._start(seat, column, width, gaps[column], batch_seconds(0, self.cores), ahead=True)

    def _start(
        self, seat: Seat, column: Column, width: int, gaps: list[range], seconds: float, ahead: bool = False
    ) -> None:
        """Start a batch of about these seconds from the first gap, which then shrinks."""
        book = self._book
        pace = book.pace(column)
        seconds_left = self.walltimes.seconds_left(seat)
        start_within = min(MAX_OVERRUN * seconds, max(seconds_left - RUN_TIME_MARGIN * pace.longest, 0.0))
        size = min(pace.batch_size(start_within / MAX_OVERRUN), self._most_rows)
        cut = book.cut(column, gaps[0], size, width)
        if not cut:
            del gaps[0]
            return
        batch, runs = cut
        batch = batch._replace(start_within=start_within, end_within=seconds_left)
        if seat.job:
            in_place = pace.is_quick and book.retries.has_succeeded(seat.node, column)
            batch = book.retries.prepared(batch, in_place)
        advance_past(gaps, batch)
        cores = min(width, seat.cores)
        self.running[batch] = Running(seat=seat, cores=cores, began=time.monotonic(), ahead=ahead, runs=runs)
        seat.busy += cores
        seat.gpus -= batch.gpus
        if not ahead:
            self._needed_cores += cores
        self.workers.start(batch, seat)

    def collect(self, timeout: float) -> int:
        """Take in the batches that have ended, and return their number."""
        finished = self.workers.finished(timeout)
        if any(receipt is None for _, receipt in finished):
            self._book.store.scan()  # A lost worker may have stored some runs first.
        for batch, receipt in finished:
            self._receive(batch, receipt)
        return len(finished)

    def _receive(self, batch: Batch, receipt: Receipt | None) -> None:
        book = self._book
        running = self.running.pop(batch)
        seat = running.seat
        seat.busy -= running.cores
        seat.gpus += batch.gpus
        seat.idle_since = time.monotonic()
        if not running.ahead:
            self._needed_cores -= running.cores
        shard = receipt.shard if receipt else None
        seconds = seat.idle_since - running.began
        if shard:
            book.store.add(shard)
            self._too_short.clear()
        book.reuse.ended(batch, shard)
        book.backlog.ended(batch, is_whole=bool(shard and shard.stop == batch.stop))
        if receipt:
            book.received(batch, receipt, seat.node, running.runs, running.ahead)
            if shard or receipt.failure or receipt.error or receipt.handed_back or receipt.resumable:
                return
        elif self._job_dispatcher and self._job_dispatcher.takes_over(batch):
            return
        else:
            book.lost(batch, seconds * batch.cores)
        book.count_loss(batch, seat.job)
        if running.runs == 1 and seat.idle_since > seat.deadline:
            self._check_time(seat, batch.column, seconds, TOO_LONG_SHARE)

    def _check_time(self, seat: Seat, column: Column, seconds: float, share: float) -> None:
        """Act if a run of these seconds does not fit in this share of a worker's life."""
        life = seat.deadline - seat.joined
        if seconds < share * life or self.walltimes.ends_with_driver(seat):
            return
        if self._job_dispatcher and self._job_dispatcher.jobs.site.has_queue:
            walltime = self._job_dispatcher.jobs.site.walltime or 0
            self._too_short.add(seat.address)
            if life > LONG_SHARE * walltime or len(self._too_short) >= MAX_SLOW_STARTS:
                outgrown = self._job_dispatcher.outgrown
                outgrown[column.fidelity] = max(outgrown[column.fidelity], walltime)
        else:
            self._book.fail(too_long(column, max(life, 0)))
