"""Orders on a scheduler: posting them, taking over an earlier driver's, and choosing which go on without this one."""

import logging
import pickle
import secrets
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from enum import Flag, auto
from functools import partial

from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.execution.backends.order_watch import UNSEEN, OrderWatch, Watched
from mlmf_hpc.execution.batch import Batch, Context
from mlmf_hpc.execution.dispatch.workers import Draft, Ended
from mlmf_hpc.execution.jobs.accounts import Inheritance
from mlmf_hpc.execution.jobs.fleet import Fleet
from mlmf_hpc.execution.jobs.job import RUN, WORKER, Job, Ticket
from mlmf_hpc.execution.jobs.naming import job_name
from mlmf_hpc.execution.jobs.schedulers import SCHEDULERS
from mlmf_hpc.execution.jobs.schedulers.protocol import JobRequest
from mlmf_hpc.execution.orders import Order
from mlmf_hpc.execution.tenure import Tenure
from mlmf_hpc.execution.worker.node import Setup
from mlmf_hpc.formatting import counted
from mlmf_hpc.store.lock import TakenOver

log = logging.getLogger("mlmf_hpc")


class Kept(Flag):
    """What goes on when a driver leaves."""

    NOTHING = 0
    CLAIMED_ORDERS = auto()
    WAITING_ORDERS = auto()
    BUSY_WORKERS = auto()
    PENDING_WORKERS = auto()
    EVERYTHING = CLAIMED_ORDERS | WAITING_ORDERS | BUSY_WORKERS | PENDING_WORKERS


