"""Filling the gaps in the columns: cutting them into batches and handing those to workers."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from mlmf_hpc.cluster.batch import Batch, Receipt, max_rows
from mlmf_hpc.cluster.failures import FailureLog
from mlmf_hpc.cluster.job_script import ThisJob
from mlmf_hpc.cluster.pace import Pace, batch_seconds
from mlmf_hpc.cluster.walltime import CAUTION, FRESH, OutOfTime, Walltimes
from mlmf_hpc.cluster.workers import Demand, Seat, Workers
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.estimators.protocol import Column, Lengths
from mlmf_hpc.store import upkeep
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store

WAIT_SECONDS = 0.1
# A core is worth asking for if it would get this much work.
WORTHWHILE_SECONDS = 3.0
MAX_LOSSES = 10
# Cores work ahead once a batch has kept the round waiting this long.
PATIENCE_SECONDS = 0.15

Gaps = dict[Column, list[range]]


class Running(NamedTuple):
    seat: Seat
    cores: int
    began: float
    ahead: bool  # the round in progress does not need it


class Pool:
    def __init__(
        self,
        campaign: Campaign,
        store: Store,
        ledger: Ledger,
        open_workers: Callable[[], Workers],
        allowance: float = math.inf,
        own_job: ThisJob | None = None,
    ) -> None:
        """`allowance` is the core-seconds that the workers and the driver's own job may hold.

        The workers start only when first needed.
        """
        self._ledger, self._own_job = ledger, own_job
        self._walltimes = Walltimes(time.monotonic() + own_job.seconds_left(early=2) if own_job else math.inf)
        self._campaign, self._store, self._allowance = campaign, store, allowance
        self._open_workers = open_workers
        self.workers: Workers | None = None
        self.on_tick: Callable[[], None] = lambda: None
        self.cores = 0
        self._failures = FailureLog(campaign, store, ledger)
        self._paces: dict[tuple[str, int], Pace] = {}
        self._running: dict[Batch, Running] = {}
        self._losses: defaultdict[tuple[Column, int], set[object]] = defaultdict(set)
        self._redo: dict[Column, set[int]] = {}
        self._failed_ahead: set[Column] = set()
        self._error: Exception | None = None

    def redo_failures(self, models: set[str]) -> None:
        """Treat these models' skipped runs as missing."""
        for column, pieces in self._store.pieces.items():
            if column.model in models and (failed := self._store.failures(column, pieces[-1].stop)):
                self._redo[column] = set(failed)

    def allocated(self) -> float:
        return (self.workers.allocated() if self.workers else 0.0) + (
            self._own_job.core_seconds() if self._own_job else 0.0
        )

    def fill(self, lengths: Lengths, later: float = math.inf, ahead: Lengths | None = None) -> bool:
        """Run what `lengths` lacks. False if the allowance ran out first.

        `later` is the core-seconds that the following rounds are expected to need. Cores that would
        otherwise idle work towards `ahead`, and may still be doing so when this returns.
        """
        while self._gaps(lengths, with_running=True) or (self._error and self._running):
            if self.workers is None:
                if self._allowance <= 0:
                    return False
                self.workers = self._open_workers()
            gaps = {} if self._error else self._gaps(lengths)
            seats = self.workers.seats(self._demand(lengths, later))
            self.cores = sum(seat.cores for seat in seats)
            affordable = self._dispatch(self.workers, gaps, seats)
            if ahead and affordable and not self._error and not any(gaps.values()):
                self._run_ahead(self.workers, ahead, seats)
            if not self._running and (self._error or not affordable):
                break
            if not self._running and self._is_out_of_time(seats):
                raise OutOfTime
            if not any(self._redo.values()):
                upkeep.compact(self._store)
            for batch, receipt in self.workers.finished(WAIT_SECONDS):
                self._receive(batch, receipt)
            self.on_tick()
        if self._error:
            raise self._error
        return not self._gaps(lengths, with_running=True)

    def _is_out_of_time(self, seats: list[Seat]) -> bool:
        """With nothing running, any seat is one that has too little time left."""
        walltimes = self._walltimes
        return time.monotonic() > walltimes.driver_deadline or any(map(walltimes.ends_with_driver, seats))

    def core_seconds_left(self, lengths: Lengths) -> float:
        return self._work_in(self._gaps(lengths, with_running=True))

    def _gaps(self, lengths: Lengths, with_running: bool = False) -> Gaps:
        """The runs that are not stored; unless `with_running`, only those not yet started."""
        gaps = {}
        for column, length in lengths.items():
            redo = [range(index, index + 1) for index in sorted(self._redo.get(column, ())) if index < length]
            gaps[column] = redo + self._store.gaps(column, length)
        for batch in () if with_running else self._running:
            gaps[batch.column] = [
                rest
                for gap in gaps.get(batch.column, [])
                for rest in (range(gap.start, min(gap.stop, batch.start)), range(max(gap.start, batch.stop), gap.stop))
                if rest
            ]
        return {column: ranges for column, ranges in gaps.items() if ranges}

    def _cores_of(self, column: Column) -> int:
        return self._campaign.model(column.model).cores

    def _pace(self, column: Column) -> Pace:
        if column[1:] not in self._paces:
            tallies = [self._store.tally(other) for other in self._store.pieces if other[1:] == column[1:]]
            runs = sum(tally.completed + tally.failed for tally in tallies)
            each = sum(tally.core_seconds for tally in tallies) / self._cores_of(column) / max(runs, 1)
            self._paces[column[1:]] = Pace(each, 1, each, 1) if runs else Pace()
        return self._paces[column[1:]]

    def _work_in(self, gaps: Gaps) -> float:
        return sum(sum(map(len, gaps[c])) * (self._pace(c).each or 0) * self._cores_of(c) for c in gaps)

    def _demand(self, lengths: Lengths, later: float) -> Demand:
        worthwhile = 0.0
        for column, ranges in ({} if self._error else self._gaps(lengths, with_running=True)).items():
            share = min(1.0, (self._pace(column).each or math.inf) / WORTHWHILE_SECONDS)
            worthwhile += share * sum(map(len, ranges)) * self._cores_of(column)
        cores = max(worthwhile, sum(running.cores for running in self._running.values() if not running.ahead))
        return Demand(math.ceil(cores), cores + (0 if self._error else later / WORTHWHILE_SECONDS))

    def _dispatch(self, workers: Workers, gaps: Gaps, seats: list[Seat]) -> bool:
        """Start what fits, longest runs first. False if the allowance held something back."""
        spare = self._allowance - self.allocated()
        affordable = spare > 0
        order = sorted(gaps, key=self._expected_order, reverse=True)
        seconds = batch_seconds(self._work_in(gaps), max(self.cores, 1))
        for seat in seats if affordable else ():
            # Every core that is held is charged until this batch ends, busy or not.
            horizon = spare / (self.cores if self._running else seat.cores)
            too_long = 0
            for column in order:
                if gaps[column] and not self._walltimes.fits(seat, self._pace(column)):
                    too_long += 1
                    self._error = self._error or self._walltimes.too_long(seat, column, self._pace(column).each or 0)
                elif (self._pace(column).each or 0) > horizon:
                    affordable = False
                else:
                    while gaps[column] and seat.busy + min(self._cores_of(column), seat.cores) <= seat.cores:
                        self._start(workers, seat, column, gaps[column], min(seconds, horizon))
            seat.spent = bool(too_long) and not seat.busy and not self._walltimes.ends_with_driver(seat)
        return affordable

    def _run_ahead(self, workers: Workers, ahead: Lengths, seats: list[Seat]) -> None:
        now = time.monotonic()
        if not any(now - running.began > PATIENCE_SECONDS for running in self._running.values() if not running.ahead):
            return
        gaps = self._gaps({column: n for column, n in ahead.items() if column not in self._failed_ahead})
        for seat in seats:
            for column in sorted(gaps, key=self._expected_order, reverse=True):
                pace = self._pace(column)
                fits = CAUTION * pace.longest < self._walltimes.seconds_left(seat) and pace.each
                while fits and gaps[column] and seat.busy + self._cores_of(column) <= seat.cores:
                    self._start(workers, seat, column, gaps[column], batch_seconds(0, self.cores), ahead=True)

    def _expected_order(self, column: Column) -> tuple[float, float]:
        return self._pace(column).each or math.inf, self._campaign.declared_cost(column) or 0.0

    def _start(
        self, workers: Workers, seat: Seat, column: Column, gaps: list[range], seconds: float, ahead: bool = False
    ) -> None:
        pace, gap, left = self._pace(column), gaps[0], self._walltimes.seconds_left(seat)
        start_within = min(2 * seconds, max(left - CAUTION * pace.longest, 0.0))
        size = min(len(gap), pace.batch_size(start_within / 2), max_rows(self._campaign))
        if len(self._losses.get((column, gap.start), ())) > 1:
            size = 1
        gaps[:1] = [gap[size:]] if gap[size:] else []
        stamp, cores = self._store.new_stamp(), self._cores_of(column)
        batch = Batch(column, gap.start, gap.start + size, stamp, cores, start_within, end_within=left)
        self._running[batch] = Running(seat, min(cores, seat.cores), time.monotonic(), ahead)
        seat.busy += self._running[batch].cores
        workers.start(batch, seat)

    def _receive(self, batch: Batch, receipt: Receipt | None) -> None:
        running = self._running.pop(batch)
        running.seat.busy -= running.cores
        running.seat.idle_since = time.monotonic()
        if receipt is None or not (receipt.shard or receipt.failure or receipt.error):
            self._count_loss(batch, running.seat)
        if receipt is None:
            self._salvage(batch, (time.monotonic() - running.began) * batch.cores)
            return
        size = batch.stop - batch.start
        self._pace(batch.column).learn(receipt, batch.cores, size)
        if receipt.abandoned:
            self._ledger.append("loss", core_seconds=receipt.abandoned * batch.cores)
            if size == 1:
                slack = 1 - 1.5 * FRESH
                self._error = self._error or self._walltimes.too_long(
                    running.seat, batch.column, receipt.abandoned, slack
                )
        if shard := receipt.shard:
            self._store.add(shard)
            if batch.column in self._redo:
                self._redo[batch.column].discard(shard.start)
        if receipt.failure and running.ahead and self._campaign.method.on_failure == "stop":
            # It stops the campaign only if a round comes to need it.
            self._failed_ahead.add(batch.column)
            return
        failure = receipt.failure and self._failures.note(batch.column, receipt.failure)
        self._error = self._error or receipt.error or failure

    def _salvage(self, batch: Batch, core_seconds: float) -> None:
        """The worker has gone, but it may have stored some of the batch first."""
        self._store.scan()
        stored = sum(shard.core_seconds for shard in self._store.shards.values() if shard.stamp == batch.stamp)
        self._ledger.append("loss", core_seconds=max(core_seconds - stored, 0.0))

    def _count_loss(self, batch: Batch, seat: Seat) -> None:
        column = batch.column
        # A job that is ending may drop the same run several times.
        self._losses[column, batch.start].add(seat.job or batch.stamp)
        if len(self._losses[column, batch.start]) >= MAX_LOSSES:
            self._error = self._error or ClusterError(
                f"{MAX_LOSSES} workers were lost while running {column.model} at level {column.level} on sample "
                f"{batch.start}; if that run needs more memory than a worker has, give it more"
            )
