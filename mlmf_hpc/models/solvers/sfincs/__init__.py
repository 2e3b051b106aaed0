"""SFINCS as a kind of model. Its defaults and ways of reading files are those of the source of version 2.4.0."""

from pathlib import Path

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import SolverSpec
from mlmf_hpc.config.schema import Line
from mlmf_hpc.models.protocol import Loaded
from mlmf_hpc.models.solvers.sfincs.model import Sfincs


class Spec(SolverSpec):
    kind = "sfincs"

    sfincs: Line


program = Sfincs


def sources(campaign: Campaign, spec: Spec) -> dict[str, Path | str]:
    return Sfincs(campaign, spec).sources()


def load(campaign: Campaign, spec: Spec) -> Loaded:
    return Sfincs(campaign, spec).load()
