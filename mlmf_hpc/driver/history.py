"""What the ledger says about a campaign so far."""

import hashlib
from dataclasses import dataclass

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.driver.study import Shape, Study
from mlmf_hpc.estimators import AUTO
from mlmf_hpc.estimators.protocol import Lengths
from mlmf_hpc.store import lock
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger, unpack
from mlmf_hpc.store.runs import Store


def settings(campaign: Campaign) -> str:
    """A digest of what a round's decision depends on, besides the runs."""
    keys = campaign.model_dump_json(include={"target", "method"}, exclude_defaults=True)
    return hashlib.sha256(f"{keys}{campaign.levels}{campaign.hierarchy().models}".encode()).hexdigest()[:16]


def planned(ledger: Ledger, campaign: Campaign) -> Lengths | None:
    """The lengths last decided on, unless the campaign has changed since."""
    plan = ledger.last("plan")
    return unpack(plan["lengths"]) if plan and plan["settings"] == settings(campaign) else None


def shape(ledger: Ledger, campaign: Campaign, first: Shape) -> Shape:
    plan = ledger.last("plan")
    if plan and plan["settings"] == settings(campaign):
        return Shape(**plan["shape"])
    if not plan:
        return first
    # What was settled for a looser target holds for a tighter one, which so reuses every run.
    last = Shape(**plan["shape"])
    depth = max(first.depth, min(last.depth, len(campaign.levels)))
    return (last if first.estimator == AUTO and last.reason else first)._replace(depth=depth)


def starting_lengths(ledger: Ledger, study: Study, store: Store) -> Lengths:
    """An interrupted round is finished as it was decided, so that the answer does not depend on the
    interruption. After a change, its orders are dropped and every run that it stored is used."""
    if lengths := planned(ledger, study.campaign):
        return lengths
    lengths = study.pilot()
    for plan in [] if study.target.samples else ledger.all("plan"):
        for column, length in store.available(unpack(plan["lengths"])).items():
            if study.uses(column):
                lengths[column] = max(lengths.get(column, 0), length)
    return lengths if study.target.samples else study.admissible(lengths)


def changed_models(ledger: Ledger) -> set[str]:
    """Those whose changed code was accepted since a round last finished."""
    changed: set[str] = set()
    for event in ledger.all("code_change", "round"):
        changed = changed | set(event["models"]) if event["event"] == "code_change" else set()
    return changed


def state(directory: Directory, ledger: Ledger) -> str:
    last = ledger.last("start", "stop", "submit")
    if last and last["event"] != "start":
        return last.get("status", "submitted")
    return "running" if lock.holder(directory) else "interrupted"


@dataclass(frozen=True)
class CoreSeconds:
    models: float  # wall time in the models, times their cores
    allocated: float  # what the workers or jobs held, idle or not
    lost: float  # in runs that were cut short when their workers ended

    @classmethod
    def of(cls, ledger: Ledger, store: Store) -> "CoreSeconds":
        unstored = sum(event["core_seconds"] for event in ledger.all("failure") if not event["skipped"])
        models = store.core_seconds() + unstored
        by_driver = {event["driver"]: event["allocated"] for event in ledger.all("usage")}
        # A killed driver did not record its last moments, but they held at least the runs it stored.
        return cls(models, max(sum(by_driver.values()), models), sum(e["core_seconds"] for e in ledger.all("loss")))
