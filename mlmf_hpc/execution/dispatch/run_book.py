"""What the pool knows of the runs, wherever they go: how to cut them into batches, and what came of each."""

import math

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import Needs
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.execution.batch import Batch, Receipt
from mlmf_hpc.execution.dispatch.backlog import Backlog
from mlmf_hpc.execution.dispatch.failures import FailureLog
from mlmf_hpc.execution.dispatch.retries import Retries
from mlmf_hpc.execution.dispatch.reuse import Reuse
from mlmf_hpc.execution.pace import Pace
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store

# Stop when this many workers were lost on one run. Pre-emption can explain a few, but more suggest that the run kills
# them.
MAX_LOSSES = 10
# When runs are reused, the least work for a batch of its own, since storing a batch takes a few milliseconds.
SHORTEST_SECONDS = 0.05


class RunBook:
    def __init__(self, campaign: Campaign, store: Store, ledger: Ledger) -> None:
        self.campaign = campaign
        self.store = store
        self._ledger = ledger
        self.backlog = Backlog(store)
        self.reuse = Reuse(campaign, store)
        self.retries = Retries(campaign, ledger)
        self._failures = FailureLog(campaign, store, ledger)
        self._needs = {fidelity: campaign.needs(fidelity) for fidelity in campaign.fidelities()}
        self._paces: dict[Fidelity, Pace] = {}
        self._losses: dict[tuple[Column, int], set[object]] = {}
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

    def longest_first(self, columns: list[Column]) -> list[Column]:
        def expected(column: Column) -> tuple[float, float]:
            return self.pace(column).each or math.inf, self.campaign.declared_cost(column) or 0.0

        return sorted(columns, key=expected, reverse=True)

    def runs_in(self, column: Column, samples: int) -> int:
        return self.reuse.runs_in(column, samples)

    def work_in(self, column: Column, samples: int) -> float:
        """The expected core-seconds of these samples."""
        return self.runs_in(column, samples) * (self.pace(column).each or 0) * self.needs(column).cores

    def cut(self, column: Column, gap: range, most: int, width: int) -> tuple[Batch, int] | None:
        """A batch from this gap that needs at most so many runs, and their number. It counts as under way.

        None if all its samples wait for runs in progress.
        """
        needs = self.needs(column)
        rows = gap[:most]
        taken = None
        # If workers keep being lost here, find out whether this run is the cause.
        if len(self._losses.get((column, gap.start), ())) > 1 or needs.restartable:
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

    def received(self, batch: Batch, receipt: Receipt, node: str, runs: int, ahead: bool = False) -> None:
        """Learn from a receipt, whose shard the store has."""
        column = batch.column
        if receipt.random:
            self._note_randomness(column.model)
        self.pace(column).learn(receipt, batch.cores, runs)
        if receipt.abandoned and not receipt.resumable:
            self._ledger.append("loss", core_seconds=receipt.abandoned * batch.cores)
        if receipt.shard:
            self.backlog.redo[column].discard(receipt.shard.start)
            self.retries.stored(receipt.shard, node)
        if receipt.handed_back:
            self.retries.handed_back(column, node, receipt.handed_back)
        if (receipt.failure or receipt.handed_back) and ahead and self.campaign.method.on_failure == "stop":
            # This run was started early, so its failure stops the campaign only if a later round needs it.
            self.failed_ahead.add(column)
        elif receipt.failure and not receipt.error:
            failure = self.retries.given_up(column, receipt.failure)
            self.fail(self._failures.note(column, failure))
        self.fail(receipt.error)

    def _note_randomness(self, model: str) -> None:
        self.reuse.give_up(model)
        if self.campaign.target.every_row:
            self._ledger.warn(
                f"the model {model} draws random numbers, and every_row runs each event once, so the answer has an "
                "error that no interval shows; use target.epsilon to measure it"
            )

    def lost(self, batch: Batch, core_seconds: float) -> None:
        """Log what a lost worker spent on a batch and did not store. The store has been scanned since."""
        stored = sum(shard.core_seconds for shard in self.store.shards.values() if shard.stamp == batch.stamp)
        if not self.needs(batch.column).restartable:
            self._ledger.append("loss", core_seconds=max(core_seconds - stored, 0.0))

    def count_loss(self, batch: Batch, job: str | None) -> None:
        column = batch.column
        # Count each job once, since a job that is ending may drop the same run several times.
        losses = self._losses.setdefault((column, batch.start), set())
        losses.add(job or batch.stamp)
        if len(losses) >= MAX_LOSSES:
            self.fail(
                ClusterError(
                    f"{MAX_LOSSES} workers were lost while running {column.model} at level {column.level} on sample "
                    f"{batch.start}; if that run needs more memory than a worker has, give the workers more memory"
                )
            )
