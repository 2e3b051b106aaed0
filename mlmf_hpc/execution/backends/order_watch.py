"""Following orders from their posting to their end."""

import logging
import time
from dataclasses import dataclass

from mlmf_hpc.execution.dispatch.workers import Ended
from mlmf_hpc.execution.jobs.fleet import Fleet
from mlmf_hpc.execution.jobs.job import RUN, Job, Ticket
from mlmf_hpc.execution.order_folder import Listing, OrderFolder
from mlmf_hpc.execution.orders import SILENT_SECONDS, Order, Outcome
from mlmf_hpc.execution.tenure import Tenure

log = logging.getLogger("mlmf_hpc")

# The pause between listings of the folder of orders, just after one was submitted or has ended.
FIRST_LOOK_SECONDS = 0.25
# The longest such pause. A shorter one notices an outcome sooner, but loads the file server.
LAST_LOOK_SECONDS = 15.0
# Between those limits, the pause is this share of the time since that change.
LOOK_SHARE = 0.01
# It is at least this many seconds for each order, since a listing takes longer with more.
LOOK_SECONDS_FOR_EACH = 0.001
# How often the progress of a job that may be frozen is read: several times between its reports.
LISTEN_SECONDS = 10.0
# The state of a job on a scheduler that this machine cannot ask.
UNSEEN = "unseen"


@dataclass(eq=False)
class Watched:
    order: Order
    expected: Job | None = None  # the job that should claim it
    ticket: Ticket | None = None  # which will give that job
    number: int = 0  # in the ticket
    owner: Job | None = None
    attempt: int = 0  # of the worker's job, when it was sent the batch
    sign_of_life: float = 0.0
    next_listen: float = 0.0

    @property
    def job(self) -> Job | None:
        if self.ticket and not self.expected:
            self.expected = self.ticket.jobs.get(self.number)
        return self.owner or self.expected


