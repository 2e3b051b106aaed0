"""Workers in batch jobs, connected through dask."""

import logging
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from distributed import Client
from distributed.comm.addressing import get_address_host_port

from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.backends.dask_workers import DaskWorkers, own_client
from mlmf_hpc.execution.backends.own_jobs import OwnJobs
from mlmf_hpc.execution.backends.scaling import QueueWorkers
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.execution.dispatch.workers import Demand, Seat, Workers
from mlmf_hpc.execution.jobs.naming import job_name
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest
from mlmf_hpc.execution.security import address_of, http_options, make_key, private_dask
from mlmf_hpc.store.directory import Directory, write_whole
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.outages import FollowedDirectory

# How long a worker gets to accept a connection.
CONNECT_SECONDS = 10.0
# Inside one allocation, the driver gives up after this long without a worker. It allows for a slow start, and equals
# the workers' `--wait` in jobscripts/*-allocation.sh.
ALONE_SECONDS = 180.0


class JobWorkers(DaskWorkers):
    """Those that have joined from jobs which the driver submitted."""

    def __init__(self, client: Client, context: Context, ledger: Ledger, jobs: OwnJobs) -> None:
        super().__init__(client, context, ledger, jobs.site.scratch, jobs.site.gpus)
        self._jobs = jobs
        self._unreached: set[str] = set()

    def __exit__(self, *exception: object) -> None:
        # A worker that is spared finishes its batches once the driver has gone. The others get their jobs cancelled.
        if not self._jobs.spares_workers:
            super().__exit__(*exception)

    def _is_reachable(self, address: str) -> bool:
        """dask fetches each result from its worker, and would wait in silence behind a firewall."""
        try:
            socket.create_connection(get_address_host_port(address), CONNECT_SECONDS).close()
        except OSError as error:
            if address in self._unreached and address in self._client.nthreads():
                raise ClusterError(
                    f"the driver cannot reach its worker at {address}: {error}. Set interface in the site file to a "
                    "network that is open both ways, or set own_jobs = true, which needs no connection"
                ) from None
            self._unreached.add(address)
            return False
        return True


class AllocationWorkers(DaskWorkers):
    """Workers that the driver's own job script started. Their core time is counted as part of that job."""

    _last_seen: float | None = None

    def seats(self, demand: Demand) -> list[Seat]:
        seats = super().seats(demand)
        if seats or self._last_seen is None:
            self._last_seen = time.monotonic()
        if time.monotonic() - self._last_seen > ALONE_SECONDS:
            raise ClusterError(f"this job has had no worker for {ALONE_SECONDS:.0f} s; see its log for the cause")
        return seats

    def allocated(self) -> float:
        return 0.0


@contextmanager
def _private_folder(directory: Directory) -> Iterator[None]:
    shutil.rmtree(directory.private, ignore_errors=True)
    directory.jobs.mkdir(exist_ok=True)
    directory.private.mkdir(mode=0o700)
    try:
        yield
    finally:
        shutil.rmtree(directory.private, ignore_errors=True)


@contextmanager
def queue_workers(context: Context, ledger: Ledger, site: Site, jobs: OwnJobs | None) -> Iterator[Workers]:
    """Without `jobs`, the workers are those of the driver's own job."""
    directory = FollowedDirectory(context.directory)
    scheduler = SCHEDULERS[site.scheduler]
    request = JobRequest.for_workers(site, job_name(directory))
    interface = site.driver_interface or site.interface
    options = http_options(site.dashboard_port)
    if interface:
        options["host"] = address_of(interface)
    with ExitStack() as stack:
        stack.enter_context(private_dask(site.dashboard_port))
        stack.enter_context(_private_folder(directory))
        # dask-jobqueue only provides dask's scheduler. `Fleet` submits the jobs, because dask-jobqueue does not
        # notice when a job is rejected or ends.
        with scheduler.cluster_class() as cluster_class:
            cluster = cluster_class(
                security=make_key(directory.private),
                scheduler_options=options,
                silence_logs=logging.CRITICAL,
                **scheduler.job_options(request),
            )
        client = stack.enter_context(own_client(cluster))
        write_whole(directory.driver_address, cluster.scheduler_address.encode())
        if jobs is None:
            yield stack.enter_context(AllocationWorkers(client, context, ledger, site.scratch, site.gpus))
            return
        connected = stack.enter_context(JobWorkers(client, context, ledger, jobs))
        yield QueueWorkers(connected, jobs, context.campaign.models[0].needs(0).cores)
