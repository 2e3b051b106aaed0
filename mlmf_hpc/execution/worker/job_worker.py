"""The process that a worker job runs: one dask worker. When its driver stops, it finishes what it has and exits."""

import asyncio
import logging
import socket
import tempfile
import time
from contextlib import suppress

from distributed import Worker
from distributed.comm.addressing import get_address_host_port
from distributed.core import Status

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.order_folder import OrderFolder
from mlmf_hpc.execution.security import LOOPBACK, address_of, private_dask, use_key
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.execution.worker import node, order_worker, processes
from mlmf_hpc.store.directory import Directory

log = logging.getLogger("mlmf_hpc")

# The time allowed to reach the driver. Longer tolerates a slow network, but pays for idle cores if the driver is dead.
CONNECT_SECONDS = 4
# The time allowed after that to register with its dask scheduler, with the same trade.
REGISTER_SECONDS = 60
# The pause between attempts to find the driver: quick response against load.
RETRY_SECONDS = 0.5
# The pause between checks for shutdown: quick response against load.
POLL_SECONDS = 0.1
# Time for the driver to fetch the receipts of batches that the shutdown cut short, without holding the job for long.
LAST_RECEIPTS_SECONDS = 0.3


def serve(directory: Directory, cores: int, interface: str | None, wait: float) -> None:
    """Work for the directory's running driver until it stops or this job ends, and then on any order that it left."""
    job = ThisJob.find()
    is_ending = False

    def left_for_us() -> bool:
        """A driver names such an order after the job."""
        with suppress(OSError):
            return bool(job and OrderFolder(directory).is_open_to(job.id, job.id))
        return False

    try:
        if not left_for_us():
            host = interface and address_of(interface)
            driver = _find_driver(directory, time.monotonic() + wait)
            log.info("worker on %s with %d cores, for the driver at %s", socket.gethostname(), cores, driver)
            with private_dask(), tempfile.TemporaryDirectory(prefix="mlmf-") as folder:
                is_ending = asyncio.new_event_loop().run_until_complete(_work(directory, driver, cores, host, folder))
    except ClusterError:
        if not left_for_us():
            raise
    if job and not is_ending and left_for_us():
        order_worker.carry_out(directory, job.id)


def _find_driver(directory: Directory, deadline: float) -> str:
    here = socket.gethostname()
    while True:
        try:
            address = directory.driver_address.read_text()
        except OSError:
            problem = f"{here} sees no running driver in {directory.root}; is that on a shared file system?"
        else:
            try:
                socket.create_connection(get_address_host_port(address), CONNECT_SECONDS).close()
                return address
            except OSError as error:
                problem = (
                    f"{here} cannot reach the driver at {address}: {error}. Set interface in the site file to a "
                    "network that both have, or set own_jobs = true, which needs no connection"
                )
        if time.monotonic() > deadline:
            raise ClusterError(problem)
        time.sleep(RETRY_SECONDS)


async def _work(directory: Directory, driver: str, cores: int, host: str | None, folder: str) -> bool:
    """Returns whether the job is ending."""
    ending = asyncio.Event()
    for number in processes.ENDING_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, ending.set)
    worker = Worker(
        driver,
        nthreads=cores,
        memory_limit=0,
        security=use_key(directory.private),
        protocol="tls://",
        host=host,
        dashboard_address=f"{LOOPBACK}:0",
        local_directory=folder,
        death_timeout=REGISTER_SECONDS,
        silence_logs=logging.ERROR,
    )
    try:
        await worker
    except (OSError, RuntimeError) as error:
        raise ClusterError(f"cannot join the driver at {driver}: {error.__cause__ or error}") from None
    while (worker.status == Status.running or node.is_busy()) and not ending.is_set():
        await asyncio.sleep(POLL_SECONDS)
    await asyncio.to_thread(node.close_all)
    await asyncio.sleep(LAST_RECEIPTS_SECONDS)
    return ending.is_set()
