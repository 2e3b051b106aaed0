"""`mlmf fit`: distributions and dependence, from a measured record."""

from pathlib import Path
from typing import Annotated, Literal

import typer

import mlmf_hpc
from mlmf_hpc.cli import paired
from mlmf_hpc.cli.common import Json, Periods, PlotFormat, Plots, emit_fit, numbers
from mlmf_hpc.cli.data import with_read_options
from mlmf_hpc.cli.selecting import (
    Column,
    Columns,
    Gap,
    Peaks,
    PerYear,
    RecordFile,
    Second,
    Window,
    YearStart,
    names_in,
    second_record,
)
from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.options import ReadOptions

app = typer.Typer(name="fit", help="Fit extremes and their dependence to a measured record.", no_args_is_help=True)
app.add_typer(paired.app)


@app.command()
@with_read_options
def gev(
    file: RecordFile,
    column: Column,
    block: Annotated[
        Literal["year", "month", "none"] | None, typer.Option(help="[default: year, for a series]")
    ] = None,
    year_start: YearStart = "January",
    per_year: PerYear = None,
    periods: Periods = None,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """The generalised extreme value distribution, of block maxima."""
    record = mlmf_hpc.read_record(file, **vars(reading))
    fit = record.fit_gev(
        column,
        block=block,
        year_start=year_start,
        per_year=per_year,
        return_periods=numbers(periods, "--return-periods"),
    )
    emit_fit(fit, as_json, plots, plot_format)


@app.command()
@with_read_options
def gpd(
    file: RecordFile,
    column: Column,
    threshold: Annotated[float, typer.Option(metavar="U", help="Fit the values, or storm peaks, above this.")],
    gap: Gap = "48h",
    per_year: PerYear = None,
    periods: Periods = None,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """The generalised Pareto distribution, of storm peaks over a threshold."""
    record = mlmf_hpc.read_record(file, **vars(reading))
    fit = record.fit_gpd(
        column, threshold, gap=gap, per_year=per_year, return_periods=numbers(periods, "--return-periods")
    )
    emit_fit(fit, as_json, plots, plot_format)


@app.command()
@with_read_options
def copula(
    file: RecordFile,
    columns: Columns,
    family: Literal["gumbel", "clayton", "frank", "gaussian", "student"] = "gumbel",
    peaks: Peaks = None,
    gap: Gap = "48h",
    window: Window = "12h",
    second: Second = None,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
    as_json: Json = False,
    *,
    reading: ReadOptions,
    second_reading: ReadOptions,
) -> None:
    """The dependence of two columns, from their ranks."""
    record = mlmf_hpc.read_record(file, **vars(reading))
    fit = record.fit_copula(
        names_in(columns),
        family=family,
        peaks=peaks,
        gap=gap,
        window=window,
        second=second_record(second, second_reading),
    )
    emit_fit(fit, as_json, plots, plot_format)


def _rescalings(entries: list[str]) -> dict[str, dict[float, float]]:
    """For each input, its known return levels by period in years."""
    return_levels: dict[str, dict[float, float]] = {}
    for entry in entries:
        try:
            name, period, value = entry.rsplit(":", 2)
            return_levels.setdefault(name, {})[float(period)] = float(value)
        except ValueError:
            raise InputError(f"--rescale takes NAME:YEARS:VALUE, such as level:100:3.2, not {entry!r}") from None
    return return_levels


@app.command()
@with_read_options
def joint(
    file: RecordFile,
    columns: Columns,
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path("joint.toml"),
    period: Annotated[
        str | None, typer.Option(metavar="C", help="The wave period; the first column is the height.")
    ] = None,
    margins: Annotated[Literal["gpd", "gev"], typer.Option(help="gpd is empirical, with a GPD tail.")] = "gpd",
    dependence: Annotated[str, typer.Option(help="bvn, mixture, independent, or a copula's family.")] = "bvn",
    tail: Annotated[float, typer.Option(help="The share of events below the thresholds of gpd and bvn.")] = 0.95,
    rescale: Annotated[
        list[str] | None, typer.Option(metavar="NAME:YEARS:VALUE", help="Make a margin match a known return level.")
    ] = None,
    per_year: PerYear = None,
    peaks: Peaks = None,
    gap: Gap = "48h",
    window: Window = "12h",
    second: Second = None,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
    as_json: Json = False,
    *,
    reading: ReadOptions,
    second_reading: ReadOptions,
) -> None:
    """Margins and dependence together, as a file that a campaign names as its inputs."""
    record = mlmf_hpc.read_record(file, **vars(reading))
    fit = record.fit_joint(
        names_in(columns),
        output,
        period=period,
        margins=margins,
        dependence=dependence,
        tail=tail,
        rescale=_rescalings(rescale or []),
        per_year=per_year,
        peaks=peaks,
        gap=gap,
        window=window,
        second=second_record(second, second_reading),
    )
    emit_fit(fit, as_json, plots, plot_format)
