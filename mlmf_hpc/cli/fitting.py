"""`mlmf fit`: distributions and dependence, from a measured record."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from mlmf_hpc.cli import paired
from mlmf_hpc.cli.common import Json, Periods, PlotFormat, Plots, emit, numbers, save_plots, writing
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
    names_in,
    seconds,
    select,
)
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations.options import ReadOptions

app = typer.Typer(name="fit", help="Fit extremes and their dependence to a measured record.", no_args_is_help=True)
app.add_typer(paired.app)


def _plots(margins: dict[str, tuple[Any, ...]], pairs: dict[tuple[str, ...], Any]) -> Iterator[Any]:
    from mlmf_hpc.report import fit_plots

    for name, (fit, values, per_year) in margins.items():
        yield from fit_plots.of_tail(fit, name, values, per_year)
    for names, fit in pairs.items():
        yield fit_plots.of_copula(fit, names)


@app.command()
@with_read_options
def gev(
    file: RecordFile,
    column: Column,
    block: Annotated[
        Literal["year", "month", "none"] | None, typer.Option(help="[default: year, for a series]")
    ] = None,
    per_year: PerYear = None,
    periods: Periods = None,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """The generalised extreme value distribution, of block maxima."""
    from mlmf_hpc.driver import events, fits
    from mlmf_hpc.extremes.univariate import fit_gev
    from mlmf_hpc.observations.reader import read_record
    from mlmf_hpc.report import fit_tables

    record = read_record(file, reading)
    block = block or ("year" if events.step_seconds(record, column) < 100 * events.DAY else "none")
    chosen = events.rows(record, [column]) if block == "none" else events.maxima(record, column, block)
    # The maxima of successive years come at any time in them, so their spacing says little.
    if block == "none" and (chosen.per_year or 1) < 3:
        untimed = ["the record has no times, so each row counts as a year's maximum"] * (not chosen.per_year)
        chosen = replace(chosen, per_year=per_year or 1.0, rate_doubts=untimed)
    chosen = chosen.at_rate(per_year)
    fit = fit_gev(chosen.columns[column])
    document = fits.tail_fit(fit, chosen, chosen.per_year, numbers(periods, "--return-periods"))
    save_plots(_plots({column: (fit, fit.values, chosen.per_year)}, {}), plots, plot_format)
    emit(document, as_json, fit_tables.of_tail)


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
    from mlmf_hpc.driver import events, fits
    from mlmf_hpc.extremes.univariate import fit_gpd
    from mlmf_hpc.observations.reader import read_record
    from mlmf_hpc.report import fit_tables

    record, apart = read_record(file, reading), seconds(gap, "--gap")
    if events.step_seconds(record, column) < apart:
        chosen = events.peaks(record, [column], threshold, apart, 0, None)
    else:
        chosen = events.rows(record, [column])
    chosen = chosen.at_rate(per_year)
    fit = fit_gpd(chosen.columns[column], threshold)
    rate = chosen.per_year and chosen.per_year * len(fit.values) / chosen.count
    document = fits.tail_fit(fit, chosen, rate, numbers(periods, "--return-periods"))
    save_plots(_plots({column: (fit, chosen.columns[column], rate)}, {}), plots, plot_format)
    emit(document, as_json, fit_tables.of_tail)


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
) -> None:
    """The dependence of two columns, from their ranks."""
    from mlmf_hpc.driver import fits
    from mlmf_hpc.extremes.copula_fit import fit_copula
    from mlmf_hpc.report import fit_tables

    names = names_in(columns, 2, 2)
    chosen = select(file, reading, names, peaks, gap, window, second).complete()
    fit = fit_copula(chosen.columns[names[0]], chosen.columns[names[1]], family)
    save_plots(_plots({}, {tuple(names): fit}), plots, plot_format)
    emit(fits.dependence_fit(fit, chosen), as_json, fit_tables.of_dependence)


def _rescalings(entries: list[str]) -> dict[str, dict[float, float]]:
    found: dict[str, dict[float, float]] = {}
    for entry in entries:
        try:
            name, period, value = entry.rsplit(":", 2)
            found.setdefault(name, {})[float(period)] = float(value)
        except ValueError:
            raise InputError(f"--rescale takes NAME:YEARS:VALUE, such as level:100:3.2, not {entry!r}") from None
    return found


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
    rescale: Annotated[list[str] | None, typer.Option(metavar="NAME:YEARS:VALUE", help="A better-known level.")] = None,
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
) -> None:
    """Margins and dependence together, as a file that a campaign names as its inputs."""
    from mlmf_hpc.driver import fits
    from mlmf_hpc.driver.joint import JointModel
    from mlmf_hpc.report import fit_tables

    names = list(dict.fromkeys([*names_in(columns), *filter(None, [period])]))
    chosen = select(file, reading, names, peaks, gap, window, second).complete().at_rate(per_year)
    if not chosen.per_year:
        chosen.warnings.append("the record has no times, so each row counts as a year; if not so, give --per-year")
    if peaks is not None and (others := [name for name in names[1:] if name != period]):
        chosen.warnings.append(
            f"{some(others)}: fitted only in storms of {names[0]} above {peaks:g}. High values at other times are "
            "left out, so return levels here and in a campaign can be below the site's own"
        )
    if rescaled := _rescalings(rescale or []):
        chosen.warnings.append(f"{some(rescaled)}: rescaled in {output}; the levels and plots shown are from before")
    model = JointModel.fit(
        chosen.columns,
        chosen.per_year or 1.0,
        period=period,
        margins=margins,
        dependence=dependence,
        tail=tail,
        rescale=rescaled,
        source=file.name,
    )
    assert model._parts
    with writing(output, file, second):
        model.save(output)
    document = fits.joint_fit(model, model._parts, chosen, str(output))
    tails = {
        n: (fit, chosen.columns[n], document.margins[n].events_per_year) for n, fit in model._parts.margins.items()
    }
    save_plots(_plots(tails, {tuple(pair): fit for pair, fit in model._parts.pairs.items()}), plots, plot_format)
    emit(document, as_json, fit_tables.of_joint)
