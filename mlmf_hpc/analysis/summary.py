"""From stored runs to a result."""

from mlmf_hpc.analysis import history
from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.result import FieldResult, OutputResult, Result, RoundSummary, RunCount, run_counts
from mlmf_hpc.analysis.statistics import Request, Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.study import Study
from mlmf_hpc.errors import some
from mlmf_hpc.store.ledger import Ledger


def summarise(opened: StoredCampaign, request: Request | None = None) -> Result:
    return result_of(opened, Statistics.of(opened.study, opened.lengths()), request)


def result_of(opened: StoredCampaign, statistics: Statistics | None, request: Request | None) -> Result:
    status, warnings = standing(opened)
    study, lengths = opened.study, opened.lengths()
    study = statistics.study if statistics else study
    runs = run_counts(opened.campaign, opened.store, lengths)
    conditional = study.runs.has_failures(lengths)
    if conditional:
        warnings.append(_skipped(runs, statistics.of_target.success if statistics else 1.0))
    fields = {output.name: FieldResult(None, None, None) for output in opened.campaign.fields}
    numbers = [name for name in opened.campaign.output_names if name not in fields]
    outputs = dict.fromkeys(numbers, OutputResult(None, None, None, None, None, None, None))
    if statistics:
        fields = study.field_results(lengths, statistics.of_target)
        outputs = statistics.outputs((request or Request()).with_target(study.target.return_period))
        warnings += dict.fromkeys(statistics.warnings)
    warnings += _advice_to_run_every_row(study, runs)
    by_round, weighting = _by_round(opened.ledger), statistics.weighting if statistics else None
    return Result(
        name=opened.campaign.name,
        status=status,
        estimator=study.shape.estimator,
        finest_level=study.hierarchy.levels[-1],
        rounds=len(by_round),
        outputs=outputs,
        runs=runs,
        core_seconds=CoreSeconds.of(opened.ledger, opened.store),
        by_round=by_round,
        conditional_on_success=conditional,
        warnings=warnings,
        estimator_reason=study.reason,
        effective_sample_size=weighting.effective_size if weighting else None,
        probability_left_out=weighting.left_out if weighting else None,
        fields=fields or None,
    )


def map_warnings(opened: StoredCampaign) -> list[str]:
    """Those that need no statistics of the numbers."""
    has_failures = opened.study.runs.has_failures(opened.lengths())
    skipped = "failed runs were skipped, so every map is conditional on the high-fidelity model's success"
    return standing(opened)[1] + [skipped] * has_failures


def standing(opened: StoredCampaign) -> tuple[str, list[str]]:
    """The campaign's status, and the warnings that need no statistics."""
    status, warnings = history.state(opened.directory, opened.ledger), opened.ledger.warnings()
    stop = opened.ledger.last("stop")
    if status == "converged" and history.planned(opened.ledger, opened.campaign) is None:
        status = "planned"
        warnings.insert(0, "the target or method was changed after the last run; `mlmf resume` goes on to the new one")
    elif status == "converged" and opened.lengths() != opened.ordered():
        status = "incomplete"
        warnings.insert(0, "some runs are missing from the directory; `mlmf resume` runs them again")
    elif status != "converged":
        reason = stop and stop["status"] == status and stop.get("reason")
        warnings.insert(0, reason or f"the campaign has not met its target; its status is {status}")
    if reweighting := opened.reweighting:
        changed = (
            f"a change of {some(reweighting.changed, 8)}"
            if reweighting.changed
            else "inputs that have the same distributions"
        )
        warnings.append(
            f"the runs are reweighted to {changed}. The status and ε are those of the campaign's own inputs"
        )
    if opened.store.damaged:
        warnings.append(f"damaged shards were left out: {some(opened.store.damaged)}")
    return status, warnings


def _advice_to_run_every_row(study: Study, runs: list[RunCount]) -> list[str]:
    campaign, finest = study.campaign, study.differences[-1].plus
    if not campaign.catalogue or not campaign.catalogue.reuse or campaign.random_inputs or not campaign.target.epsilon:
        return []
    done, events = (
        sum(run.count for run in runs if (run.model, run.level) == finest.fidelity[:2]),
        len(campaign.catalogue.table),
    )
    advice = (
        f"{done:,} of the catalogue's {events:,} events have run at the finest level. With target = "
        "{ every_row = true }, running the rest gives the exact answer"
    )
    return [advice] * (events / 2 < done <= events)


def _skipped(runs: list[RunCount], success: float) -> str:
    where = some((f"{run.failed} of {run.model} at level {run.level}" for run in runs if run.failed), 8)
    return (
        f"{sum(run.failed for run in runs)} failed runs were skipped ({where}). Every estimate is conditional on "
        f"success of the high-fidelity model at its finest level, which has a chance of about {min(success, 1):.3g}"
    )


def _by_round(ledger: Ledger) -> list[RoundSummary]:
    rounds, before = [], 0.0
    for number, entry in enumerate(ledger.all("round"), 1):
        rounds.append(RoundSummary(number, entry["runs"], max(entry["core_seconds"] - before, 0), entry["excess"]))
        before = entry["core_seconds"]
    return rounds
