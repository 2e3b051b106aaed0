"""A job's hold on an order, from claiming it to saying what came of it."""

import time
from collections.abc import Callable
from contextlib import suppress

from mlmf_hpc.execution.batch import Batch, Receipt
from mlmf_hpc.execution.order_folder import OrderFolder
from mlmf_hpc.execution.orders import HEARTBEAT_SECONDS, Outcome
from mlmf_hpc.store.outages import Outages

# Progress is first reported after this long. Less is not worth a file.
FIRST_BEAT_SECONDS = 1.0
# Each further report comes after this share of the time so far, so a kill hides at most a third of what was spent.
BEAT_SHARE = 0.5


class Claim:
    def __init__(self, folder: OrderFolder, outages: Outages, name: str, job: str) -> None:
        self._folder = folder
        self._wait_out = outages.wait_out
        self._name = name
        self._job = job
        self._began = time.monotonic()
        self._next_beat = self._began + FIRST_BEAT_SECONDS

    def take(self) -> bool:
        """Returns False if the order was withdrawn, or another job has it."""
        return self._wait_out(lambda: self._folder.claim(self._name, self._job))

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def may_begin_runs(self) -> bool:
        folder = self._folder
        return self._wait_out(lambda: folder.is_held(self._name, self._job) and not folder.is_recalled(self._name))

    def beat(self, progress: Callable[[], Outcome]) -> None:
        """Call this often. It writes only when a report is due."""
        if time.monotonic() < self._next_beat:
            return
        self._next_beat = time.monotonic() + min(max(BEAT_SHARE * self.seconds, FIRST_BEAT_SECONDS), HEARTBEAT_SECONDS)
        with suppress(OSError):
            self._folder.write_progress(self._name, progress())

    def answer(self, outcome: Outcome) -> None:
        """If that cannot be written, the driver goes by the shards and the last report."""
        with suppress(OSError):
            self._wait_out(lambda: self._folder.write_outcome(self._name, outcome))

    def release(self) -> None:
        with suppress(OSError):
            self._folder.remove(self._name, self._job)


def run_claimed(claim: Claim, batch: Batch, host: str, work: Callable[[Callable[[], None]], Receipt]) -> Receipt:
    """A worker's batch, which the next driver waits for if this one dies. `work` is given the heartbeat to call."""
    try:
        if not claim.take():
            return Receipt()
    except OSError as error:
        return Receipt(troubles=(f"the campaign directory could not be used ({error.strerror})",), is_stuck=True)

    def progress() -> Outcome:
        spent = claim.seconds * batch.cores
        return Outcome(host, held=spent, unreported=spent)

    receipt = work(lambda: claim.beat(progress))
    if receipt.abandoned:  # The driver may not be there to hear of the loss.
        claim.answer(Outcome(host, receipts=[(batch, receipt)], finished=True, held=claim.seconds * batch.cores))
    else:
        claim.release()
    return receipt
