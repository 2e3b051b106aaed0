"""Telling trouble with the machine from a failure of the model, and waiting for it to pass."""

import errno
import os
import re
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mlmf_hpc.execution.batch import Context
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.store.outages import PASSING_ERRORS, PAUSE_SECONDS, SHORT_WAIT_SECONDS, is_away

# A disk with less room than this is taken to have caused a failure.
LEAST_FREE_BYTES = 2**20
# A function that writes no files may fail thousands of times a second, so the disks are then tried only this often.
LOOK_SECONDS = 0.1

_FULL = "No space left on device"
# How Python words the errors of a disk, which may be well again by the time that it is tried.
_WORDINGS = {f"[Errno {number}]": os.strerror(number) for number in PASSING_ERRORS}
# Those that count in a program's words too. A program may mean a bad file by "Input/output error".
_WORDINGS |= {os.strerror(number): os.strerror(number) for number in (errno.ENOSPC, errno.EDQUOT, errno.ESTALE)}
_WORDING = re.compile("|".join(map(re.escape, _WORDINGS)))


def _is_full(folder: Path, least_bytes: int) -> bool:
    with suppress(OSError):
        disk = os.statvfs(folder)
        free_blocks = disk.f_bfree if os.geteuid() == 0 else disk.f_bavail
        lacks_blocks = disk.f_blocks and free_blocks * disk.f_frsize < least_bytes
        return bool(lacks_blocks or (disk.f_files and not disk.f_ffree))
    return False


def check_room(folder: Path) -> None:
    """After a run. A program may end as if all were well, with its output cut short."""
    if _is_full(folder, 1):
        raise RunFailure(f"its output may be cut short: {_FULL}")


def _fills_its_disk(folder: Path) -> bool:
    """Whether this run's files take up most of it, so that waiting cannot help."""
    with suppress(OSError):
        disk = os.statvfs(folder)
        size = sum(path.lstat().st_size for path in folder.rglob("*"))
        return 0 < disk.f_blocks * disk.f_frsize < 2 * size
    return False


def _why_unwritable(folder: Path) -> str | None:
    """A quota shows only on writing."""
    if _is_full(folder, LEAST_FREE_BYTES):
        return _FULL
    probe = folder / ".mlmf-probe"
    try:
        probe.write_bytes(b"0" * 4096)
        probe.unlink()
    except OSError as error:
        return error.strerror
    return None


class Stuck(Exception):
    """Trouble with the machine has not passed."""


class Machine:
    def __init__(self, context: Context, workdir: Path, pause: Callable[[float], None]) -> None:
        self._context = context
        self._workdir = workdir
        self._scratch = workdir.parent
        self._pause = pause
        self._next_look = 0.0
        self.begin_batch()

    def begin_batch(self) -> None:
        self.troubles: list[str] = []
        self.note_sound_run()

    def note_sound_run(self) -> None:
        """One that ended, well or badly, with no trouble."""
        self._patient_until: float | None = None
        self._next_pause = PAUSE_SECONDS

    def wait_for_models_files(self) -> None:
        if is_away(self._context.campaign.folder):
            self.wait_out(self.trouble())

    def wait_out(self, trouble: str | None) -> None:
        """Return once the run can be tried again, or raise `Stuck`. Each further attempt waits twice as long."""
        if _fills_its_disk(self._workdir):
            self.troubles.append(f"one run's files filled the scratch space {self._scratch.parent}")
            raise Stuck
        shutil.rmtree(self._workdir, ignore_errors=True)
        self._patient_until = self._patient_until or time.monotonic() + SHORT_WAIT_SECONDS
        pause = self._next_pause
        self._next_pause *= 2
        while trouble:
            self.troubles.append(trouble)
            seconds_left = self._patient_until - time.monotonic()
            if seconds_left <= 0:
                raise Stuck
            self._pause(min(pause, seconds_left))
            pause = PAUSE_SECONDS
            trouble = self.trouble()

    def trouble(self) -> str | None:
        """What is wrong now, as the end of a sentence."""
        with suppress(OSError):
            self._scratch.mkdir(mode=0o700, exist_ok=True)  # A site may clear its scratch space.
        why = _why_unwritable(self._scratch)
        if why:
            return f"the scratch space {self._scratch.parent} could not be written ({why})"
        if is_away(self._context.directory.shards):
            return "the campaign directory was out of reach"
        if is_away(self._context.campaign.folder):
            return f"the folder {self._context.campaign.folder} was out of reach"
        return None

    def trouble_behind(self, error: str, run_folder: Path) -> str | None:
        """What may have caused a run to fail with this message."""
        if run_folder.exists() or time.monotonic() >= self._next_look:
            trouble = self.trouble()
            if trouble:
                return trouble
            self._next_look = time.monotonic() + LOOK_SECONDS
        if _is_full(run_folder, LEAST_FREE_BYTES):
            return f"a run could not use a disk ({_FULL})"
        wording = _WORDING.search(error)
        if wording:
            return f"a run could not use a disk ({_WORDINGS[wording[0]]})"
        return None
