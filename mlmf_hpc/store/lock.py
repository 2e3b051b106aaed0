"""One driver at a time, without the file locks that fail on NFS and Lustre.

A driver creates the next numbered file in lock/, which only one process can do, and rewrites it every few
seconds as a heartbeat. The driver with the highest number holds the lock.
"""

import json
import logging
import os
import socket
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import psutil

from mlmf_hpc.errors import Cancelled, ClusterError, InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.outages import FollowedDirectory

log = logging.getLogger("mlmf_hpc")

# The time between heartbeats. A shorter one, like a shorter silence below, lets a campaign resume sooner after a
# crash, but risks taking a live driver for dead.
HEARTBEAT_SECONDS = 2.0
# A driver on another host counts as dead after ten missed heartbeats. The heartbeat is read from the file's
# contents, because NFS may cache a modification time for a minute but asks the server when a file is opened.
SILENT_SECONDS = 20.0
# A reader, which takes no lock, looks this long for a heartbeat that its own clock calls old.
GLANCE_SECONDS = 2.5 * HEARTBEAT_SECONDS
# It does not look if the heartbeat seems older than this, which is more than any mistake in a time zone.
SKEW_SECONDS = 86400.0
# Start times that differ by more than this mean that the process id was reused. It allows for rounding.
START_TOLERANCE_SECONDS = 2
# How often another driver's heartbeat is read while waiting for it: several times per heartbeat.
POLL_SECONDS = 0.25
# The lock file is padded to this size, one disk sector, which leaves room for a long host name.
FILE_BYTES = 512


class TakenOver(ClusterError):
    """Another driver has the lock, and with it every job."""


@dataclass(frozen=True)
class Holder:
    """The contents of a lock file: which process holds it, and the time of its last heartbeat."""

    host: str = "an unknown host"
    machine: str = ""
    pid: int = 0
    started: float = 0.0  # seconds from boot
    inode: int = 0  # of the lock's folder, which a copy of the directory does not keep
    beat: float = 0.0  # seconds since 1970

    @property
    def is_here(self) -> bool:
        return self.machine == _machine() and self.host == socket.gethostname()

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"


def _machine() -> str:
    """An id of this boot and PID namespace. Process ids can be compared only where it is equal."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return ""


def _started(pid: int) -> float | None:
    """When a live process started, in seconds from boot, so that setting the clock changes nothing."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        return process.create_time() - psutil.boot_time()
    except psutil.Error:
        return None


def _numbers(directory: Directory) -> list[int]:
    return sorted(int(path.name) for path in directory.lock.glob("*") if path.name.isdigit())


def _read(path: Path) -> Holder | None:
    """The holder of a lock file, or None if it has been released."""
    try:
        fields = json.loads(path.read_bytes())
        return Holder(**fields) if fields else None
    except FileNotFoundError:
        return None
    except (ValueError, TypeError):  # Just created, and not yet written.
        return Holder(beat=path.stat().st_mtime)


def holder(directory: Directory, wait: bool = False) -> Holder | None:
    """The live driver, if there is one. With `wait`, one on another host is judged by no clock."""
    path = directory.lock / str(max(_numbers(directory), default=0))
    driver = _read(path)
    if driver is None:
        return None
    if driver.is_here:
        return driver if _is_running_here(driver, directory) else None
    if wait:
        log.info("waiting up to %.0f s to see whether the driver, %s, is alive", SILENT_SECONDS, driver)
        return _next_heartbeat(path, driver, SILENT_SECONDS)
    seconds_silent = abs(time.time() - driver.beat)
    if seconds_silent <= SILENT_SECONDS:
        return driver
    if seconds_silent > SKEW_SECONDS:
        return None
    return _glance(path, driver)


def is_unreleased(directory: Directory) -> bool:
    """For a driver that is known to have been alive just now."""
    driver = _read(directory.lock / str(max(_numbers(directory), default=0)))
    return driver is not None and (not driver.is_here or _is_running_here(driver, directory))


