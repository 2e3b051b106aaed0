"""One driver's time with a campaign directory: from taking the lock to recording why it stopped."""

import dataclasses
import functools
import math
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mlmf_hpc.cluster.batch import Context
from mlmf_hpc.cluster.job_script import ThisJob, job_name
from mlmf_hpc.cluster.pool import Pool
from mlmf_hpc.cluster.walltime import OutOfTime
from mlmf_hpc.cluster.workers import Workers
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.site import Site, SiteName
from mlmf_hpc.driver import history, jobs, sites
from mlmf_hpc.driver.admission import admit
from mlmf_hpc.driver.controller import Round, rounds
from mlmf_hpc.driver.records import Records
from mlmf_hpc.driver.result import Result
from mlmf_hpc.driver.status import Status, status_of
from mlmf_hpc.driver.summary import summarise
from mlmf_hpc.errors import Cancelled, ClusterError, InputError, MlmfError
from mlmf_hpc.estimators.protocol import Lengths
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.store import manifest, upkeep
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger, pack
from mlmf_hpc.store.lock import Lock
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.shard import DamagedShard
from mlmf_hpc.version import __version__

PROGRESS_SECONDS = 0.25
MAX_DAMAGED_IN_A_SESSION = 20

PLANNED = "only the pilot has been run; `mlmf run` or `mlmf resume` goes on to the target"

Progress = Callable[[Status], None]
Stop = tuple[str, str | None]  # a status, and the reason for it


@contextmanager
def driving(
    campaign: Campaign,
    directory: str | os.PathLike[str],
    chosen: sites.ChosenSite,
    client: Any = None,
    accept_changed_code: bool = False,
    progress: Progress | None = None,
) -> Iterator["Session"]:
    """Hold the directory for this campaign."""
    place, sources = Directory(Path(directory)), find_sources(campaign)
    manifest.prepare(place)
    try:
        with Lock(place) as lock:
            records = Records(campaign, Store(place), Ledger(place))
            admit(campaign, sources, records.store, records.ledger, chosen.keys, accept_changed_code)
            own_job = ThisJob.find()
            jobs.settle(place, records.ledger, own_job.id if own_job else None)
            context = Context(chosen.adapt(campaign), Directory(place.root.absolute()), sources)
            open_workers = functools.partial(chosen.opener(client), context, records.ledger)
            yield Session(records, lock, chosen.site, open_workers, progress, own_job)
    except OSError as error:
        raise ClusterError(
            f"cannot use {error.filename or place.root}: {error.strerror or error}. "
            "Stored runs are safe; when that is mended, the same command continues."
        ) from error


