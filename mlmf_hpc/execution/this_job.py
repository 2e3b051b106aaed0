"""What a job script tells the processes that it starts."""

import os
import socket
import time
from typing import NamedTuple

from mlmf_hpc.errors import InputError

# A job stops work this long before its walltime, to store its runs and exit: a share of the walltime, within
# limits. A judgement: a wider margin wastes core time, and a narrower one risks losing finished runs.
MARGIN_SHARE, MIN_MARGIN_SECONDS, MAX_MARGIN_SECONDS = 0.02, 3.0, 60.0


class ThisJob(NamedTuple):
    """The batch job that this process is in, if one of mlmf-hpc's scripts started it."""

    id: str
    start: float
    seconds: float
    cores: int
    has_workers: bool  # the script starts the workers itself, so the driver submits none

    @classmethod
    def find(cls) -> "ThisJob | None":
        given = os.environ
        if not given.get("MLMF_JOB"):
            return None
        try:
            times = float(given["MLMF_JOB_START"]), float(given["MLMF_JOB_SECONDS"])
            rest = int(given["MLMF_JOB_CORES"]), "MLMF_JOB_WORKERS" in given
        except (KeyError, ValueError) as error:
            raise InputError(
                f"the job script must set MLMF_JOB_START, _SECONDS and _CORES to numbers: {error}"
            ) from None
        return cls(given["MLMF_JOB"], *times, *rest)

    def seconds_left(self, early: float = 1.0) -> float:
        """The time left for runs: until the walltime, less a safety margin that is multiplied by `early`."""
        margin = min(max(MARGIN_SHARE * self.seconds, MIN_MARGIN_SECONDS), MAX_MARGIN_SECONDS)
        return self.start + self.seconds - early * margin - time.time()

    def core_seconds(self) -> float:
        return (time.time() - self.start) * self.cores


def host() -> str:
    """This machine, by the scheduler's name for it."""
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()
