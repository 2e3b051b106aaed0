"""Commands for campaigns that run as batch jobs."""

from pathlib import Path
from typing import Annotated, Any

import typer

import mlmf_hpc
from mlmf_hpc.cli.common import (
    Accept,
    Again,
    CampaignDirectory,
    CoreHours,
    Dir,
    Epsilon,
    Json,
    Site,
    emit,
)
from mlmf_hpc.errors import InputError

app = typer.Typer()


@app.command()
def submit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A campaign file, or a campaign directory.")],
    site: Site = None,
    directory: Dir = None,
    nodes: Annotated[int | None, typer.Option(min=1, help="Run driver and workers in one job of N nodes.")] = None,
    epsilon: Epsilon = None,
    max_core_hours: CoreHours = None,
    accept_changed_code: Accept = False,
    run_again: Again = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Write the job script, but submit nothing.")] = False,
    as_json: Json = False,
) -> None:
    """Run the driver itself as a batch job."""
    if file.is_dir() and directory:
        raise InputError(f"{file} is a campaign directory already, so leave --dir out")
    options: dict[str, Any] = {
        "nodes": nodes,
        "dry_run": dry_run,
        "accept_changed_code": accept_changed_code,
        "run_again": run_again,
    }
    if file.is_dir():
        answer = mlmf_hpc.open(file).submit(site, epsilon=epsilon, max_core_hours=max_core_hours, **options)
    else:
        campaign = mlmf_hpc.Campaign.load(file).with_target(epsilon=epsilon, max_core_hours=max_core_hours)
        answer = mlmf_hpc.submit(campaign, directory, site=site or "local", **options)
    emit(answer, as_json)


@app.command()
def cancel(directory: CampaignDirectory) -> None:
    """Stop a campaign's driver and every job. Stored runs are kept."""
    print("\n".join(mlmf_hpc.open(directory).cancel()))


@app.command(hidden=True)
def worker(
    directory: CampaignDirectory,
    cores: Annotated[int, typer.Option(min=1)],
    interface: str | None = None,
    wait: Annotated[float, typer.Option(help="Seconds to wait for the driver.")] = 3.0,
    order: Annotated[str | None, typer.Option(help="Run this order, with no driver.")] = None,
) -> None:
    """Serve a campaign's running driver."""
    from mlmf_hpc.execution import entry

    entry.work_and_exit(directory, cores, interface, wait, order)
