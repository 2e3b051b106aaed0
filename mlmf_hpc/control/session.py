"""One driver's session in a campaign directory: from taking the lock to recording why it stopped."""

import dataclasses
import functools
import math
import os
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mlmf_hpc.analysis import history
from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.site import Site
from mlmf_hpc.control.admission import admit
from mlmf_hpc.control.matching import Consent
from mlmf_hpc.control.rereading import Drive
from mlmf_hpc.control.rounds import rounds
from mlmf_hpc.control.status import Status, status_of
from mlmf_hpc.errors import Cancelled, ClusterError, Interrupted, MlmfError
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.execution.backends import sites
from mlmf_hpc.execution.backends.own_jobs import OwnJobs, Parting
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.execution.dispatch.pool import Pool
from mlmf_hpc.execution.dispatch.walltime import OutOfTime
from mlmf_hpc.execution.dispatch.workers import Workers
from mlmf_hpc.execution.jobs import accounts
from mlmf_hpc.execution.jobs.job_script import job_name
from mlmf_hpc.execution.this_job import ThisJob
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.planning.planner import Round
from mlmf_hpc.planning.shape import Shape
from mlmf_hpc.planning.targets.accuracy import Accuracy
from mlmf_hpc.store import manifest, stages, upkeep
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.fingerprint import Fingerprint
from mlmf_hpc.store.ledger import Ledger, pack
from mlmf_hpc.store.lock import Lock
from mlmf_hpc.store.shard import DamagedShard
from mlmf_hpc.version import __version__

# How often the progress display is updated, so that it looks live.
PROGRESS_SECONDS = 0.25
# Updates come further apart if they would take more than this share of the driver's time.
PROGRESS_SHARE = 0.05
# Stop after this many damaged shards. A few can be run again, but more suggest a failing disk.
MAX_DAMAGED_IN_A_SESSION = 20
# Core time is logged whenever the session has grown by a fiftieth. A killed driver then loses about 2% of its count,
# and a week's session writes under 500 entries.
USAGE_INTERVAL_DIVISOR = 50
# The shortest time between those entries.
MIN_USAGE_SECONDS = 2.0

NOT_BEGUN = "nothing has been run yet; `mlmf run` or `mlmf resume` begins"
PLANNED = "only the pilot has been run; `mlmf run` or `mlmf resume` goes on to the target"

Progress = Callable[[Status], None]
Stop = tuple[str, str | None]  # a status, and the reason for it


@contextmanager
def driving(
    campaign: Campaign,
    directory: str | os.PathLike[str],
    chosen: sites.ChosenSite,
    client: Any = None,
    consent: Consent = Consent(),  # noqa: B008 (it is immutable)
    progress: Progress | None = None,
) -> Iterator["Session"]:
    """Lock the directory, check that the campaign matches it, and yield a `Session`."""
    place = Directory(Path(directory))
    sources = find_sources(campaign)
    manifest.prepare(place)
    try:
        with Lock(place) as lock:
            opened = admit(campaign, sources, place, chosen.keys, consent, on_workers(place, chosen, client))
            place = opened.directory
            own_job = ThisJob.find()
            code = Fingerprint.of(campaign, sources).digest()
            submits = chosen.site.has_queue and client is None and not (own_job and own_job.has_workers)
            inherited = _take_over_jobs(opened, chosen, code, own_job, submits)

            def context_for(shape: Site) -> Context:
                return Context(chosen.adapt(campaign, shape), place.absolute(), sources)

            jobs = None
            if submits:
                jobs = OwnJobs(context_for, chosen.site, opened.ledger, code, inherited)
            elif inherited:
                jobs = OwnJobs(context_for, Site(scheduler="local"), opened.ledger, code, inherited)
            opener = chosen.opener(client, jobs if submits else None)
            open_workers = functools.partial(opener, context_for(chosen.site), opened.ledger)
            yield Session(opened, lock, chosen, open_workers, jobs, progress, own_job)
    except OSError as error:
        raise ClusterError(
            f"cannot use {error.filename or place.root}: {error.strerror or error}. "
            "Stored runs are safe; fix that, and repeat the command to continue."
        ) from error


