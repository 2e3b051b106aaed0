"""Sending batches to the workers that the driver is connected to, and taking in their receipts."""

import math
import time
from typing import NamedTuple

from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.execution.batch import Batch, Receipt, max_rows
from mlmf_hpc.execution.dispatch.ordering import Ordering, too_long
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.shapes import LONG_SHARE
from mlmf_hpc.execution.dispatch.walltime import FRESH_SHARE, Walltimes
from mlmf_hpc.execution.dispatch.workers import Demand, Seat, Workers
from mlmf_hpc.execution.pace import RUN_TIME_MARGIN, batch_seconds

# The values below are judgements, not measured optima.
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
    began: float
    ahead: bool  # the round in progress did not need it
    runs: int


class Seating:
    def __init__(self, book: RunBook, workers: Workers, walltimes: Walltimes, ordering: Ordering | None) -> None:
        self._book = book
        self.workers = workers
        self.walltimes = walltimes
        self._ordering = ordering
        self._most_rows = max_rows(book.campaign)
        self.running: dict[Batch, Running] = {}
        self._too_short: set[str] = set()  # the workers that had no time for a run, since the last success
        self.seats: list[Seat] = []
        self.cores = self._needed_cores = 0

    def look(self, columns: list[Column], later: float) -> None:
        """Tell the workers what these columns and later rounds can use, and see which workers there are."""
        book = self._book
        worthwhile = 0.0
        for column in columns:
            share = min(1.0, (book.pace(column).each or math.inf) / WORTHWHILE_SECONDS)
            samples = book.backlog.count(column) + book.backlog.needed_under_way[column]
            worthwhile += share * book.runs_in(column, samples) * self._width(column)
        cores = max(worthwhile, self._needed_cores)
        # The oldest run is expected to take its usual time or, once it is late, as long again as it has taken.
        wait = 0.0
        if oldest := next((own for own in self.running.items() if not own[1].ahead), None):
            age = time.monotonic() - oldest[1].began
            usual = (book.pace(oldest[0].column).each or 0) * oldest[1].runs
            wait = usual - age if age < usual else age
        self.seats = self.workers.seats(Demand(math.ceil(cores), cores + later / WORTHWHILE_SECONDS, wait))
        self.cores = sum(seat.cores for seat in self.seats)

    def _width(self, column: Column) -> int:
        fit = self._ordering.fit(column) if self._ordering and self._ordering.jobs.site.has_queue else None
        return fit.width * fit.nodes if fit else self._book.needs(column).cores

    def _free_seats(self) -> list[Seat]:
        bad = self._book.retries.bad_nodes
        for seat in self.seats if bad else ():
            seat.spent = seat.spent or (seat.node in bad and not seat.busy)
        return [seat for seat in self.seats if seat.busy < seat.cores and seat.node not in bad]

    def _has_room(self, seat: Seat, column: Column, width: int) -> bool:
        return seat.busy + min(width, seat.cores) <= seat.cores and self._book.needs(column).gpus <= seat.gpus

    def _other_nodes(self, column: Column, sample: int) -> set[str]:
        retries = self._book.retries
        return {seat.node for seat in self.seats} - {*retries.tried_on(column, sample), *retries.bad_nodes}

    def stranded(self, columns: list[Column]) -> list[tuple[Column, int]]:
        """Failed samples for which no worker has another node, but a new job may."""
        retries = self._book.retries
        ordering = self._ordering
        if not ordering or not ordering.jobs.can_avoid_nodes():
            return []
        return [
            (column, sample)
            for column in columns
            for sample in retries.waiting(column)
            if not self._other_nodes(column, sample)
            and len(tried := retries.tried_on(column, sample)) == 1
            and tuple(tried) not in ordering.unavoidable
            # A node that goes on succeeding is not the cause.
            and retries.is_suspect(tried[0], column, sample)
        ]

    def dispatch(self, columns: list[Column], stranded: list[tuple[Column, int]], spare: float) -> bool:
        """Start what fits, longest runs first. Returns False if the budget prevented a run from starting."""
        book = self._book
        affordable = spare > 0
        order = book.longest_first(columns)
        widths = {column: self._width(column) for column in columns}
        gaps = {column: book.backlog.waiting(column) for column in columns}
        again = {}
        seconds = batch_seconds(sum(book.work_in(c, sum(map(len, gaps[c]))) for c in columns), max(self.cores, 1))
        for column in columns:
            failed = book.retries.waiting(column)
            again[column] = [i for i in failed if (column, i) not in stranded and any(i in gap for gap in gaps[column])]
            gaps[column] = book.backlog.without(gaps[column], failed)
        for seat in self._free_seats() if affordable and columns else ():
            # Every core that is held is charged until this batch ends, busy or not.
            horizon = spare / (self.cores if self.running else seat.cores)
            is_short_of_time = False
            for column in [column for column in order if gaps[column] or again[column]]:
                if not book.needs(column).restartable and not self.walltimes.fits(seat, book.pace(column)):
                    is_short_of_time = True
                    self._check_time(seat, column, book.pace(column).each or 0, 1.0)
                elif (book.pace(column).each or 0) > horizon:
                    affordable = False
                else:
                    self._fill(seat, column, widths[column], gaps[column], again[column], min(seconds, horizon))
            seat.spent = is_short_of_time and not seat.busy and not self.walltimes.ends_with_driver(seat)
        return affordable

    def _fill(
        self, seat: Seat, column: Column, width: int, gaps: list[range], again: list[int], seconds: float
    ) -> None:
        for sample in list(again):
            others = self._other_nodes(column, sample)
            if self._has_room(seat, column, width) and (seat.node in others or not others):
                again.remove(sample)
                self._start(seat, column, width, [range(sample, sample + 1)], seconds)
        while gaps and self._has_room(seat, column, width) and not self._book.retries.is_in_doubt(seat.node, column):
            self._start(seat, column, width, gaps, seconds)

    @property
    def is_waiting_for_a_slow_run(self) -> bool:
        oldest = next((running.began for running in self.running.values() if not running.ahead), math.inf)
        return time.monotonic() - oldest > RUN_AHEAD_AFTER_SECONDS and any(s.busy < s.cores for s in self.seats)

    def run_ahead(self, ahead: Lengths) -> None:
        """Give idle cores runs that a later round is nearly sure to need."""
        book = self._book
        gaps = {c: book.backlog.waiting(c, n) for c, n in ahead.items() if c not in book.failed_ahead}
        gaps = {column: book.backlog.without(own, book.retries.waiting(column)) for column, own in gaps.items()}
        order = book.longest_first([column for column in gaps if gaps[column] and book.pace(column).each])
        for seat in self._free_seats() if order else ():
            for column in order:
                fits = RUN_TIME_MARGIN * book.pace(column).longest < self.walltimes.seconds_left(seat)
                while fits and gaps[column] and self._has_room(seat, column, width := self._width(column)):
                    self._start(seat, column, width, gaps[column], batch_seconds(0, self.cores), ahead=True)

    def _start(
        self, seat: Seat, column: Column, width: int, gaps: list[range], seconds: float, ahead: bool = False
    ) -> None:
        book = self._book
        pace = self._book.pace(column)
        left = self.walltimes.seconds_left(seat)
        start_within = min(MAX_OVERRUN * seconds, max(left - RUN_TIME_MARGIN * pace.longest, 0.0))
        size = min(pace.batch_size(start_within / MAX_OVERRUN), self._most_rows)
        if not (found := book.cut(column, gaps[0], size, width)):
            del gaps[0]
            return
        batch = found[0]._replace(start_within=start_within, end_within=left)
        if seat.job:
            batch = book.retries.prepared(batch, pace.is_quick and book.retries.has_succeeded(seat.node, column))
        gaps[:1] = filter(None, [range(batch.stop, gaps[0].stop)])
        self.running[batch] = running = Running(seat, min(width, seat.cores), time.monotonic(), ahead, found[1])
        seat.busy = seat.busy + running.cores
        seat.gpus = seat.gpus - batch.gpus
        self._needed_cores += running.cores * (not ahead)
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
        (seat, cores, began, ahead, runs) = self.running.pop(batch)
        seat.busy = seat.busy - cores
        seat.gpus = seat.gpus + batch.gpus
        seat.idle_since = time.monotonic()
        self._needed_cores -= cores * (not ahead)
        shard = receipt.shard if receipt else None
        seconds = seat.idle_since - began
        if shard:
            book.store.add(shard)
            self._too_short.clear()
        book.reuse.ended(batch, shard)
        book.backlog.ended(batch, is_whole=bool(shard and shard.stop == batch.stop))
        if receipt:
            book.received(batch, receipt, seat.node, runs, ahead)
        elif self._ordering and self._ordering.takes_over(batch):
            return
        else:
            book.lost(batch, seconds * batch.cores)
        if receipt and (shard or receipt.failure or receipt.error or receipt.handed_back or receipt.resumable):
            return
        book.count_loss(batch, seat.job)
        if runs == 1 and seat.idle_since > seat.deadline:
            self._check_time(seat, batch.column, seconds, TOO_LONG_SHARE)

    def _check_time(self, seat: Seat, column: Column, seconds: float, share: float) -> None:
        """Act if a run of these seconds does not fit in this share of a worker's life."""
        life = seat.deadline - seat.joined
        if seconds < share * life or self.walltimes.ends_with_driver(seat):
            return
        if self._ordering and self._ordering.jobs.site.has_queue:
            outgrown = self._ordering.outgrown
            fidelity = column.fidelity
            walltime = self._ordering.jobs.site.walltime or 0
            self._too_short.add(seat.address)
            if life > LONG_SHARE * walltime or len(self._too_short) >= MAX_SLOW_STARTS:
                outgrown[fidelity] = max(outgrown[fidelity], walltime)
        else:
            self._book.fail(too_long(column, max(life, 0)))
