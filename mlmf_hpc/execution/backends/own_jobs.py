"""Jobs that run orders: submitting them, adopting an earlier driver's, and noticing when they end."""

import logging
import pickle
import secrets
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

from mlmf_hpc.config.site import Site
from mlmf_hpc.execution.batch import Batch, Context
from mlmf_hpc.execution.dispatch.ordering import MAX_FAILED_STARTS
from mlmf_hpc.execution.dispatch.workers import Draft, Ended
from mlmf_hpc.execution.jobs.accounts import Inheritance
from mlmf_hpc.execution.jobs.fleet import RUN, Fleet, Job, Ticket
from mlmf_hpc.execution.jobs.job_script import job_name, worker_script
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import Request
from mlmf_hpc.execution.orders import SILENT_SECONDS, Order, Outcome
from mlmf_hpc.execution.worker.node import Setup
from mlmf_hpc.formatting import counted
from mlmf_hpc.store.directory import write_whole
from mlmf_hpc.store.ledger import Ledger

log = logging.getLogger("mlmf_hpc")

# The folder of orders is listed this often, and later as seldom as the second. Judgements of delay against load.
FIRST_LOOK_SECONDS, LAST_LOOK_SECONDS, LOOK_SHARE = 0.25, 15.0, 0.01

# What goes on when a driver leaves: the jobs with orders, the runs in progress, both, or both and all that is queued.
Parting = Literal["nothing", "orders", "running", "orders and running", "everything"]


