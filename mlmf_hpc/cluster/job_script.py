"""The script of a worker job, and what a job script tells the processes that it starts."""

import hashlib
import math
import os
import re
import shlex
import sys
import time
from typing import NamedTuple

from mlmf_hpc.cluster.schedulers import SCHEDULERS
from mlmf_hpc.cluster.schedulers.protocol import Request
from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import InputError
from mlmf_hpc.store.directory import Directory


def job_name(directory: Directory, driver: bool = False) -> str:
    """Unique to the directory's place, so that a copy never touches the original's jobs."""
    digest = hashlib.sha256(os.fsencode(directory.root.resolve())).hexdigest()[:8]
    return f"mlmf-{digest}{'-d' if driver else ''}"


def quoted(text: object) -> str:
    # Grid Engine reads directives anywhere in a script, even inside quotes.
    if re.search(r"[\x00-\x1f\x7f]", str(text)):
        raise InputError(
            f"{str(text)!r} has a line break or control character, so no job script can hold it; rename it"
        )
    return shlex.quote(str(text))


def python(site: Site) -> str:
    return quoted(site.python or sys.executable)


def worker_options(site: Site) -> str:
    return f"--cores {site.cores}" + (f" --interface {site.interface}" if site.interface else "")


def worker_script(site: Site, directory: Directory) -> str:
    scheduler, request = SCHEDULERS[site.scheduler], Request.for_workers(site, job_name(directory))
    lines = [
        "#!/bin/bash",
        scheduler.header(request),
        "",
        f'export MLMF_JOB="${scheduler.job_variable}" MLMF_JOB_START="$(date +%s)"',
        f"export MLMF_JOB_SECONDS={math.ceil(request.seconds)} MLMF_JOB_CORES={request.cores}",
        "set -e",
        f'exec >>{quoted(directory.jobs.absolute())}/"$MLMF_JOB.log" 2>&1',
        """trap 'echo "This line of the job script failed with exit code $?: $BASH_COMMAND"' ERR""",
        *scheduler.preamble,
        *site.prologue,
        f"exec {python(site)} -P -m mlmf_hpc worker {quoted(directory.root.absolute())} {worker_options(site)}",
    ]
    return "\n".join(lines) + "\n"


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
        """Until a margin before the walltime, in which to store runs and leave. `early` widens it."""
        margin = min(max(0.02 * self.seconds, 3.0), 60.0)
        return self.start + self.seconds - early * margin - time.time()

    def core_seconds(self) -> float:
        return (time.time() - self.start) * self.cores
