"""From stored runs to a result."""

import os
from collections.abc import Iterable

from mlmf_hpc.driver import history
from mlmf_hpc.driver.records import Records
from mlmf_hpc.driver.result import OutputResult, Result, RoundRecord, RunCount, run_counts
from mlmf_hpc.driver.sensitivity import Sensitivity
from mlmf_hpc.driver.statistics import Request, Statistics
from mlmf_hpc.errors import some
from mlmf_hpc.store.ledger import Ledger


def load_result(
    directory: str | os.PathLike[str],
    *,
    quantiles: Iterable[float] = (),
    exceed: Iterable[float] = (),
    return_periods: Iterable[float] = (),
) -> Result:
    """The result of the runs stored in a campaign directory, finished or not. Runs nothing."""
    request = Request(*([float(value) for value in values] for values in (quantiles, exceed, return_periods)))
    return Records.open(directory).reading(lambda records: summarise(records, request))


def summarise(records: Records, request: Request | None = None) -> Result:
    status, warnings = standing(records)
    study, lengths = records.study, records.lengths()
    statistics = Statistics.of(study, lengths)
    runs = run_counts(records.campaign, records.store)
    conditional = study.runs.has_failures(lengths)
    if conditional:
        warnings.append(_skipped(runs, study.average.success))
    outputs = dict.fromkeys(records.campaign.output_names, OutputResult(None, None, None, None, None, None, None))
    if statistics:
        outputs = statistics.outputs(request or Request())
        warnings += dict.fromkeys(statistics.warnings)
        if isinstance(study, Sensitivity):
            outputs = study.with_indices(outputs, statistics.of_target)
            warnings += study.warnings(statistics.of_target)
    by_round, weighting = _by_round(records.ledger), statistics.weighting if statistics else None
    return Result(
        name=records.campaign.name,
        status=status,
        estimator=study.shape.estimator,
        finest_level=study.hierarchy.levels[-1],
        rounds=len(by_round),
        outputs=outputs,
        runs=runs,
        core_seconds=history.CoreSeconds.of(records.ledger, records.store),
        by_round=by_round,
        conditional_on_success=conditional,
        warnings=warnings,
        estimator_reason=study.shape.reason,
        effective_sample_size=weighting.effective_size if weighting else None,
        probability_left_out=weighting.left_out if weighting else None,
    )


def standing(records: Records) -> tuple[str, list[str]]:
    """The campaign's status, and the warnings that need no statistics."""
    status, warnings = history.state(records.directory, records.ledger), records.ledger.warnings()
    stop = records.ledger.last("stop")
    if status == "converged" and history.planned(records.ledger, records.campaign) is None:
        status = "planned"
        warnings.insert(0, "the target or method was changed after the last run; `mlmf resume` goes on to the new one")
    elif status == "converged" and records.lengths() != records.ordered():
        status = "incomplete"
        warnings.insert(0, "some runs are missing from the directory; `mlmf resume` runs them again")
    elif status != "converged":
        reason = stop and stop["status"] == status and stop.get("reason")
        warnings.insert(0, reason or f"the campaign is {status}, and has not met its target")
    if records.store.damaged:
        warnings.append(f"damaged shards were left out: {some(records.store.damaged)}")
    return status, warnings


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
