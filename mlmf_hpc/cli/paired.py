"""`mlmf fit bivariate` and `mlmf fit mean`: estimates from a high-fidelity and a low-fidelity column."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import mlmf_hpc
from mlmf_hpc.cli.common import Json, PlotFormat, Plots, emit, emit_fit, numbers
from mlmf_hpc.cli.data import with_read_options
from mlmf_hpc.cli.selecting import RecordFile, names_in
from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.options import ReadOptions

app = typer.Typer()

Model = Literal["logistic", "asymmetric-logistic", "husler-reiss", "negative-logistic", "bilogistic"]


@app.command()
@with_read_options
def bivariate(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table of block maxima, or a campaign directory.")],
    columns: Annotated[
        str | None, typer.Option(metavar="A,B", help="Columns, or a campaign's models; the expensive one first.")
    ] = None,
    model: Annotated[Model, typer.Option(help="The dependence model.")] = "logistic",
    exceed: Annotated[str | None, typer.Option(metavar="X,..", help="The chance that A exceeds these levels.")] = None,
    output: Annotated[str | None, typer.Option("--of", metavar="OUTPUT", help="Which output of a campaign.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the bootstrap.")] = 0,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Fit two columns of block maxima, and give multifidelity exceedance probabilities."""
    options: dict[str, Any] = {"model": model, "exceed": numbers(exceed, "--exceed"), "seed": seed}
    names = None if columns is None else names_in(columns)
    if file.is_dir():
        if reading != ReadOptions():
            raise InputError(f"{file} is a directory, so the options for reading a table do not apply; leave them out")
        fit = mlmf_hpc.open(file).fit_bivariate(names, output=output, **options)
    else:
        record = mlmf_hpc.read_record(file, **vars(reading))
        if output:
            raise InputError(f"--of chooses a campaign's output, but {file} is a table; leave it out")
        if not names:
            raise InputError(f"{file} is a table, so it needs --columns A,B, with the expensive column first")
        fit = record.fit_bivariate(names, **options)
    emit_fit(fit, as_json, plots, plot_format)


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
    record = mlmf_hpc.read_record(file, **vars(reading))
    emit(record.fit_mean(names_in(columns)), as_json)
