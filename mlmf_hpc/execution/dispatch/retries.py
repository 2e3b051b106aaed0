"""Trying a failed run on another node, and leaving out a node that fails what others can run."""

from collections import Counter, defaultdict
from collections.abc import Collection

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.execution.batch import Batch, Failure
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.shard import Shard

# A node is left out once others have run this many samples that it failed, with no success of its own among those
# failures. It gets no new samples while as many wait for their retries. A model that fails at random one time in
# twenty would do that to a good node once in 8,000 runs.
STRIKES = 3

Sample = tuple[Column, int]


class Retries:
    def __init__(self, campaign: Campaign, ledger: Ledger) -> None:
        self._campaign = campaign
        self._ledger = ledger
        self._failed: dict[Sample, list[tuple[str, Failure]]] = {}  # each attempt's node
        self._streaks: dict[tuple[str, Fidelity], set[Sample]] = defaultdict(set)  # by node
        self._strikes: Counter[tuple[str, Fidelity]] = Counter()
        self._good: dict[tuple[str, Fidelity], None] = {}  # in the order of their last success
        self.bad_nodes: list[str] = []

    def waiting(self, column: Column) -> list[int]:
        return sorted(sample for failed_column, sample in self._failed if failed_column == column)

    def tried_on(self, column: Column, sample: int) -> list[str]:
        return list(dict.fromkeys(node for node, _ in self._failed.get((column, sample), ())))

    def good_node(self, avoid: Collection[str]) -> str | None:
        return next((node for node, _ in reversed(self._good) if node not in avoid), None)

    def is_in_doubt(self, node: str, column: Column) -> bool:
        streak = self._streaks.get((node, column.fidelity), set())
        awaiting_retry = streak & self._failed.keys()
        return len(awaiting_retry) >= STRIKES

    def has_doubts(self, column: Column) -> bool:
        return any(
            self.is_in_doubt(node, column) for node, fidelity in list(self._streaks) if fidelity == column.fidelity
        )

    def is_suspect(self, node: str, column: Column, sample: int) -> bool:
        """Whether the node has had no success since it failed this sample."""
        return (column, sample) in self._streaks.get((node, column.fidelity), ())

    def has_succeeded(self, node: str, column: Column) -> bool:
        return (node, column.fidelity) in self._good

    def prepared(self, batch: Batch, in_place: bool) -> Batch:
        """With its own retries if they may be `in_place`, and otherwise with one attempt."""
        attempts = sum(failure.attempts for _, failure in self._failed.get((batch.column, batch.start), ()))
        allowed = self._campaign.model(batch.column.model).retries
        if attempts >= allowed:
            return batch._replace(retries=0)
        if in_place and not attempts:
            return batch._replace(retries=None, hands_back=True)
        return batch._replace(retries=0, hands_back=True)

    def handed_back(self, column: Column, node: str, failure: Failure) -> None:
        self._failed.setdefault((column, failure.sample), []).append((node, failure))
        self._streaks[node, column.fidelity].add((column, failure.sample))
        self._ledger.append(
            "retry", **column.stored_keys(), sample=failure.sample, node=node, core_seconds=failure.core_seconds
        )

    def given_up(self, column: Column, failure: Failure) -> Failure:
        """The failure with all its attempts."""
        earlier = self._failed.pop((column, failure.sample), ())
        earlier_attempts = sum(earlier_failure.attempts for _, earlier_failure in earlier)
        return failure._replace(attempts=failure.attempts + earlier_attempts)

    def stored(self, shard: Shard, node: str) -> None:
        if shard.stop - shard.start <= shard.failed + shard.reused:
            return
        key = node, shard.column.fidelity
        self._good.pop(key, None)
        self._good[key] = None
        self._streaks[key] = set()
        self._strikes[key] = 0
        sample = shard.column, shard.start
        last_failures = dict(self._failed.pop(sample, ()))
        for failed_node, failure in last_failures.items():
            self._strike(failed_node, sample, failure)

    def _strike(self, node: str, sample: Sample, failure: Failure) -> None:
        """Count it against a node that a sample which failed there has now been completed."""
        column, _ = sample
        key = node, column.fidelity
        if sample in self._streaks[key]:
            self._strikes[key] += 1
        if self._strikes[key] >= STRIKES and node not in self.bad_nodes:
            self.bad_nodes.append(node)
            self._ledger.warn(
                f"the node {node} failed {STRIKES} runs of {column.model} that other nodes completed, so it "
                f"was left out; tell the site. The last error there: {failure.error[:200]}"
            )
