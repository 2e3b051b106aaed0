"""Recording runs that failed on every attempt, and deciding whether the campaign can go on."""

import shlex

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import ModelError, some
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.batch import Failure
from mlmf_hpc.store.directory import run_name
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store

# Even with on_failure = "skip", the campaign stops if more than half of a column has failed and it has this many
# failures. Fewer could stop on bad luck, and more would waste runs on a broken model.
MIN_FAILURES_TO_STOP = 20
# The same number for a column in which no run has succeeded.
MIN_FAILURES_TO_STOP_WITHOUT_SUCCESS = 10
# The most skipped runs that one driver writes to the ledger. More give examples to debug, but swell the ledger.
MAX_RECORDED_SKIPS = 200


class FailureLog:
    def __init__(self, campaign: Campaign, store: Store, ledger: Ledger) -> None:
        self._skip = campaign.method.on_failure == "skip"
        self._store = store
        self._ledger = ledger
        self._recorded = 0

    def note(self, column: Column, failure: Failure) -> ModelError | None:
        """Log a failed run. Returns an error if the campaign must stop."""
        self._recorded += 1
        if not self._skip or self._recorded <= MAX_RECORDED_SKIPS:
            self._ledger.append("failure", **column.stored_keys(), **failure.stored_keys(), skipped=self._skip)
        if not self._skip:
            skipping = '\n  To skip failed runs, set on_failure = "skip" under [method] and repeat `mlmf run`'
            return ModelError(self._describe(column, failure) + skipping)
        tally = self._store.tally(column)
        good = tally.completed + self._store.reused(column)
        min_failures = MIN_FAILURES_TO_STOP if good else MIN_FAILURES_TO_STOP_WITHOUT_SUCCESS
        if tally.failed > good and tally.failed >= min_failures:
            return ModelError(
                f"{tally.failed} of {tally.failed + good} runs failed, which is too many to skip. "
                f"For example, {self._describe(column, failure)}"
            )
        return None

    def _describe(self, column: Column, failure: Failure) -> str:
        root = self._store.directory.root
        kept = ""
        if failure.folder:
            kept = f"  Its folder is kept in {root / failure.folder}\n"
        return (
            f"{describe(column, failure)}\n{kept}"
            f"  To repeat this run: mlmf replay {shlex.quote(str(root))} {run_name(column, failure.sample)}\n"
            f"  After a fix: mlmf resume {shlex.quote(str(root))} (add --accept-changed-code if the model changed)"
        )


def describe(column: Column, failure: Failure) -> str:
    inputs = some((f"{name} = {value!r}" for name, value in failure.inputs.items()), 20) or "no inputs"
    times = "once" if failure.attempts == 1 else f"{failure.attempts} times"
    return (
        f"{column.model} failed {times} at level {column.level} on sample {failure.sample} of stream "
        f"{column.stream} ({inputs}): {failure.error}"
    )
