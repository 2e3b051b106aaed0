"""The part of a budget that orders may still take."""

import math

from mlmf_hpc.execution.batch import Batch
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.workers import Draft, Jobs
from mlmf_hpc.execution.orders import Order
from mlmf_hpc.execution.pace import MAX_OVERRUN

# Orders may run over their price by at most this share of what is then left of the budget, so that others can start.
OVERRUN_SHARE = 0.5


class Promises:
    def __init__(self, book: RunBook, jobs: Jobs) -> None:
        self._book = book
        self._jobs = jobs
        self._shapes = jobs.site.shapes
        self._start_ups: dict[str, float] = {}  # the core-seconds at which each order's start was priced

    def _price(self, batches: list[Batch], shape: int) -> float:
        """In core-seconds, without the job's start. An earlier driver's site may have had more shapes."""
        walltime = self._shapes[shape].walltime if shape < len(self._shapes) else None
        core_seconds = 0.0
        for batch in batches:
            runs = self._book.runs_in(batch.column, batch.size)
            core_seconds += runs * self._book.price(batch.column, walltime).seconds * max(batch.width, batch.cores)
        return core_seconds

    def with_allowances(self, drafts: list[Draft], spare: float) -> list[Draft]:
        """`spare` is what is left once they are paid for. A job that stopped at its price would often leave a run."""
        if spare == math.inf or not drafts:
            return drafts
        prices = [min(self._price(job.batches, job.shape), job.seconds * job.cores * job.nodes) for job in drafts]
        factor = min(1 + OVERRUN_SHARE * spare / sum(prices), MAX_OVERRUN)
        if spare < 0:  # A run is to measure a price, whose bound is more than is left.
            factor = max(1 + spare / sum(prices), 0.0)
        return [draft._replace(allowance=factor * price) for draft, price in zip(drafts, prices, strict=True)]

    def will_stop_short(self, order: Order) -> bool:
        """Whether its runs, at their price now, would use up its allowance."""
        walltime = self._shapes[order.shape].walltime if order.shape < len(self._shapes) else None
        return min(self._price(order.batches, order.shape), (walltime or math.inf) * order.cores) > order.allowance

    def make(self, order: Order) -> None:
        self._start_ups[order.name] = min(self._book.start_up_seconds * order.cores, order.allowance)

    def end(self, order: Order) -> None:
        del self._start_ups[order.name]

    def to(self, order: Order) -> float:
        """The core-seconds that it may still take."""
        allowance = order.allowance
        if allowance == math.inf:
            allowance = self._price(order.batches, order.shape)
        return max(allowance + self._start_ups[order.name] - self._jobs.spent_on(order), 0.0)
