"""Arguments and printing that several commands share."""

import json
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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
Periods = Annotated[str | None, typer.Option("--return-periods", metavar="T,..", help="In years, such as 10,100.")]
Plots = Annotated[Path | None, typer.Option("--plots", metavar="FOLDER", help="Save each plot as a file there.")]
PlotFormat = Annotated[Literal["pdf", "svg", "png"], typer.Option("--plot-format", help="Of the saved plots.")]


def default_directory(name: str) -> Path:
    return Path(name.replace("/", "_").lstrip(".-") + ".mlmf")


def emit(document: Any, as_json: bool, blocks: Callable[[Any], Iterable[Any]]) -> None:
    """Print a document for people or for programs, and then its warnings."""
    from mlmf_hpc.report import terminal

    if as_json:
        print(json.dumps(document.to_dict(), indent=1, allow_nan=False), flush=True)
    else:
        terminal.show(blocks(document))
    for warning in getattr(document, "warnings", ()):
        log.warning("%s", warning)


def numbers(text: str | None, option: str) -> list[float]:
    try:
        return [float(word) for word in (text or "").split(",") if word.strip()]
    except ValueError:
        raise InputError(f"{option} takes numbers parted by commas, such as 0.5,0.95, not {text!r}") from None


@contextmanager
def writing(path: Path, *sources: Path | None) -> Iterator[None]:
    """`sources` are the files that the command read."""
    try:
        if path.exists() and any(source and source.exists() and path.samefile(source) for source in sources):
            raise InputError(f"{path} is this command's input, and would be lost; give --output another name")
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}; choose another place") from None


def save_plots(plots: Iterable[Any], folder: Path | None, kind: str) -> None:
    """Pass a generator, and nothing is drawn unless it is wanted."""
    if folder:
        from mlmf_hpc.report.drawing import styled

        with writing(folder), styled():
            folder.mkdir(parents=True, exist_ok=True)
            for plot in plots:
                (folder / f"{plot.name}.{kind}").write_bytes(plot.render(kind))
