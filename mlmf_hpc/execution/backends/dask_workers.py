"""Workers behind a dask client. Each batch is one task, placed on the worker that the pool chose."""

import asyncio
import logging
import pickle
import queue
import secrets
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, Self

from distributed import Client, Future
from distributed.deploy import Cluster

from mlmf_hpc.errors import ClusterError, MlmfError
from mlmf_hpc.execution.batch import Batch, Context, Receipt
from mlmf_hpc.execution.dispatch.workers import Demand, Seat
from mlmf_hpc.execution.worker import node
from mlmf_hpc.store.ledger import Ledger

log = logging.getLogger("mlmf_hpc")

# How often dask is asked for its workers: sooner notice against more calls.
WORKER_POLL_SECONDS = 0.25
# How often a result that is being fetched is checked for the loss of its worker.
FETCH_POLL_SECONDS = 0.1
# How long workers get to close: twice `node.STOP_SECONDS`, which one stuck supervisor can take.
CLOSE_SECONDS = 20


@contextmanager
def own_client(cluster: Cluster) -> Iterator[Client]:
    """A client of a cluster that the driver started. Both close on leaving."""
    with cluster, closing(Client(cluster, set_as_default=False)) as client:
        cluster.sync(_quieten_loop)
        yield client


async def _quieten_loop() -> None:
    # dask stops its event loop with timed waits still pending, and asyncio would print one that expires just
    # then on the user's terminal. Real errors still show in the tasks' results and in `_poll_workers`.
    asyncio.get_running_loop().set_exception_handler(
        lambda _, entry: log.debug("dask: %s", entry["message"], exc_info=entry.get("exception"))
    )


class DaskWorkers:
    """The `Workers` protocol on any dask client."""

    def __init__(
        self, client: Client, context: Context, ledger: Ledger, scratch: str | None = None, gpus: int = 0
    ) -> None:
        """A worker has `gpus`, or as many as the widest run needs."""
        self._client = client
        self._ledger = ledger
        campaign = context.campaign
        needed_gpus = max(campaign.needs(fidelity).gpus for fidelity in campaign.fidelities())
        self._gpus = max(gpus, needed_gpus)
        self._setup = node.Setup.of(context, scratch)
        self._seats: dict[str, Seat] = {}
        self._joining: dict[str, tuple[Future, int]] = {}  # by address: the task that opens it, and its cores
        self._tasks: dict[Future, tuple[Batch, Seat]] = {}
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._next_poll = 0.0
        self._departed_core_seconds = 0.0
        self._departed: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        # Supervisors store the finished part of their batches as they stop.
        with suppress(Exception):
            if self._client.status == "running":
                self._client.run(_close_node, self._setup.token, on_error="ignore", callback_timeout=CLOSE_SECONDS)
                opening = [future for future, _ in self._joining.values()]
                self._client.cancel([*self._tasks, *opening])

    def seats(self, demand: Demand) -> list[Seat]:
        if time.monotonic() >= self._next_poll:
            self._poll_workers(demand)
            self._next_poll = time.monotonic() + WORKER_POLL_SECONDS
        for address, (future, cores) in list(self._joining.items()):
            if future.done():
                del self._joining[address]
                self._admit(address, future, cores)
        return list(self._seats.values())

    def _poll_workers(self, demand: Demand) -> None:
        try:
            present: dict[str, int] = self._client.nthreads()
        except Exception as error:
            raise ClusterError(f"the connection to the dask scheduler was lost: {error}") from None
        for address in self._seats.keys() - present.keys():
            if self._seats[address].busy:
                log.info("lost touch with the worker on %s", self._seats[address].node)
            self._dismiss(self._seats[address])
        for address in self._joining.keys() - present.keys():
            future, _ = self._joining.pop(address)
            future.cancel()
        self._departed &= present.keys()
        for address in present.keys() - self._seats.keys() - self._joining.keys() - self._departed:
            if not self._is_reachable(address):
                continue
            slots = max(1, min(present[address], demand.now) // self._setup.cores)
            future = self._submit(address, node.open_node, *self._setup, slots=slots)
            self._joining[address] = future, present[address]

    def _is_reachable(self, address: str) -> bool:
        return True

    def _submit(self, address: str, function: Any, *arguments: Any, **keywords: Any) -> Future:
        key = f"mlmf-{function.__name__}-{secrets.token_hex(8)}"
        future = self._client.submit(function, *arguments, key=key, workers=[address], **keywords)
        future.add_done_callback(self._ended.put)
        return future

    def _admit(self, address: str, future: Future, cores: int) -> None:
        if future.status == "error":
            error = future.exception()
            if not _is_lost(error):
                if isinstance(error, MlmfError):
                    raise error
                raise ClusterError(f"the worker at {address} cannot run mlmf-hpc: {type(error).__name__}: {error}")
        report: node.WorkerReport | None = self._result(future)
        if report is None:
            return
        if report.warning:
            self._ledger.warn(report.warning)
        now = time.monotonic()
        self._seats[address] = Seat(
            address=address,
            cores=cores,
            joined=now,
            deadline=now + report.seconds_left,
            job=report.job,
            idle_since=now,
            node=report.host,
            gpus=self._gpus,
            scratch=report.scratch,
            start_up_seconds=report.age,
        )

    def _dismiss(self, seat: Seat) -> None:
        if self._seats.pop(seat.address, None):
            self._departed_core_seconds += (time.monotonic() - seat.joined) * seat.cores
            self._departed.add(seat.address)
        for future, (_, task_seat) in self._tasks.items():
            if task_seat is seat:
                self._ended.put(future)

    def start(self, batch: Batch, seat: Seat) -> None:
        future = self._submit(seat.address, node.run_batch, self._setup.token, pickle.dumps(batch))
        self._tasks[future] = batch, seat

    def finished(self, timeout: float) -> list[tuple[Batch, Receipt | None]]:
        ended = []
        with suppress(queue.Empty):
            ended.append(self._ended.get(timeout=timeout))
            while True:
                ended.append(self._ended.get_nowait())
        finished = []
        for future in ended:
            if future not in self._tasks:
                continue
            batch, seat = self._tasks.pop(future)
            if future.status == "error":
                error = future.exception()
                if not _is_lost(error):
                    raise ClusterError(f"the worker at {seat.address} failed: {type(error).__name__}: {error}")
                self._dismiss(seat)
            finished.append((batch, self._result(future)))
        return finished

    def _result(self, future: Future) -> Any:
        """The task's result, or None if its worker was lost before the result could be fetched."""
        if future.status == "finished":
            with suppress(Exception):
                # dask would wait for the task to run again, on a worker that no longer exists.
                return self._client.sync(self._fetch, future)
        future.cancel()
        return None

    async def _fetch(self, future: Future) -> Any:
        fetching = asyncio.ensure_future(self._client.gather(future, asynchronous=True))
        while future.status == "finished" and not fetching.done():
            await asyncio.wait([fetching], timeout=FETCH_POLL_SECONDS)
        fetching.cancel()
        return fetching.result()

    def allocated(self) -> float:
        now = time.monotonic()
        return self._departed_core_seconds + sum((now - seat.joined) * seat.cores for seat in self._seats.values())

    def waiting_for(self) -> str:
        return "" if self._seats else "waiting for workers"


def _is_lost(error: BaseException | None) -> bool:
    return type(error).__name__ == "KilledWorker" or isinstance(error, EOFError | ConnectionError)


async def _close_node(token: str) -> None:
    await asyncio.to_thread(node.close_node, token)
