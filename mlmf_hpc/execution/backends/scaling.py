"""Workers in batch jobs: how many jobs to hold, and for how long."""

import math
import time

from mlmf_hpc.execution.backends.own_jobs import OwnJobs
from mlmf_hpc.execution.batch import Batch, Receipt
from mlmf_hpc.execution.dispatch.workers import Demand, Seat, Workers
from mlmf_hpc.execution.jobs.job import WORKER, Job

# An idle job that later rounds do not need is cancelled after this long, which bridges a short pause.
SPARE_SECONDS = 2.0
# An idle job that later rounds do need is kept for as long as it waited in the queue, unless the round is expected to
# outlast that. That loses at most twice the time of the best choice in hindsight (the ski-rental rule). This minimum
# trades idle cores against restarts.
HOLD_SECONDS = 10.0
# How often the number of jobs is reconsidered.
SCALING_SECONDS = 0.1


class QueueWorkers:
    """The `Workers` protocol, with jobs that the driver submits and cancels as the demand changes."""

    def __init__(self, connected: Workers, jobs: OwnJobs, run_cores: int) -> None:
        """`connected` are the workers of those jobs, and `run_cores` what a usual run takes."""
        self._connected = connected
        self._jobs = jobs
        self._fleet = jobs.fleet
        self._max_jobs = jobs.site.max_jobs
        cores = jobs.site.cores or 1
        self._usable_cores = cores - cores % min(run_cores, cores)
        self._seats: dict[str, Seat] = {}  # by job
        self._sent: dict[Batch, Batch] = {}  # each as it was given, by how it was sent
        self._unsent: list[Batch] = []
        self._next_scaling = 0.0

    def seats(self, demand: Demand) -> list[Seat]:
        if self._fleet.error:
            raise self._fleet.error
        seats = self._connected.seats(demand)
        self._note_changes({seat.job: seat for seat in seats if seat.job})
        if time.monotonic() >= self._next_scaling:
            self._scale(demand)
            self._next_scaling = time.monotonic() + SCALING_SECONDS
        return [seat for seat in seats if not seat.job or self._is_ours(self._fleet.jobs[seat.job])]

    @staticmethod
    def _is_ours(job: Job) -> bool:
        return not job.released and job.role == WORKER

    def _note_changes(self, seats: dict[str, Seat]) -> None:
        for job in self._seats.keys() - seats.keys():
            self._fleet.worker_left(job)
        for job, seat in seats.items():
            if self._seats.get(job) is not seat:
                self._fleet.worker_joined(job, seat.node, seat.start_up_seconds)
                if sum(other.joined for other in self._fleet.live()) > self._max_jobs:  # It was submitted twice.
                    self._fleet.jobs[job].released = True
        self._seats = seats

    def _scale(self, demand: Demand) -> None:
        self._fleet.requested_jobs = self._jobs_for(demand.now)
        for job in self._fleet.live():
            seat = self._seats.get(job.id)
            if seat and seat.spent and not seat.busy:
                job.released = True
        live = self._fleet.live()
        count = len(live)
        for job in sorted(live, key=_release_order):
            is_surplus = count > self._jobs_for(demand.soon)
            if job.joined:
                patience = _patience(job, is_surplus, demand.wait)
                release = _idle_seconds(self._seats.get(job.id)) > patience and count > self._fleet.requested_jobs
            else:
                release = is_surplus and job.state == "pending"
            if release:
                job.released = True
                count -= 1

    def _jobs_for(self, cores: float) -> int:
        most = max(self._max_jobs - self._fleet.reserved, 0)
        return math.ceil(min(cores / self._usable_cores, most))

    def start(self, batch: Batch, seat: Seat) -> None:
        sent = self._jobs.post_for_worker(batch, seat.job) if seat.job else batch
        if seat.job and self._fleet.jobs[seat.job].released:  # as when posting the order had to wait for the storage
            self._unsent.append(batch)
            return
        self._sent[sent] = batch
        self._connected.start(sent, seat)

    def finished(self, timeout: float) -> list[tuple[Batch, Receipt | None]]:
        finished: list[tuple[Batch, Receipt | None]] = [(batch, None) for batch in self._unsent]
        self._unsent = []
        for sent, receipt in self._connected.finished(timeout):
            if receipt:
                self._jobs.answered(sent, is_tidy=bool(receipt.shard) and not receipt.abandoned)
            finished.append((self._sent.pop(sent), receipt))
        return finished

    def allocated(self) -> float:
        return 0.0  # The fleet counts it.

    def waiting_for(self) -> str:
        return self._connected.waiting_for() if self._fleet.requested_jobs else ""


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
