"""Workers in batch jobs: how many jobs to hold, and for how long."""

import logging
import math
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
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.execution.dispatch.workers import Demand, Seat
from mlmf_hpc.execution.jobs.fleet import Fleet, Job
from mlmf_hpc.execution.jobs.job_script import job_name
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest
from mlmf_hpc.execution.security import address_of, http_options, make_key, private_dask
from mlmf_hpc.execution.worker import node
from mlmf_hpc.store.directory import Directory, write_whole
from mlmf_hpc.store.ledger import Ledger

# An idle job that later rounds do not need is cancelled after this long, which bridges a short pause.
SPARE_SECONDS = 2.0
# An idle job that later rounds do need is kept for as long as it waited in the queue, unless the round is expected to
# outlast that. That loses at most twice the time of the best choice in hindsight (the ski-rental rule). This minimum
# trades idle cores against restarts.
HOLD_SECONDS = 10.0
# How often the number of jobs is reconsidered.
SCALING_SECONDS = 0.1
# How long a worker gets to accept a connection.
CONNECT_SECONDS = 10.0
# Inside one allocation, the driver gives up after this long without a worker. It allows for a slow start, and equals
# the workers' `--wait` in jobscripts/*-allocation.sh.
ALONE_SECONDS = 180.0


class QueueWorkers(DaskWorkers):
    """Workers in jobs that the driver submits and cancels as the demand changes."""

    def __init__(self, client: Client, context: Context, ledger: Ledger, site: Site, fleet: Fleet) -> None:
        super().__init__(client, context, ledger, site.scratch, site.gpus)
        assert site.cores
        self._fleet = fleet
        self._max_jobs = site.max_jobs
        self._next_scaling = 0.0
        run_cores = min(context.campaign.models[0].needs(0).cores, site.cores)
        self._usable_cores = site.cores - site.cores % run_cores
        self._unreached: set[str] = set()

    def __exit__(self, *exception: object) -> None:
        # A worker that is spared finishes its batches once the driver has gone. The others get their jobs cancelled.
        if not self._fleet.spared:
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

    def seats(self, demand: Demand) -> list[Seat]:
        if self._fleet.error:
            raise self._fleet.error
        seats = {seat.job: seat for seat in super().seats(demand)}
        if time.monotonic() >= self._next_scaling:
            self._scale(demand, seats)
            self._next_scaling = time.monotonic() + SCALING_SECONDS
        return [seat for name, seat in seats.items() if name is None or not self._fleet.jobs[name].released]

    def _scale(self, demand: Demand, seats: dict[str | None, Seat]) -> None:
        self._fleet.requested_jobs = self._jobs_for(demand.now)
        for job in self._fleet.live():
            if job.id in seats and seats[job.id].spent:
                job.released = True
        live = self._fleet.live()
        for job in sorted(live, key=_release_order):
            is_surplus = len(live) > self._jobs_for(demand.soon)
            if job.joined:
                patience = _patience(job, is_surplus, demand.wait)
                release = _idle_seconds(seats.get(job.id)) > patience and len(live) > self._fleet.requested_jobs
            else:
                release = is_surplus and job.state == "pending"
            if release:
                job.released = True
                live.remove(job)

    def _jobs_for(self, cores: float) -> int:
        most = max(self._max_jobs - self._fleet.reserved, 0)
        return math.ceil(min(cores / self._usable_cores, most))

    def _joined(self, report: node.WorkerReport) -> None:
        if report.job:
            self._fleet.worker_joined(report.job, report.age)

    def _left(self, seat: Seat) -> None:
        if seat.job:
            self._fleet.worker_left(seat.job)

    def allocated(self) -> float:
        return 0.0  # The fleet counts it.

    def waiting_for(self) -> str:
        return super().waiting_for() if self._fleet.requested_jobs else ""


def _release_order(job: Job) -> tuple[bool, float]:
    """Jobs that have not started go first, and the newest first."""
    has_started = job.state != "pending" or job.joined
    return has_started, -job.submitted


def _patience(job: Job, is_surplus: bool, round_seconds_left: float) -> float:
    """The seconds for which this job's worker may idle."""
    queued_seconds = (job.started or job.submitted) - job.submitted
    hold = max(HOLD_SECONDS, queued_seconds)
    if is_surplus or round_seconds_left > hold:
        return SPARE_SECONDS
    return hold


def _idle_seconds(seat: Seat | None) -> float:
    if not seat or seat.busy:
        return 0.0
    return time.monotonic() - seat.idle_since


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
def queue_workers(context: Context, ledger: Ledger, site: Site, jobs: OwnJobs | None) -> Iterator[DaskWorkers]:
    """Without `jobs`, the workers are those of the driver's own job."""
    directory = context.directory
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
        jobs.write_worker_script()
        yield stack.enter_context(QueueWorkers(client, context, ledger, site, jobs.fleet))
