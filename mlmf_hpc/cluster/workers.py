"""What the pool needs from any set of workers."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mlmf_hpc.cluster.batch import Batch, Receipt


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
    spent: bool = False  # it has too little time left for any run that is waiting


class Demand(NamedTuple):
    """Cores that the work in hand can use, and cores worth holding for the rounds to come."""

    now: int
    soon: float


class Workers(Protocol):
    def seats(self, demand: Demand) -> list[Seat]:
        """The workers that can take batches. Called often, and the moment to ask for more or fewer."""

    def start(self, batch: Batch, seat: Seat) -> None: ...

    def finished(self, timeout: float) -> list[tuple[Batch, Receipt | None]]:
        """Batches that have ended, waiting for the first. No receipt means that its worker was lost."""

    def allocated(self) -> float:
        """Core-seconds held so far under this driver, idle or not."""

    def waiting_for(self) -> str:
        """Why more workers have not come, for the display."""
