"""A campaign as one HTML file with its plots embedded."""

import textwrap
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from mlmf_hpc.analysis.comparing.discounting import Discounting
from mlmf_hpc.analysis.core_use import CoreUse
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.result import Result
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import result_of
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.formatting import Table, counted
from mlmf_hpc.models.protocol import CORRECTED, SUSPECTED
from mlmf_hpc.report import field_pages, learnt_plots, method_plots, plots, rare_plots, sensitivity_plots, tables
from mlmf_hpc.report.decision_page import decision_page
from mlmf_hpc.report.drawing import Plot, styled
from mlmf_hpc.store.directory import run_name
from mlmf_hpc.store.manifest import Manifest
from mlmf_hpc.version import __version__

PageBlock = str | Table | Plot

# Failures that are listed: enough to show a pattern without filling the page.
MAX_FAILURES = 20
# Years. The return periods that are given for events with rates, if none is asked for.
USUAL_PERIODS = (100.0, 10_000.0)


@dataclass(frozen=True)
class ReportSection:
    title: str
    blocks: list[PageBlock]
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class CampaignReport:
    result: Result
    sections: list[ReportSection]
    opening: Sequence[str] = ()  # if there is one, the warnings have a section of their own

    @property
    def plots(self) -> list[Plot]:
        return [block for section in self.sections for block in section.blocks if isinstance(block, Plot)]

    def html(self) -> str:
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters["table"] = lambda table: Markup(table.html())
        template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
        return template.render(result=self.result, sections=self.sections, opening=self.opening)


def report(
    opened: StoredCampaign, request: Request, discounting: Discounting | None = None, total: str | None = None
) -> CampaignReport:
    """With alternatives, it opens with their comparison, and goes on with the one that `opened` shows."""
    asked = request.with_target(opened.campaign.target.periods)
    request = _with_usual_periods(asked, opened)
    statistics = Statistics.of(opened.planner, opened.lengths())
    if opened.campaign.fields:
        # The thresholds are the fields', and would mean nothing for an area or a damage.
        request = replace(request, exceed=())
    result = result_of(opened, statistics, request)
    method: list[PageBlock] = [
        result.estimator_reason or "",
        tables.unseen(result),
        tables.runs(result),
        tables.rates(result),
        tables.core_time(result.core_seconds),
    ]
    answers: list[PageBlock]
    with styled():
        if not statistics:
            fields = field_pages.FieldPages()
            answers = ["There are too few runs for an estimate yet."]
        elif not opened.planner.target.has_statistics:
            fields = field_pages.of_one_sample(statistics)
            answers = [*tables.answers(result)]
        else:
            fields = field_pages.pages(statistics, result, asked)
            answers = _answers(opened.campaign, statistics, result, request)
            method += _method_plots(statistics, result, CoreUse.of(opened.ledger))
        decision = decision_page(opened, request, discounting or Discounting(), total)
    estimates = ReportSection("Estimates", answers)
    method_and_cost = ReportSection("Method and cost", method)
    closing = [ReportSection("Failures", _failures(opened)), ReportSection("Provenance", _provenance(opened))]
    if not fields.plots and not decision:
        return CampaignReport(result, [estimates, method_and_cost, *closing])
    sections = [_fields_section(fields.plots), estimates] if fields.plots else [estimates]
    sentences = fields.sentences
    warnings = result.warnings + fields.warnings
    if decision and opened.alternative:
        label = opened.alternative.label
        sections = [replace(section, title=f"{section.title}: {label}") for section in sections]
        sections[0].blocks[:0] = sentences
        sections.insert(0, ReportSection("Comparison", decision.blocks))
        sentences = decision.sentences
        warnings += decision.warnings
    warnings = list(dict.fromkeys(warnings))
    sections += [method_and_cost, _warnings_section(warnings), *closing]
    return CampaignReport(result, sections, _opening(result, sentences, warnings))


def _with_usual_periods(request: Request, opened: StoredCampaign) -> Request:
    campaign = opened.campaign
    has_rates = campaign.events or (campaign.catalogue and campaign.catalogue.rate)
    if has_rates and not request.return_periods and opened.planner.target.has_statistics:
        periods = [period for period in USUAL_PERIODS if period * campaign.rate > 1]
        return replace(request, return_periods=periods)
    return request


def _answers(campaign: Campaign, statistics: Statistics, result: Result, request: Request) -> list[PageBlock]:
    blocks: list[PageBlock] = [
        *tables.answers(result),
        f"Intervals cover sampling error at level {result.finest_level}. They leave out that level's bias, "
        "and any error in the model or its inputs.",
        *sensitivity_plots.sobol_indices(result),
    ]
    if result.outputs:
        if statistics.study.runs.left_out <= statistics.study.tuning.most_left_out:
            blocks.append(plots.distributions(statistics))
        if request.return_periods or campaign.rate != 1 or statistics.weighting:
            blocks.append(rare_plots.return_levels(statistics))
    blocks += rare_plots.fn_curves(result)
    blocks += learnt_plots.failures(statistics)
    scalars = [output for output in campaign.outputs if not output.field]
    blocks += plots.places(scalars, result)
    return blocks


def _method_plots(statistics: Statistics, result: Result, use: CoreUse | None) -> Iterator[Plot]:
    if len(statistics.levels) > 1:
        yield method_plots.by_level(statistics)
    yield from method_plots.correlations(statistics)
    yield from learnt_plots.predicted_against_actual(statistics)
    yield method_plots.effort(result, use)
    if use and use.is_shared:
        yield method_plots.cores_in_use(use)
    if statistics.planner.target.has_costs_by_epsilon and not statistics.study.shape.stage:
        yield method_plots.costs(statistics, result)


