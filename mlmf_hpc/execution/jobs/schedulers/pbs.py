"""PBS Professional and OpenPBS."""

import json
import os
import re
from collections.abc import Sequence
from typing import Any

from mlmf_hpc.execution.jobs.schedulers.protocol import Queued, Request, Scheduler, Unavailable, Usage, user, words

_OUTCOMES = {-29: "exceeded its walltime", 271: "deleted", None: "deleted before it ran"}
_GONE = "Unknown Job|has finished|job history"


class Pbs(Scheduler):
    cluster = "PBSCluster"
    job_variable = "PBS_JOBID"
    submit_command = "qsub"
    cancel_command = "qdel"
    job_id = r"^(\d+(?:\.\S+)?)\s*$"
    passing = (
        "would exceed|Maximum number of jobs|cannot connect|Connection refused|timed out|Communication failure|"
        "Server shutting down|connection table full|No free connections"
    )
    places_runs = True

    def options(self, request: Request) -> dict[str, Any]:
        spread = ["-l place=scatter"] if request.nodes > 1 else []
        chunk = f"ncpus={request.cores}:mem={request.mebibytes}mb"
        chunk += f":mpiprocs={request.cores}" * bool(request.ranks) + f":ngpus={request.gpus}" * bool(request.gpus)
        chunk += f":host={request.instead}" if request.avoid and request.instead and request.nodes == 1 else ""
        return {
            "account": request.account,
            "resource_spec": f"select={request.nodes}:{chunk}",
            "job_extra_directives": [
                *spread,
                *([] if request.requeue else ["-r n"]),
                "-S /bin/bash",
                "-j oe",
                "-o /dev/null",
            ],
        }

    def advice(self, request: Request) -> list[str]:
        server = (request.queue or "").partition("@")[2]
        if server and server != os.environ.get("PBS_DEFAULT"):
            return [
                f"jobs are looked for only on the default server; if that is not {server}, export PBS_DEFAULT={server}"
            ]
        return []

    def queue(self, name: str) -> dict[str, Queued]:
        selected = self.ask("qselect", "-N", name, "-u", user()).split()
        return {
            job: Queued("running")
            if fields["job_state"] in "REBSU"
            else Queued("pending", "held" if fields["job_state"] == "H" else fields.get("comment") or "")
            for job, fields in self._describe(selected).items()
            if fields["job_state"] not in "FX"
        }

    def usage(self, jobs: Sequence[str]) -> dict[str, Usage]:
        found = {}
        for job, fields in self._describe(jobs, "-x").items():
            clock = fields.get("resources_used", {}).get("walltime", "0")
            seconds = sum(int(part) * 60**power for power, part in enumerate(reversed(clock.split(":"))))
            code = fields.get("Exit_status")
            # The accounts cover only a job's last attempt.
            if fields.get("run_count", 1) <= 1:
                found[job] = Usage(
                    seconds * int(fields.get("Resource_List", {}).get("ncpus", 1)),
                    _OUTCOMES.get(code, f"exit code {code}"),
                    final=fields["job_state"] == "F",
                    from_outside=code in (None, 271),
                )
        return found

    def _describe(self, jobs: Sequence[str], *flags: str) -> dict[str, Any]:
        """qstat's fields for each job. It may silently omit jobs, so ask again for those until it returns none."""
        found: dict[str, Any] = {}
        while jobs:
            found |= self._qstat(jobs, *flags)
            if found.keys().isdisjoint(jobs):
                break
            jobs = [job for job in jobs if job not in found]
        return found

    def _qstat(self, jobs: Sequence[str], *flags: str) -> dict[str, Any]:
        # -E asks for all the jobs at once. Without it, OpenPBS 23.06 puts only the first in its JSON.
        done = self.run("qstat", *flags, "-E", "-f", "-F", "json", *jobs)
        # qstat prints valid JSON without the jobs that it could not ask about.
        # The exit code alone says little: it is not 0 if one job has gone, and 0 if history is off.
        complaints = [line for line in done.stderr.splitlines() if line.strip()]
        if done.returncode and not (complaints and all(re.search(_GONE, line) for line in complaints)):
            raise Unavailable(f"qstat failed: {words(done)}")
        # Some versions do not escape the job's environment, which is of no interest here.
        reply = re.sub(r'(?ms)^(\s*)"Variable_List":\s*\{.*?^\1\}', r'\1"Variable_List": {}', done.stdout)
        try:
            return dict(json.loads(reply, strict=False).get("Jobs", {}))
        except ValueError:
            if not reply.strip() and re.search(_GONE, done.stderr):
                return {}
            raise Unavailable(f"qstat failed: {words(done)}") from None
