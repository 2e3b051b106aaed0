"""A campaign's jobs. One thread submits, watches and cancels them, so a slow scheduler holds up no run."""

import logging
import threading
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs import successor
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest, Queued, Scheduler, Unavailable, Usage
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger

log = logging.getLogger("mlmf_hpc")

WORKER = "worker"  # the role of a job that serves the driver
RUN = "run"  # the role of a job that has an order

# The pause between polls just after a change, when the next should be noticed quickly.
FIRST_POLL_SECONDS = 1.0
# The longest pause between polls. A shorter one notices a change sooner, but loads a shared scheduler.
LAST_POLL_SECONDS = 60.0
# While nothing changes, each pause is this many times the one before.
BACK_OFF = 1.5
# Stop submitting after this many jobs in a row end without starting a worker. One may be a bad node; more suggest
# a broken job script.
MAX_FAILED_STARTS = 3
# Cancel a job that runs this long before its worker joins. Longer tolerates a slow prologue, but pays for idle cores.
JOIN_SECONDS = 900.0
# Cancel a job that runs this long after its worker has left. Longer tolerates a slow exit, but pays for idle cores.
LEAVE_SECONDS = 30.0
# On exit, how long to wait for jobs to leave the queue: final accounts against a slow exit.
CLOSE_SECONDS = 20.0
# How often to look at the queue meanwhile.
CLOSE_POLL_SECONDS = 0.5
# How often the thread looks for something to do. It calls the scheduler only when something is due.
WATCH_SECONDS = 0.05
# How much of a job's log an error shows: enough for a short traceback.
LOG_TAIL_BYTES = 1500


@dataclass(eq=False)
class Job:
    """One job. `joined` and `left` refer to its worker; `released` means that it is to be cancelled."""

    id: str
    cores: int
    state: str = "pending"
    reason: str = ""
    submitted: float = field(default_factory=time.monotonic)
    started: float | None = None  # of the attempt in progress
    earlier: float = 0.0  # core-seconds of attempts that have ended
    joined: bool = False
    left: float | None = None
    released: bool = False
    usage: Usage | None = None
    role: str = WORKER

    def core_seconds(self) -> float:
        if self.usage and self.usage.final:
            return self.usage.core_seconds
        end = self.left or time.monotonic()
        estimate = self.earlier
        if self.started is not None:
            estimate += max(end - self.started, 0.0) * self.cores
        if self.usage:
            return max(estimate, self.usage.core_seconds)
        return estimate

    def end_attempt(self) -> None:
        self.earlier = self.core_seconds()
        self.started = None
        self.left = None


@dataclass(eq=False)
class Ticket:
    """A job that is to be submitted once. The fleet fills in `job` or `refusal`."""

    script: Path
    cores: int
    on_submitted: Callable[[str], None]
    job: Job | None = None
    refusal: ClusterError | None = None


class BackOff:
    """A timer whose interval grows until it is reset."""

    def __init__(self) -> None:
        self._seconds = FIRST_POLL_SECONDS
        self._due = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def wait_longer(self) -> None:
        self._due = time.monotonic() + self._seconds
        self._seconds = min(self._seconds * BACK_OFF, LAST_POLL_SECONDS)

    def reset(self) -> None:
        self._seconds = FIRST_POLL_SECONDS
        self._due = min(self._due, time.monotonic() + self._seconds)


