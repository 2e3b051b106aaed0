"""Ending every process that a model started, including those that detached from it."""

import ctypes
import os
import signal
import subprocess
import sys
from contextlib import suppress

import psutil

from mlmf_hpc.models.wrappers import HAS_RANKS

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


def has_exited(pid: int) -> bool:
    return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def end_descendants(child: int) -> int:
    """Kill and reap every descendant of this process. Returns the exit code of `child`."""
    code = 0
    # A process may fork between the listing and the kill, so look again until none is left.
    for _ in range(_MAX_KILL_PASSES):
        descendants = psutil.Process().children(recursive=True)
        if not descendants:
            break
        for process in descendants:
            with suppress(psutil.Error):
                process.kill()
        for process in descendants:
            with suppress(ChildProcessError):
                _, status = os.waitpid(process.pid, 0)
                if process.pid == child:
                    code = os.waitstatus_to_exitcode(status)
    return code


def signal_run(child: int, number: int, is_function: bool) -> None:
    """Signal a model: the process that calls its function, or the program that this process has started."""
    with suppress(psutil.Error, OSError):
        if is_function:
            os.kill(child, number)
            return
        for program in psutil.Process(child).children():
            # srun answers most signals by killing its tasks, so Slurm is asked to pass this one on.
            if program.name() == "srun" and "SLURM_JOB_ID" in os.environ and HAS_RANKS in os.environ:
                subprocess.run(["scancel", f"--signal={number}", os.environ["SLURM_JOB_ID"]], check=False)
            else:
                os.killpg(program.pid, number)
