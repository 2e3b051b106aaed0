"""What the calls of the interface share: their arguments, their files, and their errors."""

import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from mlmf_hpc.errors import InputError, MlmfError, ModelError

PathName = str | os.PathLike[str]
Numbers = float | Iterable[float]
Column = str | int
P = ParamSpec("P")
T = TypeVar("T")

# The most columns of a joint model. It bounds the time of the fit.
MAX_COLUMNS = 10

# The command line sets this. Messages are written for it, and get a note for Python otherwise.
IN_TERMINAL = ContextVar("in_terminal", default=False)
_NOTE = "\nIn Python: "
_AFTER_FAILURE = (
    "repeat the call, with accept_changed_code=True if you changed the model. "
    "method={'on_failure': 'skip'} skips failed runs, and mlmf.open(directory).replay() repeats the last."
)
_KEYWORDS = {"dir": "directory=", "accept-changed-code": "accept_changed_code=True", "run-again": "run_again=True"}
_COMMANDS = {
    "run": "mlmf.run(campaign, directory)",
    "data": "mlmf.read_record(files)",
    "sensitivity": "mlmf.sensitivity(campaign)",
}


def for_python(message: str) -> str:
    """The message, with the calls and keywords for the commands and options that it names."""
    found = {
        f"`mlmf {word}`": _COMMANDS.get(word, f"mlmf.open(directory).{word}()")
        for word in re.findall(
            r"`mlmf (run|data|sensitivity|resume|result|status|cancel|maps|replay|report)\b", message
        )
    }
    for option in re.findall(r"(?<![\w-])--([a-z][a-z-]+)", message):
        found[f"--{option}"] = _KEYWORDS.get(option, option.replace("-", "_") + "=")
    if IN_TERMINAL.get() or _NOTE in message or not found:
        return message
    return message + _NOTE + "; ".join(f"{command} is {call}" for command, call in found.items()) + "."


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Its errors speak of Python, and their traceback ends at the user's call."""

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except MlmfError as error:
            if isinstance(error, InputError):
                error.args = (for_python(str(error)),)
            elif isinstance(error, ModelError) and not IN_TERMINAL.get() and _NOTE not in str(error):
                error.args = (f"{error}{_NOTE}{_AFTER_FAILURE}",)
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
        raise InputError(f"--columns takes {count} different names separated by commas, not {','.join(names)!r}")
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
