"""Jobs that end before they begin to work: telling a bad node from a broken job script."""

import logging
from collections.abc import Collection

from mlmf_hpc.errors import ClusterError, some
from mlmf_hpc.execution.jobs.job import Job
from mlmf_hpc.execution.jobs.job_script import NODE_LINE
from mlmf_hpc.models.launching import head, tail
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger

log = logging.getLogger("mlmf_hpc")

# Stop after this many failed starts in a row that one bad node cannot explain.
MAX_FAILED_STARTS = 3
# How much of a job's log an error shows: enough for a short traceback.
LOG_TAIL_BYTES = 1500
# Enough of its start for the line that names the node.
LOG_HEAD_BYTES = 500


class Starts:
    def __init__(self, directory: Directory, ledger: Ledger) -> None:
        self._directory = directory
        self._ledger = ledger
        self._in_a_row: list[Job] = []
        self._failed_on: dict[str, Job] = {}  # the last job of each bad node
        self._good_nodes: list[str] = []

    @property
    def bad_nodes(self) -> tuple[str, ...]:
        return tuple(self._failed_on)

    @property
    def are_hopeless(self) -> bool:
        return len(self._in_a_row) >= MAX_FAILED_STARTS

    def good_node(self, avoid: Collection[str]) -> str | None:
        return next((node for node in self._good_nodes if node not in avoid), None)

    def succeeded(self, node: str) -> None:
        self._in_a_row = []
        self._failed_on.pop(node, None)
        if node and node not in self._good_nodes:
            self._good_nodes.append(node)
            self._name_bad_nodes()

    def failed(self, job: Job) -> None:
        node = self._node_of(job)
        # Many jobs may have been sent to a bad node before the first of them failed.
        is_explained = node in self._failed_on and node not in (job.bad_nodes or ())
        if not is_explained:
            self._in_a_row.append(job)
        if node and node not in self._failed_on:
            log.info("job %s ended on %s before it began to work, so the next ones go elsewhere", job.id, node)
            self._failed_on[node] = job
            self._name_bad_nodes()

    def excuse(self, job: Job) -> None:
        """The accounts, which may come late, show that it was stopped from outside."""
        self._in_a_row = [other for other in self._in_a_row if other is not job]
        self._failed_on = {node: other for node, other in self._failed_on.items() if other is not job}

    def _name_bad_nodes(self) -> None:
        """Once the script has worked on another."""
        for node, job in list(self._failed_on.items()):
            if self.good_node([node]):
                said = self._end_of_log(job).splitlines()[1:] or [job.reason or "nothing"]
                self._ledger.warn(
                    f"the node {node} could not start a job that other nodes started, so it was left out; tell the "
                    f"site. The last words there: {said[-1][:200]}"
                )

    def _end_of_log(self, job: Job) -> str:
        return tail(self._directory.job_log(job.id), LOG_TAIL_BYTES)

    def _node_of(self, job: Job) -> str:
        first_line = head(self._directory.job_log(job.id), LOG_HEAD_BYTES).partition("\n")[0]
        if first_line.startswith(NODE_LINE):
            return first_line.removeprefix(NODE_LINE)
        return job.usage.node if job.usage else ""

    def error(self, job: Job | None = None) -> ClusterError:
        """For this job, or for those that failed in a row."""
        opening = "the job ended before its worker started. It was"
        if not job:
            job = self._in_a_row[-1]
            where = f", on {some(self.bad_nodes)}" if self.bad_nodes else ""
            opening = f"{len(self._in_a_row)} jobs in a row ended before their workers started{where}. The last was"
        return ClusterError(f"{opening} {job.id} ({job.reason or 'no reason given'}). {self._describe_log(job)}")

    def _describe_log(self, job: Job) -> str:
        text = self._end_of_log(job)
        if not text:
            return f"It left no log, so compute nodes may not see {self._directory.root}; use a shared file system."
        return f"Its log, {self._directory.job_log(job.id)}, ends:\n{text}"
