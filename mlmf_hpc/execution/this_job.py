"""What a job script tells the processes that it starts."""

import os
import socket
import time
from typing import NamedTuple

from mlmf_hpc.errors import InputError

# A job stops work this share of its walltime early, to store its runs and exit.
MARGIN_SHARE = 0.02
# The narrowest such margin. Less risks losing finished runs.
MIN_MARGIN_SECONDS = 3.0
# The widest such margin. More wastes core time.
MAX_MARGIN_SECONDS = 60.0


class ThisJob(NamedTuple):
    """The batch job that this process is in, if one of mlmf-hpc's scripts started it."""

    id: str
    start: float  # seconds since the epoch
    seconds: float  # its walltime
    cores: int
    has_workers: bool  # the script starts the workers itself, so the driver submits none

    @classmethod
    def find(cls) -> "ThisJob | None":
        if not os.environ.get("MLMF_JOB"):
            return None
        try:
            return cls(
                id=os.environ["MLMF_JOB"],
                start=float(os.environ["MLMF_JOB_START"]),
                seconds=float(os.environ["MLMF_JOB_SECONDS"]),
                cores=int(os.environ["MLMF_JOB_CORES"]),
                has_workers="MLMF_JOB_WORKERS" in os.environ,
            )
        except (KeyError, ValueError) as error:
            raise InputError(
                f"the job script must set MLMF_JOB_START, _SECONDS and _CORES to numbers: {error}"
            ) from None

    def seconds_left(self, early: float = 1.0) -> float:
        """The time left for runs: until the walltime, less a safety margin that is multiplied by `early`."""
        margin = min(max(MARGIN_SHARE * self.seconds, MIN_MARGIN_SECONDS), MAX_MARGIN_SECONDS)
        return self.start + self.seconds - early * margin - time.time()

    def core_seconds(self) -> float:
        return (time.time() - self.start) * self.cores


def host() -> str:
    """This machine, by the scheduler's name for it."""
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()
