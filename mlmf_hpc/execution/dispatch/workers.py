"""What the pool needs from any set of workers, and from jobs that run orders."""

import math
from collections.abc import Callable, Collection, Sequence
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
    scratch: str = ""
    start_up_seconds: float = 0.0  # from its job's start until it joined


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
    allowance: float = math.inf  # as in `Order`


class Ended(NamedTuple):
    """An order on which no job works any more."""

    order: Order
    outcome: Outcome | None = None  # or its job's last report
    was_killed: bool = False  # its job ended with no receipt
    is_of_other_code: bool = False
    refusal: Exception | None = None  # of the scheduler, to take the job
    unstarted_job: str | None = None  # which ended without claiming it


class Jobs(Protocol):
    """Jobs that run orders, and so need no driver."""

    site: Site

    def orders(self) -> list[Order]:
        """Those that are under way. At first, they are an earlier driver's."""

    def keep_watching(self, batch: Batch) -> Order | None:
        """The order of a batch whose worker was lost, if it has one. It is then under way like any other."""

    def room(self, shape: int, wanted: int, workers_have_work: bool) -> int:
        """How many more jobs of this shape can be submitted now. Idle workers are released to make room."""

    def submit(self, drafts: Sequence[Draft]) -> list[Order]: ...

    def spare_workers(self) -> list[str]:
        """Stop asking for workers, and return the worker jobs that are in the queue."""

    def hand_to(self, job: str, draft: Draft) -> Order:
        """Leave an order for a worker job."""

    def ended(self) -> list[Ended]: ...

    def withdraw(self, order: Order) -> bool:
        """Returns False if a job has claimed it."""

    def recall(self, order: Order) -> None:
        """Tell its job to begin no further run."""

    def spent_on(self, order: Order) -> float:
        """The core-seconds that its job has held."""

    def leave_out(self, nodes: Sequence[str], good_node: Callable[[Collection[str]], str | None]) -> None:
        """Keep new jobs off these nodes. `good_node` gives one that has succeeded, and is none of those given."""

    def can_avoid(self, node: str) -> bool: ...

    def allocated(self) -> float:
        """Core-seconds held so far by all jobs, the workers' too."""

    def waiting_for(self) -> str: ...
