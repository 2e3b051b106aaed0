"""The text and tables of each command's result, for both the terminal and the HTML report."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.result import OutputResult, Result, Value
from mlmf_hpc.control.check import Check, Trial
from mlmf_hpc.control.forecast import Plan
from mlmf_hpc.control.importing import Imported
from mlmf_hpc.control.replay import Replay
from mlmf_hpc.control.status import Status
from mlmf_hpc.errors import some
from mlmf_hpc.execution.jobs.accounts import JobStatus
from mlmf_hpc.formatting import Table, counted, disk_space, duration, short, with_error

Block = str | Table

# With more return periods, each gets a row. A judgement of what fits a terminal's width.
_MOST_PERIOD_COLUMNS = 4
# With more outputs than the first number, the terminal shows about the second. Judgements of what fits a screen.
_MOST_OUTPUTS, _OUTPUTS_IN_SUMMARY = 40, 12


def core_time(spent: CoreSeconds) -> str:
    lost = f", {duration(spent.lost)} lost to ended jobs" if spent.lost else ""
    return f"Core-time: {duration(spent.models)} in models, {duration(spent.allocated)} allocated{lost}"


def quantiles(result: Result) -> Table:
    rows = [
        [name, f"{q.probability:.10g}", "not supported" if q.value is None else with_error(q.value, q.ci95)]
        for name, output in result.outputs.items()
        for q in output.quantiles or ()
    ]
    return Table(["Output", "Probability", "Quantile (95% interval)"], rows)


def exceedance(result: Result) -> Table:
    rows = [
        [
            name,
            f"{p.threshold:.10g}",
            with_error(p.probability, p.ci95),
            with_error(p.per_year.value, p.per_year.ci95) if p.per_year else "",
            short(p.epsilon),
        ]
        for name, output in result.outputs.items()
        for p in output.exceedance or ()
    ]
    return Table(["Output", "Above", "Probability (95% interval)", "Times a year", "ε"], rows).without_blank_columns()


def fn_curves(result: Result) -> Table:
    rows = [
        [name, f"{point.threshold:,.0f} {output.units or ''}".rstrip(), with_error(point.frequency, point.ci95)]
        for name, output in result.outputs.items()
        for point in output.fn_curve or ()
    ]
    return Table(["Output", "At least", "Times a year (95% interval)"], rows)


def sobol_indices(result: Result) -> Table:
    def cell(index: Value) -> str:
        return f"{index.value:z.3f} ({index.ci95[0]:z.3f} to {index.ci95[1]:z.3f})" if index.ci95 else "–"

    rows = [
        [name, group, cell(output.first_order[group]), cell(total)]
        for name, output in result.outputs.items()
        if output.first_order and output.total
        for group, total in sorted(output.total.items(), key=lambda item: -(item[1].value or 0))
    ]
    return Table(["Output", "Input", "First order (95% interval)", "Total (95% interval)"], rows, words=(0, 1))


def weights(result: Result) -> str:
    size = result.effective_sample_size
    left_out = result.probability_left_out
    return "" if size is None else f"Weights: effective sample size {size:,.0f}, probability left out {short(left_out)}"


def return_levels(result: Result) -> Table:
    """The table of return levels, with a column for each period if there are few."""
    found = {name: output.return_levels for name, output in result.outputs.items() if output.return_levels}
    cells = {
        name + (f" ({units})" if (units := result.outputs[name].units) else ""): [
            "not supported" if level.value is None else with_error(level.value, level.ci95) for level in levels
        ]
        for name, levels in found.items()
    }
    periods = [f"{level.period:,.10g}" for level in next(iter(found.values()), [])]
    if len(found) > 1 and len(periods) <= _MOST_PERIOD_COLUMNS:
        headers = ["Output", *(f"{period}-year level (95% interval)" for period in periods)]
        return Table(headers, [[name, *row] for name, row in cells.items()])
    rows = [[name, *pair] for name, row in cells.items() for pair in zip(periods, row, strict=True)]
    return Table(["Output", "Years", "Return level (95% interval)"], rows)


def rates(result: Result) -> str:
    found = [output.rates for output in result.outputs.values() if output.rates]
    spans = {
        name: [getattr(r, name) for r in found if getattr(r, name) is not None] for name in ("mean", "variance", "cost")
    }
    said = [
        f"{name} " + " to ".join(dict.fromkeys(f"{end:.1f}" for end in (min(values), max(values))))
        for name, values in spans.items()
        if values
    ]
    return (
        "From level to level, differences shrink and costs grow by 2 to these powers: " + ", ".join(said)
        if said
        else ""
    )


def runs(result: Result) -> Table:
    rows = [
        [
            run.model,
            str(run.level),
            f"{run.count:,}",
            f"{run.unused:,}" if run.unused else "",
            f"{run.reused:,}" if run.reused else "",
            f"{run.failed:,}" if run.failed else "",
            duration(run.core_seconds),
            duration(run.core_seconds / max(run.count + run.failed, 1)),
        ]
        for run in result.runs
    ]
    return Table(
        ["Model", "Level", "Runs", "Not used", "Reused", "Failed", "Core-time", "Each"], rows
    ).without_blank_columns()


def annual_damage(result: Result) -> list[str]:
    return [
        f"Expected annual damage, {name}: {with_error(o.per_year.value, o.per_year.ci95)} {o.units or ''}".rstrip()
        for name, o in result.outputs.items()
        if o.per_year
    ]


def answers(result: Result) -> list[Block]:
    has_numbers = any(own.mean is not None for own in result.outputs.values())
    if not has_numbers and all(own.cells is None for own in (result.fields or {}).values()):
        return []
    found = (
        result._field_table(),
        result._table(),
        sobol_indices(result),
        quantiles(result),
        exceedance(result),
        return_levels(result),
        fn_curves(result),
    )
    return [*(table for table in found if table.rows), *annual_damage(result), weights(result)]


def _summary(outputs: dict[str, OutputResult]) -> dict[str, OutputResult]:
    if len(outputs) <= _MOST_OUTPUTS:
        return outputs
    names = list(outputs)
    step = math.ceil(len(outputs) / _OUTPUTS_IN_SUMMARY)
    worst = max(names, key=lambda name: (outputs[name].standard_error or 0) / (outputs[name].epsilon or 1))
    return {name: outputs[name] for i, name in enumerate(names) if not i % step or name == worst}


def of_result(result: Result) -> list[Block]:
    rounds = counted(result.rounds, "round")
    shown = _summary(result.outputs)
    heading = f"{result.name}: {result.status} ({result.estimator}, {rounds})"
    return [
        heading,
        result.estimator_reason or "",
        *answers(replace(result, outputs=shown)),
        f"These are {len(shown)} of {len(result.outputs):,} outputs, evenly chosen, with the least certain. "
        "--json and `mlmf report` have them all." * (len(shown) < len(result.outputs)),
        "`mlmf maps` writes the fields' statistics, and `mlmf report` draws them." * bool(result.fields),
        runs(result),
        rates(result),
        core_time(result.core_seconds),
    ]


def against_target(status: Status) -> str:
    excess = status.variance_over_target
    return "" if excess is None else f"variance {excess:.3g} × target"


def of_status(status: Status) -> list[Block]:
    stage = f"round {status.rounds + 1}" if status.status == "running" else f"after round {status.rounds}"
    heading = ", ".join(filter(None, [f"{status.name}: {status.status}", stage, against_target(status)]))
    rows = [
        [
            r.model,
            str(r.level),
            f"{r.count + (r.reused or 0):,}",
            f"{r.ordered:,}",
            f"{r.failed or ''}",
            duration(r.core_seconds),
        ]
        for r in status.runs
    ]
    table = Table(["Model", "Level", "Done", "Ordered", "Failed", "Core-time"], rows).without_blank_columns()
    return [heading, table, _jobs(status.jobs), core_time(status.core_seconds)]


def _jobs(jobs: Sequence[JobStatus]) -> Table:
    alike = defaultdict(list)
    for job in jobs:
        alike[job.role, job.state, job.reason].append(job.id)
    rows = [[some(names), *kind] for kind, names in alike.items()]
    return Table(["Jobs", "Role", "State", "Reason"], rows, words=range(4)).without_blank_columns()


def listed(values: Mapping[str, float | str]) -> str:
    return some(
        (
            f"{name} = {value!r:.60}" if isinstance(value, str) else f"{name} = {value:.6g}"
            for name, value in values.items()
        ),
        8,
    )


def of_check(check: Check) -> list[Block]:
    def outputs(trial: Trial) -> str:
        sizes = {name: " × ".join(map(str, shape)) for name, shape in (trial.shapes or {}).items()}
        return listed({f"mean of {n} ({sizes[n]} cells)" if n in sizes else n: v for n, v in trial.outputs.items()})

    trials = [*check.models[:1], *(check.levels or ()), *check.models[1:]]
    rows = [[trial.model, str(trial.level), duration(trial.seconds), outputs(trial)] for trial in trials]
    heading = f"{check.name}: the campaign is valid and each model ran, with {listed(check.inputs) or 'no inputs'}"
    blocks: list[Block] = [heading, Table(["Model", "Level", "Time", "Outputs"], rows, words=(0, 3))]
    blocks.append(check.variation)
    if check.changes is not None:
        blocks += [
            f"In its directory: {change}" for change in check.changes or ["every run that is in use would be kept"]
        ]
    if probe := check.probe:
        blocks.append(
            f"They ran in probe job {probe.job} on {probe.host}, which started in {duration(probe.start_up_seconds)}.\n"
            f"It saw the directory, has the same mlmf-hpc, and used {probe.scratch} for scratch.\n"
        )
    return [*blocks, f"Each worker job runs this script:\n\n{check.job_script}"] if check.job_script else blocks


def of_import(done: Imported) -> list[Block]:
    compared = f"They agree with {counted(done.compared_with, 'run')} of the campaign's own."
    later = "The campaign's own runs will show whether they come from the same model."
    heading = f"Imported {counted(done.runs, 'run')} of {done.model} at level {done.level}, as {done.file}."
    return [heading, later if done.agrees is None else compared * done.agrees]


def of_replay(replay: Replay) -> list[Block]:
    rows = [
        [kind, name, repr(value)]
        for kind, values in (("input", replay.inputs), ("output", replay.outputs))
        for name, value in values.items()
    ]
    folder = f", in {replay.folder}" if replay.folder else ""
    return [f"{replay.run} ran in {duration(replay.seconds)}{folder}", Table(["", "Name", "Value"], rows, words=(0, 1))]


def of_plan(plan: Plan) -> list[Block]:
    rows = [
        [
            short(f.epsilon) if f.epsilon else f"{f.factor:g} × target",
            f.estimator,
            f"{f.runs:,}",
            f"{f.core_hours:.3g}",
            duration(f.wall_seconds),
            disk_space(f.disk_bytes),
        ]
        for f in plan.forecasts
    ]
    table = Table(
        ["ε", "Estimator", "Runs", "Core-hours", f"Time on {counted(plan.cores, 'core')}", "Disk"], rows, words=(0, 1)
    )
    closing = "Forecasts include the pilot, and leave out queueing, start-up and idle cores."
    return [f"{plan.name}: forecast from the stored runs", table, *plan.advice, closing, core_time(plan.core_seconds)]