class Fleet:
    """Keeps the requested number of worker jobs queued or running, and submits and watches the jobs of `tickets`.

    The driver sets that number, reports workers that join or leave, and marks jobs as released. If the background
    thread fails, it sets `error`, which the driver must raise.
    """

    def __init__(self, scheduler: Scheduler, request: JobRequest, directory: Directory, ledger: Ledger) -> None:
        self._scheduler = scheduler
        self._request = request
        self._directory = directory
        self._ledger = ledger
        self.requested_jobs = 0
        self.error: Exception | None = None
        self.jobs: dict[str, Job] = {}
        self.tickets: list[Ticket] = []
        self.spared: Collection[str] = ()  # the jobs that go on when the fleet closes
        self.reserved = 0  # of the workers' `max_jobs`, by jobs that have orders
        self._scheduler_errors = {"submit": "", "poll": ""}
        self._failed_starts: list[Job] = []
        self._cancelled: set[str] = set()
        self._polls = BackOff()
        self._submissions = BackOff()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="mlmf-jobs", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def stop_submitting(self) -> None:
        self._closing.set()
        self._thread.join()

    def __exit__(self, *exception: object) -> None:
        self.stop_submitting()
        deadline = time.monotonic() + CLOSE_SECONDS
        while time.monotonic() < deadline:
            for job in self._leaving():
                job.released = True
            try:
                self._cancel_released()
                self._poll()
            except Unavailable:
                self._cancelled.clear()
            except (ClusterError, OSError):
                break
            else:
                if not self._leaving() and not self._unsettled():
                    break
            time.sleep(CLOSE_POLL_SECONDS)
        remaining = " ".join(job.id for job in self._leaving())
        if remaining:
            self._ledger.warn(f"jobs {remaining} were slow to leave the queue; `mlmf cancel` ends any that remain")

    def _unended(self) -> list[Job]:
        return [job for job in list(self.jobs.values()) if job.state != "ended"]

    def _leaving(self) -> list[Job]:
        return [job for job in self._unended() if job.id not in self.spared or job.released]

    def _unsettled(self) -> list[Job]:
        return [job for job in list(self.jobs.values()) if job.usage and not job.usage.final]

    def live(self, role: str | None = WORKER) -> list[Job]:
        return [job for job in self._unended() if not job.released and role in (None, job.role)]

    def adopt(self, name: str, role: str, cores: int, core_seconds: float) -> Job:
        """Take over an earlier driver's job, with what it has used so far."""
        job = Job(name, cores, earlier=core_seconds, role=role)
        self.jobs[name] = job
        self._record(job)
        return job

    def look_soon(self) -> None:
        self._polls.reset()

    def core_seconds(self) -> float:
        return sum(job.core_seconds() for job in list(self.jobs.values()))

    def worker_joined(self, name: str, age: float) -> None:
        job = self.jobs.setdefault(name, Job(name, self._request.cores))
        job.joined = True
        job.left = None
        job.started = time.monotonic() - age
        self._failed_starts = []
        self._polls.reset()

    def worker_left(self, name: str) -> None:
        self.jobs[name].left = time.monotonic()
        self._polls.reset()

    def waiting_for(self) -> str:
        pending = [job for job in self.live(None) if job.state == "pending" and not job.joined]
        reasons = ", ".join(sorted({job.reason for job in pending if job.reason}))
        parts = []
        if pending:
            queued = f"{len(pending)} of {len(self.live(None))} jobs pending"
            if reasons:
                queued += f" ({reasons})"
            parts.append(queued)
        parts += [error for error in self._scheduler_errors.values() if error]
        return "; ".join(parts)

    def _watch(self) -> None:
        try:
            while not self._closing.wait(WATCH_SECONDS):
                if self._polls.is_due:
                    self._attempt("poll", self._poll)
                    self._polls.wait_longer()
                self._submit_if_due()
                with suppress(Unavailable):
                    self._cancel_released()
        except Exception as error:
            self.error = error

    def _submit_if_due(self) -> None:
        """Submit one job: that of a ticket, or else a worker's."""
        lacks_workers = len(self.live()) < self.requested_jobs and len(self._failed_starts) < MAX_FAILED_STARTS
        if self.tickets:
            submit = self._submit_ticket
        elif lacks_workers:
            submit = self._submit_worker
        else:
            return
        if not self._submissions.is_due:
            return
        if self._attempt("submit", submit):
            return
        self._submissions.wait_longer()
        if not self.live(None):
            with suppress(ClusterError):
                self._scheduler.queue(self._request.name)  # It answers, so the queue is full.
                successor.make_room(self._scheduler, self._directory)

    def _attempt(self, what: str, action: Callable[[], None]) -> bool:
        """Returns False if the scheduler was unavailable."""
        try:
            action()
            self._scheduler_errors[what] = ""
        except Unavailable as error:
            self._scheduler_errors[what] = str(error)
        return not self._scheduler_errors[what]

    def _submit_worker(self) -> None:
        try:
            name = self._scheduler.submit(self._directory.worker_script)
        except ClusterError as error:
            # As long as other workers run, a refusal may pass, and is no reason to throw their runs away.
            if any(job.state == "running" for job in self.live()):
                raise Unavailable(str(error)) from None
            raise error from None
        self._submitted(self.jobs.setdefault(name, Job(name, self._request.cores)))

    def _submit_ticket(self) -> None:
        ticket = self.tickets[0]
        try:
            name = self._scheduler.submit(ticket.script)
            ticket.on_submitted(name)
            ticket.job = Job(name, ticket.cores, role=RUN)
            self.jobs[name] = ticket.job
            self._submitted(ticket.job)
        except Unavailable:
            raise
        except ClusterError as error:
            ticket.refusal = error
        self.tickets.remove(ticket)

    def _submitted(self, job: Job) -> None:
        self._record(job)
        self._submissions.reset()
        self._polls.reset()

    def _cancel_released(self) -> None:
        jobs = [job for job in self._unended() if job.released and job.id not in self._cancelled]
        if jobs:
            # Pending ones first, or they would start on the cores that the running ones give up.
            self._scheduler.cancel([job.id for job in sorted(jobs, key=lambda job: job.state != "pending")])
            self._cancelled.update(job.id for job in jobs)

    def _poll(self) -> None:
        queue: dict[str, Queued] = {}
        if self.jobs or self._scheduler_errors["submit"]:
            queue = self._scheduler.queue(self._request.name)
        # A submission that seemed to time out may have gone through.
        for name in queue.keys() - self.jobs.keys():
            self._record(self.jobs.setdefault(name, Job(name, self._request.cores)))
        ended = [job for job in self._unended() if job.id not in queue]
        unsettled = self._unsettled()
        accounts: dict[str, Usage] = {}
        # Slurm's accounting runs on a separate server. Ended jobs must still be replaced while that is down.
        with suppress(Unavailable):
            if ended or unsettled:
                accounts = self._scheduler.usage([job.id for job in ended + unsettled])
        for job in ended + unsettled:
            job.usage = accounts.get(job.id)
            self._end(job)
        for name, queued in queue.items():
            self._update(self.jobs[name], queued)
        self._check_failed_starts()

    def _end(self, job: Job) -> None:
        if job.state != "ended":
            job.end_attempt()
            is_excused = job.joined or job.released or (job.usage and job.usage.from_outside)
            if job.role == WORKER and not is_excused:
                self._failed_starts.append(job)
            self._polls.reset()
            self._submissions.reset()
        job.state = "ended"
        if job.usage:
            job.reason = job.usage.outcome
        self._record(job)

    def _update(self, job: Job, queued: Queued) -> None:
        now = time.monotonic()
        if queued.state == "pending" and job.state == "running":  # It was requeued.
            job.end_attempt()
            job.joined = False
        if queued.state == "running" and job.started is None:
            job.started = now
        changed = (job.state, job.reason) != queued
        job.state = queued.state
        job.reason = queued.reason
        if changed:
            self._record(job)
            self._polls.reset()
        self._release_if_stuck(job, queued, now)
        # A cancelled job that is still in the queue is cancelled again, in case the request was lost.
        self._cancelled.discard(job.id)

    def _release_if_stuck(self, job: Job, queued: Queued, now: float) -> None:
        never_joined = (
            job.role == WORKER and not job.joined and job.started is not None and now - job.started > JOIN_SECONDS
        )
        is_held = queued.state == "pending" and "held" in queued.reason.lower()
        if (never_joined or is_held or queued.state == "broken") and not job.released:
            if is_held:
                log.info("job %s is held (%s), so it is replaced", job.id, queued.reason)
            if job.role == WORKER:
                self._failed_starts.append(job)
            job.released = True
        elif job.role == WORKER and job.left and now - job.left > LEAVE_SECONDS and queued.state == "running":
            job.released = True

    def _check_failed_starts(self) -> None:
        if len(self._failed_starts) < MAX_FAILED_STARTS or any(job.state == "running" for job in self.live()):
            return
        job = self._failed_starts[-1]
        count = len(self._failed_starts)
        self._failed_starts = []
        if not self._closing.is_set():
            raise self.never_started(job, count)

    def never_started(self, job: Job, count: int) -> ClusterError:
        return ClusterError(
            f"{count} jobs in a row ended before their workers started. The last was {job.id} "
            f"({job.reason or 'no reason given'}). {self._describe_log(job)}"
        )

    def _describe_log(self, job: Job) -> str:
        path = self._directory.job_log(job.id)
        if not path.exists():
            return f"It left no log, so compute nodes may not see {self._directory.root}; use a shared file system."
        text = path.read_bytes()[-LOG_TAIL_BYTES:].decode(errors="replace").strip()
        if not text:
            return "Its log is empty."
        return f"Its log, {path}, ends:\n{text}"

    def _record(self, job: Job) -> None:
        self._ledger.append("job", id=job.id, role=job.role, cores=job.cores, state=job.state, reason=job.reason)
