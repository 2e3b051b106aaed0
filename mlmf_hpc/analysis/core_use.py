"""How the cores that a campaign held were used, over time, from the ledger's `activity` entries."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.arrays import Array
from mlmf_hpc.store.ledger import Ledger


class Timeline(NamedTuple):
    """The mean number of cores in each state, between neighbouring edges."""

    edges: Array  # seconds
    working: Array
    starting: Array
    idle: Array
    breaks: Array  # the times at which a long stop was left out


@dataclass(frozen=True)
class CoreUse:
    """Spans of time, each with the mean number of cores in each state."""

    starts: Array
    ends: Array
    cores: Array  # as (spans, 3): working, starting and idle
    is_shared: bool  # among jobs or cores. A campaign in one process has nothing to plot

    @classmethod
    def of(cls, ledger: Ledger) -> "CoreUse | None":
        """None for a campaign of a release that recorded none."""
        spans = []
        for entry in ledger.all("activity"):
            start = entry["joined"]
            spans.append((entry["started"], start, 0, entry["cores"], 0))
            for end, busy in entry["spans"]:
                spans.append((start, end, busy, 0, entry["cores"] - busy))
                start = end
        table = np.array([span for span in spans if span[1] > span[0]], float)
        if not len(table):
            return None
        is_shared = any(entry["job"] or entry["cores"] > 1 for entry in ledger.all("activity"))
        return cls(table[:, 0], table[:, 1], table[:, 2:], is_shared)

    def shares(self, spent: CoreSeconds) -> dict[str, float]:
        """Where the allocated core-seconds went."""
        working, starting, idle = (self.ends - self.starts) @ self.cores
        shares = {
            "Models": spent.models,
            "Lost": spent.lost,
            "Loading, storing": max(working - spent.models - spent.lost, 0),
            "Starting": starting,
            "Idle": idle,
        }
        return shares | {"Other": max(spent.allocated - sum(shares.values()), 0)}

    def timeline(self, bins: int) -> Timeline:
        """A stop that is longer than all the work, as between two drivers, is left out."""
        moments = np.concatenate([self.starts, self.ends])
        order = np.argsort(moments, kind="stable")
        cores = np.cumsum(np.concatenate([self.cores, -self.cores])[order], axis=0)[:-1]
        seconds = np.diff(moments[order])
        is_held = cores.sum(axis=1) > 0.5
        is_long_stop = ~is_held & (seconds > seconds[is_held].sum())
        seconds[is_long_stop] = 0
        times = np.append(0, np.cumsum(seconds))
        edges = np.linspace(0, times[-1], bins + 1)
        means = []
        for state in cores.T:
            core_seconds = np.interp(edges, times, np.append(0, np.cumsum(state * seconds)))
            means.append(np.maximum(np.diff(core_seconds) / np.diff(edges), 0))
        return Timeline(edges, working=means[0], starting=means[1], idle=means[2], breaks=times[1:][is_long_stop])
