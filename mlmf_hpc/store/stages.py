"""What a campaign has learnt from its runs, with one file for each stage."""

import json
from dataclasses import replace
from typing import Any

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import InputError
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.sampling.mixture import Mixture
from mlmf_hpc.sampling.streams import Sampler
from mlmf_hpc.store.directory import Directory, write_whole
from mlmf_hpc.store.ledger import unpack
from mlmf_hpc.store.names import renamed

# Plain JSON. Its "stream" is its name, and ends in a digest of the rest.
Stage = dict[str, Any]


def training_runs(stage: Stage | None) -> Lengths:
    """Those that its emulator learns from, if it has one."""
    keys = (stage or {}).get("emulator")
    return unpack([*keys["runs"], *keys["cheap"]]) if keys else {}


def write(directory: Directory, stage: Stage) -> None:
    if not (path := directory.stage(stage["stream"])).exists():
        path.parent.mkdir(exist_ok=True)
        write_whole(path, json.dumps(renamed(stage, directory.names.to_stored)).encode())


class Stages(dict[str, Stage]):
    """By stream. One that is not here yet is read from the directory."""

    def __init__(self, directory: Directory | None = None) -> None:
        self._directory = directory

    def __missing__(self, stream: str) -> Stage:
        assert self._directory
        try:
            stored = json.loads(self._directory.stage(stream).read_bytes())
            return self.setdefault(stream, renamed(stored, self._directory.names.to_present))
        except (OSError, ValueError):
            path = self._directory.stage(stream)
            raise InputError(f"{path} is missing or damaged; delete it, and `mlmf resume` writes it again") from None

    def proposal(self, stream: str) -> Mixture | None:
        return Mixture.of(keys) if (keys := self[stream].get("proposal")) else None

    def chosen(self, stream: str) -> list[int]:
        return list(self[stream]["chosen"])

    def sampler(self, campaign: Campaign) -> Sampler:
        """The campaign's, which also knows the streams of these stages."""
        proposal_of = self.proposal if campaign.method.proposal else None
        return replace(campaign.sampler(), proposal_of=proposal_of, chosen_of=self.chosen)
