"""A driver's hold on workers and jobs, from the ledger's `start` to its `stop`."""

import dataclasses
import math
import os
import signal
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from mlmf_hpc.analysis import history
from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.config.site import Site
from mlmf_hpc.control.status import Status, status_of
from mlmf_hpc.errors import Cancelled, ClusterError, Interrupted, MlmfError
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.execution.backends.own_jobs import Kept, OwnJobs
from mlmf_hpc.execution.backends.scaling import HOLD_SECONDS
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.execution.dispatch.pool import Pool
from mlmf_hpc.execution.dispatch.run_book import Report
from mlmf_hpc.execution.dispatch.walltime import OutOfTime
from mlmf_hpc.execution.dispatch.workers import Workers
from mlmf_hpc.execution.jobs import naming
from mlmf_hpc.execution.jobs.accounts import Inheritance
from mlmf_hpc.execution.tenure import Tenure
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.models.sources import Sources
from mlmf_hpc.planning.shape import Shape
from mlmf_hpc.store import stages, upkeep
from mlmf_hpc.store.fingerprint import Fingerprint
from mlmf_hpc.store.lock import Lock, TakenOver
from mlmf_hpc.store.outages import LONG_WAIT_SECONDS, SHORT_WAIT_SECONDS, Outages, at_once
from mlmf_hpc.store.shard import DamagedShard
from mlmf_hpc.version import __version__

# How often the progress display is updated, so that it looks live.
PROGRESS_SECONDS = 0.25
# Updates come further apart if they would take more than this share of the driver's time.
PROGRESS_SHARE = 0.05
# Core time is logged whenever the session has grown by a fiftieth. A killed driver then loses about 2% of its count,
# and a week's session writes under 500 entries.
USAGE_INTERVAL_DIVISOR = 50
# The shortest time between those entries.
MIN_USAGE_SECONDS = 2.0

Progress = Callable[[Status], None]
Stop = tuple[str, str | None]  # a status, and the reason for it


class Means(NamedTuple):
    """What a driver works with."""

    opened: StoredCampaign
    sources: Sources
    lock: Lock
    chosen: ChosenSite
    client: Any
    progress: Progress | None


