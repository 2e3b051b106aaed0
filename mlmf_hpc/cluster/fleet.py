"""A campaign's worker jobs. One thread submits, watches and cancels them, so a slow scheduler holds up no run."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

from mlmf_hpc.cluster.schedulers.protocol import Queued, Request, Scheduler, Unavailable, Usage
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger

FIRST_POLL_SECONDS = 1.0
LAST_POLL_SECONDS = 60.0
BACK_OFF = 1.5
# After this many jobs in a row end without bringing a worker, no more are sent.
MAX_BARREN = 3
# A job is given up if it runs this long without a worker: before one has joined, and after it has left.
JOIN_SECONDS = 900.0
LEAVE_SECONDS = 30.0
CLOSE_SECONDS = 20.0
LOG_TAIL_BYTES = 1500


@dataclass(eq=False)
class Job:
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

    def core_seconds(self) -> float:
        if self.usage and self.usage.final:
            return self.usage.core_seconds
        end = self.left or time.monotonic()
        estimate = self.earlier + (0.0 if self.started is None else max(end - self.started, 0.0) * self.cores)
        return max(estimate, self.usage.core_seconds if self.usage else 0.0)

    def end_attempt(self) -> None:
        self.earlier, self.started, self.left = self.core_seconds(), None, None


class BackOff:
    def __init__(self) -> None:
        self._seconds, self._due = FIRST_POLL_SECONDS, 0.0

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
    """The driver sets `wanted`, reports workers and releases jobs. It raises `error` once that is set."""

    def __init__(self, scheduler: Scheduler, request: Request, directory: Directory, ledger: Ledger) -> None:
        self._scheduler, self._request, self._directory, self._ledger = scheduler, request, directory, ledger
        self.wanted = 0
        self.error: Exception | None = None
        self.jobs: dict[str, Job] = {}
        self._trouble = {"submit": "", "poll": ""}
        self._barren: list[Job] = []
        self._cancelled: set[str] = set()
        self._polls, self._submissions = BackOff(), BackOff()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="mlmf-jobs", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set()
        self._thread.join()
        deadline = time.monotonic() + CLOSE_SECONDS
        while time.monotonic() < deadline:
            for job in self._unended():
                job.released = True
            try:
                self._cancel_released()
                self._poll()
            except Unavailable:
                self._cancelled.clear()
            except (ClusterError, OSError):
                break
            else:
                if not self._unended() and all(job.usage is None or job.usage.final for job in self.jobs.values()):
                    break
            time.sleep(0.5)
        if remaining := " ".join(job.id for job in self._unended()):
            self._ledger.warn(f"jobs {remaining} were slow to leave the queue; `mlmf cancel` ends any that remain")

    def _unended(self) -> list[Job]:
        return [job for job in list(self.jobs.values()) if job.state != "ended"]

    def live(self) -> list[Job]:
        return [job for job in self._unended() if not job.released]

    def core_seconds(self) -> float:
        return sum(job.core_seconds() for job in list(self.jobs.values()))

    def worker_joined(self, name: str, age: float) -> None:
        job = self.jobs.setdefault(name, Job(name, self._request.cores))
        job.joined, job.left, job.started = True, None, time.monotonic() - age
        self._barren = []
        self._polls.reset()

    def worker_left(self, name: str) -> None:
        self.jobs[name].left = time.monotonic()
        self._polls.reset()

    def waiting_for(self) -> str:
        pending = [job for job in self.live() if job.state == "pending" and not job.joined]
        reasons = ", ".join(sorted({job.reason for job in pending if job.reason}))
        queued = f"{len(pending)} of {len(self.live())} jobs pending" + (f" ({reasons})" if reasons else "")
        return "; ".join(filter(None, [queued if pending else "", *self._trouble.values()]))

    def _watch(self) -> None:
        try:
            while not self._closing.wait(0.05):
                if self._polls.is_due:
                    self._attempt("poll", self._poll)
                    self._polls.wait_longer()
                lacking = len(self.live()) < self.wanted and len(self._barren) < MAX_BARREN
                if lacking and self._submissions.is_due and not self._attempt("submit", self._submit):
                    self._submissions.wait_longer()
                with suppress(Unavailable):
                    self._cancel_released()
        except Exception as error:
            self.error = error

    def _attempt(self, what: str, action: Callable[[], None]) -> bool:
        try:
            action()
            self._trouble[what] = ""
        except Unavailable as error:
            self._trouble[what] = str(error)
        return not self._trouble[what]

    def _submit(self) -> None:
        name = self._scheduler.submit(self._directory.worker_script)
        self._record(self.jobs.setdefault(name, Job(name, self._request.cores)))
        self._submissions.reset()
        self._polls.reset()

    def _cancel_released(self) -> None:
        jobs = [job for job in self._unended() if job.released and job.id not in self._cancelled]
        if jobs:
            # Pending ones first, or they would start on the cores that the running ones give up.
            self._scheduler.cancel([job.id for job in sorted(jobs, key=lambda job: job.state != "pending")])
            self._cancelled.update(job.id for job in jobs)

    def _poll(self) -> None:
        queue = self._scheduler.queue(self._request.name) if self.jobs or self._trouble["submit"] else {}
        # A submission that seemed to time out may have gone through.
        for name in queue.keys() - self.jobs.keys():
            self._record(self.jobs.setdefault(name, Job(name, self._request.cores)))
        ended = [job for job in self._unended() if job.id not in queue]
        unsettled = [job for job in list(self.jobs.values()) if job.usage and not job.usage.final]
        accounts: dict[str, Usage] = {}
        # Slurm's accounts have a server of their own. While that hangs, ended jobs must still be replaced.
        with suppress(Unavailable):
            if ended or unsettled:
                accounts = self._scheduler.usage([job.id for job in ended + unsettled])
        for job in ended + unsettled:
            job.usage = accounts.get(job.id)
            self._end(job)
        for name, queued in queue.items():
            self._update(self.jobs[name], queued)
        self._judge_barren()

    def _end(self, job: Job) -> None:
        if job.state != "ended":
            job.end_attempt()
            if not (job.joined or job.released or (job.usage and job.usage.from_outside)):
                self._barren.append(job)
            self._polls.reset()
            self._submissions.reset()
        job.state, job.reason = "ended", job.usage.outcome if job.usage else job.reason
        self._record(job)

    def _update(self, job: Job, queued: Queued) -> None:
        now = time.monotonic()
        if queued.state == "pending" and job.state == "running":  # It was requeued.
            job.end_attempt()
            job.joined = False
        if queued.state == "running" and job.started is None:
            job.started = now
        changed = (job.state, job.reason) != queued
        job.state, job.reason = queued
        if changed:
            self._record(job)
            self._polls.reset()
        never_joined = not job.joined and job.started is not None and now - job.started > JOIN_SECONDS
        if (never_joined or queued.state == "broken") and not job.released:
            self._barren.append(job)
            job.released = True
        elif job.left and now - job.left > LEAVE_SECONDS and queued.state == "running":
            job.released = True
        # If it is still here, its cancellation may have been lost.
        self._cancelled.discard(job.id)

    def _judge_barren(self) -> None:
        if len(self._barren) < MAX_BARREN or any(job.state == "running" for job in self.live()):
            return
        job = self._barren[-1]
        path = self._directory.job_log(job.id)
        log = path.read_bytes()[-LOG_TAIL_BYTES:].decode(errors="replace").strip() if path.exists() else None
        if log is None:
            detail = f"It left no log, so compute nodes may not see {self._directory.root}; use a shared file system."
        else:
            detail = f"Its log, {path}, ends:\n{log}" if log else "Its log is empty."
        count, self._barren = len(self._barren), []
        if not self._closing.is_set():
            raise ClusterError(
                f"{count} jobs in a row ended before their workers started. The last was {job.id} "
                f"({job.reason or 'no reason given'}). {detail}"
            )

    def _record(self, job: Job) -> None:
        self._ledger.append("job", id=job.id, role="worker", cores=job.cores, state=job.state, reason=job.reason)
