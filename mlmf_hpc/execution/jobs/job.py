"""A job as the driver knows it, and a wish for some."""

import time
from dataclasses import dataclass, field

from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest, Usage

WORKER = "worker"  # the role of a job that serves the driver
RUN = "run"  # the role of a job that has an order


@dataclass(eq=False)
class Job:
    """One job. `joined` means that it has begun to work; `released` means that it is to be cancelled."""

    id: str
    cores: int
    role: str = WORKER
    order: str | None = None  # that it is known to have been submitted for
    state: str = "pending"
    reason: str = ""
    submitted: float = field(default_factory=lambda: time.monotonic())
    started: float | None = None  # of the attempt in progress
    earlier: float = 0.0  # core-seconds of attempts that have ended
    reported: float = 0.0  # core-seconds, by its own word
    attempt: int = 0  # It rises whenever the job is seen to have begun anew.
    joined: bool = False
    left: float | None = None  # when its worker did, or it answered its order
    released: bool = False
    usage: Usage | None = None
    times_asked: int = 0  # for its usage, since it ended
    bad_nodes: tuple[str, ...] | None = None  # as known at its submission. None if this driver did not see that

    def core_seconds(self) -> float:
        if self.usage and self.usage.final:
            return self.usage.core_seconds
        end = self.left or time.monotonic()
        estimate = self.earlier
        if self.started is not None:
            estimate += max(end - self.started, 0.0) * self.cores
        return max(estimate, self.reported, self.usage.core_seconds if self.usage else 0.0)

    def end_attempt(self) -> None:
        self.earlier = self.core_seconds()
        self.started = None
        self.left = None


@dataclass(eq=False)
class Ticket:
    """Jobs of one shape that are to be submitted. The fleet fills in `jobs`, or `refusal` for those still `waiting`."""

    site: Site
    request: JobRequest
    waiting: range  # their numbers
    group: str | None = None  # Each job's order is named for this and its number. Without it, they are workers.
    jobs: dict[int, Job] = field(default_factory=dict)
    unwanted: set[int] = field(default_factory=set)  # the numbers whose orders need no job any more
    refusal: ClusterError | None = None

    def order(self, number: int) -> str | None:
        return f"{self.group}-{number}" if self.group else None

    def job(self, name: str, number: int) -> Job:
        role = RUN if self.group else WORKER
        return Job(name, self.request.cores * self.request.nodes, role, self.order(number))
