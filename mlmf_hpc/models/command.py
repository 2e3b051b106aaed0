"""Models that are any executable."""

from pathlib import Path

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import CommandSpec
from mlmf_hpc.models.program import Program
from mlmf_hpc.models.protocol import Loaded


def sources(campaign: Campaign, spec: CommandSpec) -> dict[str, Path | str]:
    return Program(campaign, spec, spec.command, spec.template).sources()


def load(campaign: Campaign, spec: CommandSpec) -> Loaded:
    return Program(campaign, spec, spec.command, spec.template).load()
