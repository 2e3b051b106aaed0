"""Starting a program in a run's folder, and leaving none of its processes behind."""

import errno
import os
import shutil
import signal
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.models.protocol import RunFailure

STDOUT = "stdout.txt"
STDERR = "stderr.txt"
# A scheduler signals a job's processes one after another. When a model is killed we wait this long for our own signal,
# so that the end of a job is not recorded as a model crash. A longer wait would delay real failures.
GRACE_SECONDS = 1.0
# How much of a failed program's output is quoted: about six lines.
TAIL_BYTES = 500
# Short enough for echoed output to look live, and long enough for polling to cost little.
_ECHO_POLL_SECONDS = 0.05

_STREAMS = [
    (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
    (os.POSIX_SPAWN_OPEN, 1, STDOUT, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666),
    (os.POSIX_SPAWN_OPEN, 2, STDERR, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666),
]


def locate(program: str, search_path: str | None, place: str) -> str:
    """The path of an executable. `place` says where the campaign names it, for the error message."""
    path = shutil.which(program, path=search_path)
    if path:
        return path
    if "/" in program:
        raise InputError(f"{place}: {program} is not executable; run chmod +x on it")
    raise InputError(
        Message(
            "{place}: {program} is not on the PATH; install it, load its module, or give its path. "
            "On a cluster, load it in the site's prologue and try that with `{mlmf check} {--probe}`",
            place=place,
            program=program,
        )
    )


def launch(words: Sequence[str], workdir: Path, variables: Mapping[str, str], echo: bool = False) -> int:
    """Run a command in `workdir` and return its exit code. Its output goes to files there; `echo` also shows it."""
    pid = _spawn(words, workdir, variables)
    ended = False
    try:
        if echo:
            _follow(pid, workdir)
        status = os.waitpid(pid, 0)[1]
        ended = True
    finally:
        if not ended:
            _kill_descendants(pid)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
        if not ended:
            with suppress(ChildProcessError):
                os.waitpid(pid, 0)
    code = os.waitstatus_to_exitcode(status)
    if code in (-signal.SIGTERM, -signal.SIGKILL, 128 + signal.SIGTERM):
        time.sleep(GRACE_SECONDS)
    return code


def _kill_descendants(pid: int) -> None:
    import psutil

    with suppress(psutil.Error):
        for descendant in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                descendant.kill()


def _spawn(words: Sequence[str], workdir: Path, variables: Mapping[str, str]) -> int:
    """Start the command with posix_spawn, since `subprocess` would double the cost of a cheap run.

    Changing directory is safe here, because each model has a process to itself.
    """
    before = os.getcwd()
    os.chdir(workdir)
    try:
        restored = signal.SIGPIPE, signal.SIGXFSZ  # Python ignores these, and the program would inherit that.
        return os.posix_spawn(words[0], list(words), variables, file_actions=_STREAMS, setpgroup=0, setsigdef=restored)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        hint = "check its path"
        if os.path.exists(words[0]):
            hint = "check its first line (#!) and its line ends"
        raise RunFailure(f"{words[0]} cannot be started: {error.strerror}; {hint}") from None
    finally:
        os.chdir(before)


def _follow(pid: int, workdir: Path) -> None:
    """Copy the program's output to our standard error until it ends."""
    import psutil

    with (workdir / STDOUT).open("rb") as out, (workdir / STDERR).open("rb") as err:
        ended = False
        while not ended:
            time.sleep(_ECHO_POLL_SECONDS)
            ended = psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
            print((out.read() + err.read()).decode(errors="replace"), end="", file=sys.stderr, flush=True)


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with code {code}"
    description = f"was killed by signal {-code} ({signal.strsignal(-code)})"
    if code == -signal.SIGKILL:
        description += ", perhaps for lack of memory"
    return description


def head(path: Path, size: int) -> str:
    """The first `size` bytes of a file as text, or "" if it cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(size).decode(errors="replace")
    return ""


def tail(path: Path, size: int = TAIL_BYTES) -> str:
    """The last `size` bytes of a file as text, or "" if it cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - size))
        return file.read().decode(errors="replace").strip()
    return ""
