"""`mlmf import`."""

from pathlib import Path
from typing import Annotated

import typer

import mlmf_hpc
from mlmf_hpc.api.common import default_directory
from mlmf_hpc.cli.common import Dir, Json, emit
from mlmf_hpc.cli.data import with_read_options
from mlmf_hpc.observations.options import ReadOptions

app = typer.Typer()


@app.command("import")
@with_read_options
def import_(
    study: Annotated[Path, typer.Argument(metavar="DIR", help="A campaign directory, or a campaign file.")],
    runs: Annotated[Path, typer.Argument(metavar="RUNS", help="A table with a column for each input and output.")],
    model: Annotated[str | None, typer.Option(metavar="NAME", help="[default: the high-fidelity model]")] = None,
    level: Annotated[int | None, typer.Option(help="[default: the finest]")] = None,
    directory: Dir = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Take runs that were made elsewhere, for the emulator to learn from."""
    if study.is_file():
        campaign = mlmf_hpc.Campaign.load(study)
        opened = mlmf_hpc.open(directory or default_directory(campaign.name), campaign)
    else:
        opened = mlmf_hpc.open(study)
    emit(opened.import_runs(runs, model=model, level=level, **vars(reading)), as_json)
