"""From the short forms that `Campaign(...)` takes in Python to the keys of a campaign file, and its errors back."""

import dis
import inspect
import itertools
import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import BaseModel

from mlmf_hpc.config import from_scipy
from mlmf_hpc.config.campaign_keys import spelt_out
from mlmf_hpc.errors import InputError, misspelt
from mlmf_hpc.messages import Key, Mention, Part, Term

log = logging.getLogger("mlmf_hpc")

# The keywords that stand for a key of one of these tables.
SHORT = {
    "target": ("epsilon", "relative", "difference", "exceed", "return_period", "samples", "max_core_hours"),
    "method": ("estimator", "sampler", "emulator", "proposal"),
}


def keyword_wording(mention: Mention) -> Part:
    """For a campaign that is given as keywords, and not as a file."""
    if isinstance(mention, Term):
        return mention.in_python
    if isinstance(mention, Key):
        return f"{mention.name}={mention.value}"
    return mention


def expanded(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of the campaign file that these keywords stand for."""
    keys = _with_tables(keywords)
    if isinstance(keys.get("outputs"), str):
        keys["outputs"] = [keys["outputs"]]
    _check_output_order(keys.get("outputs"), keys.get("models"))
    levels = keys.get("levels")
    if isinstance(levels, int):
        raise InputError(f"campaign: levels lists the levels, so for {levels} of them give range({levels})")
    if hasattr(keys.get("inputs"), "events_per_year"):
        joint_model = keys.pop("inputs")
        keys = joint_model.to_dict() | keys
    elif isinstance(keys.get("inputs"), Mapping):
        keys["inputs"], dependence = _inputs(keys["inputs"])
        if dependence:
            keys["dependence"] = [*keys.get("dependence", ()), *dependence]
    if "models" in keys:
        input_names = set(keys["inputs"]) if isinstance(keys.get("inputs"), Mapping) else set()
        keys["models"] = _models(keys["models"], input_names)
    return keys


def _with_tables(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Move each keyword of `SHORT` into its table."""
    keys = dict(keywords)
    for table_name, names in SHORT.items():
        moved = {name: keys.pop(name) for name in names if name in keys}
        if not moved:
            continue
        table = keys.get(table_name, {})
        if table_name == "method":
            table = spelt_out(table)
        if isinstance(table, str):
            continue  # It is refused with the other keys.
        if not isinstance(table, Mapping):
            table = table.model_dump(exclude_unset=True)
        keys[table_name] = dict(table) | moved
    return keys


def _check_output_order(outputs: Any, models: Any) -> None:
    if not isinstance(outputs, set | frozenset) or len(outputs) <= 1:
        return
    problem = "campaign: outputs is a set, whose order changes from run to run; give a list"
    # Release 0.1 took a set, with named models. That is right if they return their outputs by name.
    if isinstance(models, list | tuple) and all(isinstance(model, Mapping) and "name" in model for model in models):
        log.warning("%s", problem)
    else:
        raise InputError(problem)


def _inputs(given: Mapping[Any, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The inputs by name, and a dependence table for each multivariate normal among them."""
    inputs: dict[str, Any] = {}
    dependence = []
    for key, value in given.items():
        if from_scipy.is_multivariate(value):
            margins, copula = _multivariate(key, value)
            inputs |= margins
            dependence.append(copula)
        else:
            _check_univariate(key, value)
            inputs[key] = value
    return inputs, dependence


def _multivariate(key: Any, distribution: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    names = list(key) if isinstance(key, tuple) else re.split(r"\s*,\s*", str(key))
    try:
        return from_scipy.of_multivariate(names, distribution)
    except ValueError as error:
        raise InputError(f"campaign: inputs[{key!r}] {error}") from None


def _check_univariate(key: Any, value: Any) -> None:
    if isinstance(key, tuple):
        raise InputError(
            f"campaign: inputs[{key!r}] must be a stats.multivariate_normal; join other inputs with dependence="
        )
    if hasattr(value, "__array__") and np.ndim(value):
        raise InputError(
            f"campaign: inputs[{key!r}] is an array; to sample from observations, give "
            "stats.rv_histogram(numpy.histogram(values)), or fit them with JointModel.fit"
        )


def _models(given: Any, inputs: set[str]) -> Any:
    """A function, a list of functions and dictionaries, or a dictionary from name to function."""
    if _is_functions_by_name(given):
        given = [_function_keys(function, inputs) | {"name": name} for name, function in given.items()]
    elif isinstance(given, Mapping) or callable(given):
        given = [given]
    if not isinstance(given, list | tuple):
        return given
    models: list[Any] = []
    for model in given:
        if callable(model):
            model = {"python": model}
        elif not isinstance(model, Mapping | BaseModel):
            raise InputError(f"campaign: models takes functions, as in models=[fine] with no call, not {model!r:.40}")
        if isinstance(model, Mapping) and "name" not in model and callable(model.get("python")):
            function = model["python"]
            model = {"name": _default_name(function, models), **_function_keys(function, inputs), **model}
        models.append(model)
    return models


def _is_functions_by_name(given: Any) -> bool:
    if not isinstance(given, Mapping) or "name" in given or "python" in given:
        return False
    return all(callable(value) for value in given.values())


def _default_name(function: Any, earlier_models: list[Any]) -> str:
    """The function's name if that is usable and free, and otherwise one from its position."""
    function = getattr(function, "func", function)  # A `functools.partial` goes by the function inside it.
    name = getattr(function, "__name__", "")
    taken = {model.get("name") for model in earlier_models if isinstance(model, Mapping)}
    if name.isidentifier() and name not in taken:
        return name
    return f"model{len(earlier_models) + 1}"


def _function_keys(function: Any, inputs: set[str]) -> dict[str, Any]:
    with suppress(ValueError, TypeError):  # It has no signature, or no parameters.
        if _takes_inputs_by_name(function, inputs):
            return {"python": function, "by_name": True}
    return {"python": function}


def _takes_inputs_by_name(function: Any, inputs: set[str]) -> bool:
    """In `f(x, level)`, x is the input of that name, unless the function looks things up in it."""
    first, *others = inspect.signature(function).parameters
    first_is_an_input = first in inputs or (first != "inputs" and misspelt(first, inputs))
    another_is_an_input = any(name in inputs for name in others if name != "level")
    if not first_is_an_input and not another_is_an_input:
        return False
    looks_things_up = hasattr(function, "__code__") and _is_indexed(function.__code__, first)
    return not looks_things_up


def _is_indexed(code: Any, name: str) -> bool:
    """Whether the variable is followed by a string, as in x["x"]."""
    for instruction, following in itertools.pairwise(dis.get_instructions(code)):
        if not instruction.opname.startswith("LOAD_FAST"):
            continue
        # From Python 3.13, one instruction can load two variables.
        loaded = instruction.argval if isinstance(instruction.argval, tuple) else (instruction.argval,)
        if name in loaded and following.opname == "LOAD_CONST" and isinstance(following.argval, str):
            return True
    return False
