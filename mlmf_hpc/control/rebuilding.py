"""Making a directory's manifest again, when campaign.json is missing or damaged."""

import dataclasses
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
    last = campaign, sources
    with suppress(InputError):
        copied = Campaign._from_keys(read_toml(directory.campaign_file), campaign.folder, campaign.file)
        last = copied, find_sources(copied)
    campaign, sources = last
    manifest = Manifest.of(directory, campaign, Fingerprint.of(campaign, sources))
    if entry := Ledger(directory).last("manifest"):
        with suppress(ValueError, KeyError):
            return Manifest.model_validate(manifest.model_dump() | {key: entry[key] for key in COPIED})
    as_copied = {
        model: {
            name: Source.of(copy) if (copy := directory.source / name).is_file() else own for name, own in files.items()
        }
        for model, files in sources.items()
    }
    fingerprint = Fingerprint.of(campaign, as_copied).model_copy(update={"essences": {}})
    names = names_of(campaign)
    _check_against_shards(campaign, Store(dataclasses.replace(directory, names=names)))
    return manifest.model_copy(update={"fingerprint": fingerprint, "names": names})


def _check_against_shards(campaign: Campaign, store: Store) -> None:
    sampler = campaign.sampler()
    models = {model.name for model in campaign.models}
    for column, pieces in store.pieces.items():
        if column.model not in models or column.stream.has_stage:
            continue
        rows = next(
            store.blocks(
                store.within(column, pieces[0].start, min(pieces[0].stop, pieces[0].start + CHECKED_RUNS)), True
            )
        )
        drawn = sampler.draw(column.stream, pieces[0].start, pieces[0].start + len(rows["inputs"]))
        has_its_inputs = drawn.shape == rows["inputs"].shape and np.allclose(drawn, rows["inputs"], rtol=1e-9, atol=0)
        if not has_its_inputs or rows["outputs"].shape[1] != len(pieces[0].shard.outputs):
            raise InputError(
                f"{store.directory.manifest} is damaged, and the runs of {column.model} are not those of this "
                "campaign; "
                "to rebuild it, run the campaign with the seed, inputs and outputs that it last had"
            )
