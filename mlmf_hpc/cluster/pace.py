"""How long runs take, as measured, and so how many to put in a batch."""

from dataclasses import dataclass

from mlmf_hpc.cluster.batch import Receipt

# Drawing and storing a run takes about this long, however cheap the model.
OVERHEAD_SECONDS = 2e-7
# A batch is at most this many times the largest so far, in case its pace misleads.
GROWTH = 16


@dataclass
class Pace:
    """Of one model at one level, in wall seconds. Recent batches count most."""

    seconds: float = 0.0
    runs: float = 0.0
    longest: float = 0.0
    largest_batch: int = 0

    @property
    def each(self) -> float | None:
        return self.seconds / self.runs + OVERHEAD_SECONDS if self.runs else None

    def learn(self, receipt: Receipt, cores: int, size: int) -> None:
        # A vectorised call that was cut short says nothing of one run's time.
        self.longest = max(self.longest, receipt.longest, receipt.abandoned if size == 1 else 0.0)
        if shard := receipt.shard:
            self.seconds = self.seconds / 2 + shard.core_seconds / cores
            self.runs = self.runs / 2 + shard.stop - shard.start
            self.largest_batch = max(self.largest_batch, shard.stop - shard.start)

    def batch_size(self, seconds: float) -> int:
        return max(1, min(int(seconds / self.each), GROWTH * self.largest_batch)) if self.each else 1


def batch_seconds(core_seconds_left: float, cores: int) -> float:
    """Batches shrink as a round drains, so that workers end together.

    Both bounds grow with the cores, which keeps the driver at a bounded number of batches a second.
    """
    shortest, longest = max(0.1, cores / 100), min(max(5.0, cores / 4), 600.0)
    return max(shortest, min(core_seconds_left / (2 * cores), longest))
