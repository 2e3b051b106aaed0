"""Slurm."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs.schedulers.protocol import Queued, Request, Scheduler, Unavailable, Usage

_LIVE = ("PENDING", "RUNNING", "COMPLETING", "SUSPENDED", "REQUEUED", "RESIZING", "CONFIGURING")
_OUTSIDE = ("CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL")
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
    places_runs = avoids_nodes = True

    def options(self, request: Request) -> dict[str, Any]:
        spread = [f"--nodes={request.nodes}", "--ntasks-per-node=1"] if request.nodes > 1 else []
        if request.ranks:
            spread = [f"--nodes={request.nodes}", f"--ntasks={request.ranks}", f"--ntasks-per-node={request.cores}"]
        # A second --exclude would replace the user's own.
        theirs = [found[1] for line in request.directives if (found := re.match(r"(?:--exclude|-x)[= ]*(\S+)", line))]
        return {
            "account": request.account,
            "job_cpu": 1 if request.ranks else request.cores,
            "job_mem": f"{request.mebibytes}M",
            "job_directives_skip": [*request.skip_directives, *(["#SBATCH -n 1"] if spread else [])],
            "job_extra_directives": [
                *spread,
                *[f"--gres=gpu:{request.gpus}"] * bool(request.gpus),
                *([] if request.requeue else ["--no-requeue"]),
                "--output=/dev/null",
            ],
            "last_directives": [f"--exclude={','.join([*theirs[-1:], *request.avoid])}"] * bool(request.avoid),
        }

    def submit(self, script: Path) -> str:
        try:
            return super().submit(script)
        except Unavailable as error:
            # Some sites set this limit to 0 when a project has no time left, and no wait would help then.
            if "MaxSubmit" in str(error):
                jobs = self.ask("squeue", "--noheader", "--all", f"--user={os.getuid()}", "-o", "%A").split()
                if not set(jobs) - {os.environ.get("SLURM_JOB_ID")}:
                    cause = "You have no other job, so the project may have used up its time; ask the site"
                    raise ClusterError(f"{error}. {cause}") from None
            raise

    def advice(self, request: Request) -> list[str]:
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
        rows = (line.split("|", 2) for line in reply.splitlines() if line.count("|") >= 2)
        return {
            job: Queued("pending", "" if reason == "None" else reason)
            if state.startswith(("PENDING", "REQUEUE", "EXPEDITING", "CONFIGURING", "RESV_DEL_HOLD", "SPECIAL_EXIT"))
            else Queued("running")
            for job, state, reason in rows
        }

    def usage(self, jobs: Sequence[str]) -> dict[str, Usage]:
        # --duplicates shows the earlier attempts of a job that was requeued.
        fields = "--format=JobIDRaw,State,ElapsedRaw,AllocCPUS,ExitCode"
        which = [f"--user={os.getuid()}", "--jobs=" + ",".join(jobs)]
        if cluster := os.environ.get("SLURM_CLUSTERS"):  # Unlike the other commands, sacct ignores it.
            which.append(f"--clusters={cluster}")
        done = self.run("sacct", "-nPX", "--duplicates", *which, fields)
        found: dict[str, Usage] = {}
        for row in (line.split("|") for line in done.stdout.splitlines() if line.count("|") == 4):
            job, state, seconds, cores, code = row
            before = found[job].core_seconds if job in found else 0.0
            outcome = f"{state}, exit code {code.partition(':')[0]}" if state == "FAILED" else state
            final = not state.startswith(_LIVE)
            outside = state.startswith(_OUTSIDE)
            found[job] = Usage(before + int(seconds) * int(cores), outcome, final, outside)
        return found
