"""Models that are Python functions."""

import inspect
from pathlib import Path

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import Function, ModelSpec
from mlmf_hpc.models import user_code
from mlmf_hpc.models.protocol import Loaded, RunFailure

EXTRAS = frozenset({"rng", "workdir"})


class Spec(ModelSpec):
    kind = "python"

    python: Function
    vectorized: bool = False


def sources(campaign: Campaign, spec: Spec) -> dict[str, Path | str]:
    return user_code.sources(spec.python, campaign.folder, f"{campaign.place(spec)}.python")


def load(campaign: Campaign, spec: Spec) -> Loaded:
    function = user_code.load(spec.python, campaign.folder)
    try:
        signature = inspect.signature(function)
    except ValueError:  # Compiled functions may have none.
        return Loaded(function, vectorized=spec.vectorized)
    extras = EXTRAS.intersection(signature.parameters)
    try:
        signature.bind({}, 0, **dict.fromkeys(extras))
    except TypeError:
        raise RunFailure(f"it takes {signature}, but a model takes (inputs, level)") from None
    return Loaded(function, extras, spec.vectorized)
