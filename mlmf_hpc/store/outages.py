"""A campaign directory that is away for a while, full, or moved."""

import errno
import logging
import math
import os
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.store.directory import Directory

log = logging.getLogger("mlmf_hpc")

T = TypeVar("T")

# The errors of a disk that is full, and of a file server that is away.
PASSING_ERRORS = errno.ENOSPC, errno.EDQUOT, errno.ESTALE, errno.EIO, errno.ENOTCONN, errno.EHOSTDOWN
# The wait for a disk where stopping costs little. It outlasts a remount, or another job's clearing up.
SHORT_WAIT_SECONDS = 30.0
# The wait where stopping loses a place in the queue, or a long run. It outlasts a file server's restart.
LONG_WAIT_SECONDS = 1800.0
# The pause between attempts.
PAUSE_SECONDS = 0.5


def at_once(action: Callable[[], T]) -> T:
    """In place of `Outages.wait_out`, for a reader that would rather fail."""
    return action()


class Anchor:
    """An open handle on a folder. It stays with the folder if that is renamed, on this host or another."""

    def __init__(self, folder: Path) -> None:
        self._first = folder.absolute()
        self._descriptor = os.open(folder, os.O_RDONLY)
        self._inode = os.fstat(self._descriptor).st_ino
        weakref.finalize(self, os.close, self._descriptor)

    def _is_at(self, path: Path) -> bool:
        try:
            return path.stat().st_ino == self._inode
        except OSError:
            return False

    def locate(self) -> Path:
        """A path to the folder now. It is the first one while none works."""
        if self._is_at(self._first):
            return self._first
        handle = Path(f"/proc/{os.getpid()}/fd/{self._descriptor}")
        with suppress(OSError):
            # The kernel knows the new name only if this host did the renaming.
            for path in handle.readlink(), handle:
                if self._is_at(path):
                    return path
        return self._first

    @property
    def is_moved(self) -> bool:
        return self.locate() != self._first

    @property
    def is_deleted(self) -> bool:
        with suppress(OSError):
            return os.fstat(self._descriptor).st_nlink == 0
        return False


class FollowedDirectory(Directory):
    """Its paths stay right if the directory is moved."""

    _anchor: Anchor

    def __init__(self, directory: Directory) -> None:
        object.__setattr__(self, "_anchor", Anchor(directory.root))
        object.__setattr__(self, "names", directory.names)
        object.__setattr__(self, "shard_folder", directory.shard_folder)

    @property
    def root(self) -> Path:
        return self._anchor.locate()


def is_away(folder: Path) -> bool:
    try:
        os.scandir(folder).close()
    except OSError:
        return True
    return False


class Outages:
    """Repeats what fails while a campaign directory is away or full."""

    def __init__(self, directory: Directory, most_seconds: float = SHORT_WAIT_SECONDS) -> None:
        self._directory = directory
        self._anchor = Anchor(directory.root)
        self.most_seconds = most_seconds
        self.on_wait: Callable[[float], None] = lambda seconds: None  # It may raise, to end the wait.
        self.last_seen = -math.inf  # on the monotonic clock
        self.cause: str | None = None  # of the last one

    def wait_out(self, action: Callable[[], T]) -> T:
        """The action must be one that can be repeated."""
        began = time.monotonic()
        is_first = True
        while True:
            try:
                return action()
            except OSError as error:
                is_outage = error.errno in PASSING_ERRORS or is_away(self._directory.shards)
                # One may have ended just now, so a file that is missing is looked for once more.
                if not is_outage and not (is_first and error.errno == errno.ENOENT):
                    raise
                if is_outage:
                    self._pause(error, time.monotonic() - began)
                is_first = is_outage

    def _pause(self, error: OSError, waited: float) -> None:
        root = self._directory.root
        if self._anchor.is_deleted or waited >= self.most_seconds:
            raise error
        if self._anchor.is_moved and waited >= SHORT_WAIT_SECONDS:
            raise ClusterError(f"{root} was moved. Its jobs follow it, and `mlmf resume` on its new path goes on")
        self.cause = error.strerror
        if time.monotonic() - self.last_seen > SHORT_WAIT_SECONDS:
            log.info("waiting for the storage of %s: %s", root, self.cause)
        self.last_seen = time.monotonic()
        self.on_wait(waited)
        time.sleep(PAUSE_SECONDS)
