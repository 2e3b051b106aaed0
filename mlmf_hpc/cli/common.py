"""Arguments and printing that several commands share."""

import json
import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from mlmf_hpc.errors import InputError

log = logging.getLogger("mlmf_hpc")

CampaignFile = Annotated[Path, typer.Argument(metavar="FILE", help="A campaign file.", show_default=False)]
CampaignDirectory = Annotated[Path, typer.Argument(metavar="DIR", help="A campaign directory.", show_default=False)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Dir = Annotated[Path | None, typer.Option("--dir", metavar="DIR", help="The campaign directory. [default: NAME.mlmf]")]
Site = Annotated[
    str | None, typer.Option("--site", metavar="SITE", help="A site file, a profile, local (the default) or serial.")
]
Workers = Annotated[int | None, typer.Option(min=1, help="Cores to use locally, or the most jobs on a cluster.")]
Epsilon = Annotated[float | None, typer.Option(help="Replaces target.epsilon.")]
CoreHours = Annotated[float | None, typer.Option(help="Replaces target.max_core_hours.")]
Accept = Annotated[bool, typer.Option("--accept-changed-code", help="Keep runs made before the models changed.")]
Again = Annotated[bool, typer.Option("--run-again", help="Repeat the runs that lack a new output or had other code.")]
Periods = Annotated[str | None, typer.Option("--return-periods", metavar="T,..", help="In years, such as 10,100.")]
Plots = Annotated[Path | None, typer.Option("--plots", metavar="FOLDER", help="Save each plot as a file there.")]
PlotFormat = Annotated[Literal["pdf", "svg", "png"], typer.Option("--plot-format", help="The plots' file format.")]


def emit(answer: Any, as_json: bool, said: Collection[str] = ()) -> None:
    """Print an answer or a result for people or for programs, and then any warnings that have not been said."""
    from mlmf_hpc.report import terminal

    if as_json:
        print(json.dumps(answer.to_dict(), indent=1, allow_nan=False), flush=True)
    else:
        terminal.show(answer._blocks())
    for warning in getattr(answer, "warnings", ()):
        if warning not in said:
            log.warning("%s", warning)


def emit_fit(answer: Any, as_json: bool, plots: Path | None, plot_format: str) -> None:
    if plots:
        answer.save_plots(plots, plot_format)
    emit(answer, as_json)


def split_list(text: str) -> list[str]:
    """At the commas outside brackets, since a column may be named "direction (deg, true)"."""
    return [word.strip() for word in re.split(r",(?![^(\[{]*[)\]}])", text)]


def numbers(text: str | None, option: str) -> list[float]:
    """Parse an option's comma-separated numbers."""
    try:
        return [float(word) for word in (text or "").split(",") if word.strip()]
    except ValueError:
        raise InputError(f"{option} takes numbers separated by commas, such as 0.5,0.95, not {text!r}") from None