class Shift:
    def __init__(self, means: Means) -> None:
        self._means = means
        self._opened = means.opened
        self._lock = means.lock
        self._ledger = means.opened.ledger
        self._store = means.opened.store
        self._campaign = means.opened.campaign.flattened()
        self._own_job = ThisJob.find()
        site = means.chosen.site
        self._submits = site.has_queue and means.client is None and not (self._own_job and self._own_job.has_workers)
        self.outages = Outages(self._store.directory, LONG_WAIT_SECONDS if site.has_queue else SHORT_WAIT_SECONDS)
        self._number = len(self._ledger.all("start")) + 1
        self._jobs: OwnJobs | None = None
        self._began = time.monotonic()
        self._usage_recorded = self._began
        self._next_progress = 0.0
        self._forecast: Lengths | None = None

    def run(self, task: Callable[[], Stop]) -> None:
        """The task can use `pool` and `allowance`."""
        self._ledger.patiently = self.outages.wait_out
        self._store.patiently = self.outages.wait_out
        self.outages.on_wait = self._during_outage
        try:
            self._start()
            status, reason = self._work(task)
            self._ledger.append("stop", status=status, reason=reason)
        except BaseException as error:
            self._lock.check()
            self.outages.most_seconds = 0.0
            with suppress(OSError):
                reason = str(error) if isinstance(error, MlmfError) else None
                self._ledger.append("stop", status=_status_after(error), reason=reason)
            raise
        finally:
            self._ledger.patiently = at_once
            self._store.patiently = at_once

    # Starting

    def _start(self) -> None:
        directory = self._store.directory
        site = self._means.chosen.site
        wait_out = self.outages.wait_out
        queue: dict[str, str] = {}
        if site.has_queue or directory.jobs.exists():
            queue["job_name"] = wait_out(lambda: naming.establish(directory, self._ledger))
        inherited = Inheritance(directory, self._ledger)
        has_jobs_left = inherited.is_open or (directory.orders.is_dir() and bool(os.listdir(directory.orders)))
        scheduler = site.scheduler if site.has_queue else None
        if has_jobs_left:
            scheduler = scheduler or inherited.scheduler_name
        digest = self._means.chosen.digest if self._submits else ""
        if scheduler:
            queue |= {"scheduler": scheduler, "site": digest, "path": str(directory.root.resolve())}
        self._record_start(queue if scheduler else {})
        if scheduler and (self._submits or has_jobs_left):
            tenure = Tenure(directory, self._ledger, self.outages, self._lock.confirm)
            code = Fingerprint.of(self._campaign, self._means.sources).digest()
            job_site = site if self._submits else Site(scheduler="local")
            self._jobs = wait_out(lambda: OwnJobs(self._context_for, job_site, scheduler, tenure, code))
            self._jobs.take_over(inherited, digest, inherited.can_be_asked and inherited.scheduler_name == scheduler)
        inherited.settle(self._own_job)
        self._store.scan()  # Jobs that ended since the directory was opened may have stored more.
        wait_out(self._repair)
        self.spent_before = self._spent_before()
        self.allowance = 3600 * (self._campaign.target.max_core_hours or math.inf) - self.spent_before

    def _spent_before(self) -> float:
        """The stored runs of jobs that are taken over count with those jobs."""
        spent = CoreSeconds.of(self._ledger, self._store)
        taken_over = self._jobs.allocated() if self._jobs else 0.0
        return max(CoreSeconds.logged(self._ledger), spent.models - taken_over)

    def _record_start(self, queue: dict[str, str]) -> None:
        host = socket.gethostname()
        self._ledger.append("start", driver=self._number, version=__version__, host=host, pid=os.getpid(), **queue)
        job = self._own_job
        if job:
            self._ledger.append("job", id=job.id, role="driver", cores=job.cores, state="running", reason="")

    def _repair(self) -> None:
        upkeep.verify(self._store, self._ledger)
        for plan in self._ledger.all("plan"):
            stage = Shape.of_plan(plan).stage
            if stage:
                stages.write(self._store.directory, stage)

    def _context_for(self, shape: Site) -> Context:
        campaign = self._means.chosen.adapt(self._campaign, shape)
        return Context(campaign, self._store.directory.absolute(), self._means.sources)

    # Working

    def _work(self, task: Callable[[], Stop]) -> Stop:
        stack = ExitStack()
        core_seconds_before = self._store.core_seconds()
        self.pool = self._new_pool(stack)
        self._cut_short: list[Report] = []
        try:
            with stack:
                if self._jobs:
                    stack.enter_context(self._jobs.fleet)
                stop = self._until_parting(task)
        except OutOfTime:
            ran_in_vain = self.pool.cores and self._store.core_seconds() == core_seconds_before
            can_restart = any(model.restartable for model in self._campaign.models)
            if ran_in_vain and not self._submits and not can_restart:
                raise ClusterError(
                    "the driver's job ended before any run could finish; raise the walltime, or driver.walltime, "
                    "in the site file"
                ) from None
            return "paused", "the driver's job reached its walltime; its successor, or `mlmf resume`, continues"
        finally:
            with suppress(OSError, TakenOver):
                self._close()
        self._store.scan()
        self._merge_shards()
        return stop

    def _new_pool(self, stack: ExitStack) -> Pool:
        means = self._means
        opener = means.chosen.opener(means.client, self._jobs if self._submits else None)

        def open_workers() -> Workers:
            context = self._context_for(means.chosen.site)
            return self.outages.wait_out(lambda: stack.enter_context(opener(context, self._ledger)))

        pool = Pool(self._campaign, self._store, self._ledger, open_workers, self.allowance, self._own_job, self._jobs)
        pool.on_tick = self._tick
        if self._campaign.method.on_failure == "skip":
            pool.redo_failures(history.changed_models(self._ledger))
        else:
            pool.redo_failures({model.name for model in self._campaign.models})
        return pool

    def note_round(self, forecast: Lengths) -> None:
        self._forecast = forecast
        self._next_progress = 0.0
        self._tick()

    def _tick(self) -> None:
        self._lock.check()
        self._lock.check_for_stop()
        self._name_outage()
        now = time.monotonic()
        if now - self._usage_recorded > max(MIN_USAGE_SECONDS, (now - self._began) / USAGE_INTERVAL_DIVISOR):
            self._record_usage()
        progress = self._means.progress
        if progress and now >= self._next_progress:
            progress(self._status())
            self._next_progress = now + max(PROGRESS_SECONDS, (time.monotonic() - now) / PROGRESS_SHARE)

    def _during_outage(self, seconds: float) -> None:
        self._lock.check_for_stop()
        if self._jobs and seconds > HOLD_SECONDS:
            self._jobs.release_idle_workers()

    def _name_outage(self) -> None:
        if self.outages.cause:
            self._ledger.warn(f"the driver had to wait for the campaign directory's storage ({self.outages.cause})")
            self.outages.cause = None

    def _record_usage(self) -> None:
        pool = self.pool
        if pool.allocated():
            cores = {"cores": pool.cores, "busy_cores": pool.busy_cores}
            self._ledger.append("usage", driver=self._number, allocated=pool.allocated(), **cores)
        self._usage_recorded = time.monotonic()

    def _status(self) -> Status:
        status = status_of(self._opened, is_running=True)
        pool = self.pool
        allocated = max(self.spent_before + pool.allocated(), status.core_seconds.models)
        seconds_left = None
        if self._forecast and pool.cores:
            seconds_left = pool.core_seconds_left(self._forecast) / pool.cores
        return dataclasses.replace(
            status,
            core_seconds=dataclasses.replace(status.core_seconds, allocated=allocated),
            seconds_left=seconds_left,
            cores=pool.cores,
            busy_cores=pool.busy_cores,
            waiting_for=pool.waiting_for(),
        )

    # Stopping

    def _until_parting(self, task: Callable[[], Stop]) -> Stop:
        """Do the task, and then choose which jobs go on without this driver."""
        kept = Kept.CLAIMED_ORDERS
        try:
            status, reason = task()
            if status == "planned":
                kept |= Kept.WAITING_ORDERS
            else:
                self.pool.recall_orders()
            return status, reason
        except BaseException as error:
            kept = self._kept_after(error)
            if not isinstance(error, OutOfTime):
                self.outages.most_seconds = 0.0
            raise
        finally:
            self.pool.leave_workers()
            if not self._submits or Kept.BUSY_WORKERS not in kept:
                self._cut_short = self.pool.unfinished()
            if self._jobs:
                self._jobs.part(kept)

    def _kept_after(self, error: BaseException) -> Kept:
        if isinstance(error, Cancelled):
            return Kept.NOTHING
        is_other_signal = isinstance(error, Interrupted) and error.exit_code != 128 + signal.SIGINT  # not Ctrl-C
        if isinstance(error, OutOfTime | TakenOver) or (is_other_signal and self._own_job):
            return Kept.EVERYTHING
        if not isinstance(error, KeyboardInterrupt):
            return Kept.CLAIMED_ORDERS | Kept.BUSY_WORKERS
        if is_other_signal:
            return Kept.CLAIMED_ORDERS | Kept.WAITING_ORDERS | Kept.BUSY_WORKERS
        return Kept.CLAIMED_ORDERS | Kept.WAITING_ORDERS

    def _close(self) -> None:
        self._lock.check()
        self._record_usage()
        self.pool.close(self._cut_short)
        self._name_outage()
        if self._jobs:
            self.outages.wait_out(self._jobs.tidy)

    def _merge_shards(self) -> None:
        # It is too late to repeat a shard that is found damaged here, so the result reports itself as incomplete.
        try:
            self.outages.wait_out(lambda: upkeep.compact(self._store, thoroughly=True))
        except DamagedShard as damage:
            self._store.damaged[damage.name] = damage
            self._store.scan()


def _status_after(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, Cancelled):
        return "cancelled"
    return "failed"
