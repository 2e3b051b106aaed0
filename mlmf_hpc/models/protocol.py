"""What every kind of model provides."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec

# This file in a restartable run's folder says that the run has begun, so the folder must not be made again.
BEGUN = ".mlmf-begun"

# Four kinds of source are compared in special ways. A suffix or prefix of its name tells each kind.

# The suffix of a value that a function both reads and writes. A change may be the function's doing, so it only warns.
STATE = ", which the model also writes to"
# The suffix of a file outside a solver's deck. Other settings decide which of them count, so only an edit is a change.
NAMED = " (named by a keyword)"
# The prefix of a fault of releases up to 0.2 that affects this model. It outdates only the runs of those releases.
# Later releases store a source whose whole name is this prefix, which tells their runs apart.
CORRECTED = "earlier releases were wrong about "
# The prefix of such a fault that may or may not affect this model. It only warns, and only of those releases' runs.
SUSPECTED = "earlier releases may have been wrong about "


class RunFailure(Exception):
    """A run failed for a reason that needs no traceback."""


class RunTimeout(RunFailure):
    """A run took longer than its model's timeout."""


@dataclass(frozen=True)
class Loaded:
    """A model as a function `(inputs, level, **extras)`, whatever its kind."""

    function: Callable[..., Any]
    extras: frozenset[str] = frozenset()  # which of rng, seed, workdir, restart and echo it takes
    vectorized: bool = False
    random: bool = False  # it draws random numbers, so two runs on the same inputs differ


class Kind(Protocol):
    """A module that runs one kind of model. One whose `Spec` is a `ProgramSpec` also has `program(campaign, spec)`."""

    Spec: type[ModelSpec]  # the keys of its table

    def sources(self, campaign: Campaign, spec: Any) -> dict[str, Path | str]:
        """The files, or the text, that decide the model's results, by name.

        Runs none of the user's code, and raises InputError for whatever it can see is wrong.
        """

    def load(self, campaign: Campaign, spec: Any) -> Loaded:
        """Prepare the model, once in each process that runs it. This time is not counted in any run's cost."""
