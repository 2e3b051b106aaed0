"""A campaign as one HTML file that needs nothing else."""

import base64
import textwrap
import time
from dataclasses import dataclass, replace
from pathlib import Path

import jinja2
from markupsafe import Markup

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.driver.records import Records
from mlmf_hpc.driver.result import Result
from mlmf_hpc.driver.statistics import MOST_LEFT_OUT, Request, Statistics
from mlmf_hpc.driver.summary import summarise
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.protocol import Column
from mlmf_hpc.formatting import Table
from mlmf_hpc.report import method_plots, plots, rare_plots, sensitivity_plots, tables
from mlmf_hpc.report.drawing import Plot, styled
from mlmf_hpc.store.directory import run_name
from mlmf_hpc.store.manifest import Manifest
from mlmf_hpc.version import __version__

MAX_FAILURES = 20
USUAL_PERIODS = (100.0, 10_000.0)


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[str | Table | Plot]


@dataclass(frozen=True)
class Report:
    result: Result
    sections: list[Section]

    @property
    def plots(self) -> list[Plot]:
        return [block for section in self.sections for block in section.blocks if isinstance(block, Plot)]

    def html(self) -> str:
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters["table"] = lambda table: Markup(table.html())
        environment.filters["image"] = lambda plot: base64.b64encode(plot.render("svg")).decode()
        template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
        return template.render(result=self.result, sections=self.sections)


def report(records: Records, request: Request) -> Report:
    if records.campaign.events and not request.return_periods:
        request = replace(request, return_periods=[t for t in USUAL_PERIODS if t * records.campaign.rate > 1])
    result = summarise(records, request)
    statistics = Statistics.of(records.study, records.lengths())
    answers: list[str | Table | Plot] = ["There are too few runs for an estimate yet."]
    method: list[str | Table | Plot] = [
        result.estimator_reason or "",
        tables.runs(result),
        tables.rates(result),
        tables.core_time(result.core_seconds),
    ]
    yearly = request.return_periods or records.campaign.rate != 1
    with styled():
        if statistics:
            answers = [
                *tables.answers(result),
                f"Intervals cover sampling error at level {result.finest_level}. They leave out that level's bias, "
                "and any error in the model or its inputs.",
                *sensitivity_plots.sobol_indices(result),
                *([] if statistics.study.runs.left_out > MOST_LEFT_OUT else [plots.distributions(statistics)]),
                *([rare_plots.return_levels(statistics)] if yearly or statistics.weighting else []),
                *rare_plots.fn_curves(result),
                *plots.places(records.campaign.outputs, result),
            ]
            if len(statistics.levels) > 1:
                method += [method_plots.by_level(statistics)]
            method += [*method_plots.correlations(statistics), method_plots.effort(result)]
            if not records.campaign.target.sensitivity:
                method += [method_plots.costs(statistics, result)]
    sections = {
        "Estimates": answers,
        "Method and cost": method,
        "Failures": _failures(records),
        "Provenance": _provenance(records),
    }
    return Report(result, [Section(title, blocks) for title, blocks in sections.items()])


def _failures(records: Records) -> list[str | Table | Plot]:
    events = records.ledger.all("failure")
    rows = [
        [
            run_name(Column(event["stream"], event["model"], event["level"]), event["sample"]),
            some((f"{name} = {value:.6g}" for name, value in event["inputs"].items()), 8),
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


def _provenance(records: Records) -> list[str | Table | Plot]:
    campaign, manifest, starts = records.campaign, Manifest.read(records.directory), records.ledger.all("start")

    def date(seconds: float) -> str:
        return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(seconds))

    facts = {
        "Seed": str(campaign.seed),
        "Levels": ", ".join(map(str, campaign.levels)),
        "Events in a year": f"{campaign.rate:g}",
        "Target": _settings(campaign.target.model_dump(exclude_defaults=True)),
        "Method": _settings(campaign.method.model_dump(exclude_none=True)),
        "Run": f"{date(starts[0]['time'])} to {date(records.ledger.events[-1]['time'])}" if starts else "not yet",
        "On": some(dict.fromkeys(f"{e['host']} ({e.get('scheduler', 'local')})" for e in starts)),
        "With mlmf-hpc": some(dict.fromkeys(event["version"] for event in starts)),
        "Report": f"{date(time.time())}, by mlmf-hpc {__version__}",
    }
    models = [
        [model.name, model.kind, some((f"{name} ({digest[:12]})" for name, digest in files.items()), 10)]
        for model in campaign.models
        for files in [manifest.fingerprint.models[model.name]["sources"]]
    ]
    return [
        Table(["Setting", "Value"], [list(fact) for fact in facts.items()], words=(0, 1)),
        _inputs(campaign),
        Table(["Model", "Kind", "Files (start of SHA-256)"], models, words=range(3)),
    ]
