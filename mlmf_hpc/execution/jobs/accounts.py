"""Listing a campaign's jobs, and cleaning up the jobs of drivers that have stopped."""

import logging
import shutil
import time
from collections.abc import Collection, Iterator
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

# How long to wait for cancelled jobs to leave the queue, and how often to look. Judgements: a clean queue against
# the user's wait and the scheduler's load.
CANCEL_WAIT_SECONDS = 30.0
CANCEL_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class JobStatus:
    id: str
    role: str  # worker, run or driver
    cores: int | None
    state: str
    reason: str


def _by_driver(ledger: Ledger) -> Iterator[tuple[Entry, dict[str, JobStatus]]]:
    """Each driver's start entry, with the last logged status of each of its jobs."""
    drivers: list[tuple[Entry, dict[str, JobStatus]]] = []
    for entry in ledger.all("start", "job"):
        if entry["event"] == "start":
            drivers.append((entry, {}))
        elif drivers:
            drivers[-1][1][entry["id"]] = JobStatus(*(entry[key] for key in ("id", "role", "cores", "state", "reason")))
    yield from drivers


def recorded(ledger: Ledger) -> list[JobStatus]:
    """The last driver's jobs that had not ended when it last looked."""
    jobs = [jobs for _, jobs in _by_driver(ledger)][-1:]
    return [job for last in jobs for job in last.values() if job.state != "ended"]


def in_queue(scheduler: Scheduler, directory: Directory, driver: bool) -> dict[str, Queued]:
    return scheduler.queue(job_name(directory, driver))


def asked(scheduler: Scheduler, directory: Directory, ledger: Ledger) -> list[JobStatus]:
    """The campaign's jobs that are in the scheduler's queue now."""
    known = {job.id: job for job in recorded(ledger)}
    return [
        replace(known.get(name, JobStatus(name, role, None, "", "")), state=queued.state, reason=queued.reason)
        for role in ("driver", "worker")
        for name, queued in in_queue(scheduler, directory, role == "driver").items()
    ]


def empty(scheduler: Scheduler, directory: Directory, driver: bool, kept: Collection[str] = ()) -> list[str]:
    """Cancel the directory's driver jobs, or its others, and wait for them to go. Returns their ids."""
    cancelled: list[str] = []
    deadline = time.monotonic() + CANCEL_WAIT_SECONDS
    while (queue := in_queue(scheduler, directory, driver)).keys() - kept and time.monotonic() < deadline:
        # Pending ones first, or they would start on the cores that the running ones give up.
        new = sorted(queue.keys() - {*cancelled, *kept}, key=lambda name: queue[name].state != "pending")
        scheduler.cancel(new)
        cancelled += new
        time.sleep(CANCEL_POLL_SECONDS)
    return cancelled


class Inheritance(NamedTuple):
    """The jobs of earlier drivers that this one takes over."""

    scheduler: Scheduler
    jobs: list[JobStatus]
    core_seconds: dict[str, float]  # of each, so far


def inherit(
    directory: Directory, ledger: Ledger, scheduler_name: str | None, site: str, code: str
) -> Inheritance | None:
    """Runs in progress are always kept. A pending job is kept if the site and the models are as they were."""
    drivers = [(start, jobs) for start, jobs in _by_driver(ledger) if start.get("job_name") == job_name(directory)]
    if not drivers or scheduler_name not in (None, (start := drivers[-1][0])["scheduler"]):
        return None
    start = drivers[-1][0]
    known = {name: job for _, jobs in drivers for name, job in jobs.items()}
    scheduler = SCHEDULERS[start["scheduler"]]
    orders = {order.job: order for order in Order.all(directory) if order.job}
    if not orders and all(job.state == "ended" or job.role == "driver" for job in drivers[-1][1].values()):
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
        return (
            start.get("site") == site
            and name in known
            and (orders[name].code == code if name in orders else known[name].role == "worker")
        )

    kept = [
        JobStatus(name, "run" if name in orders else "worker", known[name].cores if name in known else 1, *queued)
        for name, queued in queue.items()
        if is_kept(name, queued.state)
    ]
    used: dict[str, Usage] = {}
    with suppress(ClusterError):
        used = scheduler.usage([job.id for job in kept]) if kept else {}
    return Inheritance(scheduler, kept, {name: usage.core_seconds for name, usage in used.items()}) if kept else None


def settle(directory: Directory, ledger: Ledger, own_job: str | None, kept: Collection[str] = ()) -> None:
    """Cancel the jobs that earlier drivers left behind, and take their core-time from the scheduler's accounts.

    A job that is `kept` goes on, and counts for the driver that takes it over.
    """
    settled = {entry["driver"] for entry in ledger.all("usage") if entry.get("settled")}
    for start, jobs in _by_driver(ledger):
        # A copy of the directory has another job name, and must leave the original's jobs alone.
        if start.get("job_name") != job_name(directory) or start["driver"] in settled:
            continue
        scheduler = SCHEDULERS[start["scheduler"]]
        try:
            if orphans := empty(scheduler, directory, False, kept):
                log.info("cancelled %d jobs that an earlier driver left behind", len(orphans))
            names = [name for name in jobs if name != own_job and name not in kept]
            accounts = scheduler.usage(names) if names else {}
        except ClusterError as error:
            if any(job.state != "ended" for job in jobs.values()):
                log.warning(
                    "an earlier driver may have left jobs in the queue, but the queue cannot be read: %s", error
                )
            continue
        before = [entry["allocated"] for entry in ledger.all("usage") if entry["driver"] == start["driver"]]
        allocated = sum(usage.core_seconds for usage in accounts.values())
        if len(accounts) < len(jobs.keys() - kept) or not all(usage.final for usage in accounts.values()):
            allocated = max([allocated, *before[-1:]])
        ledger.append("usage", driver=start["driver"], allocated=allocated, settled=True)


def last_scheduler(directory: Directory) -> Scheduler | None:
    """The scheduler of the site that was last used, if it has one and its commands exist on this machine."""
    # A driver on another site may be waiting for the jobs of the one before.
    name = (Ledger(directory).last("start") or {}).get("scheduler", "")
    scheduler = SCHEDULERS.get((Manifest.read(directory).site or {}).get("scheduler", "")) or SCHEDULERS.get(name)
    return scheduler if scheduler and shutil.which(scheduler.cancel_command) else None
