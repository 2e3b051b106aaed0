"""The process that a worker job runs: one dask worker, which leaves as soon as its driver has gone."""

import asyncio
import logging
import os
import signal
import socket
import sys
import tempfile
import time
from typing import NoReturn

from distributed import Worker
from distributed.comm.addressing import get_address_host_port
from distributed.core import Status

from mlmf_hpc.cluster import node
from mlmf_hpc.cluster.security import LOOPBACK, address_of, private_dask, use_key
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.store.directory import Directory

log = logging.getLogger("mlmf_hpc")

CONNECT_SECONDS = 4


def serve(directory: Directory, cores: int, interface: str | None, wait: float) -> NoReturn:
    host = interface and address_of(interface)
    driver = _find_driver(directory, time.monotonic() + wait)
    log.info("worker on %s with %d cores, for the driver at %s", socket.gethostname(), cores, driver)
    with private_dask(), tempfile.TemporaryDirectory(prefix="mlmf-") as folder:
        loop = asyncio.new_event_loop()
        loop.run_until_complete(_work(directory, driver, cores, host, folder))
    # dask would wait half a minute for its threads, on cores that are being paid for.
    sys.stderr.flush()
    os._exit(0)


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
                    "network that both have, or run in one allocation with `mlmf submit --nodes N`"
                )
        if time.monotonic() > deadline:
            raise ClusterError(problem)
        time.sleep(0.5)


async def _work(directory: Directory, driver: str, cores: int, host: str | None, folder: str) -> None:
    ending = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR2):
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
        death_timeout=60,
        silence_logs=logging.ERROR,
    )
    try:
        await worker
    except (OSError, RuntimeError) as error:
        raise ClusterError(f"cannot join the driver at {driver}: {error.__cause__ or error}") from None
    while worker.status == Status.running and not ending.is_set():
        await asyncio.sleep(0.1)
    await asyncio.to_thread(node.close_all)
    # The driver fetches the receipts of the batches that were just cut short.
    await asyncio.sleep(0.3)
