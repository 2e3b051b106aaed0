"""Starting a program in a run's folder, and leaving none of its processes behind."""

import errno
import os
import re
import shutil
import signal
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from mlmf_hpc.errors import InputError
from mlmf_hpc.models.protocol import RunFailure

THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
STDOUT, STDERR = "stdout.txt", "stderr.txt"
DEFAULT_LAUNCHER = ("mpiexec", "-n", "{{ cores }}")
# A scheduler signals a job's processes one after another. This long is left for the others' turn,
# so that the end of a job is not taken for a model's crash.
GRACE_SECONDS = 1.0
TAIL_BYTES = 500

_STREAMS = [
    (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
    (os.POSIX_SPAWN_OPEN, 1, STDOUT, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666),
    (os.POSIX_SPAWN_OPEN, 2, STDERR, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666),
]
# Several runs share a node, so none may pin its ranks to the first cores.
_UNPINNED = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "I_MPI_PIN": "0",
}


def environment(cores: int, launcher: str | None) -> dict[str, str]:
    inherited = dict(os.environ)
    if launcher and Path(launcher).name.startswith(("mpiexec", "mpirun")):
        # It would otherwise see a job of one task, and refuse a second rank or send it to another node.
        ours = {name: value for name, value in inherited.items() if not re.match("SLURM_|PBS_|LSB_|PE_|PMIX?_", name)}
        inherited = _UNPINNED | ours
    elif launcher:
        inherited.pop("SLURM_NTASKS_PER_NODE", None)  # That counts the workers.
    return inherited | dict.fromkeys(THREAD_LIMITS, "1" if launcher else str(cores))


def placement(launcher: str) -> list[str]:
    """Options that keep a run's ranks where its cores and its folder are, in a job of several nodes."""
    node = os.environ.get("SLURMD_NODENAME")
    return ["--nodes=1", f"--nodelist={node}"] if node and Path(launcher).name == "srun" else []


def locate(program: str, search_path: str | None, place: str) -> str:
    if found := shutil.which(program, path=search_path):
        return found
    if "/" in program:
        raise InputError(f"{place}: {program} is not executable; run chmod +x on it")
    raise InputError(
        f"{place}: {program} is not on the PATH; install it, load its module, or give its path. On a cluster, "
        "load it in the site's prologue and try that with `mlmf check --probe`"
    )


def launch(words: Sequence[str], workdir: Path, variables: Mapping[str, str], echo: bool = False) -> int:
    """Run to its end, with its output in the folder. With `echo` that is shown too."""
    pid, ended = _spawn(words, workdir, variables), False
    try:
        if echo:
            _follow(pid, workdir)
        status, ended = os.waitpid(pid, 0)[1], True
    finally:
        with suppress(psutil.Error):
            for descendant in () if ended else psutil.Process(pid).children(recursive=True):
                with suppress(psutil.Error):
                    descendant.kill()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
        if not ended:
            with suppress(ChildProcessError):
                os.waitpid(pid, 0)
    code = os.waitstatus_to_exitcode(status)
    if code in (-signal.SIGTERM, -signal.SIGKILL, 128 + signal.SIGTERM):
        time.sleep(GRACE_SECONDS)
    return code


def _spawn(words: Sequence[str], workdir: Path, variables: Mapping[str, str]) -> int:
    """`subprocess` would double the cost of a cheap run. Each model has a process to itself, so it can chdir."""
    before = os.getcwd()
    os.chdir(workdir)
    try:
        restored = signal.SIGPIPE, signal.SIGXFSZ  # Python ignores these.
        return os.posix_spawn(words[0], list(words), variables, file_actions=_STREAMS, setpgroup=0, setsigdef=restored)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        hint = "check its first line (#!) and its line ends" if os.path.exists(words[0]) else "check its path"
        raise RunFailure(f"{words[0]} cannot be started: {error.strerror}; {hint}") from None
    finally:
        os.chdir(before)


def _follow(pid: int, workdir: Path) -> None:
    with (workdir / STDOUT).open("rb") as out, (workdir / STDERR).open("rb") as err:
        ended = False
        while not ended:
            time.sleep(0.05)
            ended = psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
            print((out.read() + err.read()).decode(errors="replace"), end="", file=sys.stderr, flush=True)


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with code {code}"
    hint = ", perhaps for lack of memory" if code == -signal.SIGKILL else ""
    return f"was killed by signal {-code} ({signal.strsignal(-code)}){hint}"


def tail(path: Path, size: int = TAIL_BYTES) -> str:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - size))
        return file.read().decode(errors="replace").strip()
    return ""
