"""The runs, wherever they go: what each costs, how they are cut into batches, and what came of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import Needs
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.execution.batch import Batch, Receipt
from mlmf_hpc.execution.dispatch.backlog import Backlog, advance_past
from mlmf_hpc.execution.dispatch.budget import FIRST_START_UP_SECONDS, Price
from mlmf_hpc.execution.dispatch.failures import FailureLog
from mlmf_hpc.execution.dispatch.losses import Losses
from mlmf_hpc.execution.dispatch.retries import Retries
from mlmf_hpc.execution.dispatch.reuse import Reuse
from mlmf_hpc.execution.dispatch.shapes import declared_seconds
from mlmf_hpc.execution.dispatch.workers import Ended
from mlmf_hpc.execution.pace import Pace
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.shard import Shard
from mlmf_hpc.store.stages import Stages

# When runs are reused, the least work for a batch of its own, since storing a batch takes a few milliseconds.
SHORTEST_SECONDS = 0.05
# An order holds the samples of a batch with at most this many numbers. Larger ones would swell its file.
MOST_DRAWN_VALUES = 2**15


class Waiting(NamedTuple):
    """A column's samples that can be started. Cutting a batch shortens these lists."""

    gaps: list[range]  # of those that have not failed
    retries: list[int]


class Report(NamedTuple):
    """What came of some batches, on a worker or in a job of their own."""

    batches: Sequence[Batch]
    receipts: Sequence[tuple[Batch, Receipt]] = ()
    node: str = ""
    job: str | None = None
    unreported: float = 0.0  # core-seconds that were spent on them, and for which there is no receipt
    was_killed: bool = False  # their job or worker was
    is_direct: bool = False  # it came straight from the worker, and names all that was stored
    ahead: bool = False  # the round in progress did not need them

    @classmethod
    def of_order(cls, ended: Ended) -> "Report":
        order = ended.order
        outcome = ended.outcome
        if not outcome:
            return cls(order.batches, job=order.job, was_killed=ended.was_killed)
        receipts = outcome.receipts
        if ended.is_of_other_code:  # The failures of code that has been changed since say nothing.
            receipts = [
                (batch, receipt._replace(failure=None, handed_back=None, error=None)) for batch, receipt in receipts
            ]
        return cls(order.batches, receipts, outcome.host, order.job, outcome.unreported, ended.was_killed)


