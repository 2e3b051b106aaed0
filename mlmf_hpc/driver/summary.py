"""From stored runs to a result."""

import math
import os

from mlmf_hpc.driver import history, safeguards
from mlmf_hpc.driver.records import Records
from mlmf_hpc.driver.result import OutputResult, Result, RoundRecord, RunCount, run_counts
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.store.ledger import Ledger


def load_result(directory: str | os.PathLike[str]) -> Result:
    """The result of the runs stored in a campaign directory, finished or not. Runs nothing."""
    return Records.open(directory).reading(summarise)


def summarise(records: Records) -> Result:
    study, lengths = records.study, records.lengths()
    estimate = study.estimate(lengths)
    if estimate and not math.isfinite(estimate.variance.max()):
        estimate = None
    status, warnings = standing(records)
    runs = run_counts(records.campaign, records.store)
    conditional = study.runs.has_failures(lengths)
    if conditional:
        warnings.append(_skipped(runs, study.average.success))
    if estimate:
        warnings += safeguards.warnings(study, lengths)
    by_round = _by_round(records.ledger)
    return Result(
        name=records.campaign.name,
        status=status,
        estimator=records.campaign.method.estimator,
        rounds=len(by_round),
        outputs=_outputs(records, estimate),
        runs=runs,
        core_seconds=history.CoreSeconds.of(records.ledger, records.store),
        by_round=by_round,
        conditional_on_success=conditional,
        warnings=warnings,
    )


def standing(records: Records) -> tuple[str, list[str]]:
    """The campaign's status, and the warnings that need no statistics."""
    status, warnings = history.state(records.directory, records.ledger), records.ledger.warnings()
    stop = records.ledger.last("stop")
    lost = records.lengths() != records.ordered()
    if status == "converged" and (lost or history.planned(records.ledger, records.campaign) is None):
        status = "incomplete"
        warnings.insert(0, "some runs are missing from the directory; `mlmf resume` runs them again")
    elif status != "converged":
        reason = stop and stop["status"] == status and stop.get("reason")
        warnings.insert(0, reason or f"the campaign is {status}, and has not met its target")
    if records.store.damaged:
        warnings.append(f"damaged shards were left out: {some(records.store.damaged)}")
    return status, warnings


def _outputs(records: Records, estimate: Estimate | None) -> dict[str, OutputResult]:
    names = records.campaign.output_names
    if estimate is None:
        return dict.fromkeys(names, OutputResult(None, None, None, None))
    epsilon = records.study.epsilon(estimate.mean)
    epsilons = [None] * len(names) if epsilon is None else epsilon.tolist()
    rows = zip(estimate.mean.tolist(), estimate.standard_error.tolist(), estimate.half_width.tolist(), strict=True)
    return {
        name: OutputResult(mean, error, (mean - half, mean + half), target)
        for name, (mean, error, half), target in zip(names, rows, epsilons, strict=True)
    }


def _skipped(runs: list[RunCount], success: float) -> str:
    where = some((f"{run.failed} of {run.model} at level {run.level}" for run in runs if run.failed), 8)
    return (
        f"{sum(run.failed for run in runs)} failed runs were skipped ({where}). Every estimate is conditional on "
        f"success of the first model at its finest level, which has a chance of about {min(success, 1):.3g}"
    )


def _by_round(ledger: Ledger) -> list[RoundRecord]:
    records, before = [], 0.0
    for number, event in enumerate(ledger.all("round"), 1):
        records.append(RoundRecord(number, event["runs"], max(event["core_seconds"] - before, 0), event["excess"]))
        before = event["core_seconds"]
    return records
