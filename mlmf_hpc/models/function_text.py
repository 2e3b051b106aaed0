"""A text that changes when the behaviour of a function given in code is likely to have changed."""

import functools
import hashlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

MAX_DEPTH = 8


def describe(function: Any) -> str:
    """Its source, and the values and the functions of its own package that it refers to."""
    home = str(getattr(getattr(function, "func", function), "__module__", "")).partition(".")[0]
    return _describe(function, home, MAX_DEPTH)


def _describe(value: Any, home: str, depth: int) -> str:
    def inner(*parts: Any) -> str:
        return ", ".join(_describe(part, home, depth - 1) for part in parts)

    value = getattr(value, "py_func", value) if callable(value) else value  # numba's wrapper
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic | PurePath):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    if depth == 0:
        return "..."
    if isinstance(value, tuple | list):
        return f"[{inner(*value)}]"
    if isinstance(value, dict):
        return f"{{{inner(*value.keys(), *value.values())}}}"
    if isinstance(value, functools.partial):
        return inner(value.func, value.args, value.keywords)
    if isinstance(value, MethodType):
        return inner(value.__func__, value.__self__)
    if isinstance(value, FunctionType):
        if depth < MAX_DEPTH - 1 and str(value.__module__).partition(".")[0] != home:
            return value.__qualname__
        source = _source(value)
        return f"{source}\n{inner(value.__defaults__, value.__kwdefaults__, _referred_to(value, source))}"
    kind = type(value)
    if kind.__module__.partition(".")[0] == home and hasattr(value, "__dict__"):
        methods = [member for member in vars(kind).values() if isinstance(member, FunctionType)]
        source = "\n".join(map(_source, methods))
        return source + inner({k: v for k, v in vars(value).items() if not _is_state(f"self.{k}", source, False)})
    return kind.__name__


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _source(function: FunctionType) -> str:
    if function.__name__ != "<lambda>":  # The source of a lambda is its whole line.
        try:
            return textwrap.dedent(inspect.getsource(function.__code__))
        except OSError:
            pass
    return "".join(
        repr((code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, CodeType)]))
        for code in _codes(function.__code__)
    )


def _referred_to(function: FunctionType, source: str) -> dict[str, Any]:
    names = sorted({name for code in _codes(function.__code__) for name in code.co_names})
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        found[name] = cell.cell_contents
    return {name: value for name, value in found.items() if not _is_state(name, source, True)}


def _is_state(name: str, source: str, assignment_counts: bool) -> bool:
    """Whether the code itself changes the value, as it does a counter or a cache."""
    assigned = r"|\s*=[^=]" if assignment_counts else ""
    changed = rf"\.(append|extend|add|update|setdefault|pop)\(|(\[.*\])?\s*[-+]=|\[.*\]\s*=[^=]{assigned}"
    return bool(re.search(rf"(?m)^\s*{re.escape(name)}({changed})", source))
