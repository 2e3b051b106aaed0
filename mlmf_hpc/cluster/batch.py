"""What passes between the driver and a worker."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.protocol import Column
from mlmf_hpc.models.sources import Sources
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.shard import Shard

_VALUES_PER_BATCH = 2**21


def max_rows(campaign: Campaign) -> int:
    return max(1, _VALUES_PER_BATCH // (len(campaign.input_names) + len(campaign.outputs) + 2))


@dataclass(frozen=True)
class Context:
    """Sent once to each worker."""

    campaign: Campaign
    directory: Directory  # absolute
    sources: Sources

    def python_files(self) -> set[Path]:
        paths = (source.path for files in self.sources.values() for source in files.values())
        return {path for path in paths if path is not None and path.suffix == ".py"}


class Batch(NamedTuple):
    column: Column
    start: int
    stop: int
    stamp: int = 0
    cores: int = 1
    start_within: float = math.inf  # seconds after which no further run is begun
    end_within: float = math.inf  # seconds after which a run is abandoned, because the job ends


class Failure(NamedTuple):
    sample: int
    inputs: dict[str, float]
    attempts: int
    error: str
    core_seconds: float
    folder: str | None = None  # where its files are kept, within the campaign directory


class Receipt(NamedTuple):
    """What became of a batch. Runs that the shard lacks are still to be done."""

    shard: Shard | None = None
    failure: Failure | None = None  # the first run that failed on every attempt
    longest: float = 0.0  # seconds, of the slowest run
    abandoned: float = 0.0  # seconds spent on a run that was cut short through no fault of its own
    error: Exception | None = None  # a fault that no retry or skip would mend
