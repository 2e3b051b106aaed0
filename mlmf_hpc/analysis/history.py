"""What the ledger says about a campaign so far."""

import hashlib
from dataclasses import replace

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators import AUTO
from mlmf_hpc.estimators.columns import Lengths, at_least
from mlmf_hpc.planning.planner import Planner
from mlmf_hpc.planning.shape import Shape
from mlmf_hpc.store import lock
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger, unpack
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.stages import Phase, Stage


def settings(campaign: Campaign, ledger: Ledger) -> str:
    """A digest of what a round's decision depends on, besides the runs."""
    keys = campaign.model_dump_json(include={"target", "method"}, exclude_defaults=True)
    models = {ledger.names.model(name): levels for name, levels in campaign.flattened().hierarchy().models.items()}
    return hashlib.sha256(f"{keys}{campaign.levels}{models}".encode()).hexdigest()[:16]


def planned(ledger: Ledger, campaign: Campaign) -> Lengths | None:
    """The lengths last decided on, unless the campaign has changed since."""
    plan = ledger.last("plan")
    if plan and plan["settings"] == settings(campaign, ledger):
        return unpack(plan["lengths"])
    return None


def shape(ledger: Ledger, campaign: Campaign, first: Shape) -> Shape:
    """The one last decided on, as far as it holds for the campaign as it is now."""
    plan = ledger.last("plan")
    if not plan:
        return first
    last = Shape.of_plan(plan)
    if plan["settings"] == settings(campaign, ledger):
        return last
    # What was settled for a looser target holds for a tighter one, which so reuses every run.
    depth = max(first.depth, min(last.depth, len(campaign.levels)))
    stage = None
    if last.stage and depth == last.depth and _still_holds(last.stage, campaign):
        stage = last.stage
    was_chosen = first.estimator == AUTO and last.reason
    return replace(last if was_chosen else first, depth=depth, stage=stage, weighing=last.weighing)


def _still_holds(stage: Stage, campaign: Campaign) -> bool:
    """What was learnt for one target biases no other, so it is kept while the method and the models allow."""
    method = campaign.method
    used = {column.fidelity for column in stage.training_runs}
    if stage.explored:
        used.add(stage.explored)
    if not used <= set(campaign.fidelities()):
        return False
    if stage.phase is Phase.AIM:
        return campaign.keeps_aimed_runs
    if stage.is_chosen or (stage.emulator and not method.emulator):
        return False
    if stage.proposal and not method.proposal:
        return False
    # `auto` may have found that no search pays.
    return bool(stage.proposal or method.auto or not method.proposal)


def starting_lengths(ledger: Ledger, planner: Planner, store: Store) -> Lengths:
    """An interrupted round is finished as it was decided, so that the answer does not depend on the interruption.

    After a change, its orders are dropped and every run that it stored is used. A new alternative makes all of those
    only if a stage rests on them, and otherwise as many as it proves to need.
    """
    campaign = planner.study.campaign.whole
    as_planned = planned(ledger, campaign)
    if as_planned:
        return as_planned
    lengths = planner.pilot()
    if planner.target.is_fixed:
        return planner.admissible(lengths)
    among_variants = max if planner.study.shape.stage else min
    for column, length in ever_planned(ledger).items():
        stored = among_variants(store.available(campaign.runs_for({column: length})).values())
        if planner.uses(column) and (stored or not campaign.alternatives):
            lengths = at_least({column: stored}, lengths)
    return planner.admissible(lengths)


def ever_planned(ledger: Ledger) -> Lengths:
    """The greatest length of each column."""
    lengths: Lengths = {}
    for plan in ledger.all("plan"):
        lengths = at_least(unpack(plan["lengths"]), lengths)
    return lengths


def changed_models(ledger: Ledger) -> set[str]:
    """Those whose changed code was accepted since a round last finished."""
    changed: set[str] = set()
    for entry in ledger.all("code_change", "round"):
        if entry["event"] == "round":
            changed.clear()
        else:
            changed.update(entry["models"])
    return changed


def state(directory: Directory, ledger: Ledger) -> str:
    last = ledger.last("start", "stop", "submit")
    if last and last["event"] != "start":
        return last.get("status", "submitted")
    return "running" if lock.holder(directory) else "interrupted"
