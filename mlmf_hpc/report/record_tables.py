"""What `mlmf data` shows of a record."""

from typing import Any

from mlmf_hpc.errors import some
from mlmf_hpc.formatting import Table, counted, short
from mlmf_hpc.observations.record import Record


def _read_with(record: Record) -> str:
    choices = []
    for name, value in record.read_as.items():
        if value:
            text = " + ".join(value) if isinstance(value, list) else value
            choices.append(f"{name.replace('_', ' ')} {text}")
    return "Read with " + ", ".join(choices)


def _column_row(name: str, column: dict[str, Any]) -> list[str]:
    statistics = [short(column[key], 7) for key in ("min", "max", "mean")]
    return [name, column["unit"] or "", f"{column['valid']:,}", f"{column['missing']:,}", *statistics]


def of_record(record: Record) -> list[str | Table]:
    document = record.to_dict()
    span = "without times"
    if "start" in document:
        span = f"from {document['start']} to {document['end']}"
    headers = ["Column", "Unit", "Valid", "Missing", "Min", "Max", "Mean"]
    rows = [_column_row(name, column) for name, column in document["columns"].items()]
    text_columns = ""
    if record.text_columns:
        text_columns = f"Columns of text: {some(record.text_columns, 30)}"
    return [
        f"{record.path}: {counted(record.rows, 'row')} {span}",
        _read_with(record),
        Table(headers, rows, words=(0, 1)).without_blank_columns(),
        text_columns,
    ]
