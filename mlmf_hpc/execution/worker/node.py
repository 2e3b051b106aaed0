"""What a dask worker does for a campaign: each task hands one batch to a supervisor process."""

import math
import os
import pickle
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Pipe
from typing import NamedTuple

import cloudpickle

from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.errors import ClusterError, InputError
from mlmf_hpc.execution import this_job
from mlmf_hpc.execution.batch import Batch, Context, Receipt
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.models.launching import THREAD_LIMITS
from mlmf_hpc.version import __version__

# How long a supervisor gets to store its finished runs before it is killed: lost runs against a slow exit.
STOP_SECONDS = 10
# The environment variable that lists the GPUs which a process may use.
GPU_VARIABLE = "CUDA_VISIBLE_DEVICES"


class Setup(NamedTuple):
    """What the driver sends a new worker. Plain types only, so that any version can read it and report a mismatch."""

    token: str
    version: str
    manifest: str
    scratch: str | None
    search_path: list[str]
    context: bytes
    cores: int  # for one run of the high-fidelity model at its coarsest level
    uses_gpus: bool = False
    stop_seconds: float = STOP_SECONDS

    @classmethod
    def of(cls, context: Context, scratch: str | None = None) -> "Setup":
        try:
            pickled = cloudpickle.dumps(context)
        except Exception as error:
            raise InputError(
                f'a model cannot be sent to the workers ({error}); define it in a file, or use site="serial"'
            ) from None
        campaign = context.campaign
        return cls(
            token=secrets.token_hex(8),
            version=__version__,
            manifest=str(context.directory.manifest),
            scratch=scratch,
            search_path=[os.path.abspath(entry) for entry in sys.path],
            context=pickled,
            cores=campaign.models[0].needs(0).cores,
            uses_gpus=any(campaign.needs(fidelity).gpus for fidelity in campaign.fidelities()),
            stop_seconds=STOP_SECONDS + max(_grace_seconds(model) for model in campaign.models),
        )


def _grace_seconds(model: ModelSpec) -> float:
    """The time that a run of this model gets to save its state when its worker closes."""
    if model.stop_grace:
        return model.stop_grace
    return STOP_SECONDS if model.restartable else 0


class WorkerReport(NamedTuple):
    """What a worker tells the driver when it joins."""

    host: str
    scratch: str
    job: str | None = None
    age: float = 0.0  # of the job, in seconds
    seconds_left: float = math.inf
    warning: str | None = None


class Slot:
    """One supervisor process, which runs one batch at a time."""

    def __init__(self, setup: Setup, scratch: str, cores: int, devices: tuple[str, ...]) -> None:
        self.cores = cores
        self.devices = devices
        self._stop_seconds = setup.stop_seconds
        environment = os.environ | dict.fromkeys(THREAD_LIMITS, str(cores))
        if setup.uses_gpus:
            environment[GPU_VARIABLE] = ",".join(devices)
        self._pipe, theirs = Pipe()
        self._ready = False
        self._process = subprocess.Popen(
            # -P keeps a user's files in the current folder from standing in for Python's own modules.
            [sys.executable, "-P", "-u", "-m", "mlmf_hpc.execution.worker.supervisor", str(theirs.fileno())],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
        )
        theirs.close()
        self._greeting = (setup.search_path, scratch, setup.context)

    def wait_until_ready(self) -> None:
        if not self._ready:
            self._pipe.send(self._greeting)
            error = self._pipe.recv()
            if error:
                raise error
            self._ready = True

    def run(self, batch: Batch) -> Receipt:
        began = time.monotonic()
        self.wait_until_ready()
        waited = time.monotonic() - began
        self._pipe.send(batch._replace(end_within=batch.end_within - waited))
        return self._pipe.recv()

    def ask_to_stop(self) -> None:
        with suppress(OSError), socket.socket(fileno=os.dup(self._pipe.fileno())) as ours:
            ours.shutdown(socket.SHUT_WR)

    def stop(self) -> None:
        self.ask_to_stop()
        with suppress(subprocess.TimeoutExpired):
            if self._process.wait(self._stop_seconds) == 0:
                return
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()


