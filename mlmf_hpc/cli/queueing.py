"""Commands for campaigns that run as batch jobs."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from mlmf_hpc.cli.common import Accept, CampaignDirectory, CoreHours, Dir, Epsilon, Json, Site, default_directory, emit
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
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Write the job script, but submit nothing.")] = False,
    as_json: Json = False,
) -> None:
    """Run the driver itself as a batch job."""
    from mlmf_hpc.config.campaign import Campaign
    from mlmf_hpc.driver import submission
    from mlmf_hpc.driver.admission import as_left
    from mlmf_hpc.driver.sites import ChosenSite

    if file.is_dir() and directory:
        raise InputError(f"{file} is a campaign directory already, so leave --dir out")
    campaign, last_site = as_left(file) if file.is_dir() else (Campaign.load(file), "local")
    campaign = campaign.with_target(epsilon=epsilon, max_core_hours=max_core_hours)
    directory = file if file.is_dir() else directory or default_directory(campaign.name)
    chosen = ChosenSite.of(site or last_site, campaign)
    done = submission.submit(campaign, directory, chosen, nodes, accept_changed_code, dry_run)
    place = shlex.quote(str(directory))
    if done.job:
        said = f"Submitted the driver as job {done.job}. Follow it with: mlmf status {place}"
    elif dry_run:
        said = f"Wrote {done.script}. Edit it, and submit it by hand."
    else:
        said = f"The campaign has met its target, so nothing was submitted. See it with: mlmf result {place}"
    emit(done, as_json, lambda _: [said])


@app.command()
def cancel(directory: CampaignDirectory) -> None:
    """Stop a campaign's driver and every job. Stored runs are kept."""
    from mlmf_hpc.driver import submission

    print("\n".join(submission.cancel(directory)))


@app.command(hidden=True)
def worker(
    directory: CampaignDirectory,
    cores: Annotated[int, typer.Option(min=1)],
    interface: str | None = None,
    wait: Annotated[float, typer.Option(help="Seconds to wait for the driver.")] = 3.0,
) -> None:
    """Serve a campaign's running driver. Job scripts call this."""
    from mlmf_hpc.cluster.job_worker import serve
    from mlmf_hpc.store.directory import Directory

    serve(Directory(directory), cores, interface, wait)
