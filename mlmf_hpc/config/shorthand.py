"""From the short forms that `Campaign(...)` takes in Python to the keys of a campaign file, and its errors back."""

import dis
import inspect
import itertools
import logging
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import BaseModel

from mlmf_hpc.config import from_scipy
from mlmf_hpc.errors import InputError, misspelt

log = logging.getLogger("mlmf_hpc")

# The keywords that stand for a key of one of these tables.
SHORT = {
    "target": ("epsilon", "relative", "exceed", "return_period", "samples", "max_core_hours"),
    "method": ("estimator", "sampler", "emulator", "proposal"),
}
_IN_PYTHON = {
    'a table with distribution = "...", or a number without quotes': (
        "a SciPy distribution, a number, or a dictionary with a 'distribution'"
    ),
    "must be a table": "must be a dictionary",
    "a list in square brackets": "a list",
    "text in quotes": "a string",
    "true or false": "True or False",
    "is not a known key": "is not a known keyword",
    "; move it above the first [table]": "; pass it to Campaign itself",
    "target is missing; add it": "say when to stop, with epsilon=, samples= or max_core_hours=",
    "outputs is missing; add it": "name what the models return, as in outputs=['runup']",
    "models is missing; add it": "give the models, the high-fidelity one first, as in models=[fine, cheap]",
}


def in_python_terms(message: str) -> str:
    for in_file, in_python in _IN_PYTHON.items():
        message = message.replace(in_file, in_python)
    return re.sub(r"\b(\w+) = (true|false)\b", lambda found: f"{found[1]}={found[2].title()}", message)


def expanded(keys: Mapping[str, Any]) -> dict[str, Any]:
    found = dict(keys)
    for table, names in SHORT.items():
        if short := {name: found.pop(name) for name in names if name in found}:
            given = found.get(table, {})
            found[table] = (dict(given) if isinstance(given, Mapping) else given.model_dump(exclude_unset=True)) | short
    if isinstance(found.get("outputs"), str):
        found["outputs"] = [found["outputs"]]
    if isinstance(found.get("outputs"), set | frozenset) and len(found["outputs"]) > 1:
        problem = "campaign: outputs is a set, whose order changes from run to run; give a list"
        # Release 0.1 took a set, with named models. That is right if they return their outputs by name.
        if not isinstance(models := found.get("models"), list | tuple) or not all(
            isinstance(model, Mapping) and "name" in model for model in models
        ):
            raise InputError(problem)
        log.warning("%s", problem)
    if isinstance(levels := found.get("levels"), int):
        raise InputError(f"campaign: levels lists the levels, so for {levels} of them give range({levels})")
    if hasattr(found.get("inputs"), "events_per_year"):  # A joint model
        found = found["inputs"].to_dict() | {key: value for key, value in found.items() if key != "inputs"}
    elif isinstance(found.get("inputs"), Mapping):
        found |= _inputs(found["inputs"], found.get("dependence", ()))
    if "models" in found:
        found["models"] = _models(
            found["models"], {*found["inputs"]} if isinstance(found.get("inputs"), Mapping) else set()
        )
    return found


def _inputs(given: Mapping[Any, Any], dependence: Iterable[Any]) -> dict[str, Any]:
    inputs: dict[str, Any] = {}
    groups: list[Any] = []
    for key, value in given.items():
        if not from_scipy.is_multivariate(value):
            if isinstance(key, tuple):
                raise InputError(
                    f"campaign: inputs[{key!r}] must be a stats.multivariate_normal; join other inputs with dependence="
                )
            if hasattr(value, "__array__") and np.ndim(value):
                raise InputError(
                    f"campaign: inputs[{key!r}] is an array; to sample from observations, give "
                    "stats.rv_histogram(numpy.histogram(values)), or fit them with JointModel.fit"
                )
            inputs[key] = value
            continue
        try:
            own, group = from_scipy.of_multivariate(
                [*key] if isinstance(key, tuple) else re.split(r"\s*,\s*", str(key)), value
            )
        except ValueError as error:
            raise InputError(f"campaign: inputs[{key!r}] {error}") from None
        inputs = inputs | own
        groups = [*groups, group]
    return {"inputs": inputs} | ({"dependence": [*dependence, *groups]} if groups else {})


def _models(given: Any, inputs: set[str]) -> Any:
    """A function, a list of functions and dictionaries, or a dictionary from name to function."""
    if isinstance(given, Mapping):
        is_by_name = "name" not in given and "python" not in given and all(map(callable, given.values()))
        given = (
            [_model(function, inputs) | {"name": name} for name, function in given.items()] if is_by_name else [given]
        )
    if not isinstance(given := [given] if callable(given) else given, list | tuple):
        return given
    found: list[Any] = []
    for model in given:
        if not callable(model) and not isinstance(model, Mapping | BaseModel):
            raise InputError(f"campaign: models takes functions, as in models=[fine] with no call, not {model!r:.40}")
        model = {"python": model} if callable(model) else model
        if isinstance(model, Mapping) and "name" not in model and callable(function := model.get("python")):
            name = getattr(getattr(function, "func", function), "__name__", "")
            taken = {other.get("name") for other in found if isinstance(other, Mapping)}
            model = _model(function, inputs) | dict(model)
            model = {"name": name if name.isidentifier() and name not in taken else f"model{len(found) + 1}", **model}
        found.append(model)
    return found


def _model(function: Any, inputs: set[str]) -> dict[str, Any]:
    """In `f(x, level)`, x is the input of that name, unless the function looks things up in it."""
    with suppress(ValueError, TypeError):
        first, *others = inspect.signature(function).parameters
        is_named = first in inputs or (first != "inputs" and misspelt(first, inputs))
        if (is_named or inputs & {*others} - {"level"}) and not (
            hasattr(function, "__code__") and _is_indexed(function.__code__, first)
        ):
            return {"python": function, "by_name": True}
    return {"python": function}


def _is_indexed(code: Any, name: str) -> bool:
    """Whether the variable is followed by a string, as in x["x"]."""
    steps = itertools.pairwise(dis.get_instructions(code))
    return any(
        name in (one.argval if isinstance(one.argval, tuple) else [one.argval])
        and isinstance(other.argval, str)
        and other.opname == "LOAD_CONST"
        for one, other in steps
        if one.opname.startswith("LOAD_FAST")
    )
