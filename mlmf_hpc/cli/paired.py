"""`mlmf fit bivariate` and `mlmf fit mean`: an expensive column helped by a cheap one."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from mlmf_hpc.cli.common import Json, PlotFormat, Plots, emit, numbers, save_plots
from mlmf_hpc.cli.data import with_read_options
from mlmf_hpc.cli.selecting import RecordFile, names_in
from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.options import ReadOptions

if TYPE_CHECKING:
    from mlmf_hpc.driver.events import Events

app = typer.Typer()

MOST_LEVELS = 100
Model = Literal["logistic", "asymmetric-logistic", "husler-reiss", "negative-logistic", "bilogistic"]


def _maxima(file: Path, columns: str | None, output: str | None, reading: ReadOptions) -> "Events":
    names = None if columns is None else names_in(columns, 2, 2)
    if file.is_dir():
        from mlmf_hpc.driver.paired_runs import paired_runs

        if reading != ReadOptions():
            raise InputError(f"{file} is a directory, so the options for reading a table do not apply; leave them out")
        return paired_runs(file, names, output)

    from mlmf_hpc.driver import events
    from mlmf_hpc.observations.reader import read_record

    record = read_record(file, reading)
    if output:
        raise InputError(f"--of chooses a campaign's output, but {file} is a table; leave it out")
    if not names:
        raise InputError(f"{file} is a table, so it needs --columns A,B, with the expensive column first")
    return events.rows(record, names)


@app.command()
@with_read_options
def bivariate(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table of block maxima, or a campaign directory.")],
    columns: Annotated[
        str | None, typer.Option(metavar="A,B", help="Columns, or a campaign's models; the expensive one first.")
    ] = None,
    model: Annotated[Model, typer.Option(help="Of the dependence.")] = "logistic",
    exceed: Annotated[str | None, typer.Option(metavar="X,..", help="The chance that A exceeds these levels.")] = None,
    output: Annotated[str | None, typer.Option("--of", metavar="OUTPUT", help="Which output of a campaign.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the bootstrap.")] = 0,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Two columns of block maxima together, and the multifidelity chance of a rare level."""
    from mlmf_hpc.driver.paired_fits import paired_maxima
    from mlmf_hpc.extremes.bivariate import fit_bivariate
    from mlmf_hpc.extremes.multifidelity import compare
    from mlmf_hpc.report import paired_tables

    thresholds = numbers(exceed, "--exceed")
    if len(thresholds) > MOST_LEVELS or not all(map(math.isfinite, thresholds)):
        raise InputError(f"--exceed takes at most {MOST_LEVELS} levels, each a finite number")
    chosen = _maxima(file, columns, output, reading)
    fit = fit_bivariate(chosen.columns, model)
    comparison = compare(fit, seed) if thresholds else None
    if plots:
        from mlmf_hpc.report import paired_plots

        save_plots(paired_plots.of_maxima(fit, comparison, thresholds), plots, plot_format)
    emit(paired_maxima(fit, chosen, comparison, thresholds), as_json, paired_tables.of_maxima)


@app.command()
@with_read_options
def mean(
    file: RecordFile,
    columns: Annotated[str, typer.Option(metavar="A,B", help="The expensive series, then the cheap one.")],
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """The mean of an expensive time series, helped by a longer cheap one."""
    from mlmf_hpc.driver.paired_fits import paired_mean
    from mlmf_hpc.observations.reader import read_record
    from mlmf_hpc.report import paired_tables

    names = names_in(columns, 2, 2)
    emit(paired_mean(read_record(file, reading), names), as_json, paired_tables.of_mean)
