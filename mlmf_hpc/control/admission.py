"""Taking a campaign into a directory, with every stored run that fits it."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.config.alternative_keys import Changes
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.control import leftovers
from mlmf_hpc.control.change import MAX_CHANGES_SHOWN, Change
from mlmf_hpc.control.matching import Consent, Match
from mlmf_hpc.control.rereading import Drive
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.models import stored_functions
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.sources import Sources
from mlmf_hpc.store import given_files, grids, manifest
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.fingerprint import Fingerprint
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.manifest import Manifest
from mlmf_hpc.store.runs import Store

log = logging.getLogger("mlmf_hpc")


def admit(
    campaign: Campaign, sources: Sources, directory: Directory, site: Any, consent: Consent, drive: Drive
) -> StoredCampaign:
    """Save the campaign in the locked directory, or raise if the runs that are stored there do not fit it."""
    if not manifest.is_begun(directory):
        directory = replace(directory, names=manifest.names_of(campaign))
        new = Manifest.of(directory, campaign, Fingerprint.of(campaign, sources), site)
        manifest.record(directory, campaign, new, sources)
        return StoredCampaign(campaign, Store(directory), Ledger(directory))
    change = Change(campaign, sources, directory, consent)
    refusal = change.refusal()
    if refusal:
        raise InputError(refusal)
    if change.is_renaming:
        leftovers.close(directory)
        change.store.scan()
    for note in change.notes():
        log.info("%s", note)
    for warning in change.warnings():
        log.warning("%s", warning)
    old = change.old
    match = change.match
    directory = change.directory
    _add_outputs(change, consent, drive)
    ledger = Ledger(directory)
    _warn_of_unchecked_changes(match, ledger)
    _record_code_changes(change, ledger)
    if change.with_runs:
        _check_bounds(campaign, old, ledger)
    for name in match.changes:
        for by_name in True, False:
            directory.returns(name, by_name).unlink(missing_ok=True)
    new = Manifest.of(directory, campaign, match.fingerprint, site)
    manifest.record(directory, campaign, new.model_copy(update={"file": new.file or old.file}), sources)
    if match.changes:
        grids.forget_unused(directory, campaign, {shard.column.fidelity for shard in change.store.shards.values()})
    return StoredCampaign(campaign, change.store, Ledger(directory))


def _warn_of_unchecked_changes(match: Match, ledger: Ledger) -> None:
    for name in match.cannot_tell():
        ledger.warn(
            f"the release that began this campaign did not fingerprint all the values that {name} reads; if one "
            "has changed since, use a new directory"
        )
    for suspicion in match.suspicions():
        ledger.warn(f"{suspicion}. If that applies to this campaign, run it in a new directory")
    for name, values in match.state_changes().items():
        ledger.warn(
            f"{some(values)}: {name} reads this and also writes to it, and it differs from when the stored runs were "
            "made. If you changed it, those runs are out of date: use a new directory. To have such changes checked, "
            "let the model write to a copy"
        )


def _record_code_changes(change: Change, ledger: Ledger) -> None:
    lines = change.code_change_lines
    if not lines:
        return
    before = change.old.fingerprint.models
    after = change.match.fingerprint.models
    ledger.append("code_change", models=list(change.code_changes), changes=lines, before=before, after=after)
    shown = "; ".join(lines[:MAX_CHANGES_SHOWN])
    ledger.warn(f"changed code was accepted, so earlier runs came from other code ({shown})")


def _add_outputs(change: Change, consent: Consent, drive: Drive) -> None:
    """The directory stays the old campaign's meanwhile, so a kill or an unreadable file loses nothing."""
    parts = change.lacking.readable
    if not parts:
        return
    change.old.model_copy(update={"names": change.match.announced()}).write(change.directory)
    given_files.record(change.directory, change.campaign, only_new=True)
    try:
        change.rereading.read_all(parts, drive)
    except RunFailure as failure:
        if not consent.run_again:
            why = f"{str(failure).rstrip('.')}. Check how it is read"
            raise InputError(change.cannot_read([part.piece for part in parts], why)) from None
        log.warning("%s; the runs that still lack it are made again", failure)
    change.store.scan()


def _check_bounds(campaign: Campaign, stored: Manifest, ledger: Ledger) -> None:
    """Runs are checked against a field's bounds only as they are made."""
    before = {output["name"]: output for output in stored.campaign["outputs"]}
    for output in campaign.fields:
        if output.name not in before:
            continue
        lower = before[output.name].get("lower", -math.inf)
        upper = before[output.name].get("upper", math.inf)
        if (output.lower is not None and output.lower > lower) or (output.upper is not None and output.upper < upper):
            ledger.warn(
                f"{output.name}: its bounds were tightened after runs were made. Its maps are clipped to them, which "
                "is wrong if those runs go beyond them"
            )


def _with_functions(campaign: Campaign, directory: Directory) -> Campaign:
    try:
        functions = stored_functions.unpacked(directory.functions.read_bytes())
    except Exception as error:  # A pickle can fail in any way, as when a library has changed.
        raise InputError(
            f"the functions in {directory.functions} cannot be loaded ({error}); run the program that has them again"
        ) from None
    models = []
    for model in campaign.models:
        if model.name in functions:
            model = model.model_copy(update={"python": functions[model.name]})
        models.append(model)
    tables = {kind: _tables_with(functions, kind, getattr(campaign, kind)) for kind in ("options", "scenarios")}
    return campaign.replace(models=models, **tables)


def _tables_with(functions: Mapping[str, Any], kind: str, tables: Mapping[str, Changes]) -> dict[str, Changes]:
    restored = {}
    for name, changes in tables.items():
        models = dict(changes.models)
        for model, keys in changes.models.items():
            function = functions.get(manifest.function_name(kind, name, model))
            if function:
                models[model] = keys | {"python": function}
        restored[name] = changes.model_copy(update={"models": models})
    return restored


def as_left(path: Path, from_python: bool = False) -> tuple[Campaign, Any]:
    """The campaign and the site with which a directory was last run.

    Loading a program's functions runs a pickle, so a command does that only if the program has submitted them.
    """
    directory = Directory(path)
    stored = Manifest.read(directory)
    campaign = stored.stored_campaign(directory)
    if directory.functions.exists() and (from_python or Ledger(directory).last("submit")):
        campaign = _with_functions(campaign, directory)
    original = campaign.folder / (stored.file or "")
    with suppress(OSError):
        if original.read_bytes() != directory.campaign_file.read_bytes():
            log.warning("%s has been edited, but resume keeps the old settings; `mlmf run` uses the edits", original)
    return campaign, stored.site or "local"
