"""The core-time that a campaign has used."""

from dataclasses import dataclass

from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store


@dataclass(frozen=True)
class CoreSeconds:
    models: float  # wall time in the models, times their cores
    allocated: float  # what the workers or jobs held, idle or not
    lost: float  # in runs that were cut short or spoilt by trouble with the machine

    @classmethod
    def of(cls, ledger: Ledger, store: Store) -> "CoreSeconds":
        in_failures = sum(entry["core_seconds"] for entry in ledger.all("failure") if not entry["skipped"])
        in_retries = sum(entry["core_seconds"] for entry in ledger.all("retry"))
        models = store.core_seconds() + in_failures + in_retries
        # A killed driver did not record its last moments, but they held at least the runs it stored.
        allocated = max(cls.logged(ledger), models)
        return cls(models, allocated, lost=sum(entry["core_seconds"] for entry in ledger.all("loss")))

    @staticmethod
    def logged(ledger: Ledger) -> float:
        """What the drivers have recorded as allocated."""
        by_driver = {entry["driver"]: entry["allocated"] for entry in ledger.all("usage")}
        return float(sum(by_driver.values()))
