"""What every kind of model provides."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec


class RunFailure(Exception):
    """A run failed for a reason that needs no traceback."""


@dataclass(frozen=True)
class Loaded:
    """A model as a function `(inputs, level, **extras)`, whatever its kind."""

    function: Callable[..., Any]
    extras: frozenset[str] = frozenset()  # which of rng, seed, workdir and echo it takes
    vectorized: bool = False


class Kind(Protocol):
    """A module that runs one kind of model."""

    Spec: type[ModelSpec]  # the keys of its table

    def sources(self, campaign: Campaign, spec: Any) -> dict[str, Path | str]:
        """The files, or the text, that decide the model's results, by name.

        Runs none of the user's code, and raises InputError for whatever it can see is wrong.
        """

    def load(self, campaign: Campaign, spec: Any) -> Loaded:
        """Called once in each process that runs the model. Its time is no run's cost."""