class RunBook:
    def __init__(self, campaign: Campaign, store: Store, ledger: Ledger) -> None:
        campaign = campaign.flattened()
        self.campaign = campaign
        self.store = store
        self.ledger = ledger
        self.backlog = Backlog(store)
        self._samplers = Stages(store.directory).samplers(campaign)
        self.reuse = Reuse(campaign, store, self._samplers)
        self.retries = Retries(campaign, ledger)
        self.losses = Losses(ledger)
        self._failures = FailureLog(campaign, store, ledger)
        self._needs = {fidelity: campaign.needs(fidelity) for fidelity in campaign.fidelities()}
        self._paces: dict[Fidelity, Pace] = {}
        self.start_up_seconds = FIRST_START_UP_SECONDS  # of the last job
        self.failed_ahead: set[Column] = set()
        self.error: Exception | None = None  # once it is set, nothing more is started

    def fail(self, error: Exception | None) -> None:
        self.error = self.error or error

    def redo_failures(self, models: set[str]) -> None:
        """Treat these models' skipped runs as missing."""
        self.reuse.redone = models
        for column, pieces in self.store.pieces.items():
            if column.model not in models:
                continue
            failed = self.store.failures(column, pieces[-1].stop)
            if failed:
                self.backlog.redo[column] = set(failed)

    # What a run takes

    def needs(self, column: Column) -> Needs:
        return self._needs.get(column.fidelity, Needs())

    def pace(self, column: Column) -> Pace:
        if column.fidelity not in self._paces:
            self._paces[column.fidelity] = self._stored_pace(column)
        return self._paces[column.fidelity]

    def _stored_pace(self, column: Column) -> Pace:
        """The mean of the stored runs, with the weight of one run."""
        tallies = [self.store.tally(other) for other in self.store.pieces if other.fidelity == column.fidelity]
        runs = sum(tally.completed + tally.failed for tally in tallies)
        if not runs:
            return Pace()
        seconds = sum(tally.core_seconds for tally in tallies) / self.needs(column).cores / runs
        shards = [shard for shard in self.store.shards.values() if shard.column.fidelity == column.fidelity]
        field_bytes = sum(shard.field_bytes for shard in shards) / runs
        return Pace(seconds=seconds, runs=1, longest=seconds, largest_batch=1, field_bytes=field_bytes)

    def price(self, column: Column, walltime: float | None) -> Price:
        """As measured, or else as declared, or else as the walltime bounds it.

        Without a queue, a declared cost may be meant only beside the others, so one run is made to measure it.
        """
        measured = self.pace(column).each
        if measured:
            return Price(min(measured, walltime or math.inf), is_firm=True)
        if column.fidelity not in self._needs:
            return Price(0.0, is_firm=False)
        declared = declared_seconds(self.campaign, column)
        if not walltime:
            return Price(declared, is_firm=False)
        return Price(min(declared or walltime, walltime), is_firm=bool(self.campaign.declared_cost(column)))

    def may_measure(self, column: Column, price: Price) -> bool:
        return not price.is_firm and not self.backlog.is_under_way(column.fidelity)

    def longest_first(self, columns: list[Column]) -> list[Column]:
        def expected(column: Column) -> tuple[float, float]:
            return self.pace(column).each or math.inf, self.campaign.declared_cost(column) or 0.0

        return sorted(columns, key=expected, reverse=True)

    def runs_in(self, column: Column, samples: int) -> int:
        return self.reuse.runs_in(column, samples)

    def work_in(self, column: Column, samples: int) -> float:
        """The core-seconds of these samples, as far as they have been measured."""
        return self.runs_in(column, samples) * (self.pace(column).each or 0) * self.needs(column).cores

    # Starting runs

    def waiting(self, column: Column, length: int | None = None) -> Waiting:
        """Below this length, by default the round's."""
        gaps = self.backlog.waiting(column, length)
        failed = self.retries.waiting(column)
        retries = [sample for sample in failed if any(sample in gap for gap in gaps)]
        return Waiting(self.backlog.without(gaps, failed), retries)

    def cut(self, column: Column, gaps: list[range], most: int, width: int) -> tuple[Batch, int] | None:
        """A batch from the first of these gaps that needs at most so many runs, and their number.

        It counts as under way, and leaves the gaps. None if all their samples wait for runs in progress.
        """
        while gaps:
            cut = self._cut(column, gaps[0], most, width)
            if cut:
                advance_past(gaps, cut[0])
                return cut
            del gaps[0]
        return None

    def _cut(self, column: Column, gap: range, most: int, width: int) -> tuple[Batch, int] | None:
        needs = self.needs(column)
        rows = gap[:most]
        taken = None
        # If workers keep being lost here, find out whether this run is the cause.
        if self.losses.is_repeated((column, gap.start)) or needs.restartable:
            rows = gap[:1]
        runs = len(rows)
        if self.reuse.applies(column):
            least = min(runs, math.ceil(SHORTEST_SECONDS / (self.pace(column).each or SHORTEST_SECONDS)))
            taken = self.reuse.take(column, gap, runs, least)
            if not taken:
                return None
            rows = taken.rows
            runs = len(taken.new)
        batch = Batch(column, rows.start, rows.stop, self.store.new_stamp(), needs.cores, width=width, gpus=needs.gpus)
        if taken:
            batch = batch._replace(known=taken.known)
            self.reuse.started(batch, taken)
        self.backlog.started(batch)
        return batch, runs

    def with_samples(self, batch: Batch) -> Batch:
        sampler = self._samplers(batch.column.model)
        if batch.size * (len(sampler.names) + 1) > MOST_DRAWN_VALUES:
            return batch
        samples, weights = sampler.weighted(batch.column.stream, batch.start, batch.stop)
        return batch._replace(drawn=np.column_stack([samples, weights]).astype(float).tobytes())

    def adopted(self, batch: Batch) -> None:
        """It is under way, though this driver did not start it or has lost touch with it."""
        self.backlog.started(batch)
        self.reuse.adopted(batch)

    # What came of them

    def ended(self, reports: Sequence[Report]) -> None:
        is_scanned = not all(report.is_direct for report in reports)
        if is_scanned:
            self.store.scan()
        for report in reports:
            shards = [receipt.shard for _, receipt in report.receipts if receipt.shard]
            indexed = [shard for shard in shards if self._index(shard, is_scanned)]
            whole = indexed[0] if indexed and report.is_direct else None
            for batch in report.batches:
                self.reuse.ended(batch, whole)
                self.backlog.ended(batch, is_whole=bool(whole and whole.stop == batch.stop))
            for batch, receipt in report.receipts:
                self._learn(batch, receipt, report)
            self._write_off(report, shards)

    def _index(self, shard: Shard, is_scanned: bool) -> bool:
        """Returns whether the store now has it. A listing on this host may lag behind a receipt."""
        if shard.name in self.store.shards:
            return True
        if self.store.is_superseded(shard) or (is_scanned and not (self.store.directory.shards / shard.name).exists()):
            return False
        self.store.add(shard)
        return True

    def _learn(self, batch: Batch, receipt: Receipt, report: Report) -> None:
        column = batch.column
        if receipt.random:
            self._note_randomness(column.model)
        self.pace(column).learn(batch, receipt)
        self.fail(self.losses.note_troubles(batch, receipt, report.node))
        if receipt.is_fruitless:
            self.fail(self.losses.count((column, batch.start), report.job or batch.stamp))
        if receipt.shard:
            self.backlog.redo[column].discard(receipt.shard.start)
            self.retries.stored(receipt.shard, report.node)
        if receipt.handed_back:
            self.retries.handed_back(column, report.node, receipt.handed_back)
        if (receipt.failure or receipt.handed_back) and report.ahead and self.campaign.method.on_failure == "stop":
            # This run was started early, so its failure stops the campaign only if a later round needs it.
            self.failed_ahead.add(column)
        elif receipt.failure and not receipt.error:
            failure = self.retries.given_up(column, receipt.failure)
            self.fail(self._failures.note(column, failure))
        self.fail(receipt.error)

    def _note_randomness(self, model: str) -> None:
        self.reuse.give_up(model)
        if self.campaign.target.every_row:
            self.ledger.warn(
                f"the model {model} draws random numbers, and every_row runs each event once, so the answer has an "
                "error that no interval shows; use target.epsilon to measure it"
            )

    def _write_off(self, report: Report, shards: list[Shard]) -> None:
        """Log what was spent and not stored. A restartable run keeps its state, and so loses nothing by a stop."""
        lost = 0.0
        unreported = report.unreported
        for batch, receipt in report.receipts:
            lost += (receipt.spoilt + (0 if receipt.resumable else receipt.abandoned)) * batch.cores
            unreported += receipt.unreported * batch.cores
        if unreported and not all(self.needs(batch.column).restartable for batch in report.batches):
            pieces = [piece for batch in report.batches for piece in self.store.within(*batch[:3])]
            without_receipt = sum(piece.core_seconds for piece in pieces) - sum(shard.core_seconds for shard in shards)
            lost += max(unreported - without_receipt, 0.0)
        self.losses.write_off(lost)
        if report.was_killed:
            self._count_kill(report)

    def _count_kill(self, report: Report) -> None:
        """Against the first run that was not stored."""
        for batch in report.batches:
            gaps = [gap for gap in self.store.gaps(batch.column, batch.stop) if gap.stop > batch.start]
            if gaps:
                sample = batch.column, max(gaps[0].start, batch.start)
                self.fail(self.losses.count(sample, report.job or batch.stamp))
                return
