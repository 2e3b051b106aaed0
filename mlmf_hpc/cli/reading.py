"""Commands that read a campaign directory and run nothing."""

from pathlib import Path
from typing import Annotated

import typer

from mlmf_hpc.cli.common import (
    CampaignDirectory,
    Json,
    Periods,
    PlotFormat,
    Plots,
    emit,
    log,
    numbers,
    save_plots,
    writing,
)

app = typer.Typer()

Quantiles = Annotated[str | None, typer.Option("--quantiles", metavar="P,..", help="Probabilities, such as 0.5,0.95.")]
Exceed = Annotated[str | None, typer.Option("--exceed", metavar="X,..", help="The chance of exceeding these values.")]


@app.command()
def status(directory: CampaignDirectory, as_json: Json = False) -> None:
    """Show where a campaign stands."""
    from mlmf_hpc.driver.status import load_status
    from mlmf_hpc.report import tables

    emit(load_status(directory), as_json, tables.of_status)


@app.command()
def result(
    directory: CampaignDirectory,
    quantiles: Quantiles = None,
    exceed: Exceed = None,
    periods: Periods = None,
    cdf: Annotated[bool, typer.Option("--cdf", help="Add the quantiles at 0.01, 0.02, ... 0.99.")] = False,
    as_json: Json = False,
) -> None:
    """Show the statistics of the stored runs."""
    from mlmf_hpc.driver.summary import load_result
    from mlmf_hpc.report import tables

    probabilities = numbers(quantiles, "--quantiles")
    if cdf:
        probabilities = sorted({*probabilities, *(percent / 100 for percent in range(1, 100))})
    asked = {"exceed": numbers(exceed, "--exceed"), "return_periods": numbers(periods, "--return-periods")}
    emit(load_result(directory, quantiles=probabilities, **asked), as_json, tables.of_result)


@app.command()
def report(
    directory: CampaignDirectory,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="[default: DIR/report.html]")] = None,
    quantiles: Quantiles = None,
    exceed: Exceed = None,
    periods: Periods = None,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
) -> None:
    """Write a campaign's report as one HTML file."""
    from mlmf_hpc.driver.records import Records
    from mlmf_hpc.driver.statistics import Request
    from mlmf_hpc.report import page

    request = Request(
        numbers(quantiles, "--quantiles"), numbers(exceed, "--exceed"), numbers(periods, "--return-periods")
    )
    records = Records.open(directory)
    made, path = records.reading(lambda records: page.report(records, request)), output or records.directory.report
    place = records.directory
    with writing(path, place.manifest, place.ledger, place.campaign_file):
        path.write_text(made.html(), "utf-8", "replace")
    save_plots(made.plots, plots, plot_format)
    print(path)


@app.command()
def export(
    directory: CampaignDirectory,
    output: Annotated[Path, typer.Argument(metavar="OUT", help="A file ending in .nc, .h5 or .csv.")],
) -> None:
    """Write every run's inputs, outputs and cost to one file."""
    from mlmf_hpc.driver.records import Records
    from mlmf_hpc.report.export import export

    records = Records.open(directory)
    with writing(output):
        count = records.reading(lambda records: export(records, output))
    print(f"Wrote {count:,} runs to {output}")
    for name in records.store.damaged:
        log.warning("the damaged shard %s was left out", name)