class OrderWatch:
    """An order ends only once no job can be working on it: it was withdrawn, or its job has answered or ended."""

    def __init__(self, tenure: Tenure, fleet: Fleet) -> None:
        self.folder = OrderFolder(tenure.directory)
        self._outages = tenure.outages
        self._wait_out = tenure.outages.wait_out
        self._fleet = fleet
        self.watched: dict[str, Watched] = {}
        self._last_heard: dict[Job, float] = {}
        self._last_change = time.monotonic()
        self._next_look = 0.0

    def add(self, watched: Watched) -> None:
        self.watched[watched.order.name] = watched
        self._last_change = time.monotonic()
        self._next_look = min(self._next_look, self._last_change + FIRST_LOOK_SECONDS)

    def withdraw(self, name: str) -> bool:
        """Take an order back, unless a job has it. The job that was to claim it is then of no use."""
        watched = self.watched[name]
        if watched.owner or not self._wait_out(lambda: self.folder.withdraw(name)):
            return False
        self._forget(watched)
        self._release_expected(watched)
        return True

    def _release_expected(self, watched: Watched) -> None:
        if watched.ticket:
            watched.ticket.unwanted.add(watched.number)
        job = watched.ticket.jobs.get(watched.number) if watched.ticket else watched.expected
        if job and job is not watched.owner and job.order == watched.order.name and not job.joined:
            job.released = True

    def _forget(self, watched: Watched) -> None:
        del self.watched[watched.order.name]
        if watched.ticket:
            watched.ticket.unwanted.add(watched.number)
        self._last_change = time.monotonic()

    def ended(self) -> list[Ended]:
        now = time.monotonic()
        if not self.watched or now < self._next_look:
            return []
        pause = max(LOOK_SHARE * (now - self._last_change), LOOK_SECONDS_FOR_EACH * len(self.watched))
        self._next_look = now + min(max(pause, FIRST_LOOK_SECONDS), LAST_LOOK_SECONDS)
        listing = self.note_owners()
        all_ended = []
        for watched in list(self.watched.values()):
            if watched.order.name not in listing.owners:
                ended = self._end_of_missing(watched)
            elif watched.owner:
                ended = self._end_of_claimed(watched, watched.owner, listing)
            else:
                ended = self._end_of_unclaimed(watched)
            if ended:
                all_ended.append(ended)
        return all_ended

    def note_owners(self) -> Listing:
        listing = self._wait_out(lambda: self.folder.listing(self.watched))
        for name, watched in self.watched.items():
            owner = listing.owners.get(name)
            if owner and not watched.owner:
                self.note_owner(watched, owner)
        return listing

    def note_owner(self, watched: Watched, name: str) -> None:
        if name not in self._fleet.jobs:
            self._fleet.adopt([Job(name, watched.order.cores, RUN, state="running")])
        job = self._fleet.jobs[name]
        job.cores = max(job.cores, watched.order.cores)
        job.role = RUN
        if job.started is None and job.state != "ended":
            job.started = time.monotonic()
        job.joined = True
        watched.owner = job
        watched.order.job = name
        self._fleet.starts.succeeded("")
        self._release_expected(watched)  # A twin of it was quicker.

    def _end_of_unclaimed(self, watched: Watched) -> Ended | None:
        order = watched.order
        job = watched.job
        refusal = watched.ticket.refusal if watched.ticket and not job else None
        is_for_a_worker = order.setup is None
        has_no_job = refusal or is_for_a_worker or (job and job.state == "ended")
        if not has_no_job or not self._wait_out(lambda: self.folder.withdraw(order.name)):
            return None
        self._forget(watched)
        if not job or is_for_a_worker:
            self._release_if_done(job)
            return Ended(order, refusal=refusal)
        self._fleet.ended_unused(job)
        return Ended(order, unstarted_job=job.id)

    def _end_of_missing(self, watched: Watched) -> Ended | None:
        """A worker deletes its claim once its runs are stored. Any other job may not have noticed yet."""
        job = watched.owner
        if watched.order.setup and job and job.state not in ("ended", UNSEEN):
            return None
        return self._close(watched, None)

    def _end_of_claimed(self, watched: Watched, job: Job, listing: Listing) -> Ended | None:
        name = watched.order.name
        # A job that is requeued takes up its own order again, but not a batch that it had as a worker.
        is_over = job.state == "ended" or (watched.order.setup is None and job.attempt != watched.attempt)
        if job.state == UNSEEN:
            is_over = self._is_silent(watched, job)
        elif watched.order.setup is None and self._is_silent(watched, job) and not job.released:
            log.info("job %s has given no sign of life for %.0f s, so it is replaced", job.id, SILENT_SECONDS)
            job.released = True
        if is_over:
            return self._close(watched, self._wait_out(lambda: self.folder.last_word(name)), is_cut_short=True)
        if listing.has_outcome(name):
            outcome = self._wait_out(lambda: self.folder.outcome(name))
            if outcome and outcome.finished:
                return self._close(watched, outcome)
        return None

    def _close(self, watched: Watched, outcome: Outcome | None, is_cut_short: bool = False) -> Ended:
        order = watched.order
        self._wait_out(lambda: self.folder.remove(order.name, order.job))
        self._forget(watched)
        self._fleet.look_soon()
        job = watched.job
        if outcome and job and order.setup:
            job.reported = outcome.held + outcome.start_up_seconds * job.cores
            job.left = job.left or time.monotonic()
            self._fleet.starts.succeeded(outcome.host)
        if not order.setup:
            self._release_if_done(job)
        return Ended(order, outcome, was_killed=is_cut_short and not (outcome and outcome.receipts))

    def _release_if_done(self, worker: Job | None) -> None:
        """One that has finished its last batch may be frozen, and would then never leave."""
        if worker and not any(watched.job is worker for watched in self.watched.values()):
            worker.released = True

    def _is_silent(self, watched: Watched, job: Job) -> bool:
        """Whether none of the job's orders has had a report for long, in which it could have made one."""
        now = time.monotonic()
        if now < watched.next_listen:
            return False
        watched.next_listen = now + LISTEN_SECONDS
        sign_of_life = self._wait_out(lambda: self.folder.sign_of_life(watched.order.name))
        if sign_of_life != watched.sign_of_life or job.reason == "suspended" or job not in self._last_heard:
            watched.sign_of_life = sign_of_life
            self._last_heard[job] = now
        return now - max(self._last_heard[job], self._outages.last_seen) > SILENT_SECONDS
