"""How often a shared scheduler is called."""

import time

# The pause between polls just after a change, when the next should be noticed quickly.
FIRST_POLL_SECONDS = 1.0
# The longest pause between polls. A shorter one notices a change sooner, but loads a shared scheduler.
LAST_POLL_SECONDS = 60.0
# While nothing changes, each pause is this many times the one before.
BACK_OFF = 1.5
# However much changes, a driver earns one poll, and one new set of jobs, in this many seconds.
CEILING_SECONDS = 10.0
# It can save up this many of each, so that a short campaign, or a broken job script, is not kept waiting.
BURST = 6


class BackOff:
    """A timer whose interval grows until it is reset."""

    def __init__(self) -> None:
        self._seconds = FIRST_POLL_SECONDS
        self._due = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def wait_longer(self) -> None:
        self._due = time.monotonic() + self._seconds
        self._seconds = min(self._seconds * BACK_OFF, LAST_POLL_SECONDS)

    def reset(self) -> None:
        self._seconds = FIRST_POLL_SECONDS
        self._due = min(self._due, time.monotonic() + self._seconds)


class Ceiling:
    """A token bucket."""

    def __init__(self) -> None:
        self._full_at = 0.0  # on the monotonic clock

    @property
    def has_room(self) -> bool:
        return self._full_at - time.monotonic() <= (BURST - 1) * CEILING_SECONDS

    def count(self) -> None:
        self._full_at = max(self._full_at, time.monotonic()) + CEILING_SECONDS