def _fields_section(field_plots: list[Plot]) -> ReportSection:
    if any(plot.is_picture for plot in field_plots):
        return ReportSection("Maps", [*field_plots])
    return ReportSection("Series", [*field_plots])


def _warnings_section(warnings: list[str]) -> ReportSection:
    if warnings:
        return ReportSection("Warnings", [], warnings)
    return ReportSection("Warnings", ["There are none."])


def _opening(result: Result, sentences: list[str], warnings: list[str]) -> list[str]:
    runs = counted(sum(run.count for run in result.runs), "model run")
    state = "reached its target" if result.status == "converged" else "has NOT reached its target"
    basis = f"This study rests on {runs} and {state}. Its errors are those of sampling, not of the model."
    if warnings:
        basis += f" Read the {counted(len(warnings), 'warning')} below before you rely on it."
    return [*sentences, basis]


def _failures(opened: StoredCampaign) -> list[PageBlock]:
    rows = []
    for entry in opened.ledger.all("failure")[-MAX_FAILURES:]:
        run = run_name(Column(entry["stream"], entry["model"], entry["level"]), entry["sample"])
        outcome = "skipped" if entry["skipped"] else "stopped the campaign"
        rows.append([run, tables.listed(entry["inputs"]), entry["error"][:400], outcome])
    if not rows:
        return ["No run failed."]
    return [f"The last {len(rows)} recorded:", Table(["Run", "Inputs", "Error", "Outcome"], rows, words=range(4))]


def _settings(keys: dict[str, object]) -> str:
    return ", ".join(f"{key} = {textwrap.shorten(str(value), 80)}" for key, value in keys.items())


def _inputs(campaign: Campaign) -> Table:
    rows = []
    catalogue = campaign.catalogue
    if catalogue:
        rows.append([some(campaign.catalogue_columns, 20), f"the {len(catalogue.table):,} events of {catalogue.file}"])
    rows += _input_rows(campaign, prefix="")
    for event in campaign.events:
        rows.append([event.name, _settings(event.model_dump(include={"per_year", "share"}, exclude_none=True))])
        rows += _input_rows(event, prefix=f"{event.name}: ")
    return Table(["Input", "Distribution"], rows, words=(0, 1))


def _input_rows(owner: Any, prefix: str) -> Iterator[list[str]]:
    """The inputs and the dependence of a campaign, or of one of its types of event."""
    for name, spec in owner.inputs.items():
        yield [prefix + name, _settings(spec.model_dump(mode="json", exclude_defaults=True))]
    for group in owner.dependence or ():
        yield [prefix + some(group.inputs), _settings(group.model_dump(exclude={"inputs"}, exclude_none=True))]


def _date(epoch_seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(epoch_seconds))


def _facts(opened: StoredCampaign) -> Table:
    campaign = opened.campaign
    starts = opened.ledger.all("start")
    period = "not yet"
    if starts:
        period = f"{_date(starts[0]['time'])} to {_date(opened.ledger.entries[-1]['time'])}"
    hosts = dict.fromkeys(f"{start['host']} ({start.get('scheduler', 'local')})" for start in starts)
    versions = dict.fromkeys(start["version"] for start in starts)
    rows = [
        ["Seed", str(campaign.seed)],
        ["Levels", ", ".join(map(str, campaign.levels))],
        ["Events in a year", f"{campaign.rate:g}"],
        ["Target", _settings(campaign.target.model_dump(exclude_defaults=True))],
        ["Method", _settings(campaign.method.model_dump(exclude_none=True))],
        ["Run", period],
        ["On", some(hosts)],
        ["With mlmf-hpc", some(versions)],
        ["Report", f"{_date(time.time())}, by mlmf-hpc {__version__}"],
    ]
    return Table(["Setting", "Value"], rows, words=(0, 1))


def _models(opened: StoredCampaign) -> Table:
    manifest = Manifest.read(opened.directory)
    rows = []
    for model in opened.campaign.flattened().models:
        digests = manifest.fingerprint.models[model.name]["sources"]
        names = [name for name in digests if not name.startswith((CORRECTED, SUSPECTED))]
        files = (f"{name} ({digests[name][:12]})" for name in names)
        rows.append([model.name, model.kind, some(files, 10)])
    return Table(["Model", "Kind", "Files (start of SHA-256)"], rows, words=range(3))


def _alternatives(campaign: Campaign) -> Table:
    rows = []
    for kind, by_name in ("Option", campaign.options), ("Scenario", campaign.scenarios):
        for name, changes in by_name.items():
            keys = changes.model_dump(mode="json", exclude_defaults=True)
            rows.append([kind, name, "; ".join(f"{key} = {value}" for key, value in _dotted(keys)) or "no change"])
    return Table(["Kind", "Name", "Settings"], rows, words=range(3))


def _dotted(keys: dict[str, Any], within: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in keys.items():
        if not isinstance(value, dict):
            yield within + key, value
        elif value.get("distribution") == "constant":
            yield within + key, value["value"]
        else:
            yield from _dotted(value, f"{within}{key}.")


def _provenance(opened: StoredCampaign) -> list[PageBlock]:
    return [_facts(opened), _inputs(opened.campaign), _alternatives(opened.campaign), _models(opened)]
