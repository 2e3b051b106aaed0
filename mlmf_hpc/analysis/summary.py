"""From stored runs to a result."""

from mlmf_hpc.analysis import history
from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.result import FieldResult, OutputResult, Result, RoundSummary, RunCount, run_counts
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Fidelity
from mlmf_hpc.planning.study import Study
from mlmf_hpc.store.ledger import Ledger


def summarise(opened: StoredCampaign, request: Request | None = None) -> Result:
    return result_of(opened, Statistics.of(opened.planner, opened.lengths()), request)


def result_of(opened: StoredCampaign, statistics: Statistics | None, request: Request | None) -> Result:
    campaign = opened.campaign
    status, warnings = standing(opened)
    lengths = opened.lengths()
    study = statistics.study if statistics else opened.study
    runs = run_counts(campaign, opened.store, opened.store.available(opened.ordered_runs()))
    is_conditional = study.runs.has_failures(lengths)
    if is_conditional:
        success = statistics.scalars.design.success if statistics else 1.0
        warnings.append(_skipped(runs, success, bool(campaign.alternatives)))
    fields = {output.name: FieldResult(cells=None, standard_error=None, epsilon=None) for output in campaign.fields}
    outputs = {name: OutputResult.without_errors() for name in campaign.output_names if name not in fields}
    weighting = None
    if statistics:
        request = (request or Request()).with_target(campaign.target.periods)
        outputs = statistics.outputs(request)
        fields = statistics.fields(request.return_periods)
        weighting = statistics.weighting
        warnings += dict.fromkeys(statistics.warnings)
    warnings += _advice_to_run_every_row(study, runs)
    by_round = _by_round(opened.ledger)
    return Result(
        name=campaign.name,
        status=status,
        estimator=study.shape.estimator,
        finest_level=study.hierarchy.levels[-1],
        rounds=len(by_round),
        outputs=outputs,
        runs=runs,
        core_seconds=CoreSeconds.of(opened.ledger, opened.store),
        by_round=by_round,
        conditional_on_success=is_conditional,
        warnings=warnings,
        estimator_reason=opened.planner.learner.reason(study),
        effective_sample_size=weighting.effective_size if weighting else None,
        probability_left_out=weighting.left_out if weighting else None,
        fields=fields or None,
        unseen_chance=statistics.unseen_chance if statistics else None,
        next_step=_next_step(opened, status),
        option=opened.alternative.option if opened.alternative else None,
        scenario=opened.alternative.scenario if opened.alternative else None,
    )


def map_warnings(opened: StoredCampaign, noun: str = "map") -> list[str]:
    """Those that need no statistics of the scalars."""
    _, warnings = standing(opened)
    if opened.study.runs.has_failures(opened.lengths()):
        warnings.append(
            f"failed runs were skipped, so every {noun} is conditional on the high-fidelity model's success"
        )
    return warnings


def standing(opened: StoredCampaign) -> tuple[str, list[str]]:
    """The campaign's status, and the warnings that need no statistics."""
    status, warning = _status(opened)
    warnings = opened.ledger.warnings()
    if warning:
        warnings.insert(0, warning)
    catalogue = opened.campaign.catalogue
    if catalogue and catalogue.rate_warning:
        warnings.append(catalogue.rate_warning)
    if opened.reweighting:
        inputs = "inputs that have the same distributions"
        if opened.reweighting.changed:
            inputs = f"a change of {some(opened.reweighting.changed, 8)}"
        warnings.append(f"the runs are reweighted to {inputs}. The status and ε are those of the campaign's own inputs")
    if opened.store.damaged:
        warnings.append(f"damaged shards were left out: {some(opened.store.damaged)}")
    return status, warnings


def _status(opened: StoredCampaign) -> tuple[str, str | None]:
    """With a warning, unless it has done what was asked."""
    status = history.state(opened.directory, opened.ledger)
    if _next_step(opened, status):
        return status, None
    if status != "converged":
        stop = opened.ledger.last("stop")
        if stop and stop["status"] == status and stop.get("reason"):
            return status, stop["reason"]
        return status, f"the campaign has not met its target; its status is {status}"
    if history.planned(opened.ledger, opened.campaign) is None:
        return "planned", "the target or method was changed after the last run; `mlmf resume` goes on to the new one"
    if opened.study.runs.available(opened.ordered()) != opened.ordered():
        return "incomplete", "some runs are missing from the directory; `mlmf resume` runs them again"
    return status, None


def _next_step(opened: StoredCampaign, status: str) -> str | None:
    """A campaign whose only target is a budget has not fallen short when that is spent."""
    stop = opened.ledger.last("stop")
    if status != "budget" or not opened.campaign.target.is_only_a_budget or not stop:
        return None
    return stop.get("reason") if opened.planner.readable(opened.lengths()) else None


def _advice_to_run_every_row(study: Study, runs: list[RunCount]) -> list[str]:
    campaign = study.campaign
    if not campaign.catalogue or not campaign.catalogue.reuse or campaign.random_inputs or not campaign.target.epsilon:
        return []
    finest = study.finest._replace(model=campaign.variants_of(study.finest.model)[0])
    done = sum(run.count for run in runs if Fidelity(run.model, run.level) == finest)
    events = len(campaign.catalogue.table)
    if not events / 2 < done <= events:
        return []
    return [
        f"{done:,} of the catalogue's {events:,} events have run at the finest level. With target = "
        "{ every_row = true }, running the rest gives the exact answer"
    ]


def _skipped(runs: list[RunCount], success: float, has_alternatives: bool) -> str:
    where = some((f"{run.failed} of {run.model} at level {run.level}" for run in runs if run.failed), 8)
    everywhere = " in every alternative" if has_alternatives else ""
    chance = f"which has a chance of about {min(success, 1):.3g}"
    if 0.99 < success < 1:
        chance = f"where it fails with a chance of about {1 - success:.2g}"
    return (
        f"{sum(run.failed for run in runs)} failed runs were skipped ({where}). Every estimate is conditional on "
        f"success of the high-fidelity model at its finest level{everywhere}, {chance}"
    )


def _by_round(ledger: Ledger) -> list[RoundSummary]:
    rounds = []
    core_seconds_before = 0.0
    for number, entry in enumerate(ledger.all("round"), 1):
        core_seconds = max(entry["core_seconds"] - core_seconds_before, 0)
        rounds.append(RoundSummary(number, entry["runs"], core_seconds, variance_over_target=entry["excess"]))
        core_seconds_before = entry["core_seconds"]
    return rounds
