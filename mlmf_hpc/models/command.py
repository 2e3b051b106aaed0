"""Models that run an external program, given as a command line."""

from pathlib import Path

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ProgramSpec, Words
from mlmf_hpc.config.schema import Line
from mlmf_hpc.models.program import Program
from mlmf_hpc.models.protocol import Loaded


class Spec(ProgramSpec):
    kind = "command"

    command: Words
    template: Line | None = None


def program(campaign: Campaign, spec: Spec) -> Program:
    return Program(campaign, spec, spec.command, spec.template)


def sources(campaign: Campaign, spec: Spec) -> dict[str, Path | str]:
    return program(campaign, spec).sources()


def load(campaign: Campaign, spec: Spec) -> Loaded:
    return program(campaign, spec).load()
