"""The scripts of jobs that run models."""

import math
import re
import shlex
import sys

from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import InputError
from mlmf_hpc.execution.jobs.naming import job_name
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest
from mlmf_hpc.execution.worker.run_folder import SPANS_NODES
from mlmf_hpc.models.wrappers import HAS_RANKS
from mlmf_hpc.store.directory import Directory

# A job's log begins with this and the name of its node.
NODE_LINE = "This job runs on "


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


def worker_script(
    site: Site, directory: Directory, request: JobRequest | None = None, group: str | None = None, first: int = 0
) -> str:
    """With a `group`, each job serves no driver. It runs the order of that name and its number, from `first` up."""
    scheduler = SCHEDULERS[site.scheduler]
    request = request or JobRequest.for_workers(site, job_name(directory))
    is_array = request.tasks > 1
    options = worker_options(site)
    if group:
        number = f"$(({first} + ${{{scheduler.task_variable}:-0}}))" if is_array else first
        options = f"--cores {request.cores} --order {group}-{number}"
    lines = [
        "#!/bin/bash",
        scheduler.header(request),
        "",
        f'export MLMF_JOB="{scheduler.id_in_job(is_array)}" MLMF_JOB_START',
        "printf -v MLMF_JOB_START '%(%s)T' -1",
        f"export MLMF_JOB_SECONDS={math.ceil(request.seconds)} MLMF_JOB_CORES={request.cores * request.nodes}",
    ]
    if request.ranks:
        lines.append(f"export {HAS_RANKS}={request.ranks}")
    if request.nodes > 1:
        lines.append(f"export {SPANS_NODES}={request.nodes}")
    lines += [
        "set -e",
        f'exec >>{quoted(directory.jobs.absolute())}/"$MLMF_JOB.log" 2>&1',
        f'echo "{NODE_LINE}${{SLURMD_NODENAME:-$(uname -n)}}"',
        """trap 'echo "This line of the job script failed with exit code $?: $BASH_COMMAND"' ERR""",
        *scheduler.preamble,
        *site.prologue,
        f"exec {python(site)} -P -m mlmf_hpc worker {quoted(directory.root.absolute())} {options}",
    ]
    return "\n".join(lines) + "\n"
