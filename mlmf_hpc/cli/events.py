"""Commands for storms: those of a record, and those of a joint model."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from mlmf_hpc.cli.common import Json, Periods, PlotFormat, Plots, emit, numbers, save_plots, writing
from mlmf_hpc.cli.data import with_read_options
from mlmf_hpc.cli.selecting import Columns, Gap, Peaks, RecordFile, Second, Window, names_in, select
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
) -> None:
    """Pick storm peaks or block maxima from a record."""
    from mlmf_hpc.driver import events
    from mlmf_hpc.observations.reader import read_record
    from mlmf_hpc.report import export, fit_tables

    if (peaks is None) == (block is None):
        raise InputError("give either --peaks with a threshold, or --block")
    if block:
        chosen = events.maxima(read_record(file, reading), names_in(columns, 1, 1)[0], block)
    else:
        chosen = select(file, reading, names_in(columns), peaks, gap, window, second)
    if output and chosen.times is not None:
        with writing(output, file, second):
            export.write_columns([{"time": chosen.times, **chosen.columns}], output)
    emit(events.Storms.of(chosen), as_json, fit_tables.of_storms)


@app.command()
def joint(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A joint model, from `mlmf fit joint`.")],
    periods: Periods = None,
    columns: Annotated[str | None, typer.Option(metavar="A,B", help="Two inputs. [default: the first two]")] = None,
    at: Annotated[str | None, typer.Option(metavar="X,Y", help='Give the "and" and "or" periods of these.')] = None,
    years: Annotated[float | None, typer.Option(help="Simulate this long, into --output.")] = None,
    output: Output = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    plots: Plots = None,
    plot_format: PlotFormat = "pdf",
    as_json: Json = False,
) -> None:
    """Joint exceedance curves, return periods and long simulations of a joint model."""
    from mlmf_hpc.driver.fits import JointAnswers
    from mlmf_hpc.driver.joint import JointModel
    from mlmf_hpc.report import export, fit_plots, fit_tables

    model, point = JointModel.load(file), numbers(at, "--at")
    names = names_in(columns, 2, 2) if columns else list(model.names[:2])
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
    save_plots(map(fit_plots.of_curves, [answers] if curves else []), plots, plot_format)
    emit(answers, as_json, fit_tables.of_joint_answers)
