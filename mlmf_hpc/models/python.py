"""Models that are Python functions."""

import inspect
from collections.abc import Callable, Sequence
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
    if spec.restartable:
        function = _marking_its_start(function)
    return Loaded(function, extras, vectorized=spec.vectorized, random="rng" in extras)


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    with suppress(ValueError):  # Compiled functions may have none.
        return inspect.signature(function)
    return inspect.signature(lambda inputs, level: None)


def _takes(signature: inspect.Signature, *arguments: Any, **keywords: Any) -> bool:
    with suppress(TypeError):
        return bool(signature.bind(*arguments, **keywords))
    return False


def _argument_names(signature: inspect.Signature) -> list[str]:
    """Without *args and **kwargs."""
    variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    return [name for name, parameter in signature.parameters.items() if parameter.kind not in variadic]


def _adapted(function: Callable[..., Any], campaign: Campaign, spec: Spec) -> tuple[Callable[..., Any], frozenset[str]]:
    """The function as one of (inputs, level), and the extras that it takes."""
    signature = _signature(function)
    arguments = _argument_names(signature)
    input_names = campaign.input_names
    offered = EXTRAS
    if spec.restartable:
        offered |= {"restart"}
    extras = offered.intersection(arguments)

    # A second argument that is named for an input is not the level.
    is_by_name = spec.by_name or (len(arguments) > 1 and arguments[1] in input_names and arguments[1] != "level")
    if not is_by_name and _takes(signature, {}, 0, **dict.fromkeys(extras)):
        if arguments and arguments[0] != "inputs":
            function = _explaining(function, arguments[0])
        return function, extras

    takes_all = any(parameter.kind == parameter.VAR_KEYWORD for parameter in signature.parameters.values())
    wanted = [name for name in input_names if takes_all or name in arguments]
    takes_level = "level" in arguments and "level" not in input_names
    if spec is campaign.models[0] and len(campaign.levels) > 1 and not takes_level:
        raise RunFailure(f"it takes {signature}, so it cannot tell the levels apart; give it an argument named level")

    has_one_argument = len(set(arguments) - extras) == 1 and not takes_level
    if has_one_argument and input_names and not wanted and not spec.by_name:
        return _without_level(function), extras
    _check_call_by_name(signature, input_names, wanted, extras, takes_level)
    return _by_name(function, wanted, takes_level), extras


def _check_call_by_name(
    signature: inspect.Signature,
    input_names: Sequence[str],
    wanted: list[str],
    extras: frozenset[str],
    takes_level: bool,
) -> None:
    """Raise RunFailure unless the function can be called with the `wanted` inputs as keywords."""
    unknown = [name for name in _argument_names(signature) if name not in {*input_names, *extras, "level"}]
    for name in unknown:
        meant = misspelt(name, set(input_names) - set(wanted))
        if meant:
            raise RunFailure(f"it takes {name}, which is no input, and not the input {meant}; did you mean {meant}?")

    problem = f"it takes {signature}, but a model takes (inputs, level), or the inputs by name and level"
    for name in unknown:
        if signature.parameters[name].default is inspect.Parameter.empty:
            raise RunFailure(f"{problem}; {name} is no input, so {suggest(name, [*input_names, 'level'])}")
    keywords = [*wanted, *extras]
    if takes_level:
        keywords.append("level")
    if not _takes(signature, **dict.fromkeys(keywords)):
        raise RunFailure(problem)


def _without_level(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda inputs, level, **extras: function(inputs, **extras)


def _by_name(function: Callable[..., Any], wanted: list[str], takes_level: bool) -> Callable[..., Any]:
    def by_name(inputs: Any, level: int, **extras: Any) -> Any:
        if takes_level:
            extras["level"] = level
        return function(**{name: inputs[name] for name in wanted}, **extras)

    return by_name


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
