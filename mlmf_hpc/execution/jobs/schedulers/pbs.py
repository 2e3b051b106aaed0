"""PBS Professional and OpenPBS."""

import json
import os
import re
from collections.abc import Sequence
from typing import Any

from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest, Queued, Scheduler, Unavailable, Usage, user, words

# By a job's exit status.
_OUTCOMES = {-29: "exceeded its walltime", 271: "deleted", None: "deleted before it ran"}
# A regex for qstat's complaint about a job that has ended.
_GONE = "Unknown Job|has finished|job history"


class Pbs(Scheduler):
    cluster = "PBSCluster"
    job_variable = "PBS_JOBID"
    task_variable = "PBS_ARRAY_INDEX"
    submit_command = "qsub"
    cancel_command = "qdel"
    job_id = r"^(\d+(?:\[\])?(?:\.\S+)?)\s*$"
    full = "would exceed|Maximum number of jobs"
    passing = (
        "cannot connect|Connection refused|timed out|Communication failure|"
        "Server shutting down|connection table full|No free connections"
    )
    places_runs = True

    def options(self, request: JobRequest) -> dict[str, Any]:
        chunk = f"ncpus={request.cores}:mem={request.mebibytes}mb"
        if request.ranks:
            chunk += f":mpiprocs={request.cores}"
        if request.gpus:
            chunk += f":ngpus={request.gpus}"
        if request.avoid and request.instead and request.nodes == 1:
            chunk += f":host={_short_name(request.instead)}"
        directives = []
        if request.nodes > 1:
            directives.append("-l place=scatter")
        if request.tasks > 1:
            directives += [f"-J 0-{request.tasks - 1}", "-r y"]
        if not request.requeue:
            directives.append("-r n")
        directives += ["-S /bin/bash", "-j oe", "-o /dev/null"]
        return {
            "account": request.account,
            "resource_spec": f"select={request.nodes}:{chunk}",
            "job_extra_directives": directives,
        }

    def tasks_of(self, array: str, count: int) -> list[str]:
        if "[]" not in array:
            return [array]
        return [array.replace("[]", f"[{number}]") for number in range(count)]

    def task_number(self, job: str) -> int:
        number = re.search(r"\[(\d+)\]", job)
        return int(number[1]) if number else 0

    def advice(self, request: JobRequest) -> list[str]:
        server = (request.queue or "").partition("@")[2]
        if server and server != os.environ.get("PBS_DEFAULT"):
            return [
                f"jobs are looked for only on the default server; if that is not {server}, export PBS_DEFAULT={server}"
            ]
        return []

    def queue(self, name: str) -> dict[str, Queued]:
        selected = self.ask("qselect", "-N", name, "-u", user()).split()
        queue = {}
        for job, fields in self._describe(selected, "-t").items():
            state = fields["job_state"]
            if state in "FX" or "[]" in job:
                continue
            if state in "REBSU":
                queue[job] = Queued("running", "suspended" if state in "SU" else "")
            elif state == "H":
                queue[job] = Queued("pending", "held")
            else:
                queue[job] = Queued("pending", fields.get("comment") or "")
        return queue

    def usage(self, jobs: Sequence[str]) -> dict[str, Usage]:
        accounts = {}
        for job, fields in self._describe(jobs, "-x").items():
            seconds = _seconds_of(fields.get("resources_used", {}).get("walltime", "0"))
            code = fields.get("Exit_status")
            # The accounts cover only a job's last attempt.
            if fields.get("run_count", 1) <= 1:
                cores = int(fields.get("Resource_List", {}).get("ncpus", 1))
                accounts[job] = Usage(
                    core_seconds=seconds * cores,
                    outcome=_OUTCOMES.get(code, f"exit code {code}"),
                    final=fields["job_state"] in "FX",
                    from_outside=code in (None, 271),
                    node=fields.get("exec_host", "").partition("/")[0],
                )
        return accounts

    def _describe(self, jobs: Sequence[str], *flags: str) -> dict[str, Any]:
        """qstat's fields for each job. It may silently omit jobs, so ask again for those until it returns none."""
        described: dict[str, Any] = {}
        while jobs:
            described |= self._qstat(jobs, *flags)
            if described.keys().isdisjoint(jobs):
                break
            jobs = [job for job in jobs if job not in described]
        return described

    def _qstat(self, jobs: Sequence[str], *flags: str) -> dict[str, Any]:
        # -E asks for all the jobs at once. Without it, OpenPBS 23.06 puts only the first in its JSON.
        done = self.run("qstat", *flags, "-E", "-f", "-F", "json", *jobs)
        # qstat prints valid JSON without the jobs that it could not ask about.
        # The exit code alone says little: it is not 0 if one job has gone, and 0 if history is off.
        complaints = [line for line in done.stderr.splitlines() if line.strip()]
        is_about_ended_jobs = complaints and all(re.search(_GONE, line) for line in complaints)
        if done.returncode and not is_about_ended_jobs:
            raise Unavailable(f"qstat failed: {words(done)}")
        # Some versions do not escape the job's environment, which is of no interest here.
        reply = re.sub(r'(?ms)^(\s*)"Variable_List":\s*\{.*?^\1\}', r'\1"Variable_List": {}', done.stdout)
        try:
            return dict(json.loads(reply, strict=False).get("Jobs", {}))
        except ValueError:
            if not reply.strip() and re.search(_GONE, done.stderr):
                return {}
            raise Unavailable(f"qstat failed: {words(done)}") from None


def _short_name(host: str) -> str:
    """PBS knows a host by the first part of its name, or by its whole address."""
    if re.fullmatch(r"[\d.]+", host):
        return host
    return host.partition(".")[0]


def _seconds_of(clock: str) -> int:
    """Of a time written as HH:MM:SS, or as its last parts."""
    seconds = 0
    for part in clock.split(":"):
        seconds = 60 * seconds + int(part)
    return seconds
