"""Sending runs to jobs of their own: which runs, and how many to a job."""

import logging
import math
from collections import defaultdict

from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.batch import Batch
from mlmf_hpc.execution.dispatch import drafts, shapes
from mlmf_hpc.execution.dispatch.budget import Purse
from mlmf_hpc.execution.dispatch.placing import Placing, too_long
from mlmf_hpc.execution.dispatch.promises import Promises
from mlmf_hpc.execution.dispatch.retries import Sample
from mlmf_hpc.execution.dispatch.run_book import Report, RunBook
from mlmf_hpc.execution.dispatch.shapes import Placement
from mlmf_hpc.execution.dispatch.workers import Draft, Ended, Jobs
from mlmf_hpc.execution.orders import Order
from mlmf_hpc.execution.pace import MAX_OVERRUN
from mlmf_hpc.formatting import counted

log = logging.getLogger("mlmf_hpc")

# Short runs get a further job only for this much work for each core, since it must queue.
WORTHWHILE_SECONDS = 10.0
# Short runs whose price is only declared get at most this share of what is left at once. It covers a tenfold error.
UNMEASURED_SHARE = 0.1

Placements = dict[Column, Placement]


class JobDispatcher:
    def __init__(self, book: RunBook, placing: Placing, jobs: Jobs) -> None:
        self._book = book
        self._placing = placing
        self.jobs = jobs
        self._shapes = jobs.site.shapes
        self.under_way: dict[str, Order] = {}  # by name
        self._promises = Promises(book, jobs)
        self._adopted: set[str] = set()
        self._recalled: set[str] = set()
        self._refusal: Exception | None = None
        self._purse = Purse(math.inf)
        self._drafts: list[Draft] = []  # of this pass
        orders = jobs.orders()
        for order in orders:
            self._adopt(order)
        if orders:
            count = len({order.job or order.name for order in orders})
            log.info("waiting for %s with runs ordered earlier", counted(count, "job"))

    @property
    def cores(self) -> int:
        """Of the jobs that have begun."""
        return sum(order.cores for order in self.under_way.values() if order.job)

    def _note(self, order: Order) -> None:
        self.under_way[order.name] = order
        self._promises.make(order)

    def _adopt(self, order: Order) -> None:
        self._note(order)
        self._adopted.add(order.name)
        for batch in order.batches:
            self._book.adopted(batch)

    def takes_over(self, batch: Batch) -> bool:
        """Whether the batch of a worker that was lost may go on all the same."""
        order = self.jobs.keep_watching(batch)
        if order:
            self._note(order)
        return order is not None

    # The budget

    def promised(self) -> float:
        """The core-seconds that the orders may still take."""
        return sum(self._promises.to(order) for order in self.under_way.values())

    def keep_within(self, core_seconds: float) -> None:
        """Take back the latest orders that are mostly beyond what is left. With nothing left, no job begins a run."""
        excess = self.promised() - core_seconds
        for order in reversed(list(self.under_way.values())):
            if excess <= 0:
                break
            promised = self._promises.to(order)
            if excess > promised / 2 and not order.job and order.setup and self.jobs.withdraw(order):
                excess -= promised
                self._receive([Ended(order)])
        if core_seconds <= 0:
            self.recall()

    def recall(self) -> None:
        """Let every job finish its runs in progress, and begin no other."""
        for order in self.under_way.values():
            if order.setup and order.name not in self._recalled:
                self._recalled.add(order.name)
                self.jobs.recall(order)

    # New orders

    def dispatch(self, columns: list[Column], stranded: list[Sample], purse: Purse, workers_have_work: bool) -> None:
        """Submit what there is room for. `stranded` are failed samples that need a node which no worker has."""
        all_columns = list(dict.fromkeys(columns + [column for column, _ in stranded]))
        by_shape: dict[int, Placements] = defaultdict(dict)
        for column in self._book.longest_first(all_columns):
            placement = self._placing.placement(column)
            if not placement:
                self._book.fail(too_long(column, self._placing.outgrown[column.fidelity]))
                return
            by_shape[placement.shape][column] = placement
        if self._refusal and not self.under_way:
            self._book.fail(self._refusal)
        if purse.spare <= 0 or self._refusal:
            return
        self._purse = purse
        for shape in range(len(self._shapes)):
            self._fill(shape, by_shape[shape], columns, stranded, workers_have_work)
        self._submit()

    def _fill(
        self, shape: int, placements: Placements, columns: list[Column], stranded: list[Sample], workers_have_work: bool
    ) -> None:
        """Draft jobs of one shape: for retries first, then for long runs, and then for short ones."""
        retries = []
        long: Placements = {}
        short: Placements = {}
        for column, placement in placements.items():
            failed = [(column, sample) for sample in self._book.waiting(column).retries]
            retries += [sample for sample in failed if column in columns or sample in stranded]
            if column in columns and self._placing.is_long(column, placement):
                long[column] = placement
            elif column in columns:
                short[column] = placement
        long_runs = sum(self._waiting_runs(column) for column in long)
        short_runs = self._runs_to_order(short)
        short_jobs = self._worthwhile_jobs(shape, short, short_runs)
        room = self.jobs.room(shape, len(retries) + short_jobs + long_runs, workers_have_work)

        for column, sample in retries[:room]:
            batches = self._cut(column, placements[column], 1, [range(sample, sample + 1)])
            self._draft(placements, batches, avoid=tuple(self._book.retries.tried_on(column, sample)))
        room = max(room - len(retries), 0)

        # Short runs keep one job, or they would all wait for days behind the long ones.
        least_for_short = 1 if room > 1 else 0
        kept_for_short = min(short_jobs, max(room - long_runs, least_for_short))
        room -= self._draft_long_runs(long, long_runs, room - kept_for_short)

        for jobs_left in range(min(short_jobs, room), 0, -1):
            self._draft(short, self._share(short, short_runs, jobs_left))

    def _waiting_runs(self, column: Column) -> int:
        return self._book.runs_in(column, self._book.backlog.count(column))

    def _runs_to_order(self, short: Placements) -> dict[Column, int]:
        """Of those that wait. A job that stopped at its allowance would leave a gap, beyond which no run is of use.

        So the end of a budget is spent in steps, each of which leaves room to overrun.
        """
        runs = {}
        for column, placement in short.items():
            price = self._book.price(column, self._shapes[placement.shape].walltime)
            share = 1 / MAX_OVERRUN if self._book.pace(column).each else UNMEASURED_SHARE
            safe_runs = share * max(self._purse.spare, 0) / len(short) / (price.seconds * placement.width)
            runs[column] = int(min(self._waiting_runs(column), max(safe_runs, self._slots(column, placement))))
            if runs[column] < self._waiting_runs(column) and self._will_have_gap(column):
                runs[column] = 0
        return runs

    def _will_have_gap(self, column: Column) -> bool:
        """Whether a job will hand back earlier samples than those that wait. Those must come first."""
        first_waiting = self._book.backlog.waiting(column)[0].start
        return any(
            self._promises.will_stop_short(order)
            for order in self.under_way.values()
            if any(batch.column == column and batch.start < first_waiting for batch in order.batches)
        )

    def _worthwhile_jobs(self, shape: int, short: Placements, runs: dict[Column, int]) -> int:
        """How many jobs these short runs can keep busy."""

        def worthwhile_cores(column: Column) -> float:
            share = min((self._book.pace(column).each or math.inf) / WORTHWHILE_SECONDS, 1)
            return runs[column] * short[column].width * share

        cores = sum(worthwhile_cores(column) for column in short)
        return math.ceil(cores / (self._shapes[shape].cores or 1))

    def _draft_long_runs(self, long: Placements, runs_left: int, room: int) -> int:
        """Draft at most `room` jobs, and return their number."""
        drafted = 0
        for column, placement in long.items():
            gaps = self._book.waiting(column).gaps
            while drafted < room and runs_left > 0:
                # Runs share a job only where there are more of them than the site allows jobs.
                even_share = math.ceil(runs_left / (room - drafted))
                batches = self._cut(column, placement, min(even_share, self._slots(column, placement)), gaps)
                if not batches:
                    break
                self._draft(long, batches)
                drafted += 1
                runs_left -= sum(drafts.parallel_runs(batch) for batch in batches)
        return drafted

    def _slots(self, column: Column, placement: Placement) -> int:
        """How many of the column's runs one job can hold at once."""
        if placement.nodes > 1:
            return 1
        shape = self._shapes[placement.shape]
        most = (shape.cores or 1) // placement.width
        gpus = self._book.needs(column).gpus
        if gpus:
            most = min(most, shape.gpus // gpus)
        return max(most, 1)

    def _share(self, placements: Placements, runs: dict[Column, int], jobs: int) -> list[Batch]:
        """One of so many jobs' share of each column's runs, which it takes off them."""
        batches = []
        for column, placement in placements.items():
            wanted = math.ceil(runs[column] / jobs)
            runs[column] -= wanted
            if wanted:
                batches += self._cut(column, placement, wanted, self._book.waiting(column).gaps)
        return batches

    def _cut(self, column: Column, placement: Placement, wanted: int, gaps: list[range]) -> list[Batch]:
        """Batches from these gaps for one job, as far as the budget allows."""
        book = self._book
        if not gaps:
            return []
        walltime = self._shapes[placement.shape].walltime or math.inf
        price = book.price(column, walltime)
        cores = placement.width * placement.nodes
        slots = min(self._slots(column, placement), wanted)
        affordable = self._purse.most_runs(price, cores, slots, book.start_up_seconds, walltime)
        allowed = self._purse.allow(wanted, affordable, book.may_measure(column, price))
        batch_runs = allowed
        if book.reuse.applies(column):  # A job cannot cut a batch that holds reused runs, so each slot gets one.
            batch_runs = math.ceil(allowed / slots)
        batches = []
        runs = 0
        while runs < allowed and (cut := book.cut(column, gaps, min(batch_runs, allowed - runs), placement.width)):
            batch, batch_size = cut
            batches.append(book.with_samples(book.retries.prepared(batch, in_place=False)))
            runs += batch_size
        used_slots = min(slots, runs)
        self._purse.spare -= (
            min(used_slots * book.start_up_seconds + runs * price.seconds, used_slots * walltime) * cores
        )
        return batches

    def _draft(self, placements: Placements, batches: list[Batch], avoid: tuple[str, ...] = ()) -> None:
        if not batches:
            return
        column = batches[0].column
        placement = placements[column]
        draft = drafts.smallest_job(self._shapes[placement.shape], placement, self._book.needs(column), batches)
        self._drafts.append(draft._replace(avoid=avoid))

    def _take_drafts(self) -> list[Draft]:
        drafted = self._promises.with_allowances(self._drafts, self._purse.spare)
        self._drafts = []
        return drafted

    def _submit(self) -> None:
        for order in self.jobs.submit(self._take_drafts()):
            self._note(order)

    def submit_alone(self, batch: Batch) -> None:
        placement = self._placing.placement(batch.column)
        if placement:
            self._draft({batch.column: placement}, [batch._replace(width=placement.width)])
            self._submit()

    def hand_over(self, columns: list[Column], purse: Purse) -> None:
        """Share the round's waiting runs among the worker jobs, which then need no driver."""
        jobs = self.jobs.spare_workers()
        placements: Placements = {}
        for column in self._book.longest_first(columns):
            placement = self._placing.placement(column)
            if placement:
                placements[column] = placement
        self._purse = purse
        site = self._shapes[0]
        runs = self._runs_to_order(placements)
        for jobs_left in range(len(jobs), 0, -1):
            batches = self._share(placements, runs, jobs_left)
            if batches:
                draft = Draft(batches, 0, 1, site.cores or 1, site.memory or 1, site.gpus, site.walltime or 0.0)
                self._drafts.append(draft)
        for job, draft in zip(jobs, self._take_drafts(), strict=False):
            order = self.jobs.hand_to(job, draft)
            self._note(order)

    # Orders that have ended

    def collect(self) -> int:
        """Take in the orders that have ended, and return their number."""
        all_ended = self.jobs.ended()
        self._receive(all_ended)
        return len(all_ended)

    def _receive(self, all_ended: list[Ended]) -> None:
        for ended in all_ended:
            del self.under_way[ended.order.name]
            self._promises.end(ended.order)
            # It is tried again once another job has ended, since the refusal may pass.
            self._refusal = ended.refusal
            if ended.outcome and ended.order.setup:
                self._book.start_up_seconds = ended.outcome.start_up_seconds
                self._check_time(ended)
        record_outcomes(self._book, all_ended)

    def _check_time(self, ended: Ended) -> None:
        """An earlier driver's job may have had another walltime."""
        if not ended.outcome or not ended.outcome.out_of_time or ended.order.name in self._adopted:
            return
        walltime = self._shapes[ended.order.shape].walltime or 0.0
        for batch, receipt in ended.outcome.receipts:
            if not receipt.resumable and receipt.abandoned > shapes.LONG_SHARE * walltime:
                self._placing.outgrow(batch.column, walltime)


def record_outcomes(book: RunBook, all_ended: list[Ended]) -> None:
    outcomes = [ended.outcome for ended in all_ended if ended.outcome]
    book.ledger.extend("activity", [entry for outcome in outcomes for entry in outcome.activities])
    for outcome in outcomes:
        if outcome.warning:
            book.ledger.warn(outcome.warning)
    book.ended([Report.of_order(ended) for ended in all_ended])
