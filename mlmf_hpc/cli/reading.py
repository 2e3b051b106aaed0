"""Commands that read a campaign directory and run nothing."""

import typer

from mlmf_hpc.cli.common import CampaignDirectory, Json, emit

app = typer.Typer()


@app.command()
def status(directory: CampaignDirectory, as_json: Json = False) -> None:
    """Show where a campaign stands."""
    from mlmf_hpc.driver.status import load_status
    from mlmf_hpc.report import tables

    emit(load_status(directory), as_json, tables.of_status)


@app.command()
def result(directory: CampaignDirectory, as_json: Json = False) -> None:
    """Show the statistics of the stored runs."""
    from mlmf_hpc.driver.summary import load_result
    from mlmf_hpc.report import tables

    emit(load_result(directory), as_json, tables.of_result)
