"""The options with which commands pick events from a measured record."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.options import ReadOptions

if TYPE_CHECKING:
    from mlmf_hpc.driver.events import Events

RecordFile = Annotated[Path, typer.Argument(metavar="FILE", help="A measured record.", show_default=False)]
Column = Annotated[str, typer.Option("--column", metavar="C", help="A column's name.")]
Columns = Annotated[str, typer.Option("--columns", metavar="A,B", help="Columns' names.")]
Peaks = Annotated[
    float | None, typer.Option("--peaks", metavar="U", help="Use storm peaks of the first column above U.")
]
Gap = Annotated[str, typer.Option("--gap", help="Exceedances at most this far apart are one storm.")]
Window = Annotated[str, typer.Option("--window", help="Other columns give their maximum within this of a peak.")]
Second = Annotated[Path | None, typer.Option("--second", metavar="FILE", help="A record with the other columns.")]
PerYear = Annotated[
    float | None, typer.Option("--per-year", min=1e-9, help="Events in a year: rows, or storms of a series.")
]


def seconds(text: str, option: str) -> float:
    from mlmf_hpc.config.schema import seconds_in

    try:
        return 0.0 if text == "0" else float(seconds_in(text))
    except ValueError as error:
        raise InputError(f"{option} {error}") from None


def names_in(text: str, least: int = 1, most: int = 10) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not least <= len(set(names)) == len(names) <= most:
        count = least if least == most else f"{least} to {most}"
        raise InputError(f"--columns takes {count} different names parted by commas, not {text!r}")
    return names


def select(
    file: Path, reading: ReadOptions, names: list[str], peaks: float | None, gap: str, window: str, second: Path | None
) -> "Events":
    from mlmf_hpc.driver import events
    from mlmf_hpc.observations.reader import read_record

    record = read_record(file, reading)
    if peaks is None:
        if second:
            raise InputError("--second pairs another record with storm peaks, so it needs --peaks")
        return events.rows(record, names)
    times = seconds(gap, "--gap"), seconds(window, "--window")
    try:
        other = read_record(second) if second else None
    except InputError as error:
        note = ". Options apply only to the first file, so mend this one instead" if "--" in str(error) else ""
        raise InputError(f"{error}{note}") from None
    return events.peaks(record, names, peaks, *times, other)
