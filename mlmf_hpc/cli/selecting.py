"""The options with which commands pick events from a measured record."""

from pathlib import Path
from typing import Annotated

import typer

import mlmf_hpc
from mlmf_hpc.cli.common import split_list
from mlmf_hpc.errors import InputError, message_of
from mlmf_hpc.messages import Mention, Message, Option, Part
from mlmf_hpc.observations.options import ReadOptions

RecordFile = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="A measured record, in one file or many.", show_default=False)
]
Column = Annotated[str, typer.Option("--column", metavar="C", help="A column's name or number.")]
Columns = Annotated[str, typer.Option("--columns", metavar="A,B", help="Columns' names or numbers.")]
Peaks = Annotated[
    float | None, typer.Option("--peaks", metavar="U", help="Use storm peaks of the first column above U.")
]
Gap = Annotated[str, typer.Option("--gap", help="Exceedances at most this far apart are one storm.")]
Window = Annotated[str, typer.Option("--window", help="Take other columns' maxima within this time of each peak.")]
YearStart = Annotated[
    str, typer.Option("--year-start", metavar="MONTH", help="The first month of a block of a year, such as 10 or Oct.")
]
Second = Annotated[
    list[Path] | None,
    typer.Option(
        "--second", metavar="FILE", help="A record with the other columns. It takes --second-where and so on."
    ),
]
PerYear = Annotated[
    float | None, typer.Option("--per-year", min=1e-9, help="Events in a year: rows, or storms of a series.")
]


def names_in(text: str) -> list[str]:
    return split_list(text)


def second_record(files: list[Path] | None, reading: ReadOptions) -> "mlmf_hpc.Record | None":
    """Its messages name the options that apply to it."""
    if not files:
        if reading != ReadOptions():
            raise InputError("the options that begin with --second- are for the file of --second; give that file")
        return None
    try:
        record = mlmf_hpc.read_record(files, **vars(reading))
    except InputError as error:
        raise InputError(message_of(error).worded(_second_wording)) from None
    record.warnings[:] = [Message.of(warning).worded(_second_wording) for warning in record.warnings]
    return record


def _second_wording(mention: Mention) -> Part:
    if isinstance(mention, Option):
        return Option(f"second-{mention.name}", mention.value)
    return mention
