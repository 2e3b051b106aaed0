"""How long runs take, as measured, and so how many to put in a batch."""

from dataclasses import dataclass

from mlmf_hpc.execution.batch import Receipt

# The least time to draw and store a run, however cheap the model. An estimate: the vectorised benchmark in
# docs/performance.md takes about 5.5e-7 s a run in all.
OVERHEAD_SECONDS = 2e-7
# A batch is at most this many times the largest so far. A judgement: it limits the harm if the first runs were
# unusually fast, and still reaches a million runs in five steps.
GROWTH = 16
# Limits on a batch's duration. Short batches balance the load and lose less in a crash, but each costs the driver
# 21 ms, so it can serve about 47 a second (docs/performance.md). The values are judgements.
MIN_BATCH_SECONDS = 0.1
SMALL_SITE_MAX_BATCH_SECONDS = 5.0
MAX_BATCH_SECONDS = 600.0
# The most bytes of fields in a batch. A judgement: a vectorised model holds them all at once, in double precision.
MAX_FIELD_BYTES = 2**25
# Batches a second over all cores: for most of a round, and at its very end.
USUAL_BATCH_RATE, PEAK_BATCH_RATE = 4, 100
# Start a run only if this many times the longest run so far fits in the job. A judgement: idle time at the end of
# a job against runs that are cut short.
RUN_TIME_MARGIN = 1.2
# A run that is quicker than this is retried where it failed, if that node has succeeded before. A judgement: sending
# it elsewhere would cost the driver more than the run does.
QUICK_SECONDS = 0.1


@dataclass
class Pace:
    """The measured run time of one model at one level, in wall seconds. Each new batch halves the older weights."""

    seconds: float = 0.0
    runs: float = 0.0
    longest: float = 0.0
    largest_batch: int = 0
    field_bytes: float = 0.0  # of one run

    @property
    def each(self) -> float | None:
        """The mean seconds per run, or None before any run has finished."""
        return self.seconds / self.runs + OVERHEAD_SECONDS if self.runs else None

    @property
    def is_quick(self) -> bool:
        return (self.each or QUICK_SECONDS) < QUICK_SECONDS

    def learn(self, receipt: Receipt, cores: int, size: int) -> None:
        # A vectorised call that was cut short says nothing of one run's time.
        self.longest = max(self.longest, receipt.longest, receipt.abandoned if size == 1 else 0.0)
        if (shard := receipt.shard) and shard.core_seconds:
            runs = shard.stop - shard.start - shard.reused
            self.seconds = self.seconds / 2 + shard.core_seconds / cores
            self.runs = self.runs / 2 + runs
            self.largest_batch = max(self.largest_batch, runs)
            self.field_bytes = max(self.field_bytes, shard.field_bytes / max(runs, 1))

    def batch_size(self, seconds: float) -> int:
        most = min(GROWTH * self.largest_batch, MAX_FIELD_BYTES / max(self.field_bytes, 1))
        return max(1, int(min(seconds / self.each, most))) if self.each else 1


def batch_seconds(core_seconds_left: float, cores: int) -> float:
    """How long a batch should last. Batches shrink towards the end of a round, so that workers finish together.

    Both limits grow with the number of cores, to cap the batches per second that the driver must handle.
    """
    shortest = max(MIN_BATCH_SECONDS, cores / PEAK_BATCH_RATE)
    longest = min(max(SMALL_SITE_MAX_BATCH_SECONDS, cores / USUAL_BATCH_RATE), MAX_BATCH_SECONDS)
    return max(shortest, min(core_seconds_left / (2 * cores), longest))