@lru_cache(maxsize=8)
def _glance(path: Path, driver: Holder) -> Holder | None:
    return _next_heartbeat(path, driver, GLANCE_SECONDS)


def _is_running_here(driver: Holder, directory: Directory) -> bool:
    """Whether that process is alive, and holds this directory and not the one that it was copied from."""
    started = _started(driver.pid)
    is_a_copy = driver.inode != directory.lock.stat().st_ino
    has_exited = started is None or abs(started - driver.started) > START_TOLERANCE_SECONDS
    return not has_exited and not is_a_copy


def _next_heartbeat(path: Path, driver: Holder, seconds: float) -> Holder | None:
    """None if the driver stays silent for so long, or releases the lock."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
        latest = _read(path)
        if latest != driver:
            return latest
    return None


def ask_to_stop(directory: Directory) -> None:
    """Create a stop file, which the current driver sees at its next heartbeat, on any host."""
    numbers = _numbers(directory)
    if numbers:
        (directory.lock / f"{numbers[-1]}.stop").touch()


class Lock:
    """Holds a campaign directory for one driver, and writes its heartbeat from a thread."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._root = directory.root
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="mlmf-lock", daemon=True)
        self._lost = False
        self._asked_to_stop = False

    def __enter__(self) -> Self:
        self._directory.lock.mkdir(exist_ok=True)
        self._directory = FollowedDirectory(self._directory)
        earlier = _numbers(self._directory)
        self._number = 1 + max(earlier, default=0)
        other = holder(self._directory, wait=True)
        if other:
            raise self._in_use(str(other))
        try:
            self._path.touch(exist_ok=False)
        except FileExistsError:
            raise self._in_use("just started") from None
        try:
            self._write(self._me())
        except OSError:
            self._path.unlink()
            raise
        for number in earlier:
            (self._directory.lock / str(number)).unlink(missing_ok=True)
            (self._directory.lock / f"{number}.stop").unlink(missing_ok=True)
        self._heart.start()
        return self

    @property
    def _path(self) -> Path:
        return self._directory.lock / str(self._number)

    def __exit__(self, *exception: object) -> None:
        self._released.set()
        self._heart.join()
        # The file stays, so that its number is never handed out twice.
        with suppress(OSError):
            self._write({})

    def check_for_stop(self) -> None:
        if self._asked_to_stop:
            raise Cancelled(Message("the campaign was cancelled. Stored runs are kept, and `{mlmf resume}` continues"))

    def check(self) -> None:
        """Raise if another driver has taken the lock."""
        if self._lost:
            raise TakenOver(f"another driver took over {self._root} while this one was unresponsive")

    def confirm(self) -> None:
        """The same, by the directory as it is now. Any later driver sees what was written before this returns."""
        numbers = [int(name) for name in os.listdir(self._directory.lock) if name.isdigit()]
        self._lost |= max(numbers, default=0) > self._number
        self.check()

    def _in_use(self, driver: str) -> InputError:
        return InputError(
            Message(
                "{root} is in use by another driver ({driver}); wait, or use `{mlmf cancel}`",
                root=self._root,
                driver=driver,
            )
        )

    def _me(self) -> dict[str, object]:
        pid = os.getpid()
        me = Holder(
            host=socket.gethostname(),
            machine=_machine(),
            pid=pid,
            started=_started(pid) or 0.0,
            inode=self._directory.lock.stat().st_ino,
            beat=time.time(),
        )
        return asdict(me)

    def _write(self, fields: dict[str, object]) -> None:
        # In place and at a fixed length, which works on a full disk too.
        with self._path.open("r+b", buffering=0) as file:
            file.write(json.dumps(fields).encode().ljust(FILE_BYTES))
            os.fsync(file.fileno())

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError, TakenOver):
                self.confirm()
                self._write(self._me())
                self._asked_to_stop = f"{self._number}.stop" in os.listdir(self._directory.lock)
