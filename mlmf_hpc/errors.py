"""The errors that a user can meet, each with the exit code of the command."""

import difflib
import signal
from collections.abc import Iterable


class MlmfError(Exception):
    """Any failure that mlmf-hpc can explain."""

    exit_code = 1


class InputError(MlmfError, ValueError):
    """A file, an option or a directory is wrong; nothing was run."""

    exit_code = 2


class ModelError(MlmfError):
    """A run failed on every attempt."""


class ClusterError(MlmfError):
    """The workers, the scheduler or the disk failed."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the campaign."""

    def __init__(self, signal_number: int) -> None:
        super().__init__()
        self.exit_code = 128 + signal_number


class Cancelled(MlmfError):
    """`mlmf cancel` stopped the campaign."""

    exit_code = 128 + signal.SIGTERM


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or the choices."""
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    if near := difflib.get_close_matches(word.lower(), by_lower_case, n=1):
        return f"did you mean {by_lower_case[near[0]]}?"
    return "choose from " + some(names, 20) if names else "there is none to choose from"


def some(names: Iterable[str], most: int = 4) -> str:
    """A list for a message, cut short if it is long."""
    listed = list(names)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest
