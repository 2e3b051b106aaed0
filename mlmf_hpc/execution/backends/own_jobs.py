"""Jobs that run orders: submitting them, adopting an earlier driver's, and noticing when they end."""

import logging
import pickle
import secrets
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from mlmf_hpc.config.site import Site
from mlmf_hpc.execution.batch import Batch, Context
from mlmf_hpc.execution.dispatch.job_dispatcher import MAX_FAILED_STARTS
from mlmf_hpc.execution.dispatch.workers import Draft, Ended
from mlmf_hpc.execution.jobs.accounts import Inheritance
from mlmf_hpc.execution.jobs.fleet import RUN, Fleet, Job, Ticket
from mlmf_hpc.execution.jobs.job_script import job_name, worker_script
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest
from mlmf_hpc.execution.orders import SILENT_SECONDS, Order, Outcome
from mlmf_hpc.execution.worker.node import Setup
from mlmf_hpc.formatting import counted
from mlmf_hpc.store.directory import write_whole
from mlmf_hpc.store.ledger import Ledger

log = logging.getLogger("mlmf_hpc")

# The pause between listings of the folder of orders, just after one was submitted or has ended.
FIRST_LOOK_SECONDS = 0.25
# The longest such pause. A shorter one notices an outcome sooner, but loads the file server.
LAST_LOOK_SECONDS = 15.0
# Between those limits, the pause is this share of the time since that change.
LOOK_SHARE = 0.01

# What goes on when a driver leaves: the jobs with orders, the runs in progress, both, or both and all that is queued.
Parting = Literal["nothing", "orders", "running", "orders and running", "everything"]


@dataclass(eq=False)
class _Watched:
    order: Order
    ticket: Ticket | None = None
    adopted: Job | None = None
    file_time: float = 0.0  # when its file was last touched, on the file server's clock
    last_heard: float = field(default_factory=time.monotonic)  # when that was noticed, on ours

    @property
    def job(self) -> Job | None:
        return self.ticket.job if self.ticket else self.adopted


