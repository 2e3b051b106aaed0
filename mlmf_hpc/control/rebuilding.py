"""Making a directory's manifest again, when campaign.json is missing or damaged."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.schema import read_toml
from mlmf_hpc.errors import InputError
from mlmf_hpc.models.sources import Source, Sources, find_sources
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.fingerprint import Fingerprint
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.manifest import COPIED, Manifest, names_of
from mlmf_hpc.store.runs import Store

# So many runs of each column must have the inputs that the campaign draws.
CHECKED_RUNS = 16


def rebuilt(campaign: Campaign, sources: Sources, directory: Directory) -> Manifest:
    """What the directory last ran. The ledger has a copy of all that matters, except in format 1."""
    campaign, sources = _as_copied(campaign, sources, directory)
    manifest = Manifest.of(directory, campaign, Fingerprint.of(campaign, sources))
    entry = Ledger(directory).last("manifest")
    if entry:
        with suppress(ValueError):
            return Manifest.model_validate(manifest.model_dump() | {key: entry.get(key) for key in COPIED})
    copied_sources = {model: _copies_of(files, directory) for model, files in sources.items()}
    fingerprint = Fingerprint.of(campaign, copied_sources).model_copy(update={"essences": {}})
    names = names_of(campaign)
    _check_against_shards(campaign, Store(dataclasses.replace(directory, names=names)))
    return manifest.model_copy(update={"fingerprint": fingerprint, "names": names})


def _as_copied(campaign: Campaign, sources: Sources, directory: Directory) -> tuple[Campaign, Sources]:
    """The directory's copy of the campaign if that can be read, and otherwise the one that is given."""
    try:
        copied = Campaign._from_keys(read_toml(directory.campaign_file), campaign.folder, campaign.file)
        return copied, find_sources(copied)
    except InputError:
        return campaign, sources


def _copies_of(files: Mapping[str, Source], directory: Directory) -> dict[str, Source]:
    """With the directory's copy in place of each file that has one."""
    copies = dict(files)
    for name in files:
        copy = directory.source / name
        if copy.is_file():
            copies[name] = Source.of(copy)
    return copies


def _check_against_shards(campaign: Campaign, store: Store) -> None:
    models = {model.name for model in campaign.flattened().models}
    for column, pieces in store.pieces.items():
        if column.model not in models or column.stream.has_stage:
            continue
        first = pieces[0]
        checked = store.within(column, first.start, min(first.stop, first.start + CHECKED_RUNS))
        rows = next(store.blocks(checked, as_stored=True))
        sampler = campaign.running(column.model).sampler()
        drawn = sampler.draw(column.stream, first.start, first.start + len(rows["inputs"]))
        has_its_inputs = drawn.shape == rows["inputs"].shape and np.allclose(drawn, rows["inputs"], rtol=1e-9, atol=0)
        if not has_its_inputs or rows["outputs"].shape[1] != len(first.shard.outputs):
            raise InputError(
                f"{store.directory.manifest} is damaged, and the runs of {column.model} are not those of this "
                "campaign; to rebuild it, run the campaign with the seed, inputs and outputs that it last had"
            )
