"""What the calls of the interface share: their arguments, their files, and their errors."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from mlmf_hpc.errors import InputError, MlmfError, ModelError, message_of
from mlmf_hpc.messages import Message

PathName = str | os.PathLike[str]
Numbers = float | Iterable[float]
Column = str | int
P = ParamSpec("P")
T = TypeVar("T")

# The most columns of a joint model. It bounds the time of the fit.
MAX_COLUMNS = 10

# The command line sets this. Otherwise errors get a note on how to follow their advice in Python.
IN_TERMINAL = ContextVar("in_terminal", default=False)
_NOTE = "\nIn Python: "
_AFTER_FAILURE = (
    "repeat the call, with accept_changed_code=True if you changed the model. "
    "method={'on_failure': 'skip'} skips failed runs, and mlmf.open(directory).replay() repeats the last."
)
# The options whose keyword is not simply their name.
_KEYWORDS = {"dir": "directory=", "accept-changed-code": "accept_changed_code=True", "run-again": "run_again=True"}
_CALLS = {
    "run": "mlmf.run(campaign, directory)",
    "data": "mlmf.read_record(files)",
    "sensitivity": "mlmf.sensitivity(campaign)",
    "resume": "mlmf.open(directory).resume()",
    "result": "mlmf.open(directory).result()",
    "status": "mlmf.open(directory).status()",
    "cancel": "mlmf.open(directory).cancel()",
    "compare": "mlmf.open(directory).compare()",
    "maps": "mlmf.open(directory).maps()",
    "impacts": "mlmf.open(directory).impacts()",
    "replay": "mlmf.open(directory).replay()",
    "report": "mlmf.open(directory).report()",
}


def _python_note(error: MlmfError) -> str:
    """How to follow the error's advice in Python: the call for each command, and the keyword for each option."""
    if isinstance(error, ModelError):
        return _NOTE + _AFTER_FAILURE
    if not isinstance(error, InputError):
        return ""
    message = message_of(error)
    equivalents = [f"`{command}` is {_CALLS[command.name]}" for command in message.commands if command.name in _CALLS]
    for option in message.options:
        keyword = _KEYWORDS.get(option.name, f"{option.keyword}=")
        equivalents.append(f"--{option.name} is {keyword}")
    if not equivalents:
        return ""
    return _NOTE + "; ".join(dict.fromkeys(equivalents)) + "."


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Its errors speak of Python, and their traceback ends at the user's call."""

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except MlmfError as error:
            note = _python_note(error)
            if note and not IN_TERMINAL.get():
                error.args = (f"{message_of(error)}{note}",)
            raise error.with_traceback(None) from error.__cause__

    return wrapper


def floats(given: Numbers, name: str) -> list[float]:
    values: Any = [given] if isinstance(given, Real | str) else given
    try:
        return [float(value) for value in values]
    except (TypeError, ValueError):
        raise InputError(f"{name} takes a number or a list of numbers, not {given!r:.60}") from None


def column_names(given: Column | Sequence[Column], least: int = 1, most: int = MAX_COLUMNS) -> list[str]:
    if isinstance(given, str | int):
        given = [given]
    names = [str(name) for name in given]
    has_repeats = len(set(names)) < len(names)
    if has_repeats or not least <= len(names) <= most:
        count = least if least == most else f"{least} to {most}"
        raise InputError(
            Message(
                "{--columns} takes {count} different names separated by commas, not {given!r}",
                count=count,
                given=",".join(names),
            )
        )
    return names


def default_directory(name: str) -> Path:
    return Path(name.replace("/", "_").lstrip(".-") + ".mlmf")


@contextmanager
def writing(path: Path, *sources: Path | None) -> Iterator[None]:
    """Refuse to overwrite `sources`, which are being read, and turn a write error into an `InputError`."""
    try:
        if path.exists() and any(source and source.exists() and path.samefile(source) for source in sources):
            raise InputError(f"{path} is this command's input, and would be lost; give the output another name")
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}; choose another place") from None


def save_plots(plots: Iterable[Any], folder: Path, kind: str) -> None:
    from mlmf_hpc.report.drawing import styled
    from mlmf_hpc.store.directory import write_whole

    if kind not in ("pdf", "svg", "png"):
        raise InputError(f"plots are saved as pdf, svg or png, not {kind!r}")
    with writing(folder), styled():
        folder.mkdir(parents=True, exist_ok=True)
        for plot in plots:
            write_whole(folder / f"{plot.name}.{kind}", plot.render(kind))
