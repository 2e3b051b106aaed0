"""What passes between the driver and a worker."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.models.sources import Sources
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.shard import Shard

# 16 MiB of floats. Larger batches cut the overhead of very cheap runs, but use more memory on each core.
_VALUES_PER_BATCH = 2**21


def max_rows(campaign: Campaign) -> int:
    """The most runs in one batch. A row holds a run's inputs and outputs, with room for two more values."""
    return max(1, _VALUES_PER_BATCH // (len(campaign.input_names) + len(campaign.outputs) + 2))


@dataclass(frozen=True)
class Context:
    """What a worker needs to know about the campaign. It is sent once to each worker."""

    campaign: Campaign  # flattened
    directory: Directory  # absolute
    sources: Sources

    def python_files(self) -> set[Path]:
        paths = (source.path for files in self.sources.values() for source in files.values())
        return {path for path in paths if path is not None and path.suffix == ".py"}


class Batch(NamedTuple):
    """A task for a worker: run samples `start` to `stop` of one column."""

    column: Column
    start: int
    stop: int
    stamp: int = 0  # given to its shard; see `Shard.stamp`
    cores: int = 1
    start_within: float = math.inf  # seconds after which no further run is begun
    end_within: float = math.inf  # seconds until the job ends
    # Unless None, samples with the same inputs share one run. The bytes describe the samples that already have results:
    # first their positions in the batch, as 64-bit integers, and then their outputs.
    known: bytes | None = None
    inputs: tuple[float, ...] | None = None  # replaces the sampled inputs, for `mlmf check`
    width: int = 1  # the cores that it keeps other runs from: its own, or more if it needs their memory
    gpus: int = 0
    retries: int | None = None  # on this worker, in place of the model's number
    # Failures at the batch's end are not stored as skipped, since the node may be at fault and the driver can try
    # another. With no retries here, the first failure ends the batch.
    hands_back: bool = False
    # Its samples, each with its weight last, as doubles. They spare a job of its own the import of SciPy.
    drawn: bytes | None = None
    order: str | None = None  # the name of the order that a worker must claim before it begins

    @property
    def size(self) -> int:
        """Its number of samples."""
        return self.stop - self.start

    def part(self, start: int, stop: int) -> "Batch":
        """The same task, for these of its samples. A batch that holds reused runs cannot be cut."""
        drawn = self.drawn
        if drawn:
            row_bytes = len(drawn) // self.size
            drawn = drawn[(start - self.start) * row_bytes : (stop - self.start) * row_bytes]
        return self._replace(start=start, stop=stop, drawn=drawn)


class Failure(NamedTuple):
    """A run that failed on every attempt."""

    sample: int
    inputs: dict[str, float | str]
    attempts: int
    error: str
    core_seconds: float
    folder: str | None = None  # where its files are kept, within the campaign directory
    timed_out: bool = False  # not stored, so it is false in a failure that was read from a file

    def stored_keys(self) -> dict[str, object]:
        return {key: value for key, value in self._asdict().items() if key != "timed_out"}


class Receipt(NamedTuple):
    """A worker's reply to a batch. Any runs that are not in the shard still have to be done."""

    shard: Shard | None = None
    failure: Failure | None = None  # the first run that failed on every attempt
    longest: float = 0.0  # seconds, of the slowest run
    abandoned: float = 0.0  # seconds spent on a run that was cut short through no fault of its own
    error: Exception | None = None  # an error that retrying or skipping the run would not fix
    random: bool = False  # the model draws random numbers
    handed_back: Failure | None = None  # the first run that the driver should try elsewhere
    resumable: bool = False  # the abandoned run is restartable, so its time is not lost
    troubles: tuple[str, ...] = ()  # what was wrong with the machine meanwhile
    spoilt: float = 0.0  # seconds in attempts that such trouble spoilt
    is_stuck: bool = False  # the last trouble did not pass, so the rest of the batch needs another machine
    stuck_on: Failure | None = None  # the run that last failed in that trouble
    unreported: float = 0.0  # seconds that it ran under a supervisor which was then lost, and so gave no receipt

    @property
    def is_fruitless(self) -> bool:
        """Whether the batch came to nothing, and says nothing of the model or the machine."""
        is_of_model = self.shard or self.failure or self.error or self.handed_back or self.resumable
        return not is_of_model and not self.is_stuck
