"""This machine's cores, and ending a model's processes however it has spread them."""

import ctypes
import os
import signal
import sys
from contextlib import suppress

import psutil

_SET_PARENT_DEATH_SIGNAL = 1
_SET_CHILD_SUBREAPER = 36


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
    # One may fork between the listing and the kill, so look again until none is left.
    for _ in range(20):
        descendants = psutil.Process().children(recursive=True)
        if not descendants:
            break
        for process in descendants:
            with suppress(psutil.Error):
                process.kill()
        for process in descendants:
            with suppress(ChildProcessError):
                _, status = os.waitpid(process.pid, 0)
                code = os.waitstatus_to_exitcode(status) if process.pid == child else code
    return code


def local_cores() -> int:
    """Physical ones, within what this process is allowed."""
    from dask.system import CPU_COUNT

    return min(CPU_COUNT, psutil.cpu_count(logical=False) or CPU_COUNT)
