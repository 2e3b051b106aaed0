"""Slurm."""

import os
import re
from collections.abc import Sequence
from typing import Any

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest, Queued, QueueFull, Scheduler, Usage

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
    "SBATCH_ARRAY_INX": "-J|--job-name",  # in any job of ours
    "SBATCH_REQUEUE": "--no-requeue",
}


class Slurm(Scheduler):
    cluster = "SLURMCluster"
    job_variable = "SLURM_JOB_ID"
    task_variable = "SLURM_ARRAY_TASK_ID"
    submit_command = "sbatch"
    cancel_command = "scancel"
    job_id = r"Submitted batch job (\d+)"
    full = "MaxSubmit|GrpSubmit"
    passing = (
        "timed out|Unable to contact|temporarily un|Transport endpoint|Connection refused|"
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
        if request.tasks > 1:
            directives.append(f"--array=0-{request.tasks - 1}")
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

    def check_has_time(self, refusal: QueueFull) -> None:
        # Some sites set this limit to 0 when a project has no time left.
        if "MaxSubmit" in str(refusal):
            jobs = self.ask("squeue", "--noheader", "--all", f"--user={os.getuid()}", "-o", "%A").split()
            other_jobs = set(jobs) - {os.environ.get("SLURM_JOB_ID")}
            if not other_jobs:
                cause = "You have no other job, so the project may have used up its time; ask the site"
                raise ClusterError(f"{refusal}. {cause}") from None

    def id_in_job(self, is_array: bool) -> str:
        if is_array:
            return "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
        return super().id_in_job(is_array)

    def tasks_of(self, array: str, count: int) -> list[str]:
        return [f"{array}_{number}" for number in range(count)]

    def task_number(self, job: str) -> int:
        return int(job.partition("_")[2] or 0)

    def cancel(self, jobs: Sequence[str]) -> None:
        super().cancel(_in_ranges(jobs))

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
        kept = {
            name: text for name, text in inherited.items() if name in _SITE_SETTINGS or not name.startswith(foreign)
        }
        if script:
            return kept
        return kept | {"SLURM_BITSTR_LEN": "0"}  # sacct would cut a long list of an array's jobs short.

    def queue(self, name: str) -> dict[str, Queued]:
        which = f"--user={os.getuid()}", f"--name={name}"
        reply = self.ask("squeue", "--noheader", "--all", "--array", *which, "-o", "%i|%T|%r")
        queue = {}
        for line in reply.splitlines():
            if line.count("|") < 2:
                continue
            job, state, reason = line.split("|", 2)
            if not state.startswith(_PENDING):
                queue[job] = Queued("running", "suspended" if state in ("SUSPENDED", "STOPPED") else "")
            elif reason == "None":
                queue[job] = Queued("pending")
            else:
                queue[job] = Queued("pending", reason)
        return queue

    def usage(self, jobs: Sequence[str]) -> dict[str, Usage]:
        # --duplicates shows the earlier attempts of a job that was requeued.
        fields = "--format=JobID,State,ElapsedRaw,AllocCPUS,ExitCode,NodeList"
        arrays = dict.fromkeys(job.partition("_")[0] for job in jobs)
        which = [f"--user={os.getuid()}", "--jobs=" + ",".join(arrays)]
        cluster = os.environ.get("SLURM_CLUSTERS")
        if cluster:  # Unlike the other commands, sacct ignores it.
            which.append(f"--clusters={cluster}")
        done = self.run("sacct", "-nPX", "--duplicates", *which, fields)
        accounts: dict[str, Usage] = {}
        never_started: dict[str, Usage] = {}
        for line in done.stdout.splitlines():
            if line.count("|") != 5:
                continue
            job, state, seconds, cores, code, nodes = line.split("|")
            earlier = accounts[job].core_seconds if job in accounts else 0.0
            outcome = state
            if state == "FAILED":
                outcome += f", exit code {code.partition(':')[0]}"
            usage = Usage(
                core_seconds=earlier + int(seconds) * int(cores),
                outcome=outcome,
                final=not state.startswith(_LIVE),
                from_outside=state.startswith(_OUTSIDE),
                node=nodes if re.fullmatch(r"[\w.-]+", nodes) else "",
            )
            if "[" in job:
                never_started |= dict.fromkeys(_expanded(job), usage._replace(core_seconds=0.0))
            else:
                accounts[job] = usage
        known = never_started | accounts
        return {job: known[job] for job in jobs if job in known}


def _expanded(tasks: str) -> list[str]:
    """The ids in one like 12_[0,3-5]."""
    array, _, numbers = tasks.partition("_[")
    names = []
    for first, last, step in re.findall(r"(\d+)(?:-(\d+))?(?::(\d+))?", numbers.partition("%")[0]):
        names += [f"{array}_{number}" for number in range(int(first), int(last or first) + 1, int(step or 1))]
    return names


def _in_ranges(jobs: Sequence[str]) -> list[str]:
    """The reverse, in the same order. scancel sends the scheduler one message for each id that it is given."""
    groups: list[list[str]] = []
    for job in jobs:
        array, _, number = job.partition("_")
        if number and groups and groups[-1][-1] == f"{array}_{int(number) - 1}":
            groups[-1].append(job)
        else:
            groups.append([job])
    names = []
    for group in groups:
        array, _, first = group[0].partition("_")
        names.append(f"{array}_[{first}-{int(first) + len(group) - 1}]" if len(group) > 1 else group[0])
    return names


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