@dataclass(eq=False)
class _Watched:
    order: Order
    ticket: Ticket | None = None
    adopted: Job | None = None
    beat: tuple[float, float] = field(default_factory=lambda: (0.0, time.monotonic()))  # its file's time, and ours then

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
        self._directory = directory = context_for(site).directory
        self._scheduler = inherited.scheduler if inherited else SCHEDULERS[site.scheduler]
        self.scheduler_name = next(name for name, known in SCHEDULERS.items() if known is self._scheduler)
        self._request = Request.for_workers(site, job_name(directory))
        self.fleet = Fleet(self._scheduler, self._request, directory, ledger)
        for job in inherited.jobs if inherited else ():
            assert inherited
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
        found = []
        for order in Order.all(self._directory):
            job = self.fleet.jobs.get(order.job or "")
            if order.name in self._watched or not (self._is_new or (job and job.left)):
                continue
            if job and job.state != "ended":
                job.role = RUN
            # An order that was carried out while no driver ran has an outcome to read.
            self._watched[order.name] = _Watched(order, adopted=job or Job("", 0, "ended", joined=True))
            found.append(order)
        if self._is_new:
            for path in {*self._directory.orders.glob("*.setup")} - {
                self._directory.orders / str(o.setup) for o in found
            }:
                path.unlink(missing_ok=True)
        self._is_new = False
        return found

    def room(self, shape: int, wanted: int, workers_have_work: bool) -> int:
        most = self.site.shapes[shape].max_jobs
        taken = len({own.order.job or own.order.name for own in self._watched.values() if own.order.shape == shape})
        if shape:
            return max(most - taken, 0)
        # The first shape is the workers' too. They keep one job while they have work.
        self.fleet.reserved = max(min(taken + wanted, most - (workers_have_work and most > 1)), taken)
        return max(min(self.fleet.reserved, most - len(self.fleet.live())) - taken, 0)

    def _setup(self, shape: int) -> str:
        if shape not in self._setups:
            site = self.site.shapes[shape]
            setup = Setup.of(self._context_for(site), site.scratch)
            self._directory.orders.mkdir(parents=True, exist_ok=True)
            write_whole(self._directory.orders / f"{setup.token}.setup", pickle.dumps(setup))
            self._setups[shape] = f"{setup.token}.setup"
        return self._setups[shape]

    def submit(self, draft: Draft) -> Order:
        site = self.site.shapes[draft.shape]
        name = secrets.token_hex(6)
        order = Order(
            name, draft.batches, draft.cores, None, self._setup(draft.shape), draft.shape, draft.gpus, self._code
        )
        order.write(self._directory)
        avoid = tuple(dict.fromkeys((*self._bad_nodes, *draft.avoid)))
        request = Request.for_workers(site, self._request.name)._replace(
            cores=draft.cores, mebibytes=draft.memory, seconds=draft.seconds, nodes=draft.nodes, gpus=draft.gpus
        )
        request = request._replace(ranks=draft.ranks, avoid=avoid, instead=self._good_node(avoid))
        script = self._directory.orders / f"{name}.sh"
        script.write_text(worker_script(site, self._directory, request, name), "utf-8", "surrogateescape")

        def on_submitted(job: str) -> None:
            order.job = job
            order.write(self._directory)

        self._watched[name] = _Watched(order, ticket := Ticket(script, draft.cores * draft.nodes, on_submitted))
        self.fleet.tickets.append(ticket)
        self._last_change = time.monotonic()
        return order

    def spare_workers(self) -> list[str]:
        self.fleet.stop_submitting()
        return [job.id for job in self.fleet.live() if not job.left]

    def hand_to(self, job: str, batches: list[Batch]) -> None:
        order = Order(job, batches, self._request.cores, job, self._setup(0), 0, self._request.gpus, self._code)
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
        if not self._watched or (now := time.monotonic()) < self._next_look:
            return []
        self._next_look = now + min(max(LOOK_SHARE * (now - self._last_change), FIRST_LOOK_SECONDS), LAST_LOOK_SECONDS)
        try:
            files = {path.name for path in self._directory.orders.iterdir()}
        except OSError:
            return []
        found = [ended for own in list(self._watched.values()) if (ended := self._end_of(own, files))]
        for ended in found:
            del self._watched[ended.order.name]
            ended.order.remove(self._directory)
            self._last_change = now
            self.fleet.look_soon()
            if (job := self.fleet.jobs.get(ended.order.job or "")) and not self._has_orders(job):
                # A worker that has finished its last batch may be frozen, and would then never leave.
                job.released = job.released or ended.order.setup is None
        return found

    def _has_orders(self, job: Job) -> bool:
        return any(own.order.job == job.id for own in self._watched.values())

    def _end_of(self, own: _Watched, files: set[str]) -> Ended | None:
        order = own.order
        job = own.job
        if job is None:
            return Ended(order, refusal=own.ticket.refusal) if own.ticket and own.ticket.refusal else None
        if order.setup is None:
            return (
                Ended(order)
                if job.state == "ended" or f"{order.name}.json" not in files or self._is_silent(own)
                else None
            )
        outcome = (
            Outcome.read(self._directory, order) if f"{order.name}.outcome" in files or job.state == "ended" else None
        )
        if outcome and (outcome.finished or job.state == "ended"):
            if outcome.warning:
                self._ledger.warn(outcome.warning)
            was_killed = not outcome.finished and not outcome.receipts
            # The failures of code that has been changed since say nothing.
            return Ended(order, outcome if order.code == self._code else None, job.core_seconds() * was_killed)
        if job.state != "ended":
            return None
        is_excused = job.joined or (job.usage and job.usage.from_outside and not job.released)
        return Ended(order, never_started=None if is_excused else self.fleet.never_started(job, MAX_FAILED_STARTS))

    def _is_silent(self, own: _Watched) -> bool:
        with suppress(OSError):
            if (touched := own.order.path(self._directory).stat().st_mtime) != own.beat[0]:
                own.beat = touched, time.monotonic()
        return time.monotonic() - own.beat[1] > SILENT_SECONDS

    def allocated(self) -> float:
        return self.fleet.core_seconds()

    def waiting_for(self) -> str:
        return self.fleet.waiting_for()

    def part(self, parting: Parting, busy: Collection[str]) -> None:
        """Choose the jobs that go on without this driver. `busy` are the workers that have a batch."""
        self.fleet.stop_submitting()
        ordered = {own.order.job for own in self._watched.values()}
        live = self.fleet.live(None)
        kept = {
            "nothing": [],
            "orders": [job for job in live if job.id in ordered],
            "running": [job for job in live if job.id in busy or (job.id in ordered and job.state == "running")],
            "orders and running": [job for job in live if job.id in busy or job.id in ordered],
            "everything": [job for job in live if job.id in busy or job.id in ordered or job.state == "pending"],
        }[parting]
        self.fleet.spared = {job.id for job in kept}
        for own in self._watched.values():
            if own.order.job not in self.fleet.spared:
                own.order.remove(self._directory)
        if kept:
            log.info(
                "left %s to go on. The next driver takes that work over, and `mlmf cancel` ends it",
                counted(len(kept), "job"),
            )
