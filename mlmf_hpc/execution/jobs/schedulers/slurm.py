"""Slurm."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest, Queued, Scheduler, Unavailable, Usage

# squeue's states of a job that is waiting to start, or their beginnings.
_PENDING = ("PENDING", "REQUEUE", "EXPEDITING", "CONFIGURING", "RESV_DEL_HOLD", "SPECIAL_EXIT")
# sacct's states of a job whose account is not final.
_LIVE = ("PENDING", "RUNNING", "COMPLETING", "SUSPENDED", "REQUEUED", "RESIZING", "CONFIGURING")
# sacct's states of a job that was ended from outside.
_OUTSIDE = ("CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL")
# The environment variables that say how to reach Slurm, and so are passed on to its commands.
_SITE_SETTINGS = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
# These environment variables take priority over a script's directives. Each maps to the options that it overrides.
_OVERRIDING = {
    "SBATCH_JOB_NAME": "-J|--job-name",
    "SBATCH_TIMELIMIT": "-t|--time",
    "SBATCH_PARTITION": "-p|--partition",
    "SBATCH_ACCOUNT": "-A|--account",
    "SBATCH_QOS": "-q|--qos",
    "SBATCH_CONSTRAINT": "-C|--constraint",
    "SBATCH_RESERVATION": "--reservation",
    "SBATCH_GRES": "--gres",
    "SBATCH_MEM_PER_NODE": "--mem|--mem-per-cpu",
    "SBATCH_MEM_PER_CPU": "--mem|--mem-per-cpu",
    "SBATCH_EXPORT": "--export",
    "SBATCH_OUTPUT": "-o|--output",
    "SBATCH_REQUEUE": "--no-requeue",
}


class Slurm(Scheduler):
    cluster = "SLURMCluster"
    job_variable = "SLURM_JOB_ID"
    submit_command = "sbatch"
    cancel_command = "scancel"
    job_id = r"Submitted batch job (\d+)"
    passing = (
        "MaxSubmit|GrpSubmit|timed out|Unable to contact|temporarily un|Transport endpoint|Connection refused|"
        "Zero Bytes|standby mode|backup controller|Communication connection|Unexpected (message|missing socket)|"
        "Rate limit exceeded|submissions disabled"
    )
    # Under --export=NONE, srun would start a model without its variables or the prologue's.
    preamble = ("export SLURM_EXPORT_ENV=ALL",)
    places_runs = True
    avoids_nodes = True

    def options(self, request: JobRequest) -> dict[str, Any]:
        directives = _task_directives(request)
        skipped = list(request.skip_directives)
        if directives:
            skipped.append("#SBATCH -n 1")
        if request.gpus:
            directives.append(f"--gres=gpu:{request.gpus}")
        if not request.requeue:
            directives.append("--no-requeue")
        directives.append("--output=/dev/null")
        return {
            "account": request.account,
            "job_cpu": 1 if request.ranks else request.cores,
            "job_mem": f"{request.mebibytes}M",
            "job_directives_skip": skipped,
            "job_extra_directives": directives,
            "last_directives": _exclude_directives(request),
        }

    def submit(self, script: Path) -> str:
        try:
            return super().submit(script)
        except Unavailable as error:
            # Some sites set this limit to 0 when a project has no time left, and no wait would help then.
            if "MaxSubmit" in str(error):
                jobs = self.ask("squeue", "--noheader", "--all", f"--user={os.getuid()}", "-o", "%A").split()
                other_jobs = set(jobs) - {os.environ.get("SLURM_JOB_ID")}
                if not other_jobs:
                    cause = "You have no other job, so the project may have used up its time; ask the site"
                    raise ClusterError(f"{error}. {cause}") from None
            raise

    def advice(self, request: JobRequest) -> list[str]:
        elsewhere = any(re.match(r"-M|--clusters?\b(?!-)", line) for line in request.directives)
        if elsewhere and "SLURM_CLUSTERS" not in os.environ:
            return ["jobs on another cluster can be watched and cancelled only if SLURM_CLUSTERS names it; export that"]
        return []

    def environment(self, script: str) -> dict[str, str]:
        # SQUEUE_* and the like would filter the replies, and a job's SLURM_* would leak into other jobs.
        foreign = ("SLURM_", "SQUEUE_", "SACCT_", "SCANCEL_")
        inherited = super().environment(script)
        for name, options in _OVERRIDING.items():
            if re.search(rf"(?m)^#SBATCH(.*)[ \t]({options})(=|\s)", script):
                inherited.pop(name, None)
        return {
            name: text for name, text in inherited.items() if name in _SITE_SETTINGS or not name.startswith(foreign)
        }

    def queue(self, name: str) -> dict[str, Queued]:
        reply = self.ask("squeue", "--noheader", "--all", f"--user={os.getuid()}", f"--name={name}", "-o", "%A|%T|%r")
        queue = {}
        for line in reply.splitlines():
            if line.count("|") < 2:
                continue
            job, state, reason = line.split("|", 2)
            if not state.startswith(_PENDING):
                queue[job] = Queued("running")
            elif reason == "None":
                queue[job] = Queued("pending")
            else:
                queue[job] = Queued("pending", reason)
        return queue

    def usage(self, jobs: Sequence[str]) -> dict[str, Usage]:
        # --duplicates shows the earlier attempts of a job that was requeued.
        fields = "--format=JobIDRaw,State,ElapsedRaw,AllocCPUS,ExitCode"
        which = [f"--user={os.getuid()}", "--jobs=" + ",".join(jobs)]
        cluster = os.environ.get("SLURM_CLUSTERS")
        if cluster:  # Unlike the other commands, sacct ignores it.
            which.append(f"--clusters={cluster}")
        done = self.run("sacct", "-nPX", "--duplicates", *which, fields)
        accounts: dict[str, Usage] = {}
        for line in done.stdout.splitlines():
            if line.count("|") != 4:
                continue
            job, state, seconds, cores, code = line.split("|")
            earlier = accounts[job].core_seconds if job in accounts else 0.0
            outcome = state
            if state == "FAILED":
                outcome += f", exit code {code.partition(':')[0]}"
            accounts[job] = Usage(
                core_seconds=earlier + int(seconds) * int(cores),
                outcome=outcome,
                final=not state.startswith(_LIVE),
                from_outside=state.startswith(_OUTSIDE),
            )
        return accounts


def _task_directives(request: JobRequest) -> list[str]:
    """For a job of more than the one task that dask-jobqueue asks for."""
    if request.ranks:
        return [f"--nodes={request.nodes}", f"--ntasks={request.ranks}", f"--ntasks-per-node={request.cores}"]
    if request.nodes > 1:
        return [f"--nodes={request.nodes}", "--ntasks-per-node=1"]
    return []


def _exclude_directives(request: JobRequest) -> list[str]:
    """A second --exclude replaces the user's own, so it repeats their nodes."""
    if not request.avoid:
        return []
    users_nodes = []
    for line in request.directives:
        exclusion = re.match(r"(?:--exclude|-x)[= ]*(\S+)", line)
        if exclusion:
            users_nodes = [exclusion[1]]
    return ["--exclude=" + ",".join([*users_nodes, *request.avoid])]