def _take_over_jobs(
    opened: StoredCampaign, chosen: sites.ChosenSite, code: str, own_job: ThisJob | None, submits: bool
) -> accounts.Inheritance | None:
    """Keep the jobs of earlier drivers that are still of use, and cancel the others."""
    scheduler = chosen.site.scheduler if chosen.site.has_queue else None
    site_digest = chosen.digest if submits else ""
    inherited = accounts.inherit(opened.directory, opened.ledger, scheduler, site_digest, code)
    kept = [job.id for job in inherited.jobs] if inherited else []
    own_job_id = own_job.id if own_job else None
    accounts.settle(opened.directory, opened.ledger, own_job_id, kept)
    # Jobs that ended since the directory was opened may have stored more.
    opened.store.scan()
    return inherited


def _run_nothing(campaign: Campaign, path: Path) -> None:
    """The `Drive` of an admission that has no outputs to add."""


def recorded(campaign: Campaign, directory: str | os.PathLike[str]) -> None:
    """Make the campaign's directory, unless it is there. Nothing is run."""
    place = Directory(Path(directory))
    sources = find_sources(campaign)
    manifest.prepare(place)
    if not manifest.is_begun(place):
        with Lock(place):
            opened = admit(campaign, sources, place, None, Consent(), _run_nothing)
            opened.ledger.append("stop", status="planned", reason=NOT_BEGUN)


def restore(campaign: Campaign, directory: Path) -> None:
    """Put back the target of this campaign, where a forecast has stored another. Nothing is run."""
    place = Directory(directory)
    stored = manifest.Manifest.read(place)
    if stored.stored_campaign(place).target != campaign.target:
        with Lock(place):
            admit(campaign, find_sources(campaign), place, stored.site, Consent(), _run_nothing)


def on_workers(directory: Directory, chosen: sites.ChosenSite, client: Any = None) -> Drive:
    """Runs a helping campaign on this site, and counts its core-time in this directory's."""

    def drive(campaign: Campaign, path: Path) -> None:
        with driving(campaign, path, chosen, client) as session:
            try:
                session.run()
            finally:
                ledger = Ledger(directory)
                spent = CoreSeconds.of(session.opened.ledger, session.opened.store)
                ledger.append("usage", driver=-len(ledger.entries), allocated=spent.allocated)

    return drive


def _status_after(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, Cancelled):
        return "cancelled"
    return "failed"


def _what_follows(last: Round) -> tuple[Lengths, str]:
    """After a stop at the budget: the lengths that are worth more core-time, and what they would bring."""
    estimate = last.estimate
    stage = last.planner.study.shape.stage
    if estimate is None or not isinstance(last.planner.target, Accuracy) or (stage and not stage.gives_estimate):
        return last.forecast, "The next step"
    step = "Halving the error" if estimate.study.campaign.target.is_only_a_budget else "Reaching it"
    return last.planner.learner.beyond_the_budget(estimate), step


