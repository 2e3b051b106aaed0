"""A campaign as one HTML file with its plots embedded."""

import textwrap
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import jinja2
from markupsafe import Markup

from mlmf_hpc.analysis.result import Result
from mlmf_hpc.analysis.statistics import MOST_LEFT_OUT, Request, Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import result_of
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.formatting import Table, counted
from mlmf_hpc.models.protocol import CORRECTED, SUSPECTED
from mlmf_hpc.report import field_pages, learnt_plots, method_plots, plots, rare_plots, sensitivity_plots, tables
from mlmf_hpc.report.drawing import Plot, styled
from mlmf_hpc.store.directory import run_name
from mlmf_hpc.store.manifest import Manifest
from mlmf_hpc.version import __version__

# A judgement: enough to show a pattern without filling the page.
MAX_FAILURES = 20
USUAL_PERIODS = (100.0, 10_000.0)


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[str | Table | Plot]
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Report:
    result: Result
    sections: list[Section]
    opening: Sequence[str] = ()  # if there is one, the warnings have a section of their own

    @property
    def plots(self) -> list[Plot]:
        return [block for section in self.sections for block in section.blocks if isinstance(block, Plot)]

    def html(self) -> str:
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters["table"] = lambda table: Markup(table.html())
        template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
        return template.render(result=self.result, sections=self.sections, opening=self.opening)


def report(opened: StoredCampaign, request: Request) -> Report:
    has_rates = opened.campaign.events or (opened.campaign.catalogue and opened.campaign.catalogue.rate)
    asked = request = request.with_target(opened.campaign.target.return_period)
    if has_rates and not request.return_periods and opened.study.has_statistics:
        request = replace(request, return_periods=[t for t in USUAL_PERIODS if t * opened.campaign.rate > 1])
    statistics = Statistics.of(opened.study, opened.lengths())
    fields = field_pages.FieldPages()
    # With fields, the thresholds are theirs, and would mean nothing for an area or a damage.
    result = result_of(opened, statistics, replace(request, exceed=()) if opened.campaign.fields else request)
    answers: list[str | Table | Plot] = ["There are too few runs for an estimate yet."]
    method: list[str | Table | Plot] = [
        result.estimator_reason or "",
        tables.runs(result),
        tables.rates(result),
        tables.core_time(result.core_seconds),
    ]
    yearly = request.return_periods or opened.campaign.rate != 1
    with styled():
        if statistics and not opened.study.has_statistics:
            fields = field_pages.of_one_sample(statistics)
            answers = [*tables.answers(result)]
        elif statistics:
            fields = field_pages.pages(statistics, result, asked)
            has_numbers = bool(result.outputs)
            is_covered = statistics.study.runs.left_out <= MOST_LEFT_OUT
            answers = [
                *tables.answers(result),
                f"Intervals cover sampling error at level {result.finest_level}. They leave out that level's bias, "
                "and any error in the model or its inputs.",
                *sensitivity_plots.sobol_indices(result),
                *([plots.distributions(statistics)] if has_numbers and is_covered else []),
                *([rare_plots.return_levels(statistics)] if has_numbers and (yearly or statistics.weighting) else []),
                *rare_plots.fn_curves(result),
                *learnt_plots.failures(statistics),
                *plots.places([output for output in opened.campaign.outputs if not output.field], result),
            ]
            if len(statistics.levels) > 1:
                method += [method_plots.by_level(statistics)]
            method += [*method_plots.correlations(statistics), *learnt_plots.predicted_against_actual(statistics)]
            method += [method_plots.effort(result)]
            if statistics.study.has_costs_by_epsilon and not statistics.study.shape.stage:
                method += [method_plots.costs(statistics, result)]
    sections = [
        Section("Estimates", answers),
        Section("Method and cost", method),
        Section("Failures", _failures(opened)),
        Section("Provenance", _provenance(opened)),
    ]
    if not fields.plots:
        return Report(result, sections)
    warnings = result.warnings + fields.warnings
    sections.insert(2, Section("Warnings", [] if warnings else ["There are none."], warnings))
    title = "Maps" if any(plot.is_picture for plot in fields.plots) else "Series"
    return Report(result, [Section(title, [*fields.plots]), *sections], _opening(result, fields.sentences, warnings))


