"""Submitting a ticket's jobs as arrays, of a size that the site is found to take."""

import logging
from collections.abc import Sequence

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs.job import Ticket
from mlmf_hpc.execution.jobs.job_script import worker_script
from mlmf_hpc.execution.jobs.schedulers.protocol import QueueFull, Scheduler, Unavailable
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.outages import Outages

log = logging.getLogger("mlmf_hpc")

# Fewer jobs go singly. That costs one more call, and leaves them plain ids.
LEAST_ARRAY = 3


class Submitter:
    def __init__(self, scheduler: Scheduler, directory: Directory, outages: Outages, max_array: int) -> None:
        self._scheduler = scheduler
        self._directory = directory
        self._wait_out = outages.wait_out
        self._max_array = max_array if scheduler.task_variable else 1
        self._room = self._max_array  # under a cap on queued jobs, as far as is known
        self.unavoidable: set[tuple[str, ...]] = set()  # sets of nodes without which the scheduler takes no job
        self.last_count = 0  # the jobs in the last attempt

    def submit(self, ticket: Ticket, avoid: tuple[str, ...], instead: str | None) -> Sequence[str]:
        """Submit the first of the ticket's waiting jobs, as many as will go at once. Returns their ids."""
        if avoid in self.unavoidable:
            avoid = ()
        count = min(len(ticket.waiting), self._max_array, self._room)
        if count < LEAST_ARRAY:
            count = 1
        try:
            return self._send(ticket, count, avoid, instead)
        except Unavailable:
            raise
        except ClusterError as error:
            if count == 1 and not avoid:
                raise
            refusal = error
        # The plainest request shows whether the array or the nodes were the cause.
        names = self._send_alone(ticket, avoid if count > 1 else (), instead)
        if count == 1:
            self.unavoidable.add(avoid)
        elif avoid not in self.unavoidable:
            self._max_array = count // 2
            log.info("an array of %d jobs was refused, so smaller ones are used: %s", count, refusal)
        return names

    def _send_alone(self, ticket: Ticket, avoid: tuple[str, ...], instead: str | None) -> Sequence[str]:
        try:
            return self._send(ticket, 1, avoid, instead)
        except Unavailable:
            raise
        except ClusterError:
            if not avoid:
                raise
        names = self._send(ticket, 1, (), None)
        self.unavoidable.add(avoid)
        return names

    def _send(self, ticket: Ticket, count: int, avoid: tuple[str, ...], instead: str | None) -> Sequence[str]:
        request = ticket.request._replace(avoid=avoid, instead=instead, tasks=count)
        text = worker_script(ticket.site, self._directory, request, ticket.group, ticket.waiting.start)
        script = self._directory.order_script if ticket.group else self._directory.worker_script
        self._wait_out(lambda: script.write_text(text, "utf-8", "surrogateescape"))
        self.last_count = count
        try:
            name = self._wait_out(lambda: self._scheduler.submit(script, text))
        except QueueFull as refusal:
            self._room = max(count // 2, 1)
            if count == 1:
                self._scheduler.check_has_time(refusal)
            raise
        self._room = min(2 * self._room, self._max_array)
        names = self._scheduler.tasks_of(name, count) if count > 1 else [name]
        if len(names) < count:  # Something between us and the scheduler knows nothing of arrays.
            self._max_array = 1
        return names
