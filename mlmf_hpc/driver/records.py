"""Opening a campaign directory to read it, which is safe while a driver runs."""

import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from mlmf_hpc.cluster.schedulers import SCHEDULERS
from mlmf_hpc.cluster.schedulers.protocol import Scheduler
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.driver import history
from mlmf_hpc.driver.sensitivity import study_of
from mlmf_hpc.driver.stored_runs import StoredRuns
from mlmf_hpc.estimators.protocol import Lengths
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.manifest import Manifest
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.shard import DamagedShard

T = TypeVar("T")
MAX_REREADS = 50


@dataclass
class Records:
    campaign: Campaign
    store: Store
    ledger: Ledger

    def __post_init__(self) -> None:
        self.study = study_of(self.campaign, StoredRuns(self.campaign, self.store))
        self.study.reshape(history.shape(self.ledger, self.campaign, self.study.shape))

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Records":
        directory = Directory(Path(path))
        campaign = Manifest.read(directory).stored_campaign(directory)
        # The ledger comes first, so the store has every run of each round that the ledger calls finished.
        ledger = Ledger(directory)
        return cls(campaign, Store(directory), ledger)

    @property
    def directory(self) -> Directory:
        return self.store.directory

    def scheduler(self) -> Scheduler | None:
        """That of the site last used, if it has one and this machine can ask it."""
        site = Manifest.read(self.directory).site or {}
        scheduler = SCHEDULERS.get(site.get("scheduler", ""))
        return scheduler if scheduler and shutil.which(scheduler.cancel_command) else None

    def ordered(self) -> Lengths:
        return history.starting_lengths(self.ledger, self.study, self.store)

    def lengths(self) -> Lengths:
        """The runs that estimates use."""
        return self.store.available(self.ordered())

    def reading(self, read: Callable[["Records"], T]) -> T:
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
