"""Sending runs to jobs of their own: which runs, how many to a job, and what came of them."""

import logging
import math
from collections import defaultdict
from typing import NamedTuple

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.execution.batch import Batch
from mlmf_hpc.execution.dispatch import shapes
from mlmf_hpc.execution.dispatch.backlog import advance_past
from mlmf_hpc.execution.dispatch.retries import Sample
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.shapes import Placement
from mlmf_hpc.execution.dispatch.workers import Draft, Ended, Jobs
from mlmf_hpc.execution.orders import Order, Outcome
from mlmf_hpc.formatting import counted

log = logging.getLogger("mlmf_hpc")

# Short runs get a further job only for this much work for each core, since it must queue.
WORTHWHILE_SECONDS = 10.0
# A job whose runs have a time-out asks for this multiple of it as its walltime.
TIMEOUT_FACTOR = 1.05
# Such a job also asks for this much more, for its prologue and for storing the run.
START_UP_SECONDS = 120.0
# Stop after this many jobs in a row end before they begin their orders. One may be a bad node.
MAX_FAILED_STARTS = 3

Placements = dict[Column, Placement]


class OrderUnderWay(NamedTuple):
    order: Order
    expected_core_seconds: float


class JobDispatcher:
    def __init__(self, book: RunBook, jobs: Jobs) -> None:
        self._book = book
        self.jobs = jobs
        self._site = jobs.site
        self._shapes = jobs.site.shapes
        self.under_way: dict[str, OrderUnderWay] = {}  # by name
        self._drafts: dict[str, Draft] = {}
        self.outgrown: dict[Fidelity, float] = defaultdict(float)  # seconds of a walltime that has proved too short
        self.unavoidable: set[tuple[str, ...]] = set()  # sets of nodes without which the scheduler takes no job
        self._spare = math.inf  # core-seconds of the budget that no order has claimed
        self._affordable = True
        self._failed_starts = 0
        self._refusal: Exception | None = None
        self._cached_placements: dict[object, Placement | None] = {}
        self.adopt()

    @property
    def cores(self) -> int:
        return sum(entry.order.cores for entry in self.under_way.values())

    def _claimed_core_seconds(self) -> float:
        return sum(entry.expected_core_seconds for entry in self.under_way.values())

    def adopt(self) -> None:
        orders = self.jobs.adopt()
        for order in orders:
            self.under_way[order.name] = OrderUnderWay(order, expected_core_seconds=0.0)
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

    def placement(self, column: Column) -> Placement | None:
        needs = self._book.needs(column)
        seconds = self.seconds(column)
        outgrown = self.outgrown[column.fidelity]
        key = needs, seconds, outgrown
        if key not in self._cached_placements:
            if len(self._cached_placements) > len(self._book.backlog.lengths):
                self._cached_placements = {}
            self._cached_placements[key] = shapes.best_placement(self._site, needs, seconds, outgrown)
        return self._cached_placements[key]

    def takes(self, column: Column) -> bool:
        if not self._site.has_queue:
            return False
        placement = self.placement(column)
        if not placement:
            return True  # So that `dispatch` reports it.
        return shapes.needs_own_job(self._site, self._book.needs(column), placement, self.seconds(column))

    def dispatch(self, columns: list[Column], stranded: list[Sample], spare: float, workers_have_work: bool) -> bool:
        """Submit what there is room for. Returns False if the budget, of `spare` core-seconds, held a run back.

        `stranded` are failed samples that need a node which no worker has.
        """
        self._spare = spare - self._claimed_core_seconds()
        self._affordable = spare > 0
        stranded_columns = [column for column, _ in stranded]
        all_columns = list(dict.fromkeys(columns + stranded_columns))
        by_shape: dict[int, Placements] = defaultdict(dict)
        for column in self._book.longest_first(all_columns):
            placement = self.placement(column)
            if not placement:
                self._book.fail(too_long(column, self.outgrown[column.fidelity]))
                return True
            by_shape[placement.shape][column] = placement
        if self._refusal and not self.under_way:
            self._book.fail(self._refusal)
        if self._affordable and not self._refusal:
            for shape in range(len(self._shapes)):
                self._fill(shape, by_shape[shape], columns, stranded, workers_have_work)
        return self._affordable

    def _fill(
        self, shape: int, placements: Placements, columns: list[Column], stranded: list[Sample], workers_have_work: bool
    ) -> None:
        """Submit jobs of one shape: for retries first, then for long runs, and then for short ones."""
        retries = self._due_retries(placements, columns, stranded)
        long: Placements = {}
        short: Placements = {}
        for column, placement in placements.items():
            if column not in columns:
                continue
            if shapes.is_long(self._site, self._book.needs(column), placement, self.seconds(column)):
                long[column] = placement
            else:
                short[column] = placement
        long_runs = sum(self._waiting_runs(column) for column in long)
        short_jobs = self._worthwhile_jobs(shape, short)
        room = self.jobs.room(shape, len(retries) + short_jobs + long_runs, workers_have_work)

        for column, sample in retries[:room]:
            batches = self._cut(column, placements[column], 1, sample)
            self._submit({column: placements[column]}, batches, self._book.retries.tried_on(column, sample))
        room = max(room - len(retries), 0)

        # Short runs keep one job, or they would all wait for days behind the long ones.
        least_for_short = 1 if room > 1 else 0
        kept_for_short = min(short_jobs, max(room - long_runs, least_for_short))
        room -= self._submit_long_runs(long, long_runs, room - kept_for_short)

        for jobs_left in range(min(short_jobs, room), 0, -1):
            self._submit(short, self._share(short, jobs_left))

    def _waiting_runs(self, column: Column) -> int:
        return self._book.runs_in(column, self._book.backlog.count(column))

    def _due_retries(self, placements: Placements, columns: list[Column], stranded: list[Sample]) -> list[Sample]:
        """The failed samples that are this dispatcher's to try again, and that are not under way."""
        retries = []
        for column in placements:
            for sample in self._book.retries.waiting(column):
                is_ours = column in columns or (column, sample) in stranded
                if is_ours and any(sample in gap for gap in self._book.backlog.waiting(column)):
                    retries.append((column, sample))
        return retries

    def _worthwhile_jobs(self, shape: int, short: Placements) -> int:
        """How many jobs these columns' short runs can keep busy."""

        def worthwhile_cores(column: Column) -> float:
            share = min((self._book.pace(column).each or math.inf) / WORTHWHILE_SECONDS, 1)
            return self._waiting_runs(column) * short[column].width * share

        cores = sum(worthwhile_cores(column) for column in short)
        return math.ceil(cores / (self._shapes[shape].cores or 1))

    def _submit_long_runs(self, long: Placements, runs_left: int, room: int) -> int:
        """Submit at most `room` jobs, and return their number."""
        submitted = 0
        for column, placement in long.items():
            while submitted < room and runs_left > 0:
                # Runs share a job only where there are more of them than the site allows jobs.
                even_share = math.ceil(runs_left / (room - submitted))
                batches = []
                for _ in range(min(even_share, self._most_side_by_side(column, placement))):
                    batches += self._cut(column, placement, 1)
                if not batches:
                    break
                self._submit({column: placement}, batches)
                submitted += 1
                runs_left -= len(batches)
        return submitted

    def _most_side_by_side(self, column: Column, placement: Placement) -> int:
        """How many of the column's runs one job can hold at once."""
        if placement.nodes > 1:
            return 1
        shape = self._shapes[placement.shape]
        most = (shape.cores or 1) // placement.width
        gpus = self._book.needs(column).gpus
        if gpus:
            most = min(most, shape.gpus // gpus)
        return most

    def _share(self, placements: Placements, jobs: int) -> list[Batch]:
        """One of so many jobs' share of each column."""
        batches = []
        for column, placement in placements.items():
            batches += self._cut(column, placement, math.ceil(self._waiting_runs(column) / jobs))
        return batches

    def _cut(self, column: Column, placement: Placement, most_runs: int, sample: int | None = None) -> list[Batch]:
        """Batches of waiting samples, or of the one that is given, as far as the budget allows."""
        book = self._book
        run_core_seconds = book.work_in(column, 1)
        if run_core_seconds * most_runs > self._spare:
            self._affordable = False
            most_runs = 0
            if run_core_seconds:
                most_runs = max(int(self._spare / run_core_seconds), 0)
        if sample is None:
            gaps = book.backlog.without(book.backlog.waiting(column), book.retries.waiting(column))
        else:
            gaps = [range(sample, sample + 1)]
        batch_runs = most_runs
        if book.reuse.applies(column):
            # A job cannot cut a batch that holds reused runs, so each of its cores gets one.
            slots = max((self._shapes[placement.shape].cores or 1) // placement.width, 1)
            batch_runs = math.ceil(most_runs / slots)
        batches = []
        while gaps and most_runs > 0:
            cut = book.cut(column, gaps[0], min(batch_runs, most_runs), placement.width)
            if not cut:
                del gaps[0]
                continue
            batch, runs = cut
            advance_past(gaps, batch)
            batches.append(book.retries.prepared(batch, in_place=False))
            most_runs -= runs
            self._spare -= runs * run_core_seconds
        return batches

    def _submit(self, placements: Placements, batches: list[Batch], tried_on: list[str] | None = None) -> None:
        if not batches:
            return
        draft = self._draft(placements, batches)
        avoid = tuple(tried_on or ())
        if avoid not in self.unavoidable:
            draft = draft._replace(avoid=avoid)
        order = self.jobs.submit(draft)
        self._drafts[order.name] = draft
        core_seconds = sum(self._book.work_in(batch.column, _parallel_runs(batch)) for batch in batches)
        self.under_way[order.name] = OrderUnderWay(order, core_seconds)

    def _draft(self, placements: Placements, batches: list[Batch]) -> Draft:
        """The smallest job that runs as many of these batches' runs at once as the shape allows."""
        column = batches[0].column
        placement = placements[column]
        shape = self._shapes[placement.shape]
        needs = self._book.needs(column)
        runs = sum(_parallel_runs(batch) for batch in batches)
        usable_cores = sum(batch.width * _parallel_runs(batch) for batch in batches)
        usable_gpus = sum(batch.gpus * _parallel_runs(batch) for batch in batches)
        cores = min(usable_cores, shape.cores or 1)
        gpus = min(math.ceil(usable_gpus / placement.nodes), shape.gpus)
        memory = math.ceil((shape.memory or 1) * cores / (shape.cores or 1))
        seconds = shape.walltime or 0.0
        all_start_at_once = runs * placement.width <= cores and len(placements) == 1
        if all_start_at_once and needs.timeout and not needs.restartable:
            seconds = min(seconds, needs.timeout * TIMEOUT_FACTOR + START_UP_SECONDS)
        ranks = 0
        if runs == 1:
            cores = math.ceil(needs.cores / placement.nodes)
            if needs.memory:
                memory = math.ceil(needs.memory / placement.nodes)
            if needs.mpi:
                ranks = needs.cores
            batches = [batch._replace(width=1, gpus=min(batch.gpus, gpus)) for batch in batches]
        return Draft(
            batches=batches,
            shape=placement.shape,
            nodes=placement.nodes,
            cores=cores,
            memory=memory,
            gpus=gpus,
            seconds=seconds,
            ranks=ranks,
        )

    def submit_alone(self, batch: Batch) -> None:
        placement = self.placement(batch.column)
        if placement:
            self._submit({batch.column: placement}, [batch._replace(width=placement.width)])

    def hand_over(self, columns: list[Column], spare: float) -> None:
        """Share the round's waiting runs among the worker jobs, which then need no driver."""
        jobs = self.jobs.spare_workers()
        placements: Placements = {}
        for column in self._book.longest_first(columns):
            placement = self.placement(column)
            if placement:
                placements[column] = placement
        self._spare = spare - self._claimed_core_seconds()
        for position, job in enumerate(jobs):
            batches = self._share(placements, len(jobs) - position)
            if batches:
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
        order = ended.order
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
        if ended.never_started:
            self._failed_starts += 1
        else:
            self._failed_starts = 0
        if self._failed_starts >= MAX_FAILED_STARTS:
            book.fail(ended.never_started)
        if ended.core_seconds:
            book.lost(order.batches[0], ended.core_seconds)
            book.count_loss(order.batches[0], order.job)
        if ended.outcome:
            self._receive_outcome(order, ended.outcome, is_adopted=draft is None)

    def _receive_outcome(self, order: Order, outcome: Outcome, is_adopted: bool) -> None:
        for batch, receipt in outcome.receipts:
            self._book.received(batch, receipt, outcome.host, batch.size)
            if not receipt.abandoned or receipt.resumable:
                continue
            if outcome.out_of_time and not is_adopted:
                walltime = self._shapes[order.shape].walltime or 0.0
                if receipt.abandoned > shapes.LONG_SHARE * walltime:
                    self.outgrown[batch.column.fidelity] = walltime
            self._book.count_loss(batch, order.job)


def _parallel_runs(batch: Batch) -> int:
    """How many of its runs can go side by side. A job cannot cut a batch that holds reused runs."""
    return batch.size if batch.known is None else 1


def too_long(column: Column, seconds: float) -> ClusterError:
    return ClusterError(
        f"a run of {column.model} at level {column.level} takes more than a job of {seconds:.0f} s has for it; raise "
        "walltime in the site file, add a [[pools]] table with a longer one, or make the model restartable"
    )