def run(
    campaign: Campaign,
    directory: str | os.PathLike[str],
    *,
    site: SiteName = "local",
    workers: int | None = None,
    client: Any = None,
    accept_changed_code: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Run a campaign to its target, continuing whatever work `directory` holds.

    A result that stopped short of the target says so in `status`. Failures raise MlmfError.
    """
    if not isinstance(campaign, Campaign):
        raise InputError(f"run() takes a Campaign, such as Campaign.load(path), not {type(campaign).__name__}")
    chosen = sites.ChosenSite.of(site, campaign, workers)
    with driving(campaign, directory, chosen, client, accept_changed_code, progress) as session:
        session.run()
        return session.records.reading(summarise)


class Session:
    def __init__(
        self,
        records: Records,
        lock: Lock,
        site: Site,
        open_workers: Callable[[], AbstractContextManager[Workers]],
        progress: Progress | None,
        own_job: ThisJob | None,
    ) -> None:
        self.records, self._lock, self._progress = records, lock, progress
        self._site, self._open_workers, self._own_job = site, open_workers, own_job
        self._ledger, self._store, self._campaign = records.ledger, records.store, records.campaign
        self._number = len(self._ledger.all("start")) + 1
        self._began = self._usage_recorded = time.monotonic()
        self._next_progress = 0.0
        self._forecast: Lengths | None = None
        self._spent_before = history.CoreSeconds.of(self._ledger, self._store).allocated
        self._allowance = 3600 * (self._campaign.target.max_core_hours or math.inf) - self._spent_before

    def run(self) -> None:
        """Until the target is met, or something stops it."""
        self._drive(self._rounds)

    def fill(self, lengths: Lengths) -> None:
        """Only these runs."""
        self._drive(lambda: ("planned", PLANNED) if self._pool.fill(lengths, 0.0) else ("budget", self._over_budget()))

    def _drive(self, task: Callable[[], Stop]) -> None:
        self._record_start(self._site)
        try:
            upkeep.verify(self._store, self._ledger)
            status, reason = self._work(task)
        except BaseException as error:
            self._lock.check()
            with suppress(OSError):
                stopped = "cancelled" if isinstance(error, Cancelled) else "failed"
                status = "interrupted" if isinstance(error, KeyboardInterrupt) else stopped
                self._ledger.append("stop", status=status, reason=str(error) if isinstance(error, MlmfError) else None)
            raise
        self._ledger.append("stop", status=status, reason=reason)

    def _record_start(self, site: Site) -> None:
        name = job_name(self._store.directory)
        queue = {"scheduler": site.scheduler, "job_name": name} if site.has_queue else {}
        host = socket.gethostname()
        self._ledger.append("start", driver=self._number, version=__version__, host=host, pid=os.getpid(), **queue)
        if job := self._own_job:
            self._ledger.append("job", id=job.id, role="driver", cores=job.cores, state="running", reason="")

    def _work(self, task: Callable[[], Stop]) -> Stop:
        changed = history.changed_models(self._ledger)
        stack, stored = ExitStack(), self._store.core_seconds()
        self._pool = pool = Pool(
            self._campaign,
            self._store,
            self._ledger,
            lambda: stack.enter_context(self._open_workers()),
            self._allowance,
            self._own_job,
        )
        pool.on_tick = self._tick
        skipping = self._campaign.method.on_failure == "skip"
        pool.redo_failures(changed if skipping else {model.name for model in self._campaign.models})
        try:
            with stack:
                stop = task()
        except OutOfTime:
            if pool.cores and self._store.core_seconds() == stored:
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

    def _rounds(self) -> Stop:
        for _ in range(MAX_DAMAGED_IN_A_SESSION):
            try:
                lengths = self.records.ordered()
                self._record_plan(lengths)
                for current in rounds(self.records.study, self._pool, lengths, self._allowance):
                    self._record_round(current)
                return str(current.verdict), self._reason(current)
            except DamagedShard as damage:
                self._store.damaged[damage.name] = damage
                upkeep.set_aside(self._store, self._ledger)
        raise ClusterError(f"shards in {self._store.directory.root} keep turning out damaged; check its disk")

    def _tidy(self) -> None:
        # Damage found only now makes the result say that it is incomplete.
        try:
            upkeep.compact(self._store, thoroughly=True)
        except DamagedShard as damage:
            self._store.damaged[damage.name] = damage
            self._store.scan()

    def _record_plan(self, lengths: Lengths) -> None:
        shape, last = self.records.study.shape._asdict(), self._ledger.last("plan") or {}
        if lengths != history.planned(self._ledger, self._campaign) or shape != last["shape"]:
            self._ledger.append("plan", settings=history.settings(self._campaign), shape=shape, lengths=pack(lengths))

    def _record_round(self, current: Round) -> None:
        self._lock.check()
        earlier = self._ledger.last("round")
        runs = sum(current.lengths.values())
        excess = self.records.study.excess(current.estimate) if current.estimate else None
        if not earlier or earlier["runs"] != runs or (current.verdict and earlier["excess"] != excess):
            self._ledger.append("round", runs=runs, excess=excess, core_seconds=self._store.core_seconds())
        self._record_plan(current.following)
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
        # Often enough that a kill loses 2% of the account, and seldom enough for a week's ledger.
        if now - self._usage_recorded > max(2.0, (now - self._began) / 50):
            self._record_usage()
        if self._progress and now >= self._next_progress:
            self._next_progress = now + PROGRESS_SECONDS
            self._progress(self._status())

    def _status(self) -> Status:
        status, pool = status_of(self.records), self._pool
        allocated = max(self._spent_before + pool.allocated(), status.core_seconds.models)
        left = pool.core_seconds_left(self._forecast) / pool.cores if self._forecast and pool.cores else None
        return dataclasses.replace(
            status,
            core_seconds=dataclasses.replace(status.core_seconds, allocated=allocated),
            seconds_left=left,
            cores=pool.cores,
            waiting_for=pool.workers.waiting_for() if pool.workers else None,
        )

    def _over_budget(self) -> str:
        return (
            f"stopped short of the target at the limit of {self._campaign.target.max_core_hours:g} core-hours; "
            "resume with a higher --max-core-hours to go on"
        )

    def _reason(self, last: Round) -> str | None:
        if last.verdict == "budget":
            return self._over_budget()
        return self.records.study.refusal(last.estimate, last.forecast) if last.verdict == "refused" else None
