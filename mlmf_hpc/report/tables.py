"""The text and tables of each command's result, for both the terminal and the HTML report."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.analysis.result import OutputResult, Result
from mlmf_hpc.control.check import Check, Trial
from mlmf_hpc.control.forecast import Plan
from mlmf_hpc.control.importing import Imported
from mlmf_hpc.control.replay import Replay
from mlmf_hpc.control.status import Status
from mlmf_hpc.documents import Value
from mlmf_hpc.errors import some
from mlmf_hpc.execution.jobs.accounts import JobStatus
from mlmf_hpc.formatting import Table, counted, disk_space, duration, interval, short, with_error
from mlmf_hpc.report import damage_tables

Block = str | Table

# With more return periods, each gets a row, since their columns would not fit a terminal's width.
_MOST_PERIOD_COLUMNS = 4
# With more outputs, a table would not fit a screen, so the terminal shows a summary.
_MOST_OUTPUTS = 40
# About how many outputs that summary has.
_OUTPUTS_IN_SUMMARY = 12


def core_time(spent: CoreSeconds) -> str:
    text = f"Core-time: {duration(spent.models)} in models, {duration(spent.allocated)} allocated"
    if spent.lost:
        text += f", {duration(spent.lost)} lost"
    return text


def _quantile_cell(value: float | None, ends: tuple[float | None, float | None] | None) -> str:
    if value is None:
        return "not supported"
    return with_error(value, ends)


def _count_or_blank(count: int | None) -> str:
    if not count:
        return ""
    return f"{count:,}"


def quantiles(result: Result) -> Table:
    rows = []
    for name, output in result.outputs.items():
        for quantile in output.quantiles or ():
            rows.append([name, f"{quantile.probability:.10g}", _quantile_cell(quantile.value, quantile.ci95)])
    return Table(["Output", "Probability", "Quantile (95% interval)"], rows)


def exceedance(result: Result) -> Table:
    rows = []
    for name, output in result.outputs.items():
        for estimate in output.exceedance or ():
            probability = with_error(estimate.probability, estimate.ci95)
            per_year = ""
            if estimate.per_year:
                per_year = with_error(estimate.per_year.value, estimate.per_year.ci95)
            rows.append([name, f"{estimate.threshold:.10g}", probability, per_year, short(estimate.epsilon)])
    return Table(["Output", "Above", "Probability (95% interval)", "Times a year", "ε"], rows).without_blank_columns()


def fn_curves(result: Result) -> Table:
    rows = []
    for name, output in result.outputs.items():
        for point in output.fn_curve or ():
            threshold = f"{point.threshold:,.0f} {output.units or ''}".rstrip()
            rows.append([name, threshold, with_error(point.frequency, point.ci95)])
    return Table(["Output", "At least", "Times a year (95% interval)"], rows)


def _index_cell(index: Value) -> str:
    if not index.ci95:
        return "–"
    return f"{index.value:z.3f} ({index.ci95[0]:z.3f} to {index.ci95[1]:z.3f})"


def sobol_indices(result: Result) -> Table:
    rows = []
    for name, output in result.outputs.items():
        if output.first_order and output.total:
            largest_first = sorted(output.total.items(), key=lambda item: -(item[1].value or 0))
            for group, total in largest_first:
                rows.append([name, group, _index_cell(output.first_order[group]), _index_cell(total)])
    return Table(["Output", "Input", "First order (95% interval)", "Total (95% interval)"], rows, words=(0, 1))


def weights(result: Result) -> str:
    size = result.effective_sample_size
    if size is None:
        return ""
    return f"Weights: effective sample size {size:,.0f}, probability left out {short(result.probability_left_out)}"


def return_levels(result: Result) -> Table:
    """The table of return levels, with a column for each period if there are few."""
    cells = {}
    periods: list[str] = []
    for name, output in result.outputs.items():
        if not output.return_levels:
            continue
        title = f"{name} ({output.units})" if output.units else name
        cells[title] = [_quantile_cell(level.value, level.ci95) for level in output.return_levels]
        if not periods:
            periods = [f"{level.period:,.10g}" for level in output.return_levels]
    if len(cells) > 1 and len(periods) <= _MOST_PERIOD_COLUMNS:
        headers = ["Output", *(f"{period}-year level (95% interval)" for period in periods)]
        return Table(headers, [[title, *row] for title, row in cells.items()])
    rows = []
    for title, row in cells.items():
        for period, cell in zip(periods, row, strict=True):
            rows.append([title, period, cell])
    return Table(["Output", "Years", "Return level (95% interval)"], rows)


def _range_of(values: list[float]) -> str:
    low = f"{min(values):.1f}"
    high = f"{max(values):.1f}"
    if low == high:
        return low
    return f"{low} to {high}"


def rates(result: Result) -> str:
    by_output = [output.rates for output in result.outputs.values() if output.rates]
    ranges = []
    for name in "mean", "variance", "cost":
        powers = [getattr(output_rates, name) for output_rates in by_output]
        known = [power for power in powers if power is not None]
        if known:
            ranges.append(f"{name} {_range_of(known)}")
    if not ranges:
        return ""
    return "From level to level, differences shrink and costs grow by 2 to these powers: " + ", ".join(ranges)


def runs(result: Result) -> Table:
    headers = ["Model", "Level", "Runs", "Not used", "Reused", "Failed", "Core-time", "Each"]
    rows = [
        [
            run.model,
            str(run.level),
            f"{run.count:,}",
            _count_or_blank(run.unused),
            _count_or_blank(run.reused),
            _count_or_blank(run.failed),
            duration(run.core_seconds),
            duration(run.core_seconds / max(run.count + run.failed, 1)),
        ]
        for run in result.runs
    ]
    return Table(headers, rows).without_blank_columns()


def annual_damage(result: Result) -> list[str]:
    lines = []
    for name, output in result.outputs.items():
        if output.per_year:
            damage = with_error(output.per_year.value, output.per_year.ci95)
            line = f"Expected annual damage, {name}: {damage} {output.units or ''}".rstrip()
            if output.per_year.value == output.mean != 0:
                line += ", at one event a year"
            lines.append(line)
        if output.sampling_ci95:
            lines.append(
                f"The intervals of {name} include the errors of its curves, values and floors, but its standard error "
                f"and its chances do not. Sampling alone gives its mean as {interval(output.sampling_ci95)}."
            )
    return lines


def answers(result: Result) -> list[Block]:
    has_scalars = any(output.mean is not None for output in result.outputs.values())
    has_fields = any(field.cells is not None for field in (result.fields or {}).values())
    if not has_scalars and not has_fields:
        return []
    tables = (
        result._field_table(),
        result._table(),
        sobol_indices(result),
        quantiles(result),
        exceedance(result),
        return_levels(result),
        fn_curves(result),
    )
    filled = [table for table in tables if table.rows]
    return [*filled, *annual_damage(result), weights(result)]


def _summary(outputs: dict[str, OutputResult]) -> dict[str, OutputResult]:
    if len(outputs) <= _MOST_OUTPUTS:
        return outputs
    names = list(outputs)
    step = math.ceil(len(outputs) / _OUTPUTS_IN_SUMMARY)
    worst = max(names, key=lambda name: (outputs[name].standard_error or 0) / (outputs[name].epsilon or 1))
    return {name: outputs[name] for i, name in enumerate(names) if i % step == 0 or name == worst}


def unseen(result: Result) -> str:
    if result.unseen_chance is None:
        return ""
    return f"An event that no run has shown could have a chance of up to {result.unseen_chance:.2g}."


def _as_sentence(text: str) -> str:
    return text and f"{text[0].upper()}{text[1:]}."


def _which_alternative(result: Result) -> str:
    label = ", ".join(filter(None, [result.option, result.scenario]))
    if not label:
        return ""
    return f"These outputs are of {label}. --option and --scenario choose others, and `mlmf compare` compares them."


def of_result(result: Result) -> list[Block]:
    rounds = counted(result.rounds, "round")
    shown = _summary(result.outputs)
    heading = f"{result.name}: {result.status} ({result.estimator}, {rounds})"
    summary_note = ""
    if len(shown) < len(result.outputs):
        summary_note = (
            f"These are {len(shown)} of {len(result.outputs):,} outputs, evenly chosen, with the least certain. "
            "--json and `mlmf report` have them all."
        )
    fields_note = ""
    if result.fields:
        fields_note = "`mlmf maps` writes the fields' statistics, and `mlmf report` draws them."
    return [
        heading,
        result.estimator_reason or "",
        _which_alternative(result),
        *answers(replace(result, outputs=shown)),
        summary_note,
        fields_note,
        unseen(result),
        _as_sentence(result.next_step or ""),
        runs(result),
        rates(result),
        core_time(result.core_seconds),
    ]


def against_target(status: Status) -> str:
    excess = status.variance_over_target
    if excess is None:
        return ""
    return f"variance {excess:.3g} × target"


def of_status(status: Status) -> list[Block]:
    heading = f"{status.name}: {status.status}"
    if status.status == "running":
        heading += f", round {status.rounds + 1}"
    else:
        heading += f", after round {status.rounds}"
    variance = against_target(status)
    if variance:
        heading += f", {variance}"
    rows = [
        [
            run.model,
            str(run.level),
            f"{run.count + (run.reused or 0):,}",
            f"{run.ordered:,}",
            f"{run.failed or ''}",
            duration(run.core_seconds),
        ]
        for run in status.runs
    ]
    table = Table(["Model", "Level", "Done", "Ordered", "Failed", "Core-time"], rows).without_blank_columns()
    return [heading, table, _jobs(status.jobs), core_time(status.core_seconds)]


def _jobs(jobs: Sequence[JobStatus]) -> Table:
    alike = defaultdict(list)
    for job in jobs:
        alike[job.role, job.state, job.reason].append(job.id)
    rows = [[some(names), *kind] for kind, names in alike.items()]
    return Table(["Jobs", "Role", "State", "Reason"], rows, words=range(4)).without_blank_columns()


def _assignment(name: str, value: float | str) -> str:
    if isinstance(value, str):
        return f"{name} = {value!r:.60}"
    return f"{name} = {value:.6g}"


def listed(values: Mapping[str, float | str]) -> str:
    return some((_assignment(name, value) for name, value in values.items()), 8)


def _trial_outputs(trial: Trial) -> str:
    shapes = trial.shapes or {}
    values = {}
    for name, value in trial.outputs.items():
        if name in shapes:
            cells = " × ".join(map(str, shapes[name]))
            values[f"mean of {name} ({cells} cells)"] = value
        else:
            values[name] = value
    return listed(values)


def of_check(check: Check) -> list[Block]:
    trials = [*check.models[:1], *(check.levels or ()), *check.models[1:]]
    rows = [[trial.model, str(trial.level), duration(trial.seconds), _trial_outputs(trial)] for trial in trials]
    inputs = listed(check.inputs) or "no inputs"
    blocks: list[Block] = [
        f"{check.name}: the campaign is valid and each model ran, with {inputs}",
        Table(["Model", "Level", "Time", "Outputs"], rows, words=(0, 3)),
        check.variation,
    ]
    for name, read in (check.damages or {}).items():
        blocks += damage_tables.of_reading(name, read)
    if check.changes is not None:
        changes = check.changes or ["every run that is in use would be kept"]
        blocks += [f"In its directory: {change}" for change in changes]
    probe = check.probe
    if probe:
        blocks.append(
            f"They ran in probe job {probe.job} on {probe.host}, which started in {duration(probe.start_up_seconds)}.\n"
            f"It saw the directory, has the same mlmf-hpc, and used {probe.scratch} for scratch.\n"
        )
    if check.job_script:
        blocks.append(f"Each worker job runs this script:\n\n{check.job_script}")
    return blocks


def of_import(done: Imported) -> list[Block]:
    heading = f"Imported {counted(done.runs, 'run')} of {done.model} at level {done.level}, as {done.file}."
    if done.agrees is None:
        return [heading, "The campaign's own runs will show whether they come from the same model."]
    if done.agrees:
        return [heading, f"They agree with {counted(done.compared_with, 'run')} of the campaign's own."]
    return [heading, ""]


def of_replay(replay: Replay) -> list[Block]:
    heading = f"{replay.run} ran in {duration(replay.seconds)}"
    if replay.folder:
        heading += f", in {replay.folder}"
    rows = [["input", name, repr(value)] for name, value in replay.inputs.items()]
    rows += [["output", name, repr(value)] for name, value in replay.outputs.items()]
    return [heading, Table(["", "Name", "Value"], rows, words=(0, 1))]


def of_plan(plan: Plan) -> list[Block]:
    headers = ["ε", "Estimator", "Runs", "Core-hours", f"Time on {counted(plan.cores, 'core')}", "Disk"]
    rows = [
        [
            short(forecast.epsilon) if forecast.epsilon else f"{forecast.factor:g} × target",
            forecast.estimator,
            f"{forecast.runs:,}",
            f"{forecast.core_hours:.3g}",
            duration(forecast.wall_seconds),
            disk_space(forecast.disk_bytes),
        ]
        for forecast in plan.forecasts
    ]
    table = Table(headers, rows, words=(0, 1))
    closing = "Forecasts include the pilot, and leave out queueing, start-up and idle cores."
    return [f"{plan.name}: forecast from the stored runs", table, *plan.advice, closing, core_time(plan.core_seconds)]
