"""Whether a run can finish before its job ends."""

import math
import time

from mlmf_hpc.execution.dispatch.workers import Seat
from mlmf_hpc.execution.pace import Pace

# A worker counts as new for this share of its life. A new job would offer little more time, so a run starts if the
# mean run time fits. A larger share replaces fewer jobs, but cuts more runs short.
FRESH_SHARE = 0.1


class OutOfTime(Exception):
    """The driver's own job is about to end."""


class Walltimes:
    """Compares run times with the time left to each worker and to the driver."""

    def __init__(self, driver_deadline: float = math.inf) -> None:
        """`driver_deadline` is given only for workers that end with their driver."""
        self.driver_deadline = driver_deadline

    def seconds_left(self, seat: Seat) -> float:
        return min(seat.deadline, self.driver_deadline) - time.monotonic()

    def ends_with_driver(self, seat: Seat) -> bool:
        return self.driver_deadline <= seat.deadline and self.driver_deadline < math.inf

    def fits(self, seat: Seat, pace: Pace) -> bool:
        left = self.seconds_left(seat)
        if left <= 0:
            return False
        if pace.fits_in(left):
            return True
        # A new worker goes by the mean run time, or one very slow run would block all later ones.
        return self._is_fresh(seat) and (pace.each or 0) < left

    def _is_fresh(self, seat: Seat) -> bool:
        life = min(seat.deadline, self.driver_deadline) - seat.joined
        return self.seconds_left(seat) > (1 - FRESH_SHARE) * life
