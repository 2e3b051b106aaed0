"""Running one model on one sample. To add a kind, write a module and list it in `KINDS`."""

import importlib
from typing import cast

from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.models.protocol import Kind

# Imported on demand, so that a worker loads only what its models need.
KINDS = {
    "python": "mlmf_hpc.models.python",
    "command": "mlmf_hpc.models.command",
    "xbeach": "mlmf_hpc.models.solvers.xbeach",
    "sfincs": "mlmf_hpc.models.solvers.sfincs",
    "umbridge": "mlmf_hpc.models.umbridge_client",
}


def kind_of(spec: ModelSpec) -> Kind:
    return cast(Kind, importlib.import_module(KINDS[spec.kind]))
