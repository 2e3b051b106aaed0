"""`mlmf storms`, which picks storms from a record, and `mlmf joint`, which queries a fitted joint model."""

from pathlib import Path
from typing import Annotated, Literal

import typer

import mlmf_hpc
from mlmf_hpc.cli.common import Json, Periods, PlotFormat, Plots, emit, emit_fit, numbers
from mlmf_hpc.cli.data import with_read_options
from mlmf_hpc.cli.selecting import Columns, Gap, Peaks, RecordFile, Second, Window, names_in, second_record
from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.options import ReadOptions

app = typer.Typer()

Output = Annotated[Path | None, typer.Option("--output", "-o", help="Write the events to this CSV file.")]


@app.command()
@with_read_options
def storms(
    file: RecordFile,
    columns: Columns,
    peaks: Peaks = None,
    block: Annotated[Literal["year", "month"] | None, typer.Option(help="Take block maxima instead.")] = None,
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
    emit(
        record.storms(
            names_in(columns),
            block=block,
            output=output,
            peaks=peaks,
            gap=gap,
            window=window,
            second=second_record(second, second_reading),
        ),
        as_json,
    )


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
    from mlmf_hpc.api.common import writing
    from mlmf_hpc.api.records import names_of
    from mlmf_hpc.fitting.fits import JointAnswers
    from mlmf_hpc.report import export, fit_plots, fit_tables

    model = mlmf_hpc.JointModel.load(file)
    point = numbers(at, "--at")
    names = names_of(names_in(columns), 2, 2) if columns else list(model.names[:2])
    if (years is None) != (output is None) or len(point) not in (0, 2):
        raise InputError("--years and --output go together, and --at takes two numbers")
    curves = [
        {"period": period, "values": {name: v.tolist() for name, v in model.exceedance_curve(period, names).items()}}
        for period in numbers(periods, "--return-periods") or ([] if point or output else [10.0, 100.0])
    ]
    values = dict(zip(names, point, strict=False))
    both, either = model.return_periods(values) if values else (None, None)
    if output and years is not None:
        with writing(output, file):
            export.write_columns(model._blocks(years, seed), output)
    answers = JointAnswers(curves, values or None, both, either, str(output) if output else None)
    answer = mlmf_hpc.Answer(
        answers, fit_tables.of_joint_answers, lambda: map(fit_plots.of_curves, [answers] * bool(curves))
    )
    emit_fit(answer, as_json, plots, plot_format)