class OwnJobs:
    """The `Jobs` protocol on a scheduler. On a site without one, it only waits for what it has inherited."""

    def __init__(
        self, context_for: Callable[[Site], Context], site: Site, scheduler: str, tenure: Tenure, code: str
    ) -> None:
        self.site = site
        self._context_for = context_for
        self._code = code
        self._tenure = tenure
        self._wait_out = tenure.outages.wait_out
        self._scheduler = SCHEDULERS[scheduler]
        self.fleet = Fleet(self._scheduler, site, job_name(tenure.directory), tenure)
        self._watch = OrderWatch(tenure, self.fleet)
        self._folder = self._watch.folder
        self._setups: dict[int, str] = {}
        self._sent: dict[str, Watched] = {}  # to workers that the driver is in touch with, by name
        self._folder.make()

    # An earlier driver's

    def take_over(self, inherited: Inheritance, site_digest: str, can_ask: bool) -> None:
        """Wait for every order that a job has claimed. Keep the others, and pending workers, if they are still good."""
        are_scripts_good = inherited.has_scripts_for(site_digest)
        jobs = {job.id: job for job in inherited.jobs()} if can_ask else {}
        expected = {job.order or job.id: job for job in jobs.values()}
        orders = self._orders_left(expected.keys() if are_scripts_good else ())
        if can_ask and (orders or inherited.is_open):
            for order in orders:
                if order.job:
                    jobs.setdefault(order.job, Job(order.job, order.cores, RUN, state="running"))
            inherited.hand_on(jobs.values())
            self.fleet.adopt(jobs.values())
        for order in orders:
            watched = Watched(order, expected.get(order.name))
            self._watch.add(watched)
            if order.job and can_ask:
                self._watch.note_owner(watched, order.job)
            elif order.job:
                watched.owner = Job(order.job, order.cores, RUN, state=UNSEEN)
            elif watched.expected:
                watched.expected.role = RUN
        needed = {watched.job for watched in self._watch.watched.values()}
        are_all_claimed = all(order.job for order in orders)
        for job in jobs.values():
            is_good_worker = job.role == WORKER and job.state == "pending" and are_scripts_good
            may_be_a_twin = job.role == RUN and not job.order and not are_all_claimed
            job.released = job not in needed and not is_good_worker and not may_be_a_twin
        if not are_scripts_good and any(job.released and job.state == "pending" for job in jobs.values()):
            log.info("an earlier driver's pending jobs are cancelled, since the site or the path has changed")

    def _orders_left(self, with_good_jobs: Collection[str]) -> list[Order]:
        """Withdraw every unclaimed order but these, if their models are unchanged. Returns those that remain."""
        folder = self._folder
        for name, owner in self._wait_out(folder.listing).owners.items():
            order = None if owner else self._wait_out(partial(folder.order, name, None))
            is_kept = order and (order.job or (name in with_good_jobs and order.code == self._code))
            if not owner and not is_kept:
                self._wait_out(partial(folder.withdraw, name))
        orders, listing = self._wait_out(folder.orders)
        self._wait_out(self._tenure.confirm)
        self._wait_out(lambda: folder.sweep(listing, orders))
        return orders

    def orders(self) -> list[Order]:
        return [watched.order for watched in self._watch.watched.values()]

    # New orders

    def room(self, shape: int, wanted: int, workers_have_work: bool) -> int:
        max_jobs = self.site.shapes[shape].max_jobs
        taken = len({order.job or order.name for order in self.orders() if order.shape == shape})
        most = max_jobs
        if shape == 0:  # It is the workers' too. They keep one job while they have work.
            if workers_have_work and max_jobs > 1:
                most -= 1
            self.fleet.reserved = max(min(taken + wanted, most), taken)
            most = min(self.fleet.reserved, max_jobs - len(self.fleet.live()))
        if not self.fleet.new_jobs.has_room:  # Meanwhile, more places come free for the next array.
            return 0
        return max(most - taken, 0)

    def _setup(self, shape: int) -> str:
        if shape not in self._setups:
            site = self.site.shapes[shape]
            setup = Setup.of(self._context_for(site), site.scratch)
            self._wait_out(lambda: self._folder.write(f"{setup.token}.setup", pickle.dumps(setup)))
            self._setups[shape] = f"{setup.token}.setup"
        return self._setups[shape]

    def _post(self, orders: Sequence[Order]) -> None:
        """A driver that takes over sees these orders, or else this one finds out before any job hears of them."""
        for order in orders:
            self._wait_out(partial(self._folder.post, order))
        self._wait_out(self._tenure.confirm)

    def _order(self, name: str, draft: Draft) -> Order:
        return Order(
            name=name,
            batches=draft.batches,
            cores=draft.cores,
            setup=self._setup(draft.shape),
            shape=draft.shape,
            gpus=draft.gpus,
            code=self._code,
            allowance=draft.allowance,
        )

    def submit(self, drafts: Sequence[Draft]) -> list[Order]:
        alike: dict[tuple[int, JobRequest], list[Draft]] = defaultdict(list)
        for draft in drafts:
            alike[draft.shape, self._request(draft)].append(draft)
        submitted = []
        for (shape, request), group in alike.items():
            ticket = Ticket(self.site.shapes[shape], request, range(len(group)), secrets.token_hex(6))
            orders = [self._order(str(ticket.order(number)), draft) for number, draft in enumerate(group)]
            self._post(orders)
            for number, order in enumerate(orders):
                self._watch.add(Watched(order, ticket=ticket, number=number))
            self.fleet.tickets.append(ticket)
            submitted += orders
        if submitted:
            self.fleet.new_jobs.count()
        return submitted

    def _request(self, draft: Draft) -> JobRequest:
        return JobRequest.for_workers(self.site.shapes[draft.shape], self.fleet.request.name)._replace(
            cores=draft.cores,
            mebibytes=draft.memory,
            seconds=draft.seconds,
            nodes=draft.nodes,
            gpus=draft.gpus,
            ranks=draft.ranks,
            avoid=draft.avoid,
        )

    def spare_workers(self) -> list[str]:
        self.fleet.stop_submitting()
        return [job.id for job in self.fleet.live() if not job.left]

    def hand_to(self, job: str, draft: Draft) -> Order:
        order = self._order(job, draft)
        self._post([order])
        self._watch.add(Watched(order, self.fleet.jobs[job]))
        return order

    def release_idle_workers(self) -> None:
        busy = {sent.job for sent in list(self._sent.values())}
        self.fleet.requested_jobs = 0
        for job in self.fleet.live():
            job.released |= job.joined and job not in busy

    def leave_out(self, nodes: Sequence[str], good_node: Callable[[Collection[str]], str | None]) -> None:
        self.fleet.bad_nodes = tuple(nodes)
        self.fleet.good_node = good_node

    def can_avoid(self, node: str) -> bool:
        is_unavoidable = any(node in nodes for nodes in list(self.fleet.submitter.unavoidable))
        return self.site.has_queue and self._scheduler.avoids_nodes and not is_unavoidable

    # The batches of workers

    def post_for_worker(self, batch: Batch, job: str) -> Batch:
        """Returns the batch as it is sent."""
        order = Order(_name_for(batch), [batch._replace(known=None)], batch.width, code=self._code)
        self._post([order])
        order.job = job
        worker = self.fleet.jobs[job]
        self._sent[order.name] = Watched(order, worker, attempt=worker.attempt)
        return batch._replace(order=order.name)

    def answered(self, batch: Batch, is_tidy: bool) -> None:
        """The worker's receipt has come. After a batch that went well, it has deleted its claim itself."""
        sent = self._sent.pop(_name_for(batch), None)
        if sent and not is_tidy:
            self._wait_out(lambda: self._folder.remove(sent.order.name, sent.order.job))

    def keep_watching(self, batch: Batch) -> Order | None:
        sent = self._sent.pop(_name_for(batch), None)
        if not sent or not sent.job:
            return None
        sent.job.role = RUN
        self._watch.add(sent)
        return sent.order

    # Orders under way

    def ended(self) -> list[Ended]:
        if self.fleet.error:
            raise self.fleet.error
        return [ended._replace(is_of_other_code=ended.order.code != self._code) for ended in self._watch.ended()]

    def withdraw(self, order: Order) -> bool:
        return self._watch.withdraw(order.name)

    def recall(self, order: Order) -> None:
        self._wait_out(lambda: self._folder.recall(order.name))

    def spent_on(self, order: Order) -> float:
        job = self._watch.watched[order.name].job
        is_its_own = job and job.id != order.name  # A worker had other work first.
        return job.core_seconds() if job and is_its_own else 0.0

    def allocated(self) -> float:
        return self.fleet.core_seconds()

    def waiting_for(self) -> str:
        return self.fleet.waiting_for()

    # Leaving

    def part(self, kept: Kept) -> None:
        """Choose the jobs that go on without this driver."""
        self.fleet.stop_submitting()
        if Kept.CLAIMED_ORDERS not in kept:
            return
        self.fleet.is_spared = lambda job: True  # until it is known which have runs
        with suppress(TakenOver):
            self._spare(kept, self._settle_orders(kept))

    def _settle_orders(self, kept: Kept) -> bool:
        """Withdraw those that are not to wait. Returns whether it is then known which job has each of the others."""
        try:
            self._tenure.confirm()
            for watched in list(self._watch.watched.values()):
                if Kept.WAITING_ORDERS not in kept or not watched.job:
                    self._watch.withdraw(watched.order.name)
            self._watch.note_owners()
        except TakenOver:
            raise
        except (OSError, ClusterError):
            return False
        return all(watched.owner for watched in self._watch.watched.values())

    def _spare(self, kept: Kept, are_owners_known: bool) -> None:
        spared = {watched.job for watched in self._watch.watched.values()}
        if Kept.BUSY_WORKERS in kept:
            spared |= {sent.job for sent in self._sent.values()}
        if Kept.PENDING_WORKERS in kept:
            spared |= {job for job in self.fleet.live() if job.state == "pending"}
        # The twin of a job may have an order that seems to be waiting.
        self.fleet.is_spared = lambda job: job in spared or (job.role == RUN and not are_owners_known)
        count = len(spared.intersection(self.fleet.live(None)))
        if count:
            log.info(
                "left %s to go on. The next driver takes that work over, and `mlmf cancel` ends it",
                counted(count, "job"),
            )

    @property
    def spares_workers(self) -> bool:
        return any(self.fleet.is_spared(job) for job in self.fleet.live() if job.joined)

    def tidy(self) -> None:
        """Once the fleet has closed, delete the files of every order that no job can have."""
        listing = self._folder.listing()
        self._tenure.confirm()
        with_workers = [sent.order for sent in self._sent.values() if sent.job and sent.job.state != "ended"]
        self._folder.sweep(listing, self.orders() + with_workers)


def _name_for(batch: Batch) -> str:
    return f"batch-{batch.stamp}"
