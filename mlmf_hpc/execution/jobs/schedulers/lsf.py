"""IBM Spectrum LSF."""

import math
import re
from collections.abc import Sequence
from typing import Any

from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest, Queued, Scheduler, Unavailable, Usage, words

_ENDED_STATES = ("DONE", "EXIT")


class Lsf(Scheduler):
    cluster = "LSFCluster"
    job_variable = "LSB_JOBID"
    submit_command = "bsub"
    cancel_command = "bkill"
    job_id = r"Job <(\d+)>"
    full = "Pending job threshold"
    passing = "LSF is down|not responding|Cannot connect to LSF"

    def options(self, request: JobRequest) -> dict[str, Any]:
        hours, minutes = divmod(math.ceil(request.seconds / 60), 60)
        return {
            "project": request.account,
            "walltime": f"{hours:02}:{minutes:02}",
            "use_stdin": True,
            "job_extra_directives": ["-o /dev/null"],
        }

    def queue(self, name: str) -> dict[str, Queued]:
        done = self.run("bjobs", "-noheader", "-o", "jobid stat delimiter='|'", "-J", name)
        if done.returncode and not re.search("is not found|No unfinished job", words(done)):
            raise Unavailable(f"bjobs failed: {words(done)}")
        queue = {}
        for job, state in re.findall(r"(?m)^(\d+)\|(\w+)", done.stdout):
            if state == "PSUSP":
                queue[job] = Queued("pending", "held")
            elif state.startswith("P"):
                queue[job] = Queued("pending")
            elif state not in _ENDED_STATES:
                queue[job] = Queued("running", "suspended" if state.endswith("SUSP") else "")
        return queue

    def usage(self, jobs: Sequence[str]) -> dict[str, Usage]:
        done = self.run("bjobs", "-noheader", "-o", "jobid stat run_time slots delimiter='|'", *jobs)
        rows = re.findall(r"(?m)^(\d+)\|(\w+)\|(\d+) second\(s\)\|(\d+)", done.stdout)
        return {
            job: Usage(int(seconds) * int(cores), state, final=state in _ENDED_STATES)
            for job, state, seconds, cores in rows
        }
