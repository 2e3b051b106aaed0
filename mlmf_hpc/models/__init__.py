"""Running one model on one sample. To add a kind, write a module that is a `Kind` and list it in `KINDS`."""

from mlmf_hpc.config.models import ModelSpec, module_of
from mlmf_hpc.models.protocol import Kind


def kind_of(spec: ModelSpec) -> Kind:
    """The module that runs this kind of model."""
    return module_of(spec.kind)
