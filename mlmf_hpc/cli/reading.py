"""Commands that read a campaign directory and run nothing."""

import json
import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import mlmf_hpc
from mlmf_hpc.cli.common import (
    CampaignDirectory,
    Json,
    Periods,
    PlotFormat,
    Plots,
    emit,
    numbers,
)
from mlmf_hpc.errors import Interrupted

if TYPE_CHECKING:
    from mlmf_hpc.control.status import Status

log = logging.getLogger("mlmf_hpc")

app = typer.Typer()

Quantiles = Annotated[str | None, typer.Option("--quantiles", metavar="P,..", help="Probabilities, such as 0.5,0.95.")]
Inputs = Annotated[
    Path | None, typer.Option("--inputs", metavar="FILE", help="Reweight the runs to its distributions.")
]
Exceed = Annotated[str | None, typer.Option("--exceed", metavar="X,..", help="Show the chance of exceeding each.")]

Option = Annotated[str | None, typer.Option("--option", metavar="NAME", help="[default: the first option]")]
Scenario = Annotated[str | None, typer.Option("--scenario", metavar="NAME", help="[default: the first scenario]")]
Against = Annotated[
    str | None, typer.Option("--against", metavar="NAME", help="Give the difference from this option or scenario.")
]
Discount = Annotated[float, typer.Option("--discount", metavar="RATE", help="For each year, as a share.")]
Years = Annotated[int, typer.Option("--years", metavar="N", help="How many years of avoided damage count.")]
Damage = Annotated[str | None, typer.Option("--total", metavar="NAME", help="The damage, if several outputs could be.")]


def _asked(quantiles: str | None, exceed: str | None, periods: str | None, inputs: Path | None) -> dict[str, Any]:
    return {
        "quantiles": numbers(quantiles, "--quantiles"),
        "exceed": numbers(exceed, "--exceed"),
        "return_periods": numbers(periods, "--return-periods"),
        "inputs": inputs,
    }


@app.command()
def status(
    directory: CampaignDirectory,
    watch: Annotated[bool, typer.Option("--watch", help="Keep showing it, until it has no driver and no job.")] = False,
    as_json: Json = False,
) -> None:
    """Show where a campaign stands."""
    opened = mlmf_hpc.open(directory)
    if not watch:
        emit(opened.status(), as_json)
        return
    from mlmf_hpc.control.status import watch_status
    from mlmf_hpc.report import terminal

    statuses = _with_warnings(watch_status(directory))
    try:
        if not as_json:
            terminal.watch(statuses)
            return
        for each in statuses:
            print(json.dumps(each.to_dict(), allow_nan=False), flush=True)
    except Interrupted as interruption:
        interruption.note = "No longer watching. The campaign is not affected."
        raise


def _with_warnings(statuses: Iterable["Status"]) -> Iterator["Status"]:
    """Each is logged once. That the target has not been met is no news while a driver is at work."""
    shown: set[str] = set()
    for each in statuses:
        yield each
        for warning in each.warnings:
            is_no_news = each.status in ("running", "submitted") and warning.endswith(f"status is {each.status}")
            if warning not in shown and not is_no_news:
                log.warning("%s", warning)
        shown.update(each.warnings)


@app.command()
def result(
    directory: CampaignDirectory,
    quantiles: Quantiles = None,
    exceed: Exceed = None,
    periods: Periods = None,
    inputs: Inputs = None,
    option: Option = None,
    scenario: Scenario = None,
    cdf: Annotated[bool, typer.Option("--cdf", help="Add the quantiles at 0.01, 0.02, ... 0.99.")] = False,
    as_json: Json = False,
) -> None:
    """Show the statistics of the stored runs."""
    asked = _asked(quantiles, exceed, periods, inputs)
    if cdf:
        percentiles = {percent / 100 for percent in range(1, 100)}
        asked["quantiles"] = sorted(percentiles.union(asked["quantiles"]))
    emit(mlmf_hpc.open(directory).result(option=option, scenario=scenario, **asked), as_json)


@app.command()
def compare(
    directory: CampaignDirectory,
    discount: Discount = 0.03,
    years: Years = 50,
    total: Damage = None,
    against: Against = None,
    quantiles: Quantiles = None,
    exceed: Exceed = None,
    periods: Periods = None,
    inputs: Inputs = None,
    as_json: Json = False,
) -> None:
    """Show how the options differ, what each is worth, and which is best."""
    asked = _asked(quantiles, exceed, periods, inputs)
    emit(
        mlmf_hpc.open(directory).compare(discount=discount, years=years, against=against, total=total, **asked), as_json
    )


@app.command()
def report(
    directory: CampaignDirectory,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="[default: DIR/report.html]")] = None,
    quantiles: Quantiles = None,
    exceed: Exceed = None,
    periods: Periods = None,
    inputs: Inputs = None,
    option: Option = None,
    scenario: Scenario = None,
    discount: Discount = 0.03,
    years: Years = 50,
    total: Damage = None,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
) -> None:
    """Write a campaign's report as one HTML file."""
    asked = _asked(quantiles, exceed, periods, inputs)
    asked |= {"option": option, "scenario": scenario, "discount": discount, "years": years, "total": total}
    print(mlmf_hpc.open(directory).report(output, plots=plots, plot_format=plot_format, **asked))


@app.command()
def maps(
    directory: CampaignDirectory,
    output: Annotated[Path, typer.Argument(metavar="OUT", help="A file ending in .nc or .tif.")],
    quantiles: Quantiles = None,
    exceed: Exceed = None,
    periods: Periods = None,
    inputs: Inputs = None,
    option: Option = None,
    scenario: Scenario = None,
    against: Against = None,
) -> None:
    """Write the statistics of each field, as netCDF or GeoTIFF."""
    asked = _asked(quantiles, exceed, periods, inputs)
    paths = mlmf_hpc.open(directory).maps(output, option=option, scenario=scenario, against=against, **asked)
    print(*paths, sep="\n")


@app.command()
def impacts(
    directory: CampaignDirectory,
    output: Annotated[Path, typer.Argument(metavar="OUT", help="A file ending in .csv or .gpkg.")],
    by: Annotated[str | None, typer.Option(metavar="COLUMN", help="Sum the buildings that share its value.")] = None,
    zones: Annotated[Path | None, typer.Option(metavar="FILE", help="Sum the buildings in each polygon.")] = None,
    periods: Periods = None,
    exceed: Exceed = None,
    total: Annotated[str | None, typer.Option(metavar="NAME", help="One damage. [default: all]")] = None,
    inputs: Inputs = None,
    option: Option = None,
    scenario: Scenario = None,
    against: Against = None,
) -> None:
    """Write the damage and the chance of flooding of each building, group or zone."""
    mlmf_hpc.open(directory).impacts(
        output,
        by=by,
        zones=zones,
        return_periods=numbers(periods, "--return-periods"),
        exceed=numbers(exceed, "--exceed"),
        total=total,
        inputs=inputs,
        option=option,
        scenario=scenario,
        against=against,
    )
    print(output)


@app.command()
def export(
    directory: CampaignDirectory,
    output: Annotated[Path, typer.Argument(metavar="OUT", help="A file ending in .nc, .h5 or .csv.")],
    option: Annotated[str | None, typer.Option(metavar="NAME", help="Only its runs, with its own totals.")] = None,
    scenario: Annotated[str | None, typer.Option(metavar="NAME", help="Likewise.")] = None,
) -> None:
    """Write every run's inputs, outputs and cost to one file."""
    count = mlmf_hpc.open(directory).export(output, option=option, scenario=scenario)
    print(f"Wrote {count:,} runs to {output}")