def _opening(result: Result, sentences: list[str], warnings: list[str]) -> list[str]:
    runs = counted(sum(run.count for run in result.runs), "model run")
    state = "reached its target" if result.status == "converged" else "has NOT reached its target"
    doubts = f" Read the {counted(len(warnings), 'warning')} below before you rely on it." * bool(warnings)
    basis = f"This study rests on {runs} and {state}. Its errors are those of sampling, not of the model.{doubts}"
    return [*sentences, basis]


def _failures(opened: StoredCampaign) -> list[str | Table | Plot]:
    events = opened.ledger.all("failure")
    rows = [
        [
            run_name(Column(event["stream"], event["model"], event["level"]), event["sample"]),
            tables.listed(event["inputs"]),
            event["error"][:400],
            "skipped" if event["skipped"] else "stopped the campaign",
        ]
        for event in events[-MAX_FAILURES:]
    ]
    if not rows:
        return ["No run failed."]
    return [f"The last {len(rows)} recorded:", Table(["Run", "Inputs", "Error", "Outcome"], rows, words=range(4))]


def _settings(keys: dict[str, object]) -> str:
    return ", ".join(f"{key} = {textwrap.shorten(str(value), 80)}" for key, value in keys.items())


def _inputs(campaign: Campaign) -> Table:
    rows = []
    if catalogue := campaign.catalogue:
        rows.append([some(campaign.catalogue_columns, 20), f"the {len(catalogue.table):,} events of {catalogue.file}"])
    for event in (None, *campaign.events):
        tables, prefix = (event, f"{event.name}: ") if event else (campaign, "")
        rows += (
            [[event.name, _settings(event.model_dump(include={"per_year", "share"}, exclude_none=True))]]
            if event
            else []
        )
        for name, spec in tables.inputs.items():
            rows.append([prefix + name, _settings(spec.model_dump(mode="json", exclude_defaults=True))])
        for group in tables.dependence or ():
            rows.append(
                [prefix + some(group.inputs), _settings(group.model_dump(exclude={"inputs"}, exclude_none=True))]
            )
    return Table(["Input", "Distribution"], rows, words=(0, 1))


def _provenance(opened: StoredCampaign) -> list[str | Table | Plot]:
    campaign = opened.campaign
    manifest = Manifest.read(opened.directory)
    starts = opened.ledger.all("start")

    def date(seconds: float) -> str:
        return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(seconds))

    facts = {
        "Seed": str(campaign.seed),
        "Levels": ", ".join(map(str, campaign.levels)),
        "Events in a year": f"{campaign.rate:g}",
        "Target": _settings(campaign.target.model_dump(exclude_defaults=True)),
        "Method": _settings(campaign.method.model_dump(exclude_none=True)),
        "Run": f"{date(starts[0]['time'])} to {date(opened.ledger.entries[-1]['time'])}" if starts else "not yet",
        "On": some(dict.fromkeys(f"{e['host']} ({e.get('scheduler', 'local')})" for e in starts)),
        "With mlmf-hpc": some(dict.fromkeys(event["version"] for event in starts)),
        "Report": f"{date(time.time())}, by mlmf-hpc {__version__}",
    }
    models = []
    for model in campaign.models:
        digests = manifest.fingerprint.models[model.name]["sources"]
        names = [name for name in digests if not name.startswith((CORRECTED, SUSPECTED))]
        files = (f"{name} ({digests[name][:12]})" for name in names)
        models.append([model.name, model.kind, some(files, 10)])
    return [
        Table(["Setting", "Value"], [list(fact) for fact in facts.items()], words=(0, 1)),
        _inputs(campaign),
        Table(["Model", "Kind", "Files (start of SHA-256)"], models, words=range(3)),
    ]