class Node:
    """The supervisor processes of one worker for one campaign."""

    def __init__(self, setup: Setup, scratch: str) -> None:
        self._setup = setup
        self._scratch = scratch
        self._guard = threading.Lock()
        self._slots: list[Slot] = []
        self._idle: list[Slot] = []
        self._busy: list[Slot] = []
        self._closed = False

    @property
    def is_busy(self) -> bool:
        return bool(self._busy)

    def warm(self, count: int) -> None:
        """Start this many supervisors before the first batch arrives."""
        slots = [self._take(self._setup.cores) for _ in range(count)]
        for slot in slots:
            slot.wait_until_ready()
        self._idle = self._idle + slots
        self._busy = []

    def _free_devices(self, count: int) -> tuple[str, ...]:
        """Of the GPUs that the scheduler gave the job. If it names none, they are numbered from 0."""
        taken = [device for slot in self._busy for device in slot.devices]
        devices = [device for device in os.environ.get(GPU_VARIABLE, "").split(",") if device]
        if not devices:
            devices = [str(number) for number in range(len(taken) + count)]
        free = [device for device in devices if device not in taken]
        return tuple(free[:count])

    def _idle_slot(self, cores: int, devices: tuple[str, ...]) -> Slot | None:
        """The last one used of those that match."""
        for slot in reversed(self._idle):
            if slot.cores == cores and slot.devices == devices:
                return slot
        return None

    def _take(self, cores: int, gpus: int = 0) -> Slot:
        with self._guard:
            if self._closed:
                raise EOFError
            devices = self._free_devices(gpus)
            slot = self._idle_slot(cores, devices)
            if slot:
                self._idle.remove(slot)
            else:
                slot = Slot(self._setup, self._scratch, cores, devices)
                self._slots.append(slot)
            self._busy.append(slot)
            return slot

    def run(self, batch: Batch) -> Receipt | None:
        slot = None
        receipt = None
        try:
            slot = self._take(batch.cores, batch.gpus)
            receipt = slot.run(batch)
        except (EOFError, ConnectionError):
            if slot is not None:
                slot.stop()
        finally:
            with self._guard:
                self._busy = [other for other in self._busy if other is not slot]
                if slot and receipt:
                    self._idle.append(slot)
        return receipt

    def close(self) -> None:
        with self._guard:
            self._closed = True
        for slot in self._slots:
            slot.ask_to_stop()
        for slot in self._slots:
            slot.stop()


_nodes: dict[str, Node] = {}


def scratch_folder(requested: str | None) -> tuple[str, str | None]:
    """The folder for runs on this machine, and a warning if it is not the one asked for."""
    fallback = tempfile.gettempdir()
    if requested is None:
        return fallback, None
    folder = os.path.expanduser(os.path.expandvars(requested))
    if "$" not in folder and os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK):
        return os.path.abspath(folder), None
    return fallback, f"scratch = {requested!r} is not a writable folder on a compute node, so runs used {fallback}"


def open_node(token: str, *fields: object, slots: int) -> WorkerReport:
    """Check that this worker can serve the campaign, and start its first supervisors."""
    host = this_job.host()
    driver_version = fields[0]
    if driver_version != __version__:
        raise ClusterError(
            f"the worker on {host} runs mlmf-hpc {__version__} and the driver {driver_version}; "
            "install the same on both"
        )
    setup = Setup(token, *fields)  # type: ignore[arg-type]
    if not os.path.isfile(setup.manifest):
        raise ClusterError(
            f"the worker on {host} cannot see {os.path.dirname(setup.manifest)}; "
            "put the campaign directory on a file system that the compute nodes share"
        )
    scratch, warning = scratch_folder(setup.scratch)
    _nodes[token] = Node(setup, scratch)
    _nodes[token].warm(slots)
    job = ThisJob.find()
    if not job:
        return WorkerReport(host, scratch, warning=warning)
    age = time.time() - job.start
    return WorkerReport(host, scratch, job=job.id, age=age, seconds_left=job.seconds_left(), warning=warning)


def run_batch(token: str, batch: bytes) -> Receipt | None:
    """The dask task for one batch. Returns None if the supervisor was lost."""
    if token not in _nodes:
        raise EOFError("this worker is closing")
    return _nodes[token].run(pickle.loads(batch))


def is_busy() -> bool:
    return any(node.is_busy for node in list(_nodes.values()))


def close_all() -> None:
    for token in list(_nodes):
        close_node(token)


def close_node(token: str) -> None:
    node = _nodes.pop(token, None)
    if node:
        node.close()
