"""A sheet of an xlsx workbook, as tab-separated text."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.messages import Message

# Bytes in the unpacked workbook, which bounds memory.
MOST_UNPACKED = 256 * 2**20
# Cells in a sheet. Workbooks are slower to read than text, so they may have fewer.
MOST_CELLS = 5_000_000
# Rows in which a sheet must show numbers to count as a table. More allow a longer preamble, but are slower.
_ROWS_SEARCHED = 200


def read_sheet(path: Path, data: bytes, sheet_name: str | None) -> tuple[str, str]:
    """The sheet's name and its text, in which line n is row n."""
    import openpyxl

    try:
        entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(entry.file_size for entry in entries) > MOST_UNPACKED:
            raise InputError(f"{path}: unpacks to more than the limit of {MOST_UNPACKED // 2**20} MiB; save it as CSV")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose_sheet(path, book, sheet_name)
            rows = _rows(path, sheet)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, in the XML parser or anywhere in openpyxl.
        raise InputError(f"{path}: not a readable xlsx workbook ({error}); unpack it, or save it as CSV") from None
    width = max(map(len, rows), default=0)
    lines = ["\t".join(row + [""] * (width - len(row))) for row in rows]
    return sheet.title, "\n".join(lines)


def _rows(path: Path, sheet: Any) -> list[list[str]]:
    rows = []
    cell_count = 0
    for row in sheet.iter_rows(values_only=True):
        cell_count += max(len(row), 1)
        if cell_count > MOST_CELLS:
            raise InputError(f"{path}: more than the limit of {MOST_CELLS:,} cells; save it as CSV")
        rows.append(list(map(_text, row)))
    return rows


def _choose_sheet(path: Path, book: Any, sheet_name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the rows short.
    if sheet_name is not None:
        if sheet_name not in sheets:
            raise InputError(
                Message(
                    "{path}: {--sheet}: there is no sheet {sheet_name}; {advice}",
                    path=path,
                    sheet_name=sheet_name,
                    advice=suggest(sheet_name, sheets),
                )
            )
        return sheets[sheet_name]
    tables = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible" and _has_numbers(sheet)]
    if len(tables) > 1:
        raise InputError(
            Message(
                "{path}: the sheets {sheets} all hold numbers; choose one with {--sheet}",
                path=path,
                sheets=some(tables, 10),
            )
        )
    if tables:
        return sheets[tables[0]]
    return book.worksheets[0]


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=_ROWS_SEARCHED, values_only=True)
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) > 1


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, datetime.datetime):
        # A spreadsheet holds a time as a fraction of a day, which may fall just short of the second.
        return (cell + datetime.timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(cell, datetime.timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return " ".join(str(cell).replace('"', "'").split())
