"""XBeach as a kind of model. Its defaults and ways of reading files are those of the source of version 1.23."""

from pathlib import Path

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import SolverSpec
from mlmf_hpc.config.schema import Line
from mlmf_hpc.models.protocol import Loaded
from mlmf_hpc.models.solvers.xbeach.model import XBeach


class Spec(SolverSpec):
    kind = "xbeach"

    xbeach: Line


program = XBeach


def sources(campaign: Campaign, spec: Spec) -> dict[str, Path | str]:
    return XBeach(campaign, spec).sources()


def load(campaign: Campaign, spec: Spec) -> Loaded:
    return XBeach(campaign, spec).load()
