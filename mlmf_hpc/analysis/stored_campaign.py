"""Opening a campaign directory to read it, which is safe while a driver runs."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from mlmf_hpc.analysis import history
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.planning.planner import Planner
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sources.reweighting import Reweighting, Scenario
from mlmf_hpc.sources.stored_runs import StoredRuns
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.gaps import GapsSkipped
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.manifest import Manifest
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.shard import DamagedShard

T = TypeVar("T")
# A running driver may merge shards away while they are being read.
MAX_REREADS = 50


@dataclass
class StoredCampaign:
    campaign: Campaign
    store: Store
    ledger: Ledger
    reweighting: Reweighting | None = None  # then `campaign` has the new inputs

    def __post_init__(self) -> None:
        sampled = self.reweighting.sampled if self.reweighting else self.campaign
        self._first_planner = Planner.of(self.campaign, StoredRuns(sampled, self.store, self.reweighting))

    @property
    def planner(self) -> Planner:
        """With the shape that the ledger last settled on."""
        return self._first_planner.reshaped(history.shape(self.ledger, self.campaign, self._first_planner.study.shape))

    @property
    def study(self) -> Study:
        return self.planner.study

    @classmethod
    def open(cls, path: str | os.PathLike[str], inputs: Scenario | None = None) -> "StoredCampaign":
        """With `inputs`, results are those under other distributions."""
        place = Directory(Path(path))
        manifest = Manifest.read(place)
        directory = manifest.naming(place)
        campaign = manifest.stored_campaign(directory)
        # The ledger comes first, so the store has every run of each round that the ledger calls finished.
        ledger = Ledger(directory)
        if inputs is None:
            return cls(campaign, Store(directory), ledger)
        reweighting = Reweighting(campaign, inputs)
        return cls(reweighting.campaign, Store(directory), ledger, reweighting)

    @property
    def directory(self) -> Directory:
        return self.store.directory

    def ordered(self) -> Lengths:
        return history.starting_lengths(self.ledger, self.planner, self.store)

    def lengths(self) -> Lengths:
        """The runs that estimates use."""
        return self.store.available(self.ordered())

    def provisional_planner(self, lengths: Lengths, skips_gaps: bool) -> Planner:
        """For a round that is not over. It shares nothing with the campaign's own, and so cannot change an answer."""
        store = GapsSkipped(self.store, lengths) if skips_gaps else self.store
        return StoredCampaign(self.campaign, store, self.ledger).planner

    def reading(self, read: Callable[["StoredCampaign"], T]) -> T:
        """Call `read`, and again if a shard was merged away under it or proved to be damaged."""
        for _ in range(MAX_REREADS):
            try:
                return read(self)
            except FileNotFoundError:
                self.store.scan()
            except DamagedShard as damage:
                self.store.damaged[damage.name] = damage
                self.store.scan()
        return read(self)
