"""How long runs take, as measured, and so how many to put in a batch."""

from dataclasses import dataclass

from mlmf_hpc.execution.batch import Batch, Receipt

# The least time to draw and store a run, however cheap the model. It is about half of what a run takes in all in the
# vectorised benchmark of docs/performance.md.
OVERHEAD_SECONDS = 2e-7
# A batch is at most this many times the largest so far. That limits the harm if the first runs were unusually fast,
# and still reaches a million runs in five steps.
GROWTH = 16
# The shortest batch. Short ones balance the load and lose less in a crash, but each costs the driver about 21 ms.
MIN_BATCH_SECONDS = 0.1
# The longest batch on a site with so few cores that the driver keeps up anyway.
SMALL_SITE_MAX_BATCH_SECONDS = 5.0
# The longest batch on any site, which bounds what a crash can lose.
MAX_BATCH_SECONDS = 600.0
# The most bytes of fields in a batch. A vectorised model holds them all at once, in double precision.
MAX_FIELD_BYTES = 2**25
# Batches a second over all cores, for most of a round. At 21 ms each, they take under a tenth of the driver's time.
USUAL_BATCH_RATE = 4
# Batches a second over all cores at the very end of a round, when short ones let the workers finish together.
PEAK_BATCH_RATE = 100
# Start a run only if this many times the longest run so far fits in the job. A larger margin idles more at the end of
# a job, and a smaller one cuts more runs short.
RUN_TIME_MARGIN = 1.2
# A batch starts no further run after this many times its planned duration: complete batches against late ones.
MAX_OVERRUN = 2
# A run that is quicker than this is retried where it failed, if that node has succeeded before. Sending it elsewhere
# would cost the driver more than the run does.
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
        if not self.runs:
            return None
        return self.seconds / self.runs + OVERHEAD_SECONDS

    @property
    def is_quick(self) -> bool:
        return self.each is not None and self.each < QUICK_SECONDS

    def learn(self, batch: Batch, receipt: Receipt) -> None:
        self.longest = max(self.longest, receipt.longest)
        # A vectorised call that was cut short says nothing of one run's time.
        if batch.size == 1 or batch.known is not None:
            self.longest = max(self.longest, receipt.abandoned)
        shard = receipt.shard
        if shard and shard.core_seconds:
            runs = shard.stop - shard.start - shard.reused
            self.seconds = self.seconds / 2 + shard.core_seconds / batch.cores
            self.runs = self.runs / 2 + runs
            self.largest_batch = max(self.largest_batch, runs)
            self.field_bytes = max(self.field_bytes, shard.field_bytes / max(runs, 1))

    def start_within(self, seconds_left: float) -> float:
        """The seconds in which a run can still be begun, in a job with so long left."""
        return max(seconds_left - RUN_TIME_MARGIN * self.longest, 0.0)

    def fits_in(self, seconds_left: float) -> bool:
        return self.start_within(seconds_left) > 0

    def next_batch(self, seconds: float, seconds_left: float) -> tuple[int, float]:
        """For a batch that should last so long, in a job with so long left: its runs, and its `start_within`."""
        start_within = min(MAX_OVERRUN * seconds, self.start_within(seconds_left))
        return self.batch_size(start_within / MAX_OVERRUN), start_within

    def batch_size(self, seconds: float) -> int:
        """The number of runs for a batch that should last this long."""
        if not self.each:
            return 1
        most = min(GROWTH * self.largest_batch, MAX_FIELD_BYTES / max(self.field_bytes, 1))
        return max(1, int(min(seconds / self.each, most)))


def batch_seconds(core_seconds_left: float, cores: int) -> float:
    """How long a batch should last. Batches shrink towards the end of a round, so that workers finish together.

    Both limits grow with the number of cores, to cap the batches per second that the driver must handle.
    """
    shortest = max(MIN_BATCH_SECONDS, cores / PEAK_BATCH_RATE)
    longest = min(max(SMALL_SITE_MAX_BATCH_SECONDS, cores / USUAL_BATCH_RATE), MAX_BATCH_SECONDS)
    return max(shortest, min(core_seconds_left / (2 * cores), longest))
