"""Commands that set up and run campaigns."""

import shlex
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

import mlmf_hpc
from mlmf_hpc.api.common import default_directory
from mlmf_hpc.cli.common import (
    Accept,
    Again,
    CampaignDirectory,
    CampaignFile,
    CoreHours,
    Dir,
    Epsilon,
    Json,
    Site,
    Workers,
    emit,
)
from mlmf_hpc.errors import InputError

app = typer.Typer()

STOPPED_SHORT = 3  # the exit code when a campaign stops before reaching its target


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
    file = mlmf_hpc.copy_example(example, folder)
    print(f"Copied {example} to {file.parent}. Next: mlmf run {shlex.quote(str(file))}")


@app.command()
def check(
    file: CampaignFile,
    site: Site = None,
    directory: Dir = None,
    probe: Annotated[bool, typer.Option("--probe", help="Run the models in one job on the site.")] = False,
    vary: Annotated[
        bool | None,
        typer.Option(
            "--vary-inputs/--no-vary-inputs",
            help="Change each input in turn, to find any without effect. [default: if that takes under a minute]",
            show_default=False,
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Validate a campaign, run each model, look for idle inputs, compare the levels, and show the job script."""
    campaign = mlmf_hpc.Campaign.load(file)
    answer = mlmf_hpc.check(campaign, directory, site=site or "local", probe=probe, vary_inputs=vary)
    emit(answer, as_json)


@app.command()
def plan(
    file: CampaignFile,
    directory: Dir = None,
    site: Site = None,
    workers: Workers = None,
    epsilon: Epsilon = None,
    max_core_hours: CoreHours = None,
    accept_changed_code: Accept = False,
    run_again: Again = False,
    as_json: Json = False,
) -> None:
    """Run the pilot, keep it, and forecast each estimator's cost."""
    campaign = mlmf_hpc.Campaign.load(file).with_target(epsilon=epsilon, max_core_hours=max_core_hours)
    answer = mlmf_hpc.plan(
        campaign,
        directory,
        site=site or "local",
        workers=workers,
        accept_changed_code=accept_changed_code,
        run_again=run_again,
        progress=True,
    )
    emit(answer, as_json)
    if not answer.forecasts:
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
    run_again: Again = False,
    as_json: Json = False,
) -> None:
    """Run a campaign to its target, or continue it."""
    campaign = mlmf_hpc.Campaign.load(file).with_target(epsilon=epsilon, max_core_hours=max_core_hours)
    result = mlmf_hpc.run(
        campaign,
        directory,
        site=site or "local",
        workers=workers,
        accept_changed_code=accept_changed_code,
        run_again=run_again,
        progress=True,
    )
    _finish(result, as_json, directory or default_directory(campaign.name))


@app.command()
def resume(
    directory: CampaignDirectory,
    site: Site = None,
    workers: Workers = None,
    epsilon: Epsilon = None,
    max_core_hours: CoreHours = None,
    accept_changed_code: Accept = False,
    run_again: Again = False,
    as_json: Json = False,
) -> None:
    """Continue a campaign from its directory alone."""
    result = mlmf_hpc.open(directory).resume(
        epsilon=epsilon,
        max_core_hours=max_core_hours,
        site=site,
        workers=workers,
        accept_changed_code=accept_changed_code,
        run_again=run_again,
        progress=True,
    )
    _finish(result, as_json, directory)


@app.command()
def sensitivity(
    file: CampaignFile,
    samples: Annotated[int | None, typer.Option(min=4, help="Base samples; best a power of two.")] = None,
    tolerance: Annotated[float | None, typer.Option(help="Or run until every 95% interval is within ± this.")] = None,
    model: Annotated[str | None, typer.Option(metavar="NAME", help="[default: the high-fidelity model]")] = None,
    level: Annotated[int | None, typer.Option(help="[default: the finest]")] = None,
    directory: Annotated[
        Path | None, typer.Option("--dir", metavar="DIR", help="[default: NAME-sensitivity.mlmf]")
    ] = None,
    site: Site = None,
    workers: Workers = None,
    max_core_hours: CoreHours = None,
    accept_changed_code: Accept = False,
    run_again: Again = False,
    as_json: Json = False,
) -> None:
    """Find which inputs matter: Sobol indices, as a campaign."""
    result = mlmf_hpc.sensitivity(
        file,
        directory,
        samples=samples,
        tolerance=tolerance,
        model=model,
        level=level,
        max_core_hours=max_core_hours,
        site=site or "local",
        workers=workers,
        accept_changed_code=accept_changed_code,
        run_again=run_again,
        progress=True,
    )
    _finish(result, as_json)


@app.command()
def replay(
    directory: CampaignDirectory,
    name: Annotated[
        str | None, typer.Argument(metavar="[RUN]", help="MODEL-LEVEL-STREAM-SAMPLE. [default: the last that failed]")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run one sample again in the foreground, and keep its folder."""
    emit(mlmf_hpc.open(directory).replay(name), as_json)


def _finish(result: Any, as_json: bool, directory: Path | None = None) -> None:
    """For people, a campaign with alternatives ends with their comparison."""
    emit(result, as_json)
    if directory and not as_json and (result.option or result.scenario):
        with suppress(InputError):  # It has only one, or too few runs.
            emit(mlmf_hpc.open(directory).compare(), as_json, said=result.warnings)
    if result.status != "converged":
        raise typer.Exit(STOPPED_SHORT)
