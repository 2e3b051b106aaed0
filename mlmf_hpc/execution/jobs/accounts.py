"""Listing a campaign's jobs, and cleaning up the jobs of drivers that have stopped."""

import logging
import shutil
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs.job_script import job_name
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import Queued, Scheduler, Unavailable, Usage
from mlmf_hpc.execution.orders import Order
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Entry, Ledger
from mlmf_hpc.store.manifest import Manifest

log = logging.getLogger("mlmf_hpc")

# How long to wait for cancelled jobs to leave the queue: a clean queue against the user's wait.
CANCEL_WAIT_SECONDS = 30.0
# How often to look at the queue meanwhile: quick notice against the scheduler's load.
CANCEL_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class JobStatus:
    id: str
    role: str  # worker, run or driver
    cores: int | None
    state: str
    reason: str


class _Driver(NamedTuple):
    """What the ledger says of one driver."""

    start: Entry
    jobs: dict[str, JobStatus]  # as last logged, by id


def _drivers(ledger: Ledger) -> list[_Driver]:
    drivers: list[_Driver] = []
    for entry in ledger.all("start", "job"):
        if entry["event"] == "start":
            drivers.append(_Driver(entry, {}))
        elif drivers:
            drivers[-1].jobs[entry["id"]] = JobStatus(
                id=entry["id"], role=entry["role"], cores=entry["cores"], state=entry["state"], reason=entry["reason"]
            )
    return drivers


def recorded(ledger: Ledger) -> list[JobStatus]:
    """The last driver's jobs that had not ended when it last looked."""
    drivers = _drivers(ledger)
    if not drivers:
        return []
    return [job for job in drivers[-1].jobs.values() if job.state != "ended"]


def in_queue(scheduler: Scheduler, directory: Directory, driver: bool) -> dict[str, Queued]:
    return scheduler.queue(job_name(directory, driver))


def asked(scheduler: Scheduler, directory: Directory, ledger: Ledger) -> list[JobStatus]:
    """The campaign's jobs that are in the scheduler's queue now."""
    known = {job.id: job for job in recorded(ledger)}
    jobs = []
    for role in "driver", "worker":
        for name, queued in in_queue(scheduler, directory, driver=role == "driver").items():
            job = known.get(name, JobStatus(id=name, role=role, cores=None, state="", reason=""))
            jobs.append(replace(job, state=queued.state, reason=queued.reason))
    return jobs


def empty(scheduler: Scheduler, directory: Directory, driver: bool, kept: Collection[str] = ()) -> list[str]:
    """Cancel the directory's driver jobs, or its others, and wait for them to go. Returns their ids."""
    cancelled: list[str] = []
    deadline = time.monotonic() + CANCEL_WAIT_SECONDS
    while True:
        queue = in_queue(scheduler, directory, driver)
        remaining = queue.keys() - kept
        if not remaining or time.monotonic() >= deadline:
            return cancelled
        # Pending ones first, or they would start on the cores that the running ones give up.
        new = sorted(queue.keys() - {*cancelled, *kept}, key=lambda name: queue[name].state != "pending")
        scheduler.cancel(new)
        cancelled += new
        time.sleep(CANCEL_POLL_SECONDS)


class Inheritance(NamedTuple):
    """The jobs of earlier drivers that this one takes over."""

    scheduler: Scheduler
    jobs: list[JobStatus]
    core_seconds: dict[str, float]  # of each, so far


def inherit(
    directory: Directory, ledger: Ledger, scheduler_name: str | None, site: str, code: str
) -> Inheritance | None:
    """Runs in progress are always kept. A pending job is kept if the site and the models are as they were."""
    drivers = [driver for driver in _drivers(ledger) if driver.start.get("job_name") == job_name(directory)]
    if not drivers:
        return None
    last = drivers[-1]
    if scheduler_name not in (None, last.start["scheduler"]):
        return None
    known: dict[str, JobStatus] = {}
    for driver in drivers:
        known |= driver.jobs
    scheduler = SCHEDULERS[last.start["scheduler"]]
    orders = {order.job: order for order in Order.all(directory) if order.job}
    if not orders and all(job.state == "ended" or job.role == "driver" for job in last.jobs.values()):
        return None
    try:
        queue = in_queue(scheduler, directory, driver=False)
    except Unavailable:
        queue = dict.fromkeys(orders, Queued("running"))  # The fleet finds out, once the scheduler answers.
    except ClusterError:
        return None

    def is_kept(name: str, state: str) -> bool:
        if state == "running":
            return name in orders
        if last.start.get("site") != site or name not in known:
            return False
        if name in orders:
            return orders[name].code == code
        return known[name].role == "worker"

    kept = []
    for name, queued in queue.items():
        if is_kept(name, queued.state):
            role = "run" if name in orders else "worker"
            cores = known[name].cores if name in known else 1
            kept.append(JobStatus(id=name, role=role, cores=cores, state=queued.state, reason=queued.reason))
    if not kept:
        return None
    accounts: dict[str, Usage] = {}
    with suppress(ClusterError):
        accounts = scheduler.usage([job.id for job in kept])
    return Inheritance(scheduler, kept, {name: usage.core_seconds for name, usage in accounts.items()})


def settle(directory: Directory, ledger: Ledger, own_job: str | None, kept: Collection[str] = ()) -> None:
    """Cancel the jobs that earlier drivers left behind, and take their core-time from the scheduler's accounts.

    A job that is `kept` goes on, and counts for the driver that takes it over.
    """
    settled = {entry["driver"] for entry in ledger.all("usage") if entry.get("settled")}
    for start, jobs in _drivers(ledger):
        # A copy of the directory has another job name, and must leave the original's jobs alone.
        if start.get("job_name") != job_name(directory) or start["driver"] in settled:
            continue
        scheduler = SCHEDULERS[start["scheduler"]]
        try:
            orphans = empty(scheduler, directory, driver=False, kept=kept)
            if orphans:
                log.info("cancelled %d jobs that an earlier driver left behind", len(orphans))
            names = [name for name in jobs if name != own_job and name not in kept]
            accounts = scheduler.usage(names) if names else {}
        except ClusterError as error:
            if any(job.state != "ended" for job in jobs.values()):
                log.warning(
                    "an earlier driver may have left jobs in the queue, but the queue cannot be read: %s", error
                )
            continue
        logged = [entry["allocated"] for entry in ledger.all("usage") if entry["driver"] == start["driver"]]
        allocated = sum(usage.core_seconds for usage in accounts.values())
        is_complete = len(accounts) >= len(jobs.keys() - kept) and all(usage.final for usage in accounts.values())
        if logged and not is_complete:
            allocated = max(allocated, logged[-1])
        ledger.append("usage", driver=start["driver"], allocated=allocated, settled=True)


def last_scheduler(directory: Directory) -> Scheduler | None:
    """The scheduler of the site that was last used, if it has one and its commands exist on this machine."""
    last_start = Ledger(directory).last("start") or {}
    site_keys = Manifest.read(directory).site or {}
    scheduler = SCHEDULERS.get(site_keys.get("scheduler", ""))
    if not scheduler:
        # A driver on another site may be waiting for the jobs of the one before.
        scheduler = SCHEDULERS.get(last_start.get("scheduler", ""))
    if scheduler and shutil.which(scheduler.cancel_command):
        return scheduler
    return None
