"""Sending batches to the workers that the driver is connected to, and taking in their receipts."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.execution.batch import Batch, Receipt, max_rows
from mlmf_hpc.execution.dispatch import losses
from mlmf_hpc.execution.dispatch.activity_log import ActivityLog
from mlmf_hpc.execution.dispatch.budget import Purse
from mlmf_hpc.execution.dispatch.placing import Placing, too_long
from mlmf_hpc.execution.dispatch.retries import Sample
from mlmf_hpc.execution.dispatch.run_book import Report, RunBook, Waiting
from mlmf_hpc.execution.dispatch.shapes import LONG_SHARE
from mlmf_hpc.execution.dispatch.walltime import FRESH_SHARE, Walltimes
from mlmf_hpc.execution.dispatch.workers import Demand, Seat, Workers
from mlmf_hpc.execution.pace import batch_seconds

# Ask for a core only if it would get this much work: parallel speed against the cost of starting a worker.
WORTHWHILE_SECONDS = 3.0
# Idle cores start on the next round's likely runs once a batch has taken this long: idle time against unused runs.
RUN_AHEAD_AFTER_SECONDS = 0.15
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
        self, book: RunBook, placing: Placing, workers: Workers, walltimes: Walltimes, goes_on: Callable[[Batch], bool]
    ) -> None:
        """`goes_on` is told of a batch whose worker was lost, and says whether that is now watched as an order."""
        self._book = book
        self._placing = placing
        self.workers = workers
        self.walltimes = walltimes
        self._goes_on = goes_on
        self._most_rows = max_rows(book.campaign)
        self.activities = ActivityLog(book.ledger)
        self.running: dict[Batch, Running] = {}
        self._too_short: set[str] = set()  # the workers that had no time for a run, since the last success
        self._troubled: set[Seat] = set()
        self.seats: list[Seat] = []
        self.cores = 0

    def note_round(self) -> None:
        """A new one may need batches that were started ahead of it."""
        lengths = self._book.backlog.lengths
        for batch, running in self.running.items():
            if running.ahead and batch.start < lengths.get(batch.column, 0):
                self.running[batch] = running._replace(ahead=False)

    def promised(self) -> float:
        """The core-seconds that the batches in progress are still expected to take."""
        now = time.monotonic()
        core_seconds = 0.0
        for batch, running in self.running.items():
            seconds = self._book.price(batch.column, self._placing.site.walltime).seconds * running.runs
            core_seconds += max(running.began + seconds - now, 0) * running.cores
        return core_seconds

    # How many workers

    def look(self, columns: list[Column], later: float, purse: Purse) -> None:
        """Tell the workers what these columns and later rounds can use, and see which workers there are.

        `later` is in core-seconds.
        """
        book = self._book
        worthwhile_cores = 0.0
        for column in columns:
            share = min(1.0, (book.pace(column).each or math.inf) / WORTHWHILE_SECONDS)
            samples = book.backlog.count(column) + book.backlog.needed_under_way[column]
            worthwhile_cores += share * book.runs_in(column, samples) * self._placing.width(column)
        needed_cores = sum(running.cores for running in self.running.values() if not running.ahead)
        paid_for = max((affordable_cores(book, self._placing, column, purse) for column in columns), default=math.inf)
        cores = max(min(worthwhile_cores, paid_for), needed_cores)
        demand = Demand(now=math.ceil(cores), soon=cores + later / WORTHWHILE_SECONDS, wait=self._expected_wait())
        self.seats = self.workers.seats(demand)
        self.activities.note_seats(self.seats)
        self.cores = sum(seat.cores for seat in self.seats)
        if self.seats and self.seats[-1].job:
            book.start_up_seconds = self.seats[-1].start_up_seconds

    def _oldest_needed_batch(self) -> Batch | None:
        return next((batch for batch, running in self.running.items() if not running.ahead), None)

    def _expected_wait(self) -> float:
        """Seconds until the round's last batch ends. Each takes its usual time or, once late, as long again."""
        now = time.monotonic()
        paces = {column: self._book.pace(column).each or 0 for column in self._book.backlog.lengths}
        wait = 0.0
        for batch, running in self.running.items():
            if not running.ahead:
                age = now - running.began
                usual = paces.get(batch.column, 0) * running.runs
                wait = max(wait, usual - age if age < usual else age)
        return wait

    # Which worker

    def _free_seats(self) -> list[Seat]:
        bad_nodes = self._book.retries.bad_nodes
        free = []
        for seat in self.seats:
            if seat.node in bad_nodes or seat in self._troubled:
                seat.spent = True
            elif seat.busy < seat.cores:
                free.append(seat)
        return free

    def _has_room(self, seat: Seat, column: Column, width: int) -> bool:
        return seat.busy + min(width, seat.cores) <= seat.cores and self._book.needs(column).gpus <= seat.gpus

    def _other_nodes(self, column: Column, sample: int) -> set[str]:
        retries = self._book.retries
        nodes = {seat.node for seat in self.seats if seat not in self._troubled}
        return nodes - {*retries.tried_on(column, sample), *retries.bad_nodes}

    def stranded(self, columns: list[Column], can_avoid: Callable[[str], bool]) -> list[Sample]:
        """Failed samples for which no worker has another node, but a new job may."""
        retries = self._book.retries
        stranded = []
        for column in columns:
            for sample in retries.waiting(column):
                tried_on = retries.tried_on(column, sample)
                if self._other_nodes(column, sample) or len(tried_on) != 1 or not can_avoid(tried_on[0]):
                    continue
                # A node that goes on succeeding is not the cause.
                if retries.is_suspect(tried_on[0], column, sample):
                    stranded.append((column, sample))
        return stranded

    # Starting batches

    def dispatch(self, columns: list[Column], stranded: list[Sample], purse: Purse) -> None:
        """Start what fits, longest runs first."""
        book = self._book
        if purse.spare <= 0 or not columns:
            return
        core_seconds_left = sum(book.work_in(column, book.backlog.count(column)) for column in columns)
        seconds = batch_seconds(core_seconds_left, max(self.cores, 1))
        all_waiting = {}
        for column in book.longest_first(columns):
            gaps, retries = book.waiting(column)
            all_waiting[column] = Waiting(gaps, [sample for sample in retries if (column, sample) not in stranded])
        for seat in self._free_seats():
            is_short_of_time = False
            for column, waiting in all_waiting.items():
                if not waiting.gaps and not waiting.retries:
                    continue
                pace = book.pace(column)
                if book.needs(column).restartable or self.walltimes.fits(seat, pace):
                    self._fill(seat, column, waiting, seconds, purse)
                else:
                    is_short_of_time = True
                    self._check_time(seat, column, pace.each or 0, share=1.0)
            seat.spent = is_short_of_time and not seat.busy and not self.walltimes.ends_with_driver(seat)

    def _fill(
        self, seat: Seat, column: Column, waiting: Waiting, seconds: float, purse: Purse, ahead: bool = False
    ) -> None:
        """Start batches while the worker has room, and take their samples out of those that are waiting."""
        book = self._book
        # Every core that is held is charged until this batch ends, busy or not.
        charged_cores = self.cores if self.running else seat.cores
        price = book.price(column, self._placing.site.walltime)
        if not purse.allow(1, purse.most_runs(price, charged_cores), may_measure=not price.is_firm):
            return
        seconds = min(seconds, purse.spare / charged_cores)
        width = self._placing.width(column)
        for sample in list(waiting.retries):
            others = self._other_nodes(column, sample)
            if self._has_room(seat, column, width) and (seat.node in others or not others):
                waiting.retries.remove(sample)
                self._start(seat, column, width, [range(sample, sample + 1)], seconds, ahead)
        while waiting.gaps and self._has_room(seat, column, width) and not book.retries.is_in_doubt(seat.node, column):
            self._start(seat, column, width, waiting.gaps, seconds, ahead)

    @property
    def is_waiting_for_a_slow_run(self) -> bool:
        batch = self._oldest_needed_batch()
        if batch is None:
            return False
        age = time.monotonic() - self.running[batch].began
        return age > RUN_AHEAD_AFTER_SECONDS and any(seat.busy < seat.cores for seat in self.seats)

    def run_ahead(self, ahead: Lengths, purse: Purse) -> None:
        """Give idle cores runs that a later round is nearly sure to need."""
        book = self._book
        columns = [column for column in ahead if column not in book.failed_ahead and book.pace(column).each]
        all_gaps = {column: book.waiting(column, ahead[column]).gaps for column in book.longest_first(columns)}
        if not any(all_gaps.values()):
            return
        sure_work = sum(book.work_in(column, sum(map(len, gaps))) for column, gaps in all_gaps.items())
        seconds = batch_seconds(min(sure_work, self._expected_wait() * self.cores), self.cores)
        for seat in self._free_seats():
            for column, gaps in all_gaps.items():
                if gaps and book.pace(column).fits_in(self.walltimes.seconds_left(seat)):
                    self._fill(seat, column, Waiting(gaps, []), seconds, purse, ahead=True)

    def _start(self, seat: Seat, column: Column, width: int, gaps: list[range], seconds: float, ahead: bool) -> None:
        """Start a batch of about these seconds from the first gap, which then shrinks."""
        book = self._book
        pace = book.pace(column)
        seconds_left = self.walltimes.seconds_left(seat)
        size, start_within = pace.next_batch(seconds, seconds_left)
        cut = book.cut(column, gaps, min(size, self._most_rows), width)
        if not cut:
            return
        batch, runs = cut
        batch = batch._replace(start_within=start_within, end_within=seconds_left)
        if seat.job:
            in_place = pace.is_quick and book.retries.has_succeeded(seat.node, column)
            batch = book.retries.prepared(batch, in_place)
        cores = min(width, seat.cores)
        self.running[batch] = Running(seat=seat, cores=cores, began=time.monotonic(), ahead=ahead, runs=runs)
        seat.busy += cores
        seat.gpus -= batch.gpus
        self.activities.note_change(seat)
        self.workers.start(batch, seat)

    # Ending them

    def collect(self, timeout: float) -> int:
        """Take in the batches that have ended, and return their number."""
        finished = self.workers.finished(timeout)
        reports = [self._receive(batch, receipt) for batch, receipt in finished]
        self._book.ended([report for report in reports if report])
        return len(finished)

    def _receive(self, batch: Batch, receipt: Receipt | None) -> Report | None:
        """None for a batch that may go on, though its worker was lost."""
        running = self.running.pop(batch)
        seat = running.seat
        seat.busy -= running.cores
        seat.gpus += batch.gpus
        seat.idle_since = time.monotonic()
        self.activities.note_change(seat)
        if (not receipt or receipt.is_fruitless) and running.runs == 1 and seat.idle_since > seat.deadline:
            self._check_time(seat, batch.column, seat.idle_since - running.began, TOO_LONG_SHARE)
        if not receipt:
            return None if self._goes_on(batch) else _cut_short(batch, running)._replace(was_killed=True)
        if receipt.shard:
            self._too_short.clear()
        if receipt.is_stuck:
            self._give_up_on(seat, batch, receipt)
        is_direct = not receipt.unreported
        return Report([batch], [(batch, receipt)], seat.node, seat.job, is_direct=is_direct, ahead=running.ahead)

    def _give_up_on(self, seat: Seat, batch: Batch, receipt: Receipt) -> None:
        self._troubled.add(seat)
        if not self._placing.site.has_queue and self._troubled.issuperset(self.seats):  # None will replace it.
            self._book.fail(losses.stuck(batch, receipt, seat.node))

    def unfinished(self) -> list[Report]:
        """Of the batches in progress, if they were cut short now."""
        return [_cut_short(batch, running) for batch, running in self.running.items()]

    def _check_time(self, seat: Seat, column: Column, seconds: float, share: float) -> None:
        """Act if a run of these seconds does not fit in this share of a worker's life."""
        life = seat.deadline - seat.joined
        if seconds < share * life or self.walltimes.ends_with_driver(seat):
            return
        site = self._placing.site
        if site.has_queue:
            walltime = site.walltime or 0
            self._too_short.add(seat.address)
            if life > LONG_SHARE * walltime or len(self._too_short) >= MAX_SLOW_STARTS:
                self._placing.outgrow(column, walltime)
        else:
            self._book.fail(too_long(column, max(life, 0)))


def _cut_short(batch: Batch, running: Running) -> Report:
    seat = running.seat
    return Report([batch], node=seat.node, job=seat.job, unreported=(time.monotonic() - running.began) * batch.cores)


def affordable_cores(book: RunBook, placing: Placing, column: Column, purse: Purse) -> float:
    """The most cores of worker jobs that could each start, and last for one of this column's runs."""
    site = placing.site
    if not site.has_queue:
        return math.inf
    price = book.price(column, site.walltime)
    jobs = purse.most_runs(price, site.cores or 1, math.inf, book.start_up_seconds)
    if not price.is_firm and purse.spare > 0:
        jobs = max(jobs, 1)
    return jobs * (site.cores or 1)