class Session:
    """Runs a campaign in a locked directory, and logs its plans, rounds and core time in the ledger."""

    def __init__(
        self,
        opened: StoredCampaign,
        lock: Lock,
        chosen: sites.ChosenSite,
        open_workers: Callable[[], AbstractContextManager[Workers]],
        jobs: OwnJobs | None,
        progress: Progress | None,
        own_job: ThisJob | None,
    ) -> None:
        self.opened = opened
        self._lock = lock
        self._progress = progress
        self._chosen = chosen
        self._open_workers = open_workers
        self._jobs = jobs
        self._own_job = own_job
        self._ledger = opened.ledger
        self._store = opened.store
        self._campaign = opened.campaign
        self._number = len(self._ledger.all("start")) + 1
        self._began = time.monotonic()
        self._usage_recorded = self._began
        self._next_progress = 0.0
        self._forecast: Lengths | None = None
        self._spent_before = CoreSeconds.of(self._ledger, self._store).allocated
        self._allowance = 3600 * (self._campaign.target.max_core_hours or math.inf) - self._spent_before

    def run(self) -> None:
        """Run rounds until the target is met, or something stops the campaign."""
        self._drive(self._rounds)

    def fill(self, lengths: Lengths) -> None:
        """Run only enough samples to reach these lengths, as for a pilot."""
        self._drive(lambda: self._fill(lengths))

    def _fill(self, lengths: Lengths) -> Stop:
        if self._pool.fill(lengths, 0.0):
            return "planned", PLANNED
        return "budget", self._over_budget(lengths)

    def _drive(self, task: Callable[[], Stop]) -> None:
        self._record_start()
        try:
            upkeep.verify(self._store, self._ledger)
            for plan in self._ledger.all("plan"):
                stage = Shape.of_plan(plan).stage
                if stage:
                    stages.write(self._store.directory, stage)
            status, reason = self._work(task)
        except BaseException as error:
            self._lock.check()
            with suppress(OSError):
                reason = str(error) if isinstance(error, MlmfError) else None
                self._ledger.append("stop", status=_status_after(error), reason=reason)
            raise
        self._ledger.append("stop", status=status, reason=reason)

    def _record_start(self) -> None:
        scheduler = None
        if self._jobs:
            scheduler = self._jobs.scheduler_name
        elif self._chosen.site.has_queue:
            scheduler = self._chosen.site.scheduler
        queue = {}
        if scheduler:
            queue = {"scheduler": scheduler, "job_name": job_name(self._store.directory), "site": self._chosen.digest}
        host = socket.gethostname()
        self._ledger.append("start", driver=self._number, version=__version__, host=host, pid=os.getpid(), **queue)
        job = self._own_job
        if job:
            self._ledger.append("job", id=job.id, role="driver", cores=job.cores, state="running", reason="")

    def _work(self, task: Callable[[], Stop]) -> Stop:
        changed = history.changed_models(self._ledger)
        stack = ExitStack()
        core_seconds_before = self._store.core_seconds()
        if self._jobs:
            stack.enter_context(self._jobs.fleet)
        self._pool = Pool(
            self._campaign,
            self._store,
            self._ledger,
            lambda: stack.enter_context(self._open_workers()),
            self._allowance,
            self._own_job,
            self._jobs,
        )
        self._pool.on_tick = self._tick
        if self._campaign.method.on_failure == "skip":
            self._pool.redo_failures(changed)
        else:
            self._pool.redo_failures({model.name for model in self._campaign.models})
        try:
            with stack:
                stop = self._until_parting(task)
        except OutOfTime:
            jobs_go_on = self._jobs and self._jobs.site.has_queue
            ran_in_vain = self._pool.cores and self._store.core_seconds() == core_seconds_before
            if ran_in_vain and not jobs_go_on and not self._can_restart:
                raise ClusterError(
                    "the driver's job ended before any run could finish; raise the walltime, or driver.walltime, "
                    "in the site file"
                ) from None
            return "paused", "the driver's job reached its walltime; its successor, or `mlmf resume`, continues"
        finally:
            with suppress(OSError):
                self._record_usage()
        self._store.scan()
        self._tidy()
        return stop

    @property
    def _can_restart(self) -> bool:
        return any(model.restartable for model in self._campaign.models)

    def _until_parting(self, task: Callable[[], Stop]) -> Stop:
        """Do the task, and then choose which jobs go on without this driver."""
        parting: Parting = "nothing"
        try:
            return task()
        except Cancelled:
            raise
        except BaseException as error:
            parting = self._parting_after(error)
            raise
        finally:
            if self._jobs:
                self._jobs.part(parting, self._pool.busy_jobs())

    def _parting_after(self, error: BaseException) -> Parting:
        is_other_signal = isinstance(error, Interrupted) and error.exit_code != 128 + signal.SIGINT  # not Ctrl-C
        if isinstance(error, OutOfTime) or (is_other_signal and self._own_job):
            return "everything"
        if not isinstance(error, KeyboardInterrupt):
            return "running"
        if is_other_signal:
            return "orders and running"
        return "orders"

    def _rounds(self) -> Stop:
        for _ in range(MAX_DAMAGED_IN_A_SESSION):
            try:
                lengths = self.opened.ordered()
                self._record_plan(self.opened.study.shape, lengths)
                for current in rounds(self.opened.planner, self._pool, lengths, self._allowance):
                    self._record_round(current)
                return str(current.verdict), self._reason(current)
            except DamagedShard as damage:
                self._store.damaged[damage.name] = damage
                upkeep.set_aside(self._store, self._ledger)
        raise ClusterError(f"shards in {self._store.directory.root} are repeatedly damaged; check its disk")

    def _tidy(self) -> None:
        # It is too late to repeat a shard that is found damaged here, so the result reports itself as incomplete.
        try:
            upkeep.compact(self._store, thoroughly=True)
        except DamagedShard as damage:
            self._store.damaged[damage.name] = damage
            self._store.scan()

    def _record_plan(self, shape: Shape, lengths: Lengths) -> None:
        if shape.stage:
            stages.write(self._store.directory, shape.stage)
        last = self._ledger.last("plan")
        if last and lengths == history.planned(self._ledger, self._campaign) and shape == Shape.of_plan(last):
            return
        settings = history.settings(self._campaign, self._ledger)
        self._ledger.append("plan", settings=settings, lengths=pack(lengths), **shape.plan_keys())

    def _record_round(self, current: Round) -> None:
        self._lock.check()
        earlier = self._ledger.last("round")
        runs = sum(current.lengths.values())
        excess = current.excess
        if not earlier or earlier["runs"] != runs or (current.verdict and earlier["excess"] != excess):
            self._ledger.append("round", runs=runs, excess=excess, core_seconds=self._store.core_seconds())
        self._record_plan(current.planner.study.shape, current.following)
        self._forecast = current.forecast
        self._next_progress = 0.0
        self._tick()

    def _record_usage(self) -> None:
        if self._pool.allocated():
            self._ledger.append("usage", driver=self._number, allocated=self._pool.allocated())
        self._usage_recorded = time.monotonic()

    def _tick(self) -> None:
        self._lock.check()
        self._lock.check_for_stop()
        now = time.monotonic()
        if now - self._usage_recorded > max(MIN_USAGE_SECONDS, (now - self._began) / USAGE_INTERVAL_DIVISOR):
            self._record_usage()
        if self._progress and now >= self._next_progress:
            self._progress(self._status())
            self._next_progress = now + max(PROGRESS_SECONDS, (time.monotonic() - now) / PROGRESS_SHARE)

    def _status(self) -> Status:
        status = status_of(self.opened)
        pool = self._pool
        allocated = max(self._spent_before + pool.allocated(), status.core_seconds.models)
        seconds_left = None
        if self._forecast and pool.cores:
            seconds_left = pool.core_seconds_left(self._forecast) / pool.cores
        return dataclasses.replace(
            status,
            core_seconds=dataclasses.replace(status.core_seconds, allocated=allocated),
            seconds_left=seconds_left,
            cores=pool.cores,
            waiting_for=pool.waiting_for(),
        )

    def _over_budget(self, needed: Lengths, step: str = "The next step") -> str:
        study = self.opened.study
        target = self._campaign.target
        limit = target.max_core_hours or 0.0
        stopped = f"stopped short of the target at the limit of {limit:g} core-hours"
        if target.is_only_a_budget:
            stopped = f"the budget of {limit:g} core-hours is spent"
        hours = study.core_seconds(needed, study.runs.available(needed)) / 3600
        if not hours:
            return f"{stopped}; resume with a higher --max-core-hours to go on"
        spent = max((self._spent_before + self._pool.allocated()) / 3600, limit)
        return (
            f"{stopped}. {step} needs about {hours:.2g} more, so resume with a --max-core-hours above "
            f"{spent + hours:.3g} to go on"
        )

    def _reason(self, last: Round) -> str | None:
        if last.verdict == "budget":
            return self._over_budget(*_what_follows(last))
        if last.verdict == "refused" and last.estimate:
            return last.planner.learner.refusal(last.estimate, last.forecast)
        return None
