"""Multilevel multifidelity Monte Carlo on laptops and clusters."""

import importlib
from typing import TYPE_CHECKING, Any

from mlmf_hpc.errors import ClusterError, InputError, MlmfError, ModelError
from mlmf_hpc.version import __version__

if TYPE_CHECKING:
    from mlmf_hpc.config.campaign import Campaign
    from mlmf_hpc.driver.joint import JointModel
    from mlmf_hpc.driver.result import Result
    from mlmf_hpc.driver.session import run
    from mlmf_hpc.driver.summary import load_result

__all__ = [
    "Campaign",
    "ClusterError",
    "InputError",
    "JointModel",
    "MlmfError",
    "ModelError",
    "Result",
    "__version__",
    "load_result",
    "run",
]

# Imported on first use, so that `mlmf --help` and the workers do not wait for what they do not need.
_HOMES = {
    "Campaign": "config.campaign",
    "JointModel": "driver.joint",
    "Result": "driver.result",
    "load_result": "driver.summary",
    "run": "driver.session",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
