"""`mlmf storms`, which picks storms from a record, and `mlmf joint`, which queries a fitted joint model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import mlmf_hpc
from mlmf_hpc.api.common import column_names, writing
from mlmf_hpc.cli.common import Json, Periods, PlotFormat, Plots, emit, emit_fit, numbers
from mlmf_hpc.cli.data import with_read_options
from mlmf_hpc.cli.selecting import Columns, Gap, Peaks, RecordFile, Second, Window, YearStart, names_in, second_record
from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.options import ReadOptions

app = typer.Typer()

# The return periods, in years, whose curves `mlmf joint` shows if it is asked for nothing.
_DEFAULT_PERIODS = (10.0, 100.0)

Output = Annotated[Path | None, typer.Option("--output", "-o", help="Write the events to this CSV file.")]


@app.command()
@with_read_options
def storms(
    file: RecordFile,
    columns: Columns,
    peaks: Peaks = None,
    block: Annotated[Literal["year", "month"] | None, typer.Option(help="Take block maxima instead.")] = None,
    year_start: YearStart = "January",
    gap: Gap = "48h",
    window: Window = "12h",
    second: Second = None,
    output: Output = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
    second_reading: ReadOptions,
) -> None:
    """Pick storm peaks or block maxima from a record."""
    record = mlmf_hpc.read_record(file, **vars(reading))
    events = record.storms(
        names_in(columns),
        block=block,
        year_start=year_start,
        output=output,
        peaks=peaks,
        gap=gap,
        window=window,
        second=second_record(second, second_reading),
    )
    emit(events, as_json)


@app.command()
def joint(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A joint model, from `mlmf fit joint`.")],
    periods: Periods = None,
    columns: Annotated[str | None, typer.Option(metavar="A,B", help="Two inputs. [default: the first two]")] = None,
    at: Annotated[
        str | None, typer.Option(metavar="X,Y", help="Return periods of exceeding both values, and either.")
    ] = None,
    years: Annotated[float | None, typer.Option(help="Simulate this long, into --output.")] = None,
    output: Output = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
    as_json: Json = False,
) -> None:
    """Joint exceedance curves, return periods and long simulations of a joint model."""
    from mlmf_hpc.fitting.fits import JointAnswers
    from mlmf_hpc.report import export, fit_plots, fit_tables

    model = mlmf_hpc.JointModel.load(file)
    point = numbers(at, "--at")
    names = list(model.names[:2])
    if columns:
        names = column_names(names_in(columns), least=2, most=2)
    if (years is None) != (output is None) or len(point) not in (0, 2):
        raise InputError("--years and --output go together, and --at takes two numbers")

    return_periods = numbers(periods, "--return-periods")
    if not return_periods and not point and not output:
        return_periods = list(_DEFAULT_PERIODS)
    curves = [_exceedance_curve(model, period, names) for period in return_periods]

    values = dict(zip(names, point, strict=False))
    and_period = None
    or_period = None
    if values:
        and_period, or_period = model.return_periods(values)

    simulation = None
    if output and years is not None:
        with writing(output, file):
            export.write_columns(model._blocks(years, seed), output)
        simulation = str(output)

    answers = JointAnswers(
        curves=curves, at=values or None, and_period=and_period, or_period=or_period, simulation=simulation
    )

    def draw() -> Iterator[Any]:
        if curves:
            yield fit_plots.of_curves(answers)

    emit_fit(mlmf_hpc.Answer(answers, fit_tables.of_joint_answers, draw), as_json, plots, plot_format)


def _exceedance_curve(model: "mlmf_hpc.JointModel", period: float, names: list[str]) -> dict[str, Any]:
    curve = model.exceedance_curve(period, names)
    return {"period": period, "values": {name: values.tolist() for name, values in curve.items()}}
