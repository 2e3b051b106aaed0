"""`mlmf data`, and the reading options of every command that takes a measured record."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

import mlmf_hpc
from mlmf_hpc.cli.common import Json, emit, split_list
from mlmf_hpc.cli.selecting import RecordFile
from mlmf_hpc.observations.options import DateOrder, Decimal, Duplicates, ReadOptions

app = typer.Typer()


class _ReadingOption(NamedTuple):
    kind: Any
    metavar: str | None  # the word for its value; None lists the choices
    help: str


# By field of ReadOptions.
_OPTIONS = {
    "encoding": _ReadingOption(str, "NAME", "Such as utf-8 or cp1251."),
    "sheet": _ReadingOption(str, "NAME", "The sheet of a workbook."),
    "separator": _ReadingOption(str, "MARK", "One character, or comma, semicolon, tab, bar, space or none."),
    "decimal": _ReadingOption(Decimal, None, "The decimal mark; the other one separates thousands."),
    "header_line": _ReadingOption(int, "N", "The line with the column names; 0 if there is none."),
    "first_line": _ReadingOption(int, "N", "The first line of values."),
    "last_line": _ReadingOption(int, "N", "The last line to read."),
    "names": _ReadingOption(list[str], "A,..", "Names for all columns."),
    "ignore": _ReadingOption(list[str], "A,..", "Columns to leave out."),
    "time": _ReadingOption(list[str], "A,..", "The columns of the date and time, or none."),
    "time_format": _ReadingOption(
        str, "FORMAT", "A strptime pattern, unix, excel, years, or such as 'hours since 1900-01-01'."
    ),
    "date_order": _ReadingOption(DateOrder, None, "The order in dates like 01/02/2024."),
    "missing": _ReadingOption(list[str], "CODE,..", "More words or numbers that mark a missing value."),
    "not_missing": _ReadingOption(list[str], "CODE,..", "Numbers or flags that are real though they look bad, or all."),
    "where": _ReadingOption(list[str], "COLUMN=VALUE", "Read only these rows; != for the others. May be repeated."),
    "at": _ReadingOption(list[str], "LON,LAT", "The place to read from a netCDF grid."),
    "duplicates": _ReadingOption(
        Duplicates, None, "Of rows with the same time, use the first or the last, or keep all."
    ),
}


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's keyword-only `reading` by an option for each field. Put it below `@app.command()`.

    `second_reading` gets the same options, as --second-sheet and so on.
    """
    signature = inspect.signature(command, eval_str=True)
    groups = [group for group in ("reading", "second_reading") if group in signature.parameters]

    @functools.wraps(command)
    def wrapper(*arguments: Any, **keywords: Any) -> None:
        for group in groups:
            fields = {name: _field(name, keywords.pop(f"{group}_{name}", None)) for name in _OPTIONS}
            keywords[group] = ReadOptions(**fields)
        command(*arguments, **keywords)

    parameters = [parameter for parameter in signature.parameters.values() if parameter.name not in groups]
    for group in groups:
        parameters += [_parameter(group, name) for name in _OPTIONS]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _parameter(group: str, name: str) -> inspect.Parameter:
    kind, metavar, text = _OPTIONS[name]
    prefix = group.removesuffix("reading")
    flag = f"--{prefix}{name}".replace("_", "-")
    least = None
    if kind is int:
        least = 0 if name == "header_line" else 1
    option = typer.Option(flag, metavar=metavar, help=text, min=least, hidden=bool(prefix))
    annotation: Any = Annotated[kind | None, option]
    return inspect.Parameter(f"{group}_{name}", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _field(name: str, value: Any) -> Any:
    """An option's value as ReadOptions takes it. A list may be repeated, or separated by commas."""
    if _OPTIONS[name].kind != list[str]:
        return value
    texts = value or ()
    if name == "where":  # A comma there is part of the value.
        return tuple(texts)
    words = split_list(",".join(texts))
    return tuple(word for word in words if word)


@app.command()
@with_read_options
def data(file: RecordFile, as_json: Json = False, *, reading: ReadOptions) -> None:
    """Show what a measured record holds, as it was read."""
    emit(mlmf_hpc.read_record(file, **vars(reading)), as_json)
