"""A campaign's jobs. One thread submits, watches and cancels them, so a slow scheduler holds up no run."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import Self

from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.jobs import successor
from mlmf_hpc.execution.jobs.job import RUN, WORKER, Job, Ticket
from mlmf_hpc.execution.jobs.pacing import BackOff, Ceiling
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest, Queued, QueueFull, Scheduler, Unavailable, Usage
from mlmf_hpc.execution.jobs.starts import Starts
from mlmf_hpc.execution.jobs.submitter import Submitter
from mlmf_hpc.execution.tenure import Tenure
from mlmf_hpc.store.lock import TakenOver

log = logging.getLogger("mlmf_hpc")

# Cancel a job that runs this long before its worker joins. Longer tolerates a slow prologue, but pays for idle cores.
JOIN_SECONDS = 900.0
# Cancel a job that runs this long after its worker has left. Longer tolerates a slow exit, but pays for idle cores.
LEAVE_SECONDS = 30.0
# On exit, the pauses after each look at the queue, while jobs leave it: final accounts against a slow exit.
CLOSE_PAUSES = 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 7.0, 0.0
# Accounts lag behind the queue by seconds. A job that they do not know after so many polls is counted by its lifetime.
MAX_ASKS = 4
# How often the thread looks for something to do. It calls the scheduler only when something is due.
WATCH_SECONDS = 0.05


class Fleet:
    """Keeps the requested number of worker jobs queued or running, and submits and watches the jobs of `tickets`.

    The driver sets that number, reports workers that join or leave, and marks jobs as released. If the background
    thread fails, it sets `error`, which the driver must raise.
    """

    def __init__(self, scheduler: Scheduler, site: Site, name: str, tenure: Tenure) -> None:
        self._scheduler = scheduler
        self._site = site
        self._tenure = tenure
        self.request = JobRequest.for_workers(site, name)
        self.starts = Starts(tenure.directory, tenure.ledger)
        self.submitter = Submitter(scheduler, tenure.directory, tenure.outages, site.max_array)
        self.requested_jobs = 0
        self.reserved = 0  # of the workers' `max_jobs`, by jobs that have orders
        self.bad_nodes: tuple[str, ...] = ()  # for their runs. `starts` has those that are bad for starting
        self.good_node: Callable[[Collection[str]], str | None] = lambda avoid: None
        self.is_spared: Callable[[Job], bool] = lambda job: False  # it goes on when the fleet closes
        self.error: Exception | None = None
        self.jobs: dict[str, Job] = {}
        self.tickets: list[Ticket] = []
        self.new_jobs = Ceiling()
        self._open: dict[str, Job] = {}  # those whose cost may still change
        self._closed_core_seconds = 0.0
        self._is_in_use = False  # the queue may hold jobs of the campaign's
        self._unanswered: Ticket | None = None  # whose last submission may or may not have gone through
        self._scheduler_errors = {"submit": "", "poll": ""}
        self._cancelled: set[str] = set()
        self._polls = BackOff()
        self._poll_ceiling = Ceiling()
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
        for pause in CLOSE_PAUSES:
            for job in self._leaving():
                job.released = True
            try:
                self._cancel_released()
                self._poll()
            except Unavailable:
                self._cancelled.clear()
            except TakenOver:
                return
            except (ClusterError, OSError):
                break
            else:
                if not self._leaving() and not self._unsettled():
                    break
            time.sleep(pause)
        remaining = " ".join(job.id for job in self._leaving()[:20] if job.role == WORKER or not job.left)
        if remaining:
            with suppress(OSError):
                message = f"jobs {remaining} were not seen to leave the queue; `mlmf cancel` ends any that remain"
                self._tenure.ledger.warn(message)

    # What the driver asks and tells

    def _unended(self) -> list[Job]:
        return [job for job in list(self._open.values()) if job.state != "ended"]

    def _leaving(self) -> list[Job]:
        return [job for job in self._unended() if job.released or not self.is_spared(job)]

    def _unsettled(self) -> list[Job]:
        """The ended jobs whose final accounts are still to come."""
        most_asks = MAX_ASKS if self._scheduler.has_accounts else 0
        ended = [job for job in list(self._open.values()) if job.state == "ended"]
        return [job for job in ended if job.usage or job.times_asked < most_asks]

    def live(self, role: str | None = WORKER) -> list[Job]:
        return [job for job in self._unended() if not job.released and role in (None, job.role)]

    def _add(self, job: Job) -> Job:
        """A job may have been heard from before its submission was answered."""
        known = self.jobs.setdefault(job.id, job)
        if known is job:
            self._open[job.id] = job
        return known

    def adopt(self, jobs: Iterable[Job]) -> None:
        """Watch jobs that this driver did not see submitted. An earlier one may have left others too."""
        self._is_in_use = True
        self._record([self._add(job) for job in jobs])

    def look_soon(self) -> None:
        self._polls.reset()

    def core_seconds(self) -> float:
        return self._closed_core_seconds + sum(job.core_seconds() for job in list(self._open.values()))

    def worker_joined(self, name: str, node: str, age: float) -> None:
        job = self._add(Job(name, self.request.cores))
        if job.order is None and not job.joined:
            job.role = WORKER
            job.cores = self.request.cores
        job.attempt += 1
        job.joined = True
        job.left = None
        job.started = time.monotonic() - age
        self.starts.succeeded(node)
        self._polls.reset()

    def worker_left(self, name: str) -> None:
        self.jobs[name].left = time.monotonic()
        self._polls.reset()

    def ended_unused(self, job: Job) -> None:
        """It never began to work."""
        was_stopped = job.usage and job.usage.from_outside
        met_an_outage = self._tenure.outages.last_seen > job.submitted
        if job.bad_nodes is not None and not (was_stopped or met_an_outage or job.released):
            self.starts.failed(job)

    def waiting_for(self) -> str:
        live = [job for job in self.live(None) if not job.left]
        pending = [job for job in live if job.state == "pending" and not job.joined]
        reasons = ", ".join(sorted({job.reason for job in pending if job.reason}))
        parts = []
        if pending:
            queued = f"{len(pending)} of {len(live)} jobs pending"
            if reasons:
                queued += f" ({reasons})"
            parts.append(queued)
        suspended = sum(job.reason == "suspended" for job in live)
        if suspended:
            parts.append(f"{suspended} of {len(live)} jobs suspended")
        parts += [error for error in self._scheduler_errors.values() if error]
        return "; ".join(parts)

    # The thread

    def _watch(self) -> None:
        try:
            while not self._closing.wait(WATCH_SECONDS):
                if self._is_in_use and self._polls.is_due and self._poll_ceiling.has_room:
                    self._poll_ceiling.count()
                    self._attempt("poll", self._poll)
                    self._polls.wait_longer()
                self._check_starts()
                self._submit_if_due()
                with suppress(Unavailable):
                    self._cancel_released()
        except Exception as error:
            self.error = error

    def _attempt(self, what: str, action: Callable[[], None]) -> bool:
        """Returns False if the scheduler was unavailable."""
        try:
            action()
            self._scheduler_errors[what] = ""
        except Unavailable as error:
            self._scheduler_errors[what] = str(error)
        return not self._scheduler_errors[what]

    def _check_starts(self) -> None:
        if self.starts.are_hopeless and not any(job.state == "running" for job in self.live(None)):
            raise self.starts.error()

    def _submit_if_due(self) -> None:
        if self._unanswered or self.starts.are_hopeless or not self._submissions.is_due:
            return
        ticket = self._next_ticket()
        if ticket and not self._attempt("submit", lambda: self._submit(ticket)):
            self._submissions.wait_longer()

    def _next_ticket(self) -> Ticket | None:
        """One for orders, or else one for the workers that are lacking."""
        while self.tickets:
            ticket = self.tickets[0]
            while ticket.waiting and ticket.waiting.start in ticket.unwanted:
                ticket.waiting = ticket.waiting[1:]
            if ticket.waiting and not ticket.refusal:
                return ticket
            del self.tickets[0]
        lacking = self.requested_jobs - len(self.live())
        if lacking > 0 and self.new_jobs.has_room:
            return Ticket(self._site, self.request, range(lacking))
        return None

    def _submit(self, ticket: Ticket) -> None:
        bad_nodes = tuple(dict.fromkeys(self.bad_nodes + self.starts.bad_nodes))
        avoid = tuple(dict.fromkeys(bad_nodes + ticket.request.avoid))
        self._is_in_use = True
        try:
            names = self.submitter.submit(ticket, avoid, self.good_node(avoid) or self.starts.good_node(avoid))
        except QueueFull:
            if self.submitter.last_count == 1 and not self.live(None):
                with suppress(ClusterError):
                    successor.make_room(self._scheduler, self._tenure.directory)
            raise
        except Unavailable:
            self._unanswered = ticket
            self._polls.reset()
            raise
        except ClusterError as error:
            if ticket.group:
                ticket.refusal = error
                return
            # As long as other workers run, a refusal may pass, and is no reason to throw their runs away.
            if any(job.state == "running" or job.joined for job in self.live()):
                raise Unavailable(str(error)) from None
            raise
        jobs = self._enter(ticket, dict(zip(ticket.waiting, names, strict=False)), len(names))
        for job in jobs:
            job.bad_nodes = bad_nodes
        if not ticket.group and not ticket.waiting:
            self.new_jobs.count()
        self._submissions.reset()
        self._polls.reset()

    def _enter(self, ticket: Ticket, names: dict[int, str], count: int, is_guess: bool = False) -> list[Job]:
        """The first `count` of the ticket's waiting jobs were submitted. Any that has no name has ended."""
        jobs = []
        for number in ticket.waiting[:count]:
            if number in names:
                job = self._add(ticket.job(names[number], number))
                if is_guess:  # It may have any order, so withdrawing this one does not make it safe to cancel.
                    job.order = None
                elif number in ticket.unwanted and not job.joined:
                    job.released = True
                jobs.append(job)
            else:
                job = Job("", 0, RUN, state="ended")
            ticket.jobs[number] = job
        ticket.waiting = ticket.waiting[count:]
        self._record(jobs)
        return jobs

    def _cancel_released(self) -> None:
        jobs = [job for job in self._unended() if job.released and job.id not in self._cancelled]
        if jobs:
            with suppress(OSError):
                self._tenure.confirm()
            # Pending ones first, or they would start on the cores that the running ones give up.
            self._scheduler.cancel([job.id for job in sorted(jobs, key=lambda job: job.state != "pending")])
            self._cancelled.update(job.id for job in jobs)

    def _poll(self) -> None:
        if not self._is_in_use:
            return
        expected = self._unended()  # before the reply, which cannot show a job that is heard from meanwhile
        queue = self._scheduler.queue(self.request.name)
        self._enter_unknown([name for name in queue if name not in self.jobs])
        ended = [job for job in expected if job.id not in queue]
        ended = list(dict.fromkeys(ended + [job for job in self._unsettled() if job.id not in queue]))
        accounts: dict[str, Usage] = {}
        # Slurm's accounting runs on a separate server. Ended jobs must still be replaced while that is down.
        with suppress(Unavailable):
            if ended:
                accounts = self._scheduler.usage([job.id for job in ended])
        changed = [job for job in ended if self._end(job, accounts.get(job.id))]
        changed += [self.jobs[name] for name, queued in queue.items() if self._update(self.jobs[name], queued)]
        if changed:
            self._polls.reset()
            self._record(changed)

    def _enter_unknown(self, names: list[str]) -> None:
        """A submission that seemed to time out may have gone through. That these are its jobs is only a guess."""
        ticket = self._unanswered
        self._unanswered = None
        if ticket and names:
            count = self.submitter.last_count
            positions = {self._scheduler.task_number(name): name for name in names}
            numbered = {ticket.waiting[position]: name for position, name in positions.items() if position < count}
            if numbered:
                self._enter(ticket, numbered, count, is_guess=True)
                self._scheduler_errors["submit"] = ""
        self._record([self._add(Job(name, 1, RUN)) for name in names if name not in self.jobs])

    def _end(self, job: Job, usage: Usage | None) -> bool:
        """Returns whether that is news."""
        before = job.state, job.reason
        job.usage = usage
        job.times_asked += 1
        if usage and usage.final:
            job.reason = usage.outcome
        if usage and usage.from_outside and not job.released:
            self.starts.excuse(job)
        if job.state != "ended":
            job.end_attempt()
            job.state = "ended"
            if job.role == WORKER and not job.joined:
                self.ended_unused(job)
            self._submissions.reset()
        if usage and usage.final:
            self._closed_core_seconds += usage.core_seconds
            del self._open[job.id]
        return before != (job.state, job.reason)

    def _update(self, job: Job, queued: Queued) -> bool:
        """Returns whether it has changed."""
        now = time.monotonic()
        if job.id not in self._open:  # It had ended, and was requeued by hand.
            self._closed_core_seconds -= job.core_seconds()
            job.earlier = job.core_seconds()
            job.usage = None
            self._open[job.id] = job
        if queued.state == "pending" and job.state == "running":  # It was requeued.
            job.end_attempt()
            job.attempt += 1
            job.joined = False
        if queued.state == "running" and job.started is None:
            job.started = now
        has_changed = (job.state, job.reason) != queued
        job.state = queued.state
        job.reason = queued.reason
        self._release_if_stuck(job, now)
        # A cancelled job that is still in the queue is cancelled again, in case the request was lost.
        self._cancelled.discard(job.id)
        return has_changed

    def _release_if_stuck(self, job: Job, now: float) -> None:
        """None of these has a run in progress."""
        is_worker = job.role == WORKER and job.reason != "suspended"
        never_joined = is_worker and not job.joined and job.started is not None and now - job.started > JOIN_SECONDS
        is_held = job.state == "pending" and "held" in job.reason.lower()
        if (never_joined or is_held or job.state == "broken") and not job.released:
            if is_held:
                log.info("job %s is held (%s), so it is replaced", job.id, job.reason)
            self.starts.failed(job)
            job.released = True
        elif is_worker and job.left and now - job.left > LEAVE_SECONDS and job.state == "running":
            job.released = True

    def _record(self, jobs: list[Job]) -> None:
        entries = []
        for job in jobs:
            entry = {"id": job.id, "role": job.role, "cores": job.cores, "state": job.state, "reason": job.reason}
            entries.append(entry | {"order": job.order} if job.order else entry)
        self._tenure.ledger.extend("job", entries)
