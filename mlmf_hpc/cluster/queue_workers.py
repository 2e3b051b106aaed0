"""Workers in batch jobs: how many jobs to hold, and for how long."""

import logging
import math
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from distributed import Client

from mlmf_hpc.cluster import node
from mlmf_hpc.cluster.batch import Context
from mlmf_hpc.cluster.dask_workers import DaskWorkers, own_client
from mlmf_hpc.cluster.fleet import Fleet, Job
from mlmf_hpc.cluster.job_script import ThisJob, job_name, worker_script
from mlmf_hpc.cluster.schedulers import SCHEDULERS
from mlmf_hpc.cluster.schedulers.protocol import Request
from mlmf_hpc.cluster.security import address_of, http_options, make_key, private_dask
from mlmf_hpc.cluster.workers import Demand, Seat
from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.store.directory import Directory, replacing
from mlmf_hpc.store.ledger import Ledger

# An idle job that no later round needs is released after the first. One that they do need is held for as
# long as it waited in the queue, but for at least the second: that costs at most twice the best choice.
SPARE_SECONDS = 2.0
HOLD_SECONDS = 60.0
# Inside one allocation, how long the driver waits without any worker.
ALONE_SECONDS = 180.0


class QueueWorkers(DaskWorkers):
    def __init__(self, client: Client, context: Context, ledger: Ledger, site: Site, fleet: Fleet) -> None:
        super().__init__(client, context, ledger, site.scratch)
        assert site.cores
        self._fleet, self._max_jobs = fleet, site.max_jobs
        self._usable_cores = site.cores - site.cores % context.campaign.models[0].cores

    def seats(self, demand: Demand) -> list[Seat]:
        if self._fleet.error:
            raise self._fleet.error
        seats = {seat.job: seat for seat in super().seats(demand)}
        self._scale(demand, seats)
        return [seat for name, seat in seats.items() if name is None or not self._fleet.jobs[name].released]

    def _scale(self, demand: Demand, seats: dict[str | None, Seat]) -> None:
        def jobs_for(cores: float) -> int:
            return math.ceil(min(cores / self._usable_cores, self._max_jobs))

        def idle_seconds(job: Job) -> float:
            seat = seats.get(job.id)
            return time.monotonic() - seat.idle_since if seat and not seat.busy else 0.0

        self._fleet.wanted = jobs_for(demand.now)
        for job in self._fleet.live():
            job.released = job.released or (job.id in seats and seats[job.id].spent)
        live = self._fleet.live()
        for job in sorted(live, key=lambda job: (job.state != "pending" or job.joined, -job.submitted)):
            surplus = len(live) > jobs_for(demand.soon)
            if job.joined:
                queued = (job.started or job.submitted) - job.submitted
                patience = SPARE_SECONDS if surplus else max(HOLD_SECONDS, queued)
                release = idle_seconds(job) > patience and len(live) > self._fleet.wanted
            else:
                release = surplus and job.state == "pending"
            if release:
                job.released = True
                live.remove(job)

    def _joined(self, report: node.Report) -> None:
        if report.job:
            self._fleet.worker_joined(report.job, report.age)

    def _left(self, seat: Seat) -> None:
        if seat.job:
            self._fleet.worker_left(seat.job)

    def allocated(self) -> float:
        return self._fleet.core_seconds()

    def waiting_for(self) -> str:
        return self._fleet.waiting_for() or super().waiting_for()


class AllocationWorkers(DaskWorkers):
    """Workers that the driver's own job script started. That job is charged for them."""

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
def queue_workers(context: Context, ledger: Ledger, site: Site) -> Iterator[DaskWorkers]:
    directory, scheduler = context.directory, SCHEDULERS[site.scheduler]
    request = Request.for_workers(site, job_name(directory))
    interface = site.driver_interface or site.interface
    options = http_options(site.dashboard_port) | ({"host": address_of(interface)} if interface else {})
    with ExitStack() as stack:
        stack.enter_context(private_dask(site.dashboard_port))
        stack.enter_context(_private_folder(directory))
        # It provides dask's scheduler but submits nothing, as it would not notice a job's refusal or its end.
        with scheduler.cluster_class() as cluster_class:
            cluster = cluster_class(
                security=make_key(directory.private),
                scheduler_options=options,
                silence_logs=logging.CRITICAL,
                **scheduler.job_options(request),
            )
        client = stack.enter_context(own_client(cluster))
        with replacing(directory.driver_address) as file:
            file.write(cluster.scheduler_address.encode())
        own = ThisJob.find()
        if own and own.has_workers:
            yield stack.enter_context(AllocationWorkers(client, context, ledger, site.scratch))
            return
        directory.worker_script.write_text(worker_script(site, directory), "utf-8", "surrogateescape")
        fleet = Fleet(scheduler, request, directory, ledger)
        workers = QueueWorkers(client, context, ledger, site, fleet)
        stack.enter_context(fleet)
        yield stack.enter_context(workers)
