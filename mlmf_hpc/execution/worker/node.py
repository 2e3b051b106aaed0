"""What a dask worker does for a campaign: each task hands one batch to a supervisor process."""

import math
import os
import pickle
import secrets
import sys
import tempfile
import threading
import time
from typing import NamedTuple

from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.errors import ClusterError, InputError
from mlmf_hpc.execution import this_job
from mlmf_hpc.execution.batch import Batch, Context, Receipt, max_rows
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.execution.worker.fork_server import ForkServer, Greeting, hang_up
from mlmf_hpc.variables import GPU_VARIABLE, THREAD_LIMITS
from mlmf_hpc.version import __version__

# How long a supervisor gets to store its finished runs before it is killed: lost runs against a slow exit.
STOP_SECONDS = 10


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
    models: tuple[str, ...] = ()  # those that the worker may be given
    functions: tuple[str, ...] = ()  # the models that run in Python
    draws: bool = True  # some batches come without their samples
    most_rows: int = 1  # of a batch

    @classmethod
    def of(cls, context: Context, scratch: str | None = None) -> "Setup":
        import cloudpickle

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
            models=tuple(model.name for model in campaign.models),
            functions=tuple(model.name for model in campaign.models if model.kind == "python"),
            most_rows=max_rows(campaign),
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

    def __init__(self, server: ForkServer, cores: int, devices: tuple[str, ...] | None) -> None:
        """`devices` is None if the campaign uses no GPUs."""
        self.server = server
        self.cores = cores
        self.devices = devices
        variables = dict.fromkeys(THREAD_LIMITS, str(cores))
        if devices is not None:
            variables[GPU_VARIABLE] = ",".join(devices)
        self._pid, self._pipe = server.start_supervisor(variables)
        self._is_ready = False

    def run(self, batch: Batch) -> Receipt:
        began = time.monotonic()
        if not self._is_ready:
            trouble = self._pipe.recv()
            if trouble:
                return Receipt(troubles=(trouble,), is_stuck=True)
            self._is_ready = True
        waited = time.monotonic() - began
        self._pipe.send(batch._replace(end_within=batch.end_within - waited))
        return self._pipe.recv()

    def ask_to_stop(self) -> None:
        hang_up(self._pipe)

    def bury(self) -> None:
        self.server.bury(self._pid)


class Node:
    """The supervisor processes of one worker for one campaign."""

    def __init__(self, setup: Setup, scratch: str) -> None:
        self._setup = setup
        self._scratch = scratch
        self._guard = threading.Lock()
        self._servers: dict[int, ForkServer] = {}  # by the threads of their libraries
        self._idle: list[Slot] = []
        self._busy: list[Slot] = []
        self._closed = False

    @property
    def is_busy(self) -> bool:
        return bool(self._busy)

    def warm(self, count: int) -> None:
        """Start this many supervisors before the first batch arrives."""
        slots = [self._take(self._setup.models[0], self._setup.cores) for _ in range(count)]
        self._idle = self._idle + slots
        self._busy = []

    def _server(self, threads: int) -> ForkServer:
        """NumPy fixes its threads as it is imported, so functions with several cores have a server of their own."""
        if threads not in self._servers:
            server = _first_servers.pop() if threads == 1 and _first_servers else ForkServer.spawned(threads)
            setup = self._setup
            greeting = Greeting(
                search_path=setup.search_path,
                root=os.path.dirname(setup.manifest),
                scratch=self._scratch,
                context=setup.context,
                models=setup.models,
                draws=setup.draws,
                stop_seconds=setup.stop_seconds,
            )
            server.greet(greeting)
            self._servers[threads] = server
        return self._servers[threads]

    def _free_devices(self, count: int) -> tuple[str, ...] | None:
        """Of the GPUs that the scheduler gave the job. If it names none, they are numbered from 0."""
        if not self._setup.uses_gpus:
            return None
        taken = [device for slot in self._busy for device in slot.devices or ()]
        devices = [device for device in os.environ.get(GPU_VARIABLE, "").split(",") if device]
        if not devices:
            devices = [str(number) for number in range(len(taken) + count)]
        free = [device for device in devices if device not in taken]
        return tuple(free[:count])

    def _idle_slot(self, server: ForkServer, cores: int, devices: tuple[str, ...] | None) -> Slot | None:
        """The last one used of those that match."""
        for slot in reversed(self._idle):
            if (slot.server, slot.cores, slot.devices) == (server, cores, devices):
                return slot
        return None

    def _take(self, model: str, cores: int, gpus: int = 0) -> Slot:
        with self._guard:
            if self._closed:
                raise EOFError
            threads = cores if model in self._setup.functions else 1
            server = self._server(threads)
            devices = self._free_devices(gpus)
            slot = self._idle_slot(server, cores, devices)
            if slot:
                self._idle.remove(slot)
            else:
                try:
                    slot = Slot(server, cores, devices)
                except (EOFError, ConnectionError):  # The server was killed, so the next batch starts another.
                    del self._servers[threads]
                    raise
            self._busy.append(slot)
            return slot

    def run(self, batch: Batch) -> Receipt:
        began = time.monotonic()
        slot = None
        is_sound = False
        try:
            slot = self._take(batch.column.model, batch.cores, batch.gpus)
            receipt = slot.run(batch)
            is_sound = not receipt.is_stuck
        except (EOFError, ConnectionError):
            receipt = Receipt(unreported=time.monotonic() - began)
        finally:
            if slot and not is_sound:
                slot.ask_to_stop()
                slot.bury()
            with self._guard:
                self._busy = [other for other in self._busy if other is not slot]
                if slot and is_sound:
                    self._idle.append(slot)
        return receipt

    def close(self) -> None:
        with self._guard:
            self._closed = True
            slots = self._idle + self._busy
        for slot in slots:
            slot.ask_to_stop()
        for server in self._servers.values():
            server.close()


_nodes: dict[str, Node] = {}
_first_servers: list[ForkServer] = []


def fork_first_server() -> None:
    """In a job's process, before it has threads. The server then imports nothing that the job has."""
    _first_servers.append(ForkServer.forked())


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


def run_batch(token: str, batch: bytes) -> Receipt:
    """The dask task for one batch."""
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
