"""Recording runs that failed on every attempt, and deciding whether the campaign can go on."""

import shlex

from mlmf_hpc.cluster.batch import Failure
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import ModelError, some
from mlmf_hpc.estimators.protocol import Column
from mlmf_hpc.store.directory import run_name
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store

# Skipping ends when more than half of a column has failed, once it has this many failures or no success.
LEAST_FAILURES_TO_JUDGE = 20
MAX_RECORDED_SKIPS = 200


class FailureLog:
    def __init__(self, campaign: Campaign, store: Store, ledger: Ledger) -> None:
        self._skip = campaign.method.on_failure == "skip"
        self._store, self._ledger = store, ledger
        self._recorded = 0

    def note(self, column: Column, failure: Failure) -> ModelError | None:
        """The error with which to stop, if any."""
        self._recorded += 1
        if not self._skip or self._recorded <= MAX_RECORDED_SKIPS:
            self._ledger.append("failure", **column._asdict(), **failure._asdict(), skipped=self._skip)
        if not self._skip:
            skipping = '\n  To go on past such runs: on_failure = "skip" under [method], and `mlmf run` again'
            return ModelError(self._describe(column, failure) + skipping)
        tally = self._store.tally(column)
        if tally.failed > tally.completed and tally.failed >= (LEAST_FAILURES_TO_JUDGE if tally.completed else 10):
            return ModelError(
                f"{tally.failed} of {tally.failed + tally.completed} runs failed, which is too many to skip. "
                f"For example, {self._describe(column, failure)}"
            )
        return None

    def _describe(self, column: Column, failure: Failure) -> str:
        root = self._store.directory.root
        kept = f"  Its folder is kept in {root / failure.folder}\n" if failure.folder else ""
        return (
            f"{describe(column, failure)}\n{kept}"
            f"  To watch it again: mlmf replay {shlex.quote(str(root))} {run_name(column, failure.sample)}\n"
            f"  After a fix: mlmf resume {shlex.quote(str(root))} (with --accept-changed-code if it is in the model)"
        )


def describe(column: Column, failure: Failure) -> str:
    inputs = some((f"{name} = {value!r}" for name, value in failure.inputs.items()), 20) or "no inputs"
    times = "once" if failure.attempts == 1 else f"{failure.attempts} times"
    return (
        f"{column.model} failed {times} at level {column.level} on sample {failure.sample} of stream "
        f"{column.stream} ({inputs}): {failure.error}"
    )
