"""Grid Engine."""

import math
import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest, Queued, Scheduler, Unavailable, Usage, user


class GridEngine(Scheduler):
    cluster = "SGECluster"
    job_variable = "JOB_ID"
    submit_command = "qsub"
    cancel_command = "qdel"
    job_id = r"Your job (\d+)"
    full = "jobs are allowed"
    passing = "unable to (contact|send message to) qmaster|commlib error|failed receiving gdi"
    has_accounts = False

    def options(self, request: JobRequest) -> dict[str, Any]:
        # Grid Engine counts memory for each slot.
        slots = 1
        for line in request.directives:
            parallel_environment = re.match(r"-pe +\S+ +(\d+)", line)
            if parallel_environment:
                slots = max(slots, int(parallel_environment[1]))
        return {
            "project": request.account,
            "resource_spec": f"mem_free={math.ceil(request.mebibytes / slots)}M",
            "job_extra_directives": ["-S /bin/bash", "-o /dev/null"],
        }

    def advice(self, request: JobRequest) -> list[str]:
        if request.cores > 1 and not any(line.startswith("-pe ") for line in request.directives):
            return [
                f'Grid Engine books one core a job unless told more: add a directive like "-pe smp {request.cores}"'
            ]
        return []

    def queue(self, name: str) -> dict[str, Queued]:
        try:
            listing = ElementTree.fromstring(self.ask("qstat", "-xml", "-u", user()))
        except ElementTree.ParseError as error:
            raise Unavailable(f"the reply of qstat cannot be read: {error}") from None
        ours = (job for job in listing.iter("job_list") if job.findtext("JB_name") == name)
        states = {job.findtext("JB_job_number", ""): job.findtext("state", "") for job in ours}
        return {job: self._queued(job, state) for job, state in states.items()}

    def _queued(self, job: str, state: str) -> Queued:
        if "E" in state:
            details = self.run("qstat", "-j", job).stdout.splitlines()
            reasons = [" ".join(line.split()) for line in details if "error reason" in line]
            return Queued("broken", " ".join(reasons))
        if "q" not in state:
            return Queued("running", "suspended" if re.search("[sST]", state) else "")
        if "h" in state:
            return Queued("pending", "held")
        return Queued("pending")

    def usage(self, jobs: Sequence[str]) -> dict[str, Usage]:
        # qacct reads the cluster's whole history on each call, so usage is estimated from job lifetimes instead.
        return {}
