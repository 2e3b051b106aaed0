"""Commands that set up and run campaigns."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mlmf_hpc.cli.common import CampaignDirectory, CampaignFile, Json, emit

if TYPE_CHECKING:
    from mlmf_hpc.config.campaign import Campaign

app = typer.Typer()

STOPPED_SHORT = 3

Dir = Annotated[Path | None, typer.Option("--dir", metavar="DIR", help="The campaign directory. [default: NAME.mlmf]")]
Site = Annotated[str | None, typer.Option("--site", metavar="SITE", help="local (the default) or serial.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Cores to use on the local site. [default: all]")]
Epsilon = Annotated[float | None, typer.Option(help="Replaces target.epsilon.")]
CoreHours = Annotated[float | None, typer.Option(help="Replaces target.max_core_hours.")]
Accept = Annotated[bool, typer.Option("--accept-changed-code", help="Keep runs made before the models changed.")]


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
def check(file: CampaignFile, site: Site = None, as_json: Json = False) -> None:
    """Validate a campaign, and run each model once."""
    from mlmf_hpc.config.campaign import Campaign
    from mlmf_hpc.driver.check import check
    from mlmf_hpc.report import tables

    emit(check(Campaign.load(file)), as_json, tables.of_check)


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
    _drive(campaign, directory or default_directory(campaign), as_json, **options)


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


def default_directory(campaign: "Campaign") -> Path:
    return Path(campaign.name.replace("/", "_").lstrip(".-") + ".mlmf")


def _drive(campaign: "Campaign", directory: Path, as_json: bool, **options: Any) -> None:
    from mlmf_hpc.driver import session
    from mlmf_hpc.report import tables, terminal

    with terminal.progress_display() as progress:
        result = session.run(campaign, directory, progress=progress, **options)
    emit(result, as_json, tables.of_result)
    if result.status != "converged":
        raise typer.Exit(STOPPED_SHORT)
