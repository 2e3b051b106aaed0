"""The process that imports what a campaign needs, once for each node, and forks a supervisor for each slot.

A dask worker has threads, and so cannot fork safely itself.
"""

import io
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import NamedTuple, NoReturn

from mlmf_hpc.errors import ModelError
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.execution.worker import preloading, processes, supervisor
from mlmf_hpc.store.outages import FollowedDirectory
from mlmf_hpc.variables import THREAD_LIMITS

# How often the server looks whether its supervisors have ended, as it closes: a quick exit against load.
POLL_SECONDS = 0.02
# How long one supervisor that has no batch gets to clear its scratch space away.
BURY_SECONDS = 2.0


class Greeting(NamedTuple):
    search_path: list[str]
    root: str  # of the campaign directory, as it is now
    scratch: str
    context: bytes
    models: tuple[str, ...]  # those that will be run
    draws: bool  # some batches come without their samples
    stop_seconds: float  # that supervisors get to store their runs


class ForkServer:
    """The worker's end. Its methods raise EOFError or ConnectionError if the server has died."""

    def __init__(self, pid: int, pipe: Connection, process: "subprocess.Popen[bytes] | None" = None) -> None:
        self._pid = pid
        self._pipe = pipe
        self._process = process
        self._talking = threading.Lock()

    @classmethod
    def forked(cls) -> "ForkServer":
        """From a process that has no threads yet, and whose imports it then shares."""
        ours, theirs = Pipe()
        pid = os.fork()
        if pid:
            theirs.close()
            return cls(pid, ours)
        ours.close()
        os.setsid()
        nowhere = os.open(os.devnull, os.O_RDWR)
        os.dup2(nowhere, 0)
        os.dup2(nowhere, 1)
        _serve(theirs)

    @classmethod
    def spawned(cls, threads: int) -> "ForkServer":
        """In a new interpreter, whose libraries each start so many threads."""
        ours, theirs = Pipe()
        process = subprocess.Popen(
            # -P keeps a user's files in the current folder from standing in for Python's own modules.
            [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
            env=os.environ | dict.fromkeys(THREAD_LIMITS, str(threads)),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
        )
        theirs.close()
        return cls(process.pid, ours, process)

    def greet(self, greeting: Greeting) -> None:
        self._pipe.send(tuple(greeting))
        error = self._pipe.recv()
        if error:
            self.close()
            raise error

    def start_supervisor(self, variables: dict[str, str]) -> tuple[int, Connection]:
        """Returns its process id, and the pipe to it."""
        ours, theirs = Pipe()
        with self._talking, theirs, _as_socket(self._pipe) as channel:
            self._pipe.send(variables)
            socket.send_fds(channel, [b"."], [theirs.fileno()])
            return self._pipe.recv(), ours

    def bury(self, pid: int) -> None:
        """End all that a lost supervisor has left running, so that its run can be begun again."""
        with self._talking, suppress(EOFError, OSError):
            self._pipe.send(pid)
            self._pipe.recv()

    def close(self) -> None:
        """Wait for its supervisors, which have been asked to stop."""
        hang_up(self._pipe)
        if self._process:
            self._process.wait()
        else:
            with suppress(ChildProcessError):
                os.waitpid(self._pid, 0)


def _as_socket(pipe: Connection) -> socket.socket:
    return socket.socket(fileno=os.dup(pipe.fileno()))


def hang_up(pipe: Connection) -> None:
    """The other end reads the end of the file, and can still reply."""
    with suppress(OSError), _as_socket(pipe) as channel:
        channel.shutdown(socket.SHUT_WR)


def _serve(worker: Connection) -> NoReturn:
    try:
        # It ends when its worker hangs up, and must outlast the supervisors that a scheduler signals.
        for number in processes.ENDING_SIGNALS:
            signal.signal(number, lambda *_: None)
        processes.adopt_orphans()
        # What a model prints just before it crashes must not be lost in a buffer.
        sys.stdout = io.TextIOWrapper(io.FileIO(1, "w", closefd=False), errors="replace", write_through=True)
        sys.stderr = io.TextIOWrapper(io.FileIO(2, "w", closefd=False), errors="replace", write_through=True)
        with suppress(EOFError, ConnectionError):
            greeting = Greeting(*worker.recv())
            try:
                context = _load(greeting)
            except Exception as error:
                worker.send(ModelError(f"a worker cannot load the models: {type(error).__name__}: {error}"))
            else:
                worker.send(None)
                _fork_on_request(worker, context, greeting)
    except BaseException:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(0)


def _load(greeting: Greeting) -> Context:
    sys.path[:] = greeting.search_path
    context: Context = pickle.loads(greeting.context)
    context = replace(context, directory=FollowedDirectory(replace(context.directory, root=Path(greeting.root))))
    os.chdir(context.campaign.folder)
    preloading.preload(context, greeting.models, greeting.draws)
    return context


def _fork_on_request(worker: Connection, context: Context, greeting: Greeting) -> None:
    supervisors: set[int] = set()
    try:
        while True:
            request = worker.recv()
            if isinstance(request, int):
                supervisors.discard(request)
                _wait_for([request], BURY_SECONDS)
                processes.end_descendants(request, spared=supervisors)
                worker.send(None)
            else:
                pid = _fork_supervisor(worker, context, greeting.scratch, variables=request)
                supervisors.add(pid)
                worker.send(pid)
    finally:
        _wait_for(supervisors, greeting.stop_seconds)
        processes.end_descendants(*supervisors)


def _wait_for(supervisors: Iterable[int], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for pid in supervisors:
        while not processes.has_exited(pid) and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)


def _fork_supervisor(worker: Connection, context: Context, scratch: str, variables: dict[str, str]) -> int:
    with _as_socket(worker) as channel:
        _, [descriptor], _, _ = socket.recv_fds(channel, 1, 1)
    pid = os.fork()
    if pid:
        os.close(descriptor)
        return pid
    try:
        worker.close()
        os.setsid()
        os.set_inheritable(descriptor, False)
        os.environ.update(variables)
        supervisor.main(Connection(descriptor), context, scratch)
    except BaseException:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(0)


if __name__ == "__main__":
    os.set_inheritable(int(sys.argv[1]), False)
    _serve(Connection(int(sys.argv[1])))
