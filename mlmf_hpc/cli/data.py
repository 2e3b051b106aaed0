"""`mlmf data`, and the reading options of every command that takes a measured record."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

import mlmf_hpc
from mlmf_hpc.cli.common import Json, emit
from mlmf_hpc.cli.selecting import RecordFile
from mlmf_hpc.observations.options import DateOrder, Decimal, Duplicates, ReadOptions

app = typer.Typer()

# By field of ReadOptions: the type, the word for its value, and the help.
_OPTIONS: dict[str, tuple[Any, str | None, str]] = {
    "encoding": (str, "NAME", "Such as utf-8 or cp1251."),
    "sheet": (str, "NAME", "The sheet of a workbook."),
    "separator": (str, "MARK", "One character, or comma, semicolon, tab, bar, space or none."),
    "decimal": (Decimal, None, "The decimal mark; the other one separates thousands."),
    "header_line": (int, "N", "The line with the column names; 0 if there is none."),
    "first_line": (int, "N", "The first line of values."),
    "last_line": (int, "N", "The last line to read."),
    "names": (list[str], "A,..", "Names for all columns."),
    "ignore": (list[str], "A,..", "Columns to leave out."),
    "time": (list[str], "A,..", "The columns of the date and time, or none."),
    "time_format": (str, "FORMAT", "A strptime pattern, unix, excel, years, or such as 'hours since 1900-01-01'."),
    "date_order": (DateOrder, None, "The order in dates like 01/02/2024."),
    "missing": (list[str], "CODE,..", "More words or numbers that mark a missing value."),
    "not_missing": (list[str], "CODE,..", "Numbers or flags that are real though they look bad, or all."),
    "where": (list[str], "COLUMN=VALUE", "Read only these rows; != for the others. May be repeated."),
    "at": (list[str], "LON,LAT", "The place to read from a netCDF grid."),
    "duplicates": (Duplicates, None, "Of rows with the same time, use the first or the last, or keep all."),
}


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's keyword-only `reading` by an option for each field. Put it below `@app.command()`.

    `second_reading` gets the same options, as --second-sheet and so on.
    """
    signature = inspect.signature(command, eval_str=True)
    sets = [own for own in ("reading", "second_reading") if own in signature.parameters]

    @functools.wraps(command)
    def wrapper(*args: Any, **given: Any) -> None:
        options = {
            own: ReadOptions(**{name: _field(name, given.pop(f"{own}_{name}", None)) for name in _OPTIONS})
            for own in sets
        }
        command(*args, **given, **options)

    parameters = [p for p in signature.parameters.values() if p.name not in sets]
    parameters += [_parameter(own, name) for own in sets for name in _OPTIONS]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _parameter(options: str, name: str) -> inspect.Parameter:
    (kind, metavar, text) = _OPTIONS[name]
    prefix = options.removesuffix("reading")
    least = int(name != "header_line") if kind is int else None
    option = typer.Option(
        f"--{prefix}{name}".replace("_", "-"), metavar=metavar, help=text, min=least, hidden=bool(prefix)
    )
    annotation: Any = Annotated[kind | None, option]
    return inspect.Parameter(f"{options}_{name}", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _field(name: str, value: Any) -> Any:
    if _OPTIONS[name][0] != list[str]:
        return value
    if name == "where":
        return tuple(value or ())
    return tuple(word.strip() for text in value or () for word in text.split(",") if word.strip())


@app.command()
@with_read_options
def data(file: RecordFile, as_json: Json = False, *, reading: ReadOptions) -> None:
    """Show what a measured record holds, as it was read."""
    emit(mlmf_hpc.read_record(file, **vars(reading)), as_json)
