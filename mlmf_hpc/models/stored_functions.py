"""Models that were passed as functions, kept as a pickle so that another process can go on with their campaign."""

import pickle
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle

from mlmf_hpc.models import function_text


class Restored:
    """A function from that pickle. Its source is gone, so it keeps the texts by which it was known."""

    def __init__(self, function: Callable[..., Any], texts: dict[str, str], normalised_source: str) -> None:
        self.__wrapped__ = function
        self.texts = texts
        self.normalised_source = normalised_source

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)


def texts_of(function: Callable[..., Any], place: str | None) -> dict[str, str]:
    if isinstance(function, Restored):
        return function.texts
    return function_text.describe(function, place)


def normalised_source_of(function: Callable[..., Any], renamed: Mapping[str, str]) -> str:
    if isinstance(function, Restored):
        return function.normalised_source
    return function_text.normalised(function, renamed)


def _unwrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    if isinstance(function, Restored):
        return function.__wrapped__
    return function


def packed(functions: dict[str, Callable[..., Any]]) -> bytes:
    """By name: each function, its texts, its normalised source, and the text of its compiled code once unpickled."""
    originals = {name: _unwrapped(function) for name, function in functions.items()}
    entries = {
        name: (originals[name], texts_of(function, None), normalised_source_of(function, {}))
        for name, function in functions.items()
    }
    copies = pickle.loads(cloudpickle.dumps(originals))
    return cloudpickle.dumps({name: (*entry, function_text.compiled(copies[name])) for name, entry in entries.items()})


def unpacked(data: bytes) -> dict[str, Callable[..., Any]]:
    """A function that is imported from a module may have been edited since. It is then known by its present text."""
    functions: dict[str, Callable[..., Any]] = {}
    for name, (function, texts, normalised_source, compiled) in pickle.loads(data).items():
        if function_text.compiled(function) == compiled:
            functions[name] = Restored(function, texts, normalised_source)
        else:
            functions[name] = function
    return functions
