"""Whether a run can finish before its job ends."""

import math
import time

from mlmf_hpc.cluster.pace import Pace
from mlmf_hpc.cluster.workers import Seat
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.estimators.protocol import Column

# A run is given this many times the longest so far.
CAUTION = 1.2
# Within this share of its life, a worker has about as much time as any will ever have.
FRESH = 0.1


class OutOfTime(Exception):
    """The driver's own job ends before any waiting run could."""


class Walltimes:
    def __init__(self, driver_deadline: float = math.inf) -> None:
        """Workers end with their driver, so its deadline is theirs too."""
        self.driver_deadline = driver_deadline

    def seconds_left(self, seat: Seat) -> float:
        return min(seat.deadline, self.driver_deadline) - time.monotonic()

    def ends_with_driver(self, seat: Seat) -> bool:
        return self.driver_deadline <= seat.deadline and self.driver_deadline < math.inf

    def fits(self, seat: Seat, pace: Pace) -> bool:
        left = self.seconds_left(seat)
        if left <= 0:
            return False
        # One slow run must not bar all the others for good.
        return CAUTION * pace.longest < left or (self._is_fresh(seat) and (pace.each or 0) < left)

    def _is_fresh(self, seat: Seat) -> bool:
        return self.seconds_left(seat) > (1 - FRESH) * (min(seat.deadline, self.driver_deadline) - seat.joined)

    def too_long(self, seat: Seat, column: Column, seconds: float, slack: float = 1.0) -> ClusterError | None:
        """The error, if no job has room for a run that takes at least `seconds`."""
        life = seat.deadline - seat.joined
        if seconds < slack * life or self.ends_with_driver(seat):
            return None
        return ClusterError(
            f"a run of {column.model} at level {column.level} takes more than {min(seconds, life):.0f} s, and a job "
            f"has only {max(life, 0):.0f} s for runs once it has started; raise walltime in the site file"
        )
