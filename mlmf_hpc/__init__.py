"""Multilevel multifidelity Monte Carlo on laptops and clusters.

Make a `Campaign`, pass it to `run`, and read the `Result`. `open` gives all that can be done with its directory.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mlmf_hpc.errors import ClusterError, InputError, MlmfError, ModelError
from mlmf_hpc.version import __version__

if TYPE_CHECKING:
    from mlmf_hpc.api.answers import Answer
    from mlmf_hpc.api.campaigns import check, copy_example, load_result, plan, run, sensitivity, submit
    from mlmf_hpc.api.directories import CampaignDirectory
    from mlmf_hpc.api.directories import open as open
    from mlmf_hpc.api.outputs import Field, Output
    from mlmf_hpc.api.records import Record, read_record
    from mlmf_hpc.api.results import Result
    from mlmf_hpc.config.campaign import Campaign
    from mlmf_hpc.fitting.joint_model import JointModel

# `open` is public too. It is left out so that `from mlmf_hpc import *` does not hide Python's own.
__all__ = [
    "Answer",
    "Campaign",
    "CampaignDirectory",
    "ClusterError",
    "Field",
    "InputError",
    "JointModel",
    "MlmfError",
    "ModelError",
    "Output",
    "Record",
    "Result",
    "__version__",
    "check",
    "copy_example",
    "load_result",
    "plan",
    "read_record",
    "run",
    "sensitivity",
    "submit",
]

# Imported on first use, so that `mlmf --help` and the workers do not wait for what they do not need.
_HOMES = {
    "Answer": "api.answers",
    "Campaign": "config.campaign",
    "CampaignDirectory": "api.directories",
    "Field": "api.outputs",
    "JointModel": "fitting.joint_model",
    "Output": "api.outputs",
    "Record": "api.records",
    "Result": "api.results",
    "check": "api.campaigns",
    "copy_example": "api.campaigns",
    "load_result": "api.campaigns",
    "open": "api.directories",
    "plan": "api.campaigns",
    "read_record": "api.records",
    "run": "api.campaigns",
    "sensitivity": "api.campaigns",
    "submit": "api.campaigns",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "open"]
