"""What the pool needs from any set of workers, and from jobs that run orders."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mlmf_hpc.config.site import Site
from mlmf_hpc.execution.batch import Batch, Receipt
from mlmf_hpc.execution.orders import Order, Outcome


@dataclass(eq=False)
class Seat:
    """One worker: some cores on one machine, until a deadline on the driver's monotonic clock."""

    address: str
    cores: int
    joined: float
    deadline: float = math.inf
    job: str | None = None
    busy: int = 0  # cores
    idle_since: float = 0.0
    spent: bool = False  # it has too little time left for any run that is waiting, or its node is bad
    node: str = ""
    gpus: int = 0  # that are free


class Demand(NamedTuple):
    """How many cores the current round can use (`now`), and how many are worth keeping for later rounds (`soon`)."""

    now: int
    soon: float
    wait: float = 0.0  # the seconds that the round is expected to go on for


class Workers(Protocol):
    def seats(self, demand: Demand) -> list[Seat]:
        """The workers that can take batches. This is called often, and may start or release workers."""

    def start(self, batch: Batch, seat: Seat) -> None: ...

    def finished(self, timeout: float) -> list[tuple[Batch, Receipt | None]]:
        """The batches that have ended, after waiting up to `timeout` for one. A lost worker's receipt is None."""

    def allocated(self) -> float:
        """Core-seconds held so far under this driver, idle or not."""

    def waiting_for(self) -> str:
        """Why more workers have not started, for the progress display."""


class Draft(NamedTuple):
    """The job that the pool wants for some batches."""

    batches: list[Batch]
    shape: int  # its position among the site's shapes
    nodes: int
    cores: int  # on each node
    memory: int  # MiB, likewise
    gpus: int  # likewise
    seconds: float  # of walltime
    ranks: int = 0  # if it holds one MPI run
    avoid: tuple[str, ...] = ()  # nodes


class Ended(NamedTuple):
    order: Order
    outcome: Outcome | None = None  # None if the job never began it
    core_seconds: float = 0.0  # that the job held, if it was lost
    refusal: Exception | None = None  # of the scheduler, to take the job
    never_started: Exception | None = None  # the error to give if that keeps happening


class Jobs(Protocol):
    """Jobs that run orders, and so need no driver."""

    site: Site

    def adopt(self) -> list[Order]:
        """The orders that are under way and that no earlier call has returned, such as an earlier driver's."""

    def room(self, shape: int, wanted: int, workers_have_work: bool) -> int:
        """How many more jobs of this shape can be submitted now. Idle workers are released to make room."""

    def submit(self, draft: Draft) -> Order: ...

    def spare_workers(self) -> list[str]:
        """Stop asking for workers, and return the worker jobs that are in the queue."""

    def hand_to(self, job: str, batches: list[Batch]) -> None:
        """Leave an order for a worker job."""

    def ended(self) -> list[Ended]: ...

    def leave_out(self, nodes: list[str], good_node: Callable[[Collection[str]], str | None]) -> None:
        """Keep new jobs off these nodes. `good_node` gives one that has succeeded, and is none of those given."""

    def can_avoid_nodes(self) -> bool: ...

    def allocated(self) -> float:
        """Core-seconds held so far by all jobs, the workers' too."""

    def waiting_for(self) -> str: ...
