"""A campaign's jobs as the ledger has them, and clearing up those of drivers that have gone."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mlmf_hpc.cluster.job_script import job_name
from mlmf_hpc.cluster.schedulers import SCHEDULERS
from mlmf_hpc.cluster.schedulers.protocol import Queued, Scheduler
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Event, Ledger

log = logging.getLogger("mlmf_hpc")

EMPTY_SECONDS = 30.0


@dataclass(frozen=True)
class JobStatus:
    id: str
    role: str  # worker or driver
    cores: int | None
    state: str
    reason: str


def _by_driver(ledger: Ledger) -> Iterator[tuple[Event, dict[str, JobStatus]]]:
    """Each driver's start, with the last word on each of its jobs."""
    drivers: list[tuple[Event, dict[str, JobStatus]]] = []
    for event in ledger.all("start", "job"):
        if event["event"] == "start":
            drivers.append((event, {}))
        elif drivers:
            drivers[-1][1][event["id"]] = JobStatus(*(event[key] for key in ("id", "role", "cores", "state", "reason")))
    yield from drivers


def recorded(ledger: Ledger) -> list[JobStatus]:
    """The last driver's jobs that had not ended when it last looked."""
    jobs = [jobs for _, jobs in _by_driver(ledger)][-1:]
    return [job for last in jobs for job in last.values() if job.state != "ended"]


def in_queue(scheduler: Scheduler, directory: Directory, driver: bool) -> dict[str, Queued]:
    return scheduler.queue(job_name(directory, driver))


def asked(scheduler: Scheduler, directory: Directory, ledger: Ledger) -> list[JobStatus]:
    """The jobs that the scheduler has now."""
    known = {job.id: job for job in recorded(ledger)}
    return [
        replace(known.get(name, JobStatus(name, role, None, "", "")), state=queued.state, reason=queued.reason)
        for role in ("driver", "worker")
        for name, queued in in_queue(scheduler, directory, role == "driver").items()
    ]


def empty(scheduler: Scheduler, directory: Directory, driver: bool) -> list[str]:
    """Cancel the directory's worker jobs, or its driver jobs, and wait for them to go. Returns their ids."""
    cancelled: list[str] = []
    deadline = time.monotonic() + EMPTY_SECONDS
    while (queue := in_queue(scheduler, directory, driver)) and time.monotonic() < deadline:
        # Pending ones first, or they would start on the cores that the running ones give up.
        new = sorted(queue.keys() - cancelled, key=lambda name: queue[name].state != "pending")
        scheduler.cancel(new)
        cancelled += new
        time.sleep(0.5)
    return cancelled


def settle(directory: Directory, ledger: Ledger, own_job: str | None) -> None:
    """Cancel the jobs that earlier drivers left behind, and take their core-time from the scheduler's accounts."""
    settled = {event["driver"] for event in ledger.all("usage") if event.get("settled")}
    for start, jobs in _by_driver(ledger):
        # A copy of the directory has another job name, and must leave the original's jobs alone.
        if start.get("job_name") != job_name(directory) or start["driver"] in settled:
            continue
        scheduler = SCHEDULERS[start["scheduler"]]
        try:
            if orphans := empty(scheduler, directory, driver=False):
                log.info("cancelled %d jobs that an earlier driver left behind", len(orphans))
            names = [name for name in jobs if name != own_job]
            accounts = scheduler.usage(names) if names else {}
        except ClusterError as error:
            if any(job.state != "ended" for job in jobs.values()):
                log.warning("an earlier driver may have left jobs in the queue, which cannot be seen: %s", error)
            continue
        before = [event["allocated"] for event in ledger.all("usage") if event["driver"] == start["driver"]]
        allocated = sum(usage.core_seconds for usage in accounts.values())
        if len(accounts) < len(jobs) or not all(usage.final for usage in accounts.values()):
            allocated = max([allocated, *before[-1:]])
        ledger.append("usage", driver=start["driver"], allocated=allocated, settled=True)
