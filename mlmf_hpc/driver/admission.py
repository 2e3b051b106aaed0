"""Letting a campaign into a directory, unless it would mix runs that do not belong together."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import InputError
from mlmf_hpc.models.sources import Sources
from mlmf_hpc.store import manifest
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.manifest import Fingerprint, Manifest
from mlmf_hpc.store.runs import Store

log = logging.getLogger("mlmf_hpc")


def admit(
    campaign: Campaign, sources: Sources, store: Store, ledger: Ledger, site: Any, accept_changed_code: bool
) -> None:
    """Record the campaign in the directory."""
    directory = store.directory
    new, changes = Fingerprint.of(campaign, sources), {}
    if directory.manifest.exists():
        old = Manifest.read(directory).fingerprint
        if differences := old.sample_changes(new):
            # Even with no run stored, since a dead driver's workers may be about to store some.
            raise InputError(
                f"{directory.root} holds runs of a different campaign:\n  " + "\n  ".join(differences[:10]) + "\n"
                "Undo that, or start afresh in another directory (--dir)."
            )
        with_runs = {column.model for column in store.pieces}
        changes = {name: old.code_changes(new, name) for name in new.models if name in with_runs}
        new = new.remembering(old)
    listed = [change for model_changes in changes.values() for change in model_changes]
    if listed and not accept_changed_code:
        raise InputError(
            f"{directory.root} holds runs made with other model code:\n  " + "\n  ".join(listed[:10]) + "\n"
            "If every stored run would give the same numbers now (say, a crash was fixed), pass "
            "--accept-changed-code. Otherwise start afresh in another directory (--dir)."
        )
    if listed:
        models = [name for name in changes if changes[name]]
        ledger.append("code_change", models=models, changes=listed, before=old.models, after=new.models)
        ledger.warn(f"changed code was accepted, so earlier runs came from other code ({'; '.join(listed[:10])})")
    manifest.record(directory, campaign, new, sources, site)
    if campaign.file:
        manifest.copy(campaign.folder / campaign.file.name, directory.campaign_file)


def as_left(path: Path) -> tuple[Campaign, Any]:
    """The campaign and the site with which a directory was last run."""
    directory = Directory(path)
    stored = Manifest.read(directory)
    campaign = stored.stored_campaign(directory)
    original = campaign.folder / (stored.file or "")
    with suppress(OSError):
        if original.read_bytes() != directory.campaign_file.read_bytes():
            log.warning("%s has been edited, but resume keeps the old settings; `mlmf run` takes the new", original)
    return campaign, stored.site or "local"
