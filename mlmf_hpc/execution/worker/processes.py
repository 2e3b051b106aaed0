"""Ending every process that a model started, including those that detached from it."""

import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Collection
from contextlib import suppress

from mlmf_hpc.models.wrappers import HAS_RANKS

# The signals by which a scheduler or a user ends a job.
ENDING_SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR2

_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG of prctl(2)
_SET_CHILD_SUBREAPER = 36  # PR_SET_CHILD_SUBREAPER of prctl(2)
# One pass is usually enough, and the limit stops a model that keeps forking from hanging the worker.
_MAX_KILL_PASSES = 20


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0)


def adopt_orphans() -> None:
    """Stay the ancestor of descendants whose parents exit, so that they can still be found."""
    _prctl(_SET_CHILD_SUBREAPER, 1)


def end_with_parent() -> None:
    _prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)


def has_exited(child: int) -> bool:
    """It is not reaped."""
    if hasattr(os, "waitid"):
        return os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None
    import psutil

    return psutil.Process(child).status() == psutil.STATUS_ZOMBIE


def _has_children() -> bool:
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def end_descendants(*children: int, spared: Collection[int] = ()) -> int:
    """Kill and reap these children, and every other descendant but the `spared` and theirs.

    Returns the exit code of the last of those children.
    """
    if sys.platform != "linux":  # Their descendants would not pass to this process, so they are found first.
        _kill_all_but(spared)
    code = 0
    for child in children:
        with suppress(ProcessLookupError):
            os.kill(child, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    # A search reads a file for each process on the node. With no child there is nothing to find.
    if sys.platform == "linux" and _has_children():
        # A process may fork between the listing and the kill, so look again until none is left.
        for _ in range(_MAX_KILL_PASSES):
            killed = _kill_all_but(spared)
            if not killed:
                break
            for pid in killed:
                with suppress(ChildProcessError):
                    os.waitpid(pid, 0)
    return code


def _kill_all_but(spared: Collection[int]) -> list[int]:
    import psutil

    descendants = []
    for child in psutil.Process().children():
        if child.pid not in spared:
            with suppress(psutil.Error):
                descendants += [child, *child.children(recursive=True)]
    for process in descendants:
        with suppress(psutil.Error):
            process.kill()
    return [process.pid for process in descendants]


def signal_run(child: int, number: int, is_function: bool) -> None:
    """Signal a model: the process that calls its function, or the program that this process has started."""
    import psutil

    with suppress(psutil.Error, OSError):
        if is_function:
            os.kill(child, number)
            return
        for program in psutil.Process(child).children():
            if program.name() == "srun" and "MLMF_JOB" in os.environ and HAS_RANKS in os.environ:
                # srun answers most signals by killing its tasks, so Slurm is asked to pass this one on.
                subprocess.run(["scancel", f"--signal={number}", os.environ["MLMF_JOB"]], check=False)
            elif " runtime parent" in " ".join(program.cmdline())[:32]:
                # Apptainer passes a signal on, so one to the whole group would arrive twice.
                for process in program.children(recursive=True):
                    with suppress(psutil.Error, OSError):
                        if os.getpgid(process.pid) == program.pid and "fuse" not in process.name():
                            process.send_signal(number)
            else:
                os.killpg(program.pid, number)
