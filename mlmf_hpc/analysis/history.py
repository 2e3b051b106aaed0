"""What the ledger says about a campaign so far."""

import hashlib

from mlmf_hpc.analysis.study import Shape, Study
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators import AUTO
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.store import lock
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger, unpack
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.stages import Stage, training_runs


def settings(campaign: Campaign, ledger: Ledger) -> str:
    """A digest of what a round's decision depends on, besides the runs."""
    keys = campaign.model_dump_json(include={"target", "method"}, exclude_defaults=True)
    models = {ledger.names.model(name): levels for name, levels in campaign.hierarchy().models.items()}
    return hashlib.sha256(f"{keys}{campaign.levels}{models}".encode()).hexdigest()[:16]


def planned(ledger: Ledger, campaign: Campaign) -> Lengths | None:
    """The lengths last decided on, unless the campaign has changed since."""
    plan = ledger.last("plan")
    return unpack(plan["lengths"]) if plan and plan["settings"] == settings(campaign, ledger) else None


def shape(ledger: Ledger, campaign: Campaign, first: Shape) -> Shape:
    plan = ledger.last("plan")
    if plan and plan["settings"] == settings(campaign, ledger):
        return Shape(**plan["shape"])
    if not plan:
        return first
    # What was settled for a looser target holds for a tighter one, which so reuses every run.
    last = Shape(**plan["shape"])
    depth = max(first.depth, min(last.depth, len(campaign.levels)))
    stage = last.stage if last.stage and _still_holds(last.stage, campaign, depth == last.depth) else None
    return (last if first.estimator == AUTO and last.reason else first)._replace(depth=depth, stage=stage)


def _still_holds(stage: Stage, campaign: Campaign, has_same_levels: bool) -> bool:
    """What was learnt for one target biases no other, so it is kept while the method and the models allow."""
    method, known = campaign.method, {*campaign.fidelities()}
    used = {column.fidelity for column in training_runs(stage)} | (
        {(*stage["explored"], "")} if "explored" in stage else set()
    )
    is_asked_for = ("proposal" in stage) == bool(method.proposal) and (method.emulator or "emulator" not in stage)
    return is_asked_for and has_same_levels and used <= known and "chosen" not in stage


def starting_lengths(ledger: Ledger, study: Study, store: Store) -> Lengths:
    """An interrupted round is finished as it was decided, so that the answer does not depend on the
    interruption. After a change, its orders are dropped and every run that it stored is used."""
    if lengths := planned(ledger, study.campaign):
        return lengths
    lengths = study.pilot()
    for plan in [] if study.fixed else ledger.all("plan"):
        for column, length in store.available(unpack(plan["lengths"])).items():
            if study.uses(column):
                lengths[column] = max(lengths.get(column, 0), length)
    return study.admissible(lengths)


def changed_models(ledger: Ledger) -> set[str]:
    """Those whose changed code was accepted since a round last finished."""
    changed: set[str] = set()
    for entry in ledger.all("code_change", "round"):
        changed = changed | set(entry["models"]) if entry["event"] == "code_change" else set()
    return changed


def state(directory: Directory, ledger: Ledger) -> str:
    last = ledger.last("start", "stop", "submit")
    if last and last["event"] != "start":
        return last.get("status", "submitted")
    return "running" if lock.holder(directory) else "interrupted"
