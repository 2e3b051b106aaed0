"""The errors that a user can meet, each with the exit code of the command."""

import difflib
import signal
from collections.abc import Iterable

from mlmf_hpc.messages import Message

# The least likeness, by difflib's ratio, at which a word counts as misspelt. Two swapped letters in six give 0.83.
_MISSPELT_LIKENESS = 0.8
# The least likeness at which a name is suggested. It is difflib's default.
_SUGGESTED_LIKENESS = 0.6


class MlmfError(Exception):
    """Any failure that mlmf-hpc can explain.

    Examples
    --------
    >>> issubclass(mlmf.ModelError, mlmf.MlmfError)
    True
    """

    exit_code = 1

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        # A front end may put its own wording in `args`. This stays as it was raised.
        self._message = _first_argument(self)


class InputError(MlmfError, ValueError):
    """A file, an option or a directory is wrong; nothing was run.

    Examples
    --------
    >>> campaign.replace(epsilom=0.1)
    Traceback (most recent call last):
    mlmf_hpc.errors.InputError: campaign: epsilom is not a known keyword; did you mean epsilon?
    """

    exit_code = 2


class ModelError(MlmfError):
    """A run failed on every attempt. The other runs are stored.

    Examples
    --------
    >>> mlmf.run(campaign.replace(models=[lambda height, level: height / 0]), "broken.mlmf", site="serial")
    Traceback (most recent call last):
    mlmf_hpc.errors.ModelError: ...ZeroDivisionError...
    """

    timed_out = False  # Set for a test run of `check` that took longer than its model's timeout.


class ClusterError(MlmfError):
    """The workers, the scheduler or the disk failed. The same call continues once that is fixed.

    Examples
    --------
    >>> try:
    ...     result = mlmf.run(campaign, "study.mlmf", site="serial")
    ... except mlmf.ClusterError as error:
    ...     print(error)
    """


class Interrupted(KeyboardInterrupt):
    """A signal stopped the campaign."""

    note = "Interrupted. Stored runs are kept, and the same command continues."

    def __init__(self, signal_number: int) -> None:
        super().__init__()
        self.exit_code = 128 + signal_number


class Cancelled(MlmfError):
    """`mlmf cancel` stopped the campaign."""

    exit_code = 128 + signal.SIGTERM


def message_of(error: BaseException) -> Message:
    """What any exception says, with the mentions that it was raised with."""
    if isinstance(error, MlmfError):
        return error._message
    return _first_argument(error)


def _first_argument(error: BaseException) -> Message:
    if len(error.args) == 1 and isinstance(error.args[0], Message):
        return error.args[0]
    return Message.of(str(error))


def suggest(word: str, known: Iterable[str]) -> str:
    """Advice for an unknown name: the closest known name, or else the list of choices."""
    names = list(known)
    if not names:
        return "there is none to choose from"
    nearest = _nearest(word, names, _SUGGESTED_LIKENESS)
    if nearest:
        return f"did you mean {nearest}?"
    return "choose from " + some(names, 20)


def misspelt(word: str, known: Iterable[str]) -> str | None:
    """The known name that this word is nearly sure to be meant for."""
    return _nearest(word, known, _MISSPELT_LIKENESS)


def _nearest(word: str, known: Iterable[str], least_likeness: float) -> str | None:
    by_lower_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=least_likeness)
    return by_lower_case[near[0]] if near else None


def some(names: Iterable[str], most: int = 4) -> str:
    """Join names with commas for a message, showing at most `most` of them."""
    listed = list(names)
    shown = ", ".join(listed[:most])
    if len(listed) > most:
        return f"{shown} and {len(listed) - most} more"
    return shown
