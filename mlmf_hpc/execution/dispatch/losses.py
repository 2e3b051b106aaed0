"""Runs that came to nothing through no fault of the model's: what they cost, and when to give up."""

from collections import Counter

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.batch import Batch, Receipt
from mlmf_hpc.execution.dispatch.failures import describe
from mlmf_hpc.execution.dispatch.retries import Sample
from mlmf_hpc.store.ledger import Ledger

# Stop when this many workers were lost on one run. Pre-emption can explain a few, but more suggest that the run kills
# them.
MAX_LOSSES = 10
# Stop when trouble with the machine has stopped one run this often. It is then likely to be on every node.
MAX_TROUBLES = 3


class Losses:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._lost_on: dict[Sample, set[object]] = {}  # the jobs
        self._stuck: Counter[Sample] = Counter()
        self.troubled_nodes: list[str] = []

    def write_off(self, core_seconds: float) -> None:
        if core_seconds > 0:
            self._ledger.append("loss", core_seconds=core_seconds)

    def is_repeated(self, sample: Sample) -> bool:
        return len(self._lost_on.get(sample, ())) > 1

    def count(self, sample: Sample, job: object) -> ClusterError | None:
        """Each job counts once, since one that is ending may drop the same run several times."""
        column, index = sample
        jobs = self._lost_on.setdefault(sample, set())
        jobs.add(job)
        if len(jobs) < MAX_LOSSES:
            return None
        return ClusterError(
            f"{MAX_LOSSES} workers were lost while running {column.model} at level {column.level} on sample "
            f"{index}; if that run needs more memory than a worker has, give the workers more memory"
        )

    def note_troubles(self, batch: Batch, receipt: Receipt, node: str) -> ClusterError | None:
        for trouble in receipt.troubles:
            self._ledger.warn(f"{_on(node)}{trouble}. No run was skipped for that")
        if not receipt.is_stuck:
            if receipt.shard and node in self.troubled_nodes:
                self.troubled_nodes.remove(node)
            return None
        if node not in self.troubled_nodes:
            self.troubled_nodes.append(node)
        sample = batch.column, receipt.shard.stop if receipt.shard else batch.start
        self._stuck[sample] += 1
        return stuck(batch, receipt, node) if self._stuck[sample] >= MAX_TROUBLES else None


def _on(node: str) -> str:
    return f"on {node}, " if node else ""


def stuck(batch: Batch, receipt: Receipt, node: str) -> ClusterError:
    message = (
        f"{_on(node)}{receipt.troubles[-1]}, and that did not pass. Stored runs are safe; make room or set scratch in "
        "the site file, and repeat the command to continue"
    )
    if receipt.stuck_on:
        message += (
            f".\n  Most recently, {describe(batch.column, receipt.stuck_on)}\n"
            "  If that run is itself the cause, have it fail sooner, as with a timeout or `ulimit -f`"
        )
    return ClusterError(message)
