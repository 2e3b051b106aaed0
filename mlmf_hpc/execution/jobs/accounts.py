"""Listing a campaign's jobs, and accounting for those of drivers that have stopped."""

import shutil
import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs.job import Job
from mlmf_hpc.execution.jobs.naming import job_name
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import Queued, Scheduler, Usage
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Entry, Ledger
from mlmf_hpc.store.manifest import Manifest

# The pauses between looks at the queue while cancelled jobs leave it: a clean queue against the user's wait.
CANCEL_PAUSES = 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 7.0, 10.0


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
    jobs: dict[str, Entry]  # as last logged, by id


def _drivers(ledger: Ledger) -> list[_Driver]:
    drivers: list[_Driver] = []
    for entry in ledger.all("start", "job"):
        if entry["event"] == "start":
            drivers.append(_Driver(entry, {}))
        elif drivers:
            drivers[-1].jobs[entry["id"]] = entry
    return drivers


def recorded(ledger: Ledger) -> list[JobStatus]:
    """The last driver's jobs that had not ended when it last looked."""
    drivers = _drivers(ledger)
    if not drivers:
        return []
    return [
        JobStatus(id=job["id"], role=job["role"], cores=job["cores"], state=job["state"], reason=job["reason"])
        for job in drivers[-1].jobs.values()
        if job["state"] != "ended"
    ]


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


def empty(scheduler: Scheduler, directory: Directory, driver: bool) -> list[str]:
    """Cancel the directory's driver jobs, or its others, and wait for them to go. Returns their ids."""
    cancelled: dict[str, None] = {}
    for pause in CANCEL_PAUSES:
        queue = in_queue(scheduler, directory, driver)
        if not queue:
            break
        # Pending ones first, or they would start on the cores that the running ones give up.
        scheduler.cancel(sorted(queue, key=lambda name: queue[name].state != "pending"))
        cancelled |= dict.fromkeys(queue)
        time.sleep(pause)
    return list(cancelled)


class Inheritance:
    """What earlier drivers of this directory left on a scheduler, and have not accounted for."""

    def __init__(self, directory: Directory, ledger: Ledger) -> None:
        self._ledger = ledger
        settled = {entry["driver"] for entry in ledger.all("usage") if entry.get("settled")}
        # A copy of the directory has another job name, and must leave the original's jobs alone.
        name = job_name(directory)
        ours = [driver for driver in _drivers(ledger) if driver.start.get("job_name") == name]
        self._drivers = [driver for driver in ours if driver.start["driver"] not in settled]
        last_start = ours[-1].start if ours else {}
        self.scheduler_name: str | None = last_start.get("scheduler")
        self._site = last_start.get("site")
        path = str(directory.root.resolve())
        self._is_moved = last_start.get("path", path) != path
        self._so_far: dict[str, float] = {}  # the core-seconds of the jobs that are taken over

    @property
    def is_open(self) -> bool:
        return bool(self._drivers)

    @property
    def can_be_asked(self) -> bool:
        """Whether this machine has that scheduler's commands."""
        return bool(self.scheduler_name and shutil.which(SCHEDULERS[self.scheduler_name].cancel_command))

    def has_scripts_for(self, site: str) -> bool:
        """Whether its pending jobs would start as this driver's do. `site` is a digest."""
        return self._site == site and not self._is_moved

    def jobs(self) -> list[Job]:
        """Those that had not ended when a driver last looked."""
        entries: dict[str, Entry] = {}
        for driver in self._drivers:
            if driver.start["scheduler"] == self.scheduler_name:
                entries |= driver.jobs
        return [
            Job(entry["id"], entry["cores"] or 1, entry["role"], entry.get("order"), entry["state"], entry["reason"])
            for entry in entries.values()
            if entry["state"] != "ended" and entry["role"] != "driver"
        ]

    def hand_on(self, jobs: Collection[Job]) -> None:
        """These count for the driver that takes them over, with what they have used so far."""
        accounts = _usage(str(self.scheduler_name), [job.id for job in jobs]) or {}
        for job in jobs:
            if job.id in accounts:
                job.earlier = accounts[job.id].core_seconds
            self._so_far[job.id] = job.earlier

    def settle(self, own_job: ThisJob | None = None) -> None:
        """Take each earlier driver's core-time from the scheduler's accounts, less the jobs that were handed on."""
        handed_on = dict(self._so_far)
        if own_job:
            handed_on[own_job.id] = own_job.core_seconds()
        for start, jobs in reversed(self._drivers):
            names = [name for name in jobs if name not in handed_on]
            accounts = _usage(start["scheduler"], names)
            if accounts is not None:
                self._settle(start["driver"], names, accounts, sum(handed_on.get(name, 0.0) for name in jobs))
            handed_on = dict.fromkeys(names, 0.0) | handed_on

    def _settle(self, driver: int, names: list[str], accounts: dict[str, Usage], handed_on: float) -> None:
        logged = [entry["allocated"] for entry in self._ledger.all("usage") if entry["driver"] == driver]
        allocated = sum(usage.core_seconds for usage in accounts.values())
        is_complete = len(accounts) >= len(names) and all(usage.final for usage in accounts.values())
        if logged and not is_complete:
            allocated = max(allocated, logged[-1] - handed_on)
        self._ledger.append("usage", driver=driver, allocated=allocated, settled=True)


def _usage(scheduler: str, jobs: list[str]) -> dict[str, Usage] | None:
    """None if the scheduler cannot be asked."""
    try:
        return SCHEDULERS[scheduler].usage(jobs) if jobs else {}
    except ClusterError:
        return None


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
