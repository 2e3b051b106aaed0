"""Sending runs to jobs of their own: which runs, how many to a job, and what came of them."""

import logging
import math
from collections import defaultdict

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.execution.batch import Batch
from mlmf_hpc.execution.dispatch import shapes
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.shapes import Fit
from mlmf_hpc.execution.dispatch.workers import Draft, Ended, Jobs
from mlmf_hpc.execution.orders import Order
from mlmf_hpc.formatting import counted

log = logging.getLogger("mlmf_hpc")

# These are judgements. Short runs get a further job only for this much work for each core, since it must queue.
WORTHWHILE_SECONDS = 10.0
# A job with a time-out asks for this much more, for its prologue and for storing the run.
START_UP_SHARE, START_UP_SECONDS = 1.05, 120.0
# Stop after this many jobs in a row end before they begin their orders. One may be a bad node.
MAX_FAILED_STARTS = 3


class Ordering:
    def __init__(self, book: RunBook, jobs: Jobs) -> None:
        self._book = book
        self.jobs = jobs
        self._site = jobs.site
        self._shapes = jobs.site.shapes
        self.under_way: dict[str, tuple[Order, float]] = {}  # by name, with the core-seconds expected
        self._drafts: dict[str, Draft] = {}
        self.outgrown: dict[Fidelity, float] = defaultdict(float)  # a walltime that has proved too short
        self.unavoidable: set[tuple[str, ...]] = set()  # sets of nodes without which the scheduler takes no job
        self._spare = math.inf
        self._affordable = True
        self._failed_starts = 0
        self._refusal: Exception | None = None
        self._fits: dict[object, Fit | None] = {}
        self.adopt()

    def adopt(self) -> None:
        orders = self.jobs.adopt()
        for order in orders:
            self.under_way[order.name] = order, 0.0
            for batch in order.batches:
                self._book.backlog.started(batch)
                self._book.reuse.adopted(batch)
        if orders:
            log.info("waiting for %s with runs ordered earlier", counted(len({order.job for order in orders}), "job"))

    def takes_over(self, batch: Batch) -> bool:
        """Whether the batch of a worker that was lost goes on all the same."""
        self.adopt()
        return any(
            order.setup is None and order.batches[0].stamp == batch.stamp for order, _ in self.under_way.values()
        )

    def seconds(self, column: Column) -> float:
        """What a run is expected to take: as measured, or else as declared."""
        return self._book.pace(column).each or shapes.declared_seconds(self._book.campaign, column)

    def fit(self, column: Column) -> Fit | None:
        needs = self._book.needs(column)
        seconds = self.seconds(column)
        if (key := (needs, seconds, self.outgrown[column.fidelity])) not in self._fits:
            self._fits = {} if len(self._fits) > len(self._book.backlog.lengths) else self._fits
            self._fits[key] = shapes.best_fit(self._site, *key)
        return self._fits[key]

    def takes(self, column: Column) -> bool:
        if not self._site.has_queue:
            return False
        fit = self.fit(column)
        return not fit or shapes.needs_own_job(self._site, self._book.needs(column), fit, self.seconds(column))

    def dispatch(self, columns: list[Column], retries: list[tuple[Column, int]], spare: float, others: bool) -> bool:
        """Submit what there is room for. Returns False if the budget, of `spare` core-seconds, held a run back.

        `retries` are samples that need a node which no worker has. `others` says whether work is waiting for workers.
        """
        self._spare = spare - sum(work for _, work in self.under_way.values())
        self._affordable = spare > 0
        by_shape: dict[int, list[tuple[Column, Fit]]] = defaultdict(list)
        for column in self._book.longest_first(list(dict.fromkeys([*columns, *(column for column, _ in retries)]))):
            if not (fit := self.fit(column)):
                self._book.fail(too_long(column, self.outgrown[column.fidelity]))
                return True
            by_shape[fit.shape].append((column, fit))
        if self._refusal and not self.under_way:
            self._book.fail(self._refusal)
        for shape in range(len(self._shapes)) if self._affordable and not self._refusal else ():
            self._fill(shape, by_shape[shape], columns, retries, others)
        return self._affordable

    def _fill(
        self,
        shape: int,
        fits: list[tuple[Column, Fit]],
        columns: list[Column],
        retries: list[tuple[Column, int]],
        others: bool,
    ) -> None:
        book = self._book
        site = self._shapes[shape]
        again = [(c, fit, i) for c, fit in fits for i in book.retries.waiting(c) if c in columns or (c, i) in retries]
        again = [(c, fit, i) for c, fit, i in again if any(i in gap for gap in book.backlog.waiting(c))]
        counts = {c: book.runs_in(c, book.backlog.count(c)) for c, _ in fits if c in columns}
        long = [
            (c, fit)
            for c, fit in fits
            if c in counts and shapes.is_long(self._site, book.needs(c), fit, self.seconds(c))
        ]
        short = [(c, fit) for c, fit in fits if c in counts and (c, fit) not in long]
        worth = sum(
            counts[c] * fit.width * min((book.pace(c).each or math.inf) / WORTHWHILE_SECONDS, 1) for c, fit in short
        )
        for_short = math.ceil(worth / (site.cores or 1))
        for_long = sum(counts[c] for c, _ in long)
        room = self.jobs.room(shape, len(again) + for_short + for_long, others)
        for column, fit, sample in again[:room]:
            self._submit([(column, fit)], self._cut(column, fit, 1, sample), book.retries.tried_on(column, sample))
        room = max(room - len(again), 0)
        # Short runs keep one job, or they would all wait for days behind the long ones.
        shared = min(for_short, max(room - for_long, int(room > 1)))
        for column, fit in long:
            while room > shared and for_long > 0:
                # Runs share a job only where there are more of them than the site allows jobs.
                most = min(
                    (site.cores or 1) // fit.width,
                    site.gpus // book.needs(column).gpus if book.needs(column).gpus else for_long,
                )
                together = 1 if fit.nodes > 1 else min(math.ceil(for_long / (room - shared)), most)
                if not (batches := [batch for _ in range(together) for batch in self._cut(column, fit, 1)]):
                    break
                self._submit([(column, fit)], batches)
                room = room - 1
                for_long = for_long - len(batches)
        for left in range(min(for_short, room), 0, -1):
            self._submit(short, self._share(short, left))

    def _share(self, fits: list[tuple[Column, Fit]], jobs: int) -> list[Batch]:
        """One of so many jobs' share of each column."""
        counts = (self._book.runs_in(c, self._book.backlog.count(c)) for c, _ in fits)
        return [b for (c, fit), n in zip(fits, counts, strict=True) for b in self._cut(c, fit, math.ceil(n / jobs))]

    def _cut(self, column: Column, fit: Fit, most: int, sample: int | None = None) -> list[Batch]:
        book = self._book
        batches = list[Batch]()
        each = book.work_in(column, 1)
        if each * most > self._spare:
            most = max(int(self._spare / each), 0) if each else 0
            self._affordable = False
        gaps = book.backlog.waiting(column) if sample is None else [range(sample, sample + 1)]
        gaps = gaps if sample is not None else book.backlog.without(gaps, book.retries.waiting(column))
        # A job cannot cut a batch that holds reused runs, so each of its cores gets one.
        cores = max((self._shapes[fit.shape].cores or 1) // fit.width, 1)
        size = math.ceil(most / cores) if book.reuse.applies(column) else most
        while gaps and most > 0:
            batch, runs = book.cut(column, gaps[0], min(size, most), fit.width) or (None, 0)
            gaps[:1] = filter(None, [range(batch.stop, gaps[0].stop)] if batch else [])
            batches += [book.retries.prepared(batch, in_place=False)] if batch else []
            most = most - runs
            self._spare = self._spare - runs * each
        return batches

    def _submit(self, fits: list[tuple[Column, Fit]], batches: list[Batch], tried: list[str] | None = None) -> None:
        if not batches:
            return
        book = self._book
        column = batches[0].column
        fit = dict(fits)[column]
        site = self._shapes[fits[0][1].shape]
        needs = book.needs(column)
        runs = [1 if b.known is not None else b.stop - b.start for b in batches]
        cores = min(sum(b.width * n for b, n in zip(batches, runs, strict=True)), site.cores or 1)
        gpus = min(math.ceil(sum(b.gpus * n for b, n in zip(batches, runs, strict=True)) / fit.nodes), site.gpus)
        seconds = site.walltime or 0.0
        memory = math.ceil((site.memory or 1) * cores / (site.cores or 1))
        if sum(runs) * fit.width <= cores and len(fits) == 1 and needs.timeout and not needs.restartable:
            seconds = min(seconds, needs.timeout * START_UP_SHARE + START_UP_SECONDS)
        ranks = needs.cores if needs.mpi and sum(runs) == 1 else 0
        if sum(runs) == 1:
            cores = math.ceil(needs.cores / fit.nodes)
            memory = math.ceil(needs.memory / fit.nodes) if needs.memory else memory
            batches = [batch._replace(width=1, gpus=min(batch.gpus, gpus)) for batch in batches]
        avoid = () if (own := tuple(tried or ())) in self.unavoidable else own
        draft = Draft(batches, fit.shape, fit.nodes, cores, memory, gpus, seconds, ranks, avoid)
        order = self.jobs.submit(draft)
        self._drafts[order.name] = draft
        self.under_way[order.name] = order, sum(book.work_in(b.column, n) for b, n in zip(batches, runs, strict=True))

    def submit_alone(self, batch: Batch) -> None:
        if fit := self.fit(batch.column):
            self._submit([(batch.column, fit)], [batch._replace(width=fit.width)])

    def hand_over(self, columns: list[Column], spare: float) -> None:
        """Share the round's waiting runs among the worker jobs, which then need no driver."""
        jobs = self.jobs.spare_workers()
        fits = [(c, fit) for c in self._book.longest_first(columns) if (fit := self.fit(c))]
        self._spare = spare - sum(work for _, work in self.under_way.values())
        for left, job in zip(range(len(jobs), 0, -1), jobs, strict=True):
            if batches := self._share(fits, left):
                self.jobs.hand_to(job, batches)

    def collect(self) -> bool:
        """Take in the orders that have ended. Returns whether there were any."""
        ended = self.jobs.ended()
        if ended:
            self._book.store.scan()
        for entry in ended:
            self._receive(entry)
        return bool(ended)

    def _receive(self, ended: Ended) -> None:
        book = self._book
        (order, outcome, *_) = ended
        self.under_way.pop(order.name, None)
        draft = self._drafts.pop(order.name, None)
        for batch in order.batches:
            book.reuse.ended(batch, None)
            book.backlog.ended(batch)
        if ended.refusal and draft and draft.avoid:
            self.unavoidable.add(draft.avoid)
        else:
            # It is tried again once another job has ended, since the refusal may pass.
            self._refusal = ended.refusal
        self._failed_starts = self._failed_starts + 1 if ended.never_started else 0
        if self._failed_starts >= MAX_FAILED_STARTS:
            book.fail(ended.never_started)
        if ended.core_seconds:
            book.lost(order.batches[0], ended.core_seconds)
            book.count_loss(order.batches[0], order.job)
        for batch, receipt in outcome.receipts if outcome else ():
            assert outcome
            book.received(batch, receipt, outcome.host, batch.stop - batch.start)
            if receipt.abandoned and not receipt.resumable:
                walltime = self._shapes[order.shape].walltime or 0.0 if order.shape < len(self._shapes) else 0.0
                if outcome.out_of_time and receipt.abandoned > shapes.LONG_SHARE * walltime and draft:
                    self.outgrown[batch.column.fidelity] = walltime
                book.count_loss(batch, order.job)


def too_long(column: Column, seconds: float) -> ClusterError:
    return ClusterError(
        f"a run of {column.model} at level {column.level} takes more than a job of {seconds:.0f} s has for it; raise "
        "walltime in the site file, add a [[pools]] table with a longer one, or make the model restartable"
    )
