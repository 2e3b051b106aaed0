"""The scripts of jobs that run models."""

import hashlib
import math
import os
import re
import shlex
import sys

from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import InputError
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest
from mlmf_hpc.execution.worker.run_folder import SPANS_NODES
from mlmf_hpc.models.wrappers import HAS_RANKS
from mlmf_hpc.store.directory import Directory


def job_name(directory: Directory, driver: bool = False) -> str:
    """A name made from the directory's path, so that a copy of a campaign never touches the original's jobs."""
    digest = hashlib.sha256(os.fsencode(directory.root.resolve())).hexdigest()[:8]
    if driver:
        return f"mlmf-{digest}-d"
    return f"mlmf-{digest}"


def quoted(text: object) -> str:
    """Quote text for a job script, rejecting control characters."""
    # Grid Engine reads directives anywhere in a script, even inside quotes.
    if re.search(r"[\x00-\x1f\x7f]", str(text)):
        raise InputError(
            f"{str(text)!r} has a line break or control character, so no job script can hold it; rename it"
        )
    return shlex.quote(str(text))


def python(site: Site) -> str:
    return quoted(site.python or sys.executable)


def worker_options(site: Site) -> str:
    options = f"--cores {site.cores}"
    if site.interface:
        options += f" --interface {site.interface}"
    return options


def worker_script(site: Site, directory: Directory, request: JobRequest | None = None, order: str | None = None) -> str:
    """With an `order`, the job runs that and serves no driver."""
    scheduler = SCHEDULERS[site.scheduler]
    request = request or JobRequest.for_workers(site, job_name(directory))
    options = f"--cores {request.cores} --order {order}" if order else worker_options(site)
    lines = [
        "#!/bin/bash",
        scheduler.header(request),
        "",
        f'export MLMF_JOB="${scheduler.job_variable}" MLMF_JOB_START="$(date +%s)"',
        f"export MLMF_JOB_SECONDS={math.ceil(request.seconds)} MLMF_JOB_CORES={request.cores * request.nodes}",
    ]
    if request.ranks:
        lines.append(f"export {HAS_RANKS}={request.ranks}")
    if request.nodes > 1:
        lines.append(f"export {SPANS_NODES}={request.nodes}")
    lines += [
        "set -e",
        f'exec >>{quoted(directory.jobs.absolute())}/"$MLMF_JOB.log" 2>&1',
        """trap 'echo "This line of the job script failed with exit code $?: $BASH_COMMAND"' ERR""",
        *scheduler.preamble,
        *site.prologue,
        f"exec {python(site)} -P -m mlmf_hpc worker {quoted(directory.root.absolute())} {options}",
    ]
    return "\n".join(lines) + "\n"
