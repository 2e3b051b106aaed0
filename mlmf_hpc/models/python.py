"""Models that are Python functions."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import Function, ModelSpec
from mlmf_hpc.errors import InputError, misspelt, suggest
from mlmf_hpc.models import user_code
from mlmf_hpc.models.protocol import BEGUN, Loaded, RunFailure

EXTRAS = frozenset({"rng", "workdir"})


class Spec(ModelSpec):
    kind = "python"
    operational = ModelSpec.operational | {"by_name"}

    python: Function
    vectorized: bool = False
    by_name: bool = False  # it takes each input as an argument. Without this, that is told from its signature


def sources(campaign: Campaign, spec: Spec) -> dict[str, Path | str]:
    if callable(spec.python) and spec.by_name:
        try:
            _adapted(spec.python, campaign, spec)
        except RunFailure as problem:
            raise InputError(f"{campaign.place(spec)}, {spec.name}: {problem}") from None
    return user_code.sources(spec.python, campaign.folder, f"{campaign.place(spec)}.python")


def load(campaign: Campaign, spec: Spec) -> Loaded:
    function, extras = _adapted(user_code.load(spec.python, campaign.folder), campaign, spec)
    if spec.restartable and "workdir" not in extras:
        raise RunFailure("it is restartable, so it must take workdir, the folder in which it keeps its state")
    function = _marking_its_start(function) if spec.restartable else function
    return Loaded(function, extras, spec.vectorized, "rng" in extras)


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    with suppress(ValueError):  # Compiled functions may have none.
        return inspect.signature(function)
    return inspect.signature(lambda inputs, level: None)


def _takes(signature: inspect.Signature, *arguments: Any, **keywords: Any) -> bool:
    with suppress(TypeError):
        return bool(signature.bind(*arguments, **keywords))
    return False


def _adapted(function: Callable[..., Any], campaign: Campaign, spec: Spec) -> tuple[Callable[..., Any], frozenset[str]]:
    """The function as one of (inputs, level), and the extras that it takes."""
    signature = _signature(function)
    inputs = campaign.input_names
    names = [
        name for name, own in signature.parameters.items() if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
    ]
    extras = (EXTRAS | {"restart"} if spec.restartable else EXTRAS).intersection(names)
    # A second argument that is named for an input is not the level.
    is_by_name = spec.by_name or (len(names) > 1 and names[1] in inputs and names[1] != "level")
    if not is_by_name and _takes(signature, {}, 0, **dict.fromkeys(extras)):
        return function if names[:1] in ([], ["inputs"]) else _explaining(function, names[0]), extras
    takes_all = any(own.kind == own.VAR_KEYWORD for own in signature.parameters.values())
    wanted = [name for name in inputs if takes_all or name in names]
    takes_level = "level" in names and "level" not in inputs
    if spec is campaign.models[0] and len(campaign.levels) > 1 and not takes_level:
        raise RunFailure(f"it takes {signature}, so it cannot tell the levels apart; give it an argument named level")
    if not (wanted or spec.by_name) and inputs and len({*names} - extras) == 1 and not takes_level:
        return lambda inputs, level, **more: function(inputs, **more), extras
    for name in [name for name in names if name not in {*inputs, *extras, "level"}]:
        if meant := misspelt(name, {*inputs} - {*wanted}):
            raise RunFailure(f"it takes {name}, which is no input, and not the input {meant}; did you mean {meant}?")
    needed = [
        n
        for n in names
        if signature.parameters[n].default is inspect.Parameter.empty and n not in {*wanted, *extras, "level"}
    ]
    if needed or not _takes(signature, **dict.fromkeys([*wanted, *extras, *["level"] * takes_level])):
        unknown = f"; {needed[0]} is no input, so {suggest(needed[0], [*inputs, 'level'])}" if needed else ""
        raise RunFailure(
            f"it takes {signature}, but a model takes (inputs, level), or the inputs by name and level{unknown}"
        )

    def by_name(inputs: Any, level: int, **more: Any) -> Any:
        return function(**{name: inputs[name] for name in wanted}, **more, **({"level": level} if takes_level else {}))

    return by_name, extras


def _explaining(function: Callable[..., Any], first: str) -> Callable[..., Any]:
    """For a function that may have meant its first argument to be one input."""

    def explained(inputs: Any, level: int, **extras: Any) -> Any:
        try:
            return function(inputs, level, **extras)
        except TypeError as error:
            if "dict" in str(error):
                cure = "for one input, name the argument after it and set the model's by_name"
                error.args = (f"{error} ({first} is a dictionary of all the inputs; {cure})",)
            raise

    return explained


def _marking_its_start(function: Callable[..., Any]) -> Callable[..., Any]:
    def marked(inputs: Any, level: int, workdir: Path, **extras: Any) -> Any:
        (workdir / BEGUN).touch()
        return function(inputs, level, workdir=workdir, **extras)

    return marked
