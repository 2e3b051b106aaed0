"""Commands that set up and run campaigns."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mlmf_hpc.cli.common import (
    Accept,
    CampaignDirectory,
    CampaignFile,
    CoreHours,
    Dir,
    Epsilon,
    Json,
    Site,
    Workers,
    default_directory,
    emit,
)
from mlmf_hpc.errors import InputError

if TYPE_CHECKING:
    from mlmf_hpc.config.campaign import Campaign

app = typer.Typer()

STOPPED_SHORT = 3


@app.command()
def init(
    example: Annotated[str | None, typer.Argument(help="Leave it out to list the examples.")] = None,
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="[default: the example's name]")] = None,
) -> None:
    """Copy an example campaign into a folder."""
    from mlmf_hpc import examples

    if example is None:
        for name, description in examples.descriptions().items():
            print(f"{name:14} {description}")
        return
    folder = folder or Path(example)
    examples.copy(example, folder)
    print(f"Copied {example} to {folder}. Next: mlmf run {shlex.quote(str(folder / 'campaign.toml'))}")


@app.command()
def check(
    file: CampaignFile,
    site: Site = None,
    directory: Dir = None,
    probe: Annotated[bool, typer.Option("--probe", help="Run the models in one job on the site.")] = False,
    as_json: Json = False,
) -> None:
    """Validate a campaign, run each model once, and show the job script."""
    from mlmf_hpc.config.campaign import Campaign
    from mlmf_hpc.driver.check import check
    from mlmf_hpc.driver.sites import ChosenSite
    from mlmf_hpc.report import tables

    campaign = Campaign.load(file)
    chosen = ChosenSite.of(site or "local", campaign)
    emit(check(campaign, chosen, directory or default_directory(campaign.name), probe), as_json, tables.of_check)


@app.command()
def plan(
    file: CampaignFile,
    directory: Dir = None,
    site: Site = None,
    workers: Workers = None,
    epsilon: Epsilon = None,
    max_core_hours: CoreHours = None,
    accept_changed_code: Accept = False,
    as_json: Json = False,
) -> None:
    """Run the pilot, keep it, and forecast each estimator's cost."""
    from mlmf_hpc.config.campaign import Campaign
    from mlmf_hpc.driver import forecast
    from mlmf_hpc.driver.sites import ChosenSite
    from mlmf_hpc.report import tables, terminal

    campaign = Campaign.load(file).with_target(epsilon=epsilon, max_core_hours=max_core_hours)
    chosen, place = ChosenSite.of(site or "local", campaign, workers), directory or default_directory(campaign.name)
    with terminal.progress_display() as progress:
        made = forecast.plan(campaign, place, chosen, accept_changed_code, progress)
    emit(made, as_json, tables.of_plan)
    if not made.forecasts:
        raise typer.Exit(STOPPED_SHORT)


@app.command()
def run(
    file: CampaignFile,
    directory: Dir = None,
    site: Site = None,
    workers: Workers = None,
    epsilon: Epsilon = None,
    max_core_hours: CoreHours = None,
    accept_changed_code: Accept = False,
    as_json: Json = False,
) -> None:
    """Run a campaign to its target, or continue it."""
    from mlmf_hpc.config.campaign import Campaign

    campaign = Campaign.load(file).with_target(epsilon=epsilon, max_core_hours=max_core_hours)
    options = {"site": site or "local", "workers": workers, "accept_changed_code": accept_changed_code}
    _drive(campaign, directory or default_directory(campaign.name), as_json, **options)


@app.command()
def resume(
    directory: CampaignDirectory,
    site: Site = None,
    workers: Workers = None,
    epsilon: Epsilon = None,
    max_core_hours: CoreHours = None,
    accept_changed_code: Accept = False,
    as_json: Json = False,
) -> None:
    """Continue a campaign from its directory alone."""
    from mlmf_hpc.driver.admission import as_left

    campaign, last_site = as_left(directory)
    campaign = campaign.with_target(epsilon=epsilon, max_core_hours=max_core_hours)
    options = {"site": site or last_site, "workers": workers, "accept_changed_code": accept_changed_code}
    _drive(campaign, directory, as_json, **options)


@app.command()
def sensitivity(
    file: CampaignFile,
    samples: Annotated[int | None, typer.Option(min=4, help="Base samples; best a power of two.")] = None,
    tolerance: Annotated[float | None, typer.Option(help="Or run until every 95% interval is within ± this.")] = None,
    model: Annotated[str | None, typer.Option(metavar="NAME", help="[default: the first]")] = None,
    level: Annotated[int | None, typer.Option(help="[default: the finest]")] = None,
    directory: Annotated[
        Path | None, typer.Option("--dir", metavar="DIR", help="[default: NAME-sensitivity.mlmf]")
    ] = None,
    site: Site = None,
    workers: Workers = None,
    max_core_hours: CoreHours = None,
    accept_changed_code: Accept = False,
    as_json: Json = False,
) -> None:
    """Find which inputs matter: Sobol indices, as a campaign."""
    from mlmf_hpc.config.campaign import Campaign

    if (samples is None) == (tolerance is None):
        raise InputError("give either --samples, such as 1024, or --tolerance, such as 0.05")
    asked = {"samples": samples, "tolerance": tolerance, "model": model, "level": level}
    campaign = Campaign._for_sensitivity(file, asked).with_target(max_core_hours=max_core_hours)
    options = {"site": site or "local", "workers": workers, "accept_changed_code": accept_changed_code}
    _drive(campaign, directory or default_directory(f"{campaign.name}-sensitivity"), as_json, **options)


@app.command()
def replay(
    directory: CampaignDirectory,
    name: Annotated[
        str | None, typer.Argument(metavar="[RUN]", help="MODEL-LEVEL-STREAM-SAMPLE. [default: the last that failed]")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run one sample again in the foreground, and keep its folder."""
    from mlmf_hpc.driver.replay import replay
    from mlmf_hpc.report import tables

    emit(replay(directory, name), as_json, tables.of_replay)


def _drive(campaign: "Campaign", directory: Path, as_json: bool, **options: Any) -> None:
    from mlmf_hpc.driver import session
    from mlmf_hpc.report import tables, terminal

    with terminal.progress_display() as progress:
        result = session.run(campaign, directory, progress=progress, **options)
    emit(result, as_json, tables.of_result)
    if result.status != "converged":
        raise typer.Exit(STOPPED_SHORT)