class OwnJobs:
    """The `Jobs` protocol on a scheduler. On a site without one, it only waits for what it has inherited."""

    def __init__(
        self,
        context_for: Callable[[Site], Context],
        site: Site,
        ledger: Ledger,
        code: str,
        inherited: Inheritance | None,
    ) -> None:
        self.site = site
        self._context_for = context_for
        self._code = code
        self._ledger = ledger
        self._directory = context_for(site).directory
        self._scheduler = inherited.scheduler if inherited else SCHEDULERS[site.scheduler]
        self.scheduler_name = next(name for name, known in SCHEDULERS.items() if known is self._scheduler)
        self._request = JobRequest.for_workers(site, job_name(self._directory))
        self.fleet = Fleet(self._scheduler, self._request, self._directory, ledger)
        if inherited:
            for job in inherited.jobs:
                self.fleet.adopt(job.id, job.role, job.cores or 1, inherited.core_seconds.get(job.id, 0.0))
        self._watched: dict[str, _Watched] = {}
        self._setups: dict[int, str] = {}
        self._bad_nodes: tuple[str, ...] = ()
        self._good_node: Callable[[Collection[str]], str | None] = lambda avoid: None
        self._last_change = time.monotonic()
        self._next_look = 0.0
        self._is_new = True

    def adopt(self) -> list[Order]:
        """At first every order that was left. Later, those of workers that the driver has lost touch with."""
        adopted = []
        for order in Order.all(self._directory):
            job = self.fleet.jobs.get(order.job or "")
            is_orphan = self._is_new or (job and job.left)
            if order.name in self._watched or not is_orphan:
                continue
            if job is None:
                # An order that was carried out while no driver ran has an outcome to read.
                job = Job(id="", cores=0, state="ended", joined=True)
            elif job.state != "ended":
                job.role = RUN
            self._watched[order.name] = _Watched(order, adopted=job)
            adopted.append(order)
        if self._is_new:
            self._remove_unused_setups(adopted)
        self._is_new = False
        return adopted

    def _remove_unused_setups(self, orders: list[Order]) -> None:
        in_use = {order.setup for order in orders}
        for path in list(self._directory.orders.glob("*.setup")):
            if path.name not in in_use:
                path.unlink(missing_ok=True)

    def room(self, shape: int, wanted: int, workers_have_work: bool) -> int:
        max_jobs = self.site.shapes[shape].max_jobs
        orders = [watched.order for watched in self._watched.values() if watched.order.shape == shape]
        taken = len({order.job or order.name for order in orders})
        if shape > 0:
            return max(max_jobs - taken, 0)
        # The first shape is the workers' too. They keep one job while they have work.
        most_for_orders = max_jobs
        if workers_have_work and max_jobs > 1:
            most_for_orders -= 1
        self.fleet.reserved = max(min(taken + wanted, most_for_orders), taken)
        not_held_by_workers = max_jobs - len(self.fleet.live())
        return max(min(self.fleet.reserved, not_held_by_workers) - taken, 0)

    def _setup(self, shape: int) -> str:
        if shape not in self._setups:
            site = self.site.shapes[shape]
            setup = Setup.of(self._context_for(site), site.scratch)
            self._directory.orders.mkdir(parents=True, exist_ok=True)
            write_whole(self._directory.orders / f"{setup.token}.setup", pickle.dumps(setup))
            self._setups[shape] = f"{setup.token}.setup"
        return self._setups[shape]

    def submit(self, draft: Draft) -> Order:
        order = Order(
            name=secrets.token_hex(6),
            batches=draft.batches,
            cores=draft.cores,
            setup=self._setup(draft.shape),
            shape=draft.shape,
            gpus=draft.gpus,
            code=self._code,
        )
        order.write(self._directory)
        script = self._write_order_script(order.name, draft)

        def on_submitted(job: str) -> None:
            order.job = job
            order.write(self._directory)

        ticket = Ticket(script, draft.cores * draft.nodes, on_submitted)
        self._watched[order.name] = _Watched(order, ticket)
        self.fleet.tickets.append(ticket)
        self._last_change = time.monotonic()
        return order

    def _write_order_script(self, name: str, draft: Draft) -> Path:
        site = self.site.shapes[draft.shape]
        avoid = tuple(dict.fromkeys(self._bad_nodes + draft.avoid))
        request = JobRequest.for_workers(site, self._request.name)._replace(
            cores=draft.cores,
            mebibytes=draft.memory,
            seconds=draft.seconds,
            nodes=draft.nodes,
            gpus=draft.gpus,
            ranks=draft.ranks,
            avoid=avoid,
            instead=self._good_node(avoid),
        )
        script = self._directory.orders / f"{name}.sh"
        script.write_text(worker_script(site, self._directory, request, name), "utf-8", "surrogateescape")
        return script

    def spare_workers(self) -> list[str]:
        self.fleet.stop_submitting()
        return [job.id for job in self.fleet.live() if not job.left]

    def hand_to(self, job: str, batches: list[Batch]) -> None:
        order = Order(
            name=job,
            batches=batches,
            cores=self._request.cores,
            job=job,
            setup=self._setup(0),
            shape=0,
            gpus=self._request.gpus,
            code=self._code,
        )
        order.write(self._directory)
        self._watched[job] = _Watched(order, adopted=self.fleet.jobs[job])

    def leave_out(self, nodes: list[str], good_node: Callable[[Collection[str]], str | None]) -> None:
        self._good_node = good_node
        if self._bad_nodes != tuple(nodes) and self.site.has_queue:
            self._bad_nodes = tuple(nodes)
            self.write_worker_script()

    def write_worker_script(self) -> None:
        request = self._request._replace(avoid=self._bad_nodes, instead=self._good_node(self._bad_nodes))
        script = worker_script(self.site, self._directory, request)
        write_whole(self._directory.worker_script, script.encode("utf-8", "surrogateescape"))

    def can_avoid_nodes(self) -> bool:
        return self.site.has_queue and self._scheduler.avoids_nodes

    def ended(self) -> list[Ended]:
        if self.fleet.error:
            raise self.fleet.error
        now = time.monotonic()
        if not self._watched or now < self._next_look:
            return []
        pause = LOOK_SHARE * (now - self._last_change)
        self._next_look = now + min(max(pause, FIRST_LOOK_SECONDS), LAST_LOOK_SECONDS)
        try:
            files = {path.name for path in self._directory.orders.iterdir()}
        except OSError:
            return []
        all_ended = []
        for watched in list(self._watched.values()):
            ended = self._end_of(watched, files)
            if ended:
                all_ended.append(ended)
        for ended in all_ended:
            self._forget(ended.order)
            self._last_change = now
        return all_ended

    def _forget(self, order: Order) -> None:
        del self._watched[order.name]
        order.remove(self._directory)
        self.fleet.look_soon()
        job = self.fleet.jobs.get(order.job or "")
        if job and order.setup is None and not self._has_orders(job):
            # A worker that has finished its last batch may be frozen, and would then never leave.
            job.released = True

    def _has_orders(self, job: Job) -> bool:
        return any(watched.order.job == job.id for watched in self._watched.values())

    def _end_of(self, watched: _Watched, files: set[str]) -> Ended | None:
        """None while the order is under way. `files` are the names in the folder of orders."""
        order = watched.order
        job = watched.job
        if job is None:
            if watched.ticket and watched.ticket.refusal:
                return Ended(order, refusal=watched.ticket.refusal)
            return None
        if order.setup is None:  # A worker wrote it, and gives no outcome.
            if job.state == "ended" or f"{order.name}.json" not in files or self._is_silent(watched):
                return Ended(order)
            return None
        outcome = None
        if f"{order.name}.outcome" in files or job.state == "ended":
            outcome = Outcome.read(self._directory, order)
        if outcome and (outcome.finished or job.state == "ended"):
            return self._end_with_outcome(order, job, outcome)
        if job.state != "ended":
            return None
        is_excused = job.joined or (job.usage and job.usage.from_outside and not job.released)
        if is_excused:
            return Ended(order)
        return Ended(order, never_started=self.fleet.never_started(job, MAX_FAILED_STARTS))

    def _end_with_outcome(self, order: Order, job: Job, outcome: Outcome) -> Ended:
        if outcome.warning:
            self._ledger.warn(outcome.warning)
        was_killed = not outcome.finished and not outcome.receipts
        lost_core_seconds = job.core_seconds() if was_killed else 0.0
        if order.code != self._code:  # The failures of code that has been changed since say nothing.
            return Ended(order, core_seconds=lost_core_seconds)
        return Ended(order, outcome, lost_core_seconds)

    def _is_silent(self, watched: _Watched) -> bool:
        with suppress(OSError):
            file_time = watched.order.path(self._directory).stat().st_mtime
            if file_time != watched.file_time:
                watched.file_time = file_time
                watched.last_heard = time.monotonic()
        return time.monotonic() - watched.last_heard > SILENT_SECONDS

    def allocated(self) -> float:
        return self.fleet.core_seconds()

    def waiting_for(self) -> str:
        return self.fleet.waiting_for()

    def part(self, parting: Parting, busy: Collection[str]) -> None:
        """Choose the jobs that go on without this driver. `busy` are the workers that have a batch."""
        self.fleet.stop_submitting()
        ordered = {watched.order.job for watched in self._watched.values()}
        live = self.fleet.live(None)
        kept = {
            "nothing": [],
            "orders": [job for job in live if job.id in ordered],
            "running": [job for job in live if job.id in busy or (job.id in ordered and job.state == "running")],
            "orders and running": [job for job in live if job.id in busy or job.id in ordered],
            "everything": [job for job in live if job.id in busy or job.id in ordered or job.state == "pending"],
        }[parting]
        self.fleet.spared = {job.id for job in kept}
        for watched in self._watched.values():
            if watched.order.job not in self.fleet.spared:
                watched.order.remove(self._directory)
        if kept:
            log.info(
                "left %s to go on. The next driver takes that work over, and `mlmf cancel` ends it",
                counted(len(kept), "job"),
            )
