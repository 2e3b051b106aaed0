"""The core-time that a campaign has used."""

from dataclasses import dataclass

from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store


@dataclass(frozen=True)
class CoreSeconds:
    models: float  # wall time in the models, times their cores
    allocated: float  # what the workers or jobs held, idle or not
    lost: float  # in runs that were cut short when their workers ended

    @classmethod
    def of(cls, ledger: Ledger, store: Store) -> "CoreSeconds":
        in_failures = sum(entry["core_seconds"] for entry in ledger.all("failure") if not entry["skipped"])
        in_retries = sum(entry["core_seconds"] for entry in ledger.all("retry"))
        models = store.core_seconds() + in_failures + in_retries
        by_driver = {entry["driver"]: entry["allocated"] for entry in ledger.all("usage")}
        # A killed driver did not record its last moments, but they held at least the runs it stored.
        allocated = max(sum(by_driver.values()), models)
        return cls(models, allocated, lost=sum(entry["core_seconds"] for entry in ledger.all("loss")))
