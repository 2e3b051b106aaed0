"""When a worker's cores were busy, as the ledger records it."""

import time
from typing import Any

# An entry has about this many spans: enough for a plot, and small beside a job's log.
SPANS = 32

Span = tuple[float, float]  # when it ended, and the mean number of busy cores in it


class Activity:
    """The times are seconds since 1970."""

    def __init__(self, job: str | None, node: str, cores: int, start_up_seconds: float) -> None:
        self._keys = {"job": job, "node": node, "cores": cores}
        self._epoch = time.time() - time.monotonic()
        self._joined = self._now()
        self._started = self._joined - start_up_seconds
        self._spans: list[Span] = []
        self._busy = 0
        self.busy_core_seconds = 0.0  # up to the last change

    def _now(self) -> float:
        return self._epoch + time.monotonic()

    def change(self, busy: int) -> None:
        """From now on, so many cores are busy."""
        now = self._now()
        last_change = self._spans[-1][0] if self._spans else self._joined
        self.busy_core_seconds += self._busy * (now - last_change)
        self._spans.append((now, self._busy))
        self._busy = busy
        if len(self._spans) > 4 * SPANS:
            self._merge_short_spans()

    def _merge_short_spans(self) -> None:
        shortest = (self._spans[-1][0] - self._joined) / SPANS
        merged: list[Span] = []
        start = self._joined
        last_end = self._joined
        core_seconds = 0.0
        for end, busy in self._spans:
            core_seconds += busy * (end - last_end)
            last_end = end
            if end > start and (end - start >= shortest or end == self._spans[-1][0]):
                merged.append((end, core_seconds / (end - start)))
                start = end
                core_seconds = 0.0
        self._spans = merged

    def so_far(self) -> dict[str, Any]:
        """The keys of a ledger entry."""
        self.change(self._busy)
        if len(self._spans) > SPANS:
            self._merge_short_spans()
        spans = [[round(end, 3), round(busy, 3)] for end, busy in self._spans]
        return self._keys | {"started": round(self._started, 3), "joined": round(self._joined, 3), "spans": spans}

    def take(self) -> dict[str, Any]:
        """The same. The next entry begins where this one ends."""
        keys = self.so_far()
        if self._spans:
            self._joined = self._spans[-1][0]
        self._started = self._joined
        self._spans = []
        return keys
