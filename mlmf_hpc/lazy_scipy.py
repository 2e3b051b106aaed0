"""SciPy's `special` and `stats`, each imported at its first use. It is for the modules that every job imports."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name not in ("special", "stats"):
        raise AttributeError(name)
    globals()[name] = importlib.import_module(f"scipy.{name}")
    return globals()[name]
