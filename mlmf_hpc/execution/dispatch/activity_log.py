"""Recording in the ledger when each worker joined, worked and idled."""

import time
from typing import Any

from mlmf_hpc.execution.activity import Activity
from mlmf_hpc.execution.dispatch.workers import Seat
from mlmf_hpc.store.ledger import Ledger

# A worker's entry is written as it leaves. In case the driver is killed, all are first written after this long.
FIRST_ENTRY_SECONDS = 10.0
# They are written again whenever the session has grown by this share, which is 27 times in a week.
ENTRY_SHARE = 0.5


class ActivityLog:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._activities: dict[Seat, Activity] = {}
        self._unwritten: list[dict[str, Any]] = []
        self._began = time.monotonic()
        self._next_entries = self._began + FIRST_ENTRY_SECONDS

    def note_seats(self, seats: list[Seat]) -> None:
        """These are all that the driver now has."""
        for seat in seats:
            if seat not in self._activities:
                self._activities[seat] = Activity(seat.job, seat.node, seat.cores, seat.start_up_seconds)
        if len(seats) < len(self._activities):
            gone = self._activities.keys() - set(seats)
            self._ledger.extend("activity", [self._activities.pop(seat).take() for seat in gone])
        now = time.monotonic()
        if now >= self._next_entries:
            self._next_entries = now + ENTRY_SHARE * (now - self._began)
            self.write()

    def note_change(self, seat: Seat) -> None:
        if seat in self._activities:
            self._activities[seat].change(seat.busy)

    def end(self) -> None:
        self._unwritten = [activity.take() for activity in self._activities.values()]
        self._activities = {}

    def write(self) -> None:
        self._ledger.extend("activity", self._unwritten + [activity.take() for activity in self._activities.values()])
        self._unwritten = []
