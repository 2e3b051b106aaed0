"""Models that were passed as functions, kept as a pickle so that another process can go on with their campaign."""

import pickle
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle

from mlmf_hpc.models import function_text


class Restored:
    """Such a function. Its source is gone, so it keeps the texts by which it was known."""

    def __init__(self, function: Callable[..., Any], texts: dict[str, str], essence: str) -> None:
        self.__wrapped__ = function
        self.texts = texts
        self.essence = essence

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)


def texts_of(function: Callable[..., Any], place: str | None) -> dict[str, str]:
    if isinstance(function, Restored):
        return function.texts
    return function_text.describe(function, place) | function_text.state_of(function)


def essence_of(function: Callable[..., Any], renamed: Mapping[str, str]) -> str:
    return function.essence if isinstance(function, Restored) else function_text.essence_of(function, renamed)


def packed(functions: dict[str, Callable[..., Any]]) -> bytes:
    entries = {
        name: (own.__wrapped__ if isinstance(own, Restored) else own, texts_of(own, None), essence_of(own, {}))
        for name, own in functions.items()
    }
    copies = pickle.loads(cloudpickle.dumps({name: entry[0] for name, entry in entries.items()}))
    return cloudpickle.dumps({name: (*entry, function_text.compiled(copies[name])) for name, entry in entries.items()})


def unpacked(data: bytes) -> dict[str, Callable[..., Any]]:
    """A function that is imported from a module may have been edited since. It is then known by its present text."""
    return {
        name: Restored(function, texts, essence) if function_text.compiled(function) == compiled else function
        for name, (function, texts, essence, compiled) in pickle.loads(data).items()
    }
