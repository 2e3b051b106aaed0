"""Recognising a file's format from its contents, and calling the reader for it."""

import re
from dataclasses import replace
from pathlib import Path

from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.formats.delimited import read_delimited
from mlmf_hpc.observations.formats.dia import is_dia, read_dia
from mlmf_hpc.observations.formats.json_rows import is_json, read_json
from mlmf_hpc.observations.formats.settings_file import holds_only_settings
from mlmf_hpc.observations.formats.workbook import read_sheet
from mlmf_hpc.observations.limits import MOST_BYTES
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.text_table import TextTable
from mlmf_hpc.text import FALLBACK_ENCODING, decode, detect_encoding, read_bytes

# By a file's first bytes: what it is, and what to do about it.
_UNREADABLE = {
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook; save it as xlsx or CSV",
    b"\x89HDF": "HDF5 or netCDF; export it as CSV",
    b"CDF\x01": "netCDF; export it as CSV",
    b"CDF\x02": "netCDF; export it as CSV",
    b"GRIB": "GRIB; download it as netCDF",
    b"%PDF": "a PDF; download the data as CSV",
}
# An xlsx workbook is a zip archive.
_ZIP_SIGNATURE = b"PK\x03\x04"


def read_tables(path: Path, options: ReadOptions, noun: str = "entry") -> list[TextTable]:
    """One table, unless files were joined end to end. For any format but netCDF, which is not read whole.

    `noun` is what a row stands for, in messages.
    """
    data = read_bytes(path, MOST_BYTES)
    for signature, description in _UNREADABLE.items():
        if data.startswith(signature):
            raise InputError(f"{path}: this file is {description}")
    if data.startswith(_ZIP_SIGNATURE):
        return _read_workbook(path, data, options)
    return _read_text(path, data, options, noun)


def _read_workbook(path: Path, data: bytes, options: ReadOptions) -> list[TextTable]:
    sheet, text = read_sheet(path, data, options.sheet)
    tables = read_delimited(path, text, replace(options, separator="tab"))
    del tables[0].read_as["separator"]
    tables[0].read_as = {"format": "xlsx", "sheet": sheet, **tables[0].read_as}
    return tables


def _read_text(path: Path, data: bytes, options: ReadOptions, noun: str) -> list[TextTable]:
    encoding = options.encoding or detect_encoding(data)
    text = _decoded(path, data, encoding)
    if re.match(r"\s*<(\?xml|!doctype|html)", text[:1000], re.IGNORECASE):
        raise InputError(f"{path}: this file is XML or a web page; download the data as CSV")
    _refuse_settings(path, text, options, noun)
    if is_dia(text):
        tables = [read_dia(path, text)]
    elif is_json(text):
        tables = [read_json(path, text)]
    else:
        tables = read_delimited(path, text, options)
    tables[0].read_as = {"format": "text", "encoding": encoding, **tables[0].read_as}
    if encoding == FALLBACK_ENCODING and not options.encoding:
        tables[0].warnings.append(
            Message(
                "the file is not UTF-8 and was read as {encoding}; if names look wrong, give {--encoding}",
                encoding=encoding,
            )
        )
    return tables


def _refuse_settings(path: Path, text: str, options: ReadOptions, noun: str) -> None:
    """Where cells of text count, any lines would pass for a table. A user who gives its layout is believed."""
    is_layout_given = options.header_line is not None or options.first_line or options.separator or options.names
    if options.numbers_needed or is_layout_given:
        return
    if holds_only_settings(text):
        raise InputError(
            f"{path}: this file holds keys and values, as TOML, INI and YAML do, and no table; "
            f"save it as CSV, with a line of names and then a row for each {noun}"
        )


def _decoded(path: Path, data: bytes, encoding: str) -> str:
    """The text, without trailing zeros or the byte-order marks of files that were joined end to end."""
    try:
        text = decode(data, encoding).rstrip("\0").replace("\n\ufeff", "\n")
    except (LookupError, UnicodeError):
        raise InputError(
            Message("{--encoding} {encoding} is not known; try utf-8, cp1252 or utf-16", encoding=encoding)
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            Message(
                "{path}, line {line}: holds bytes that are not text; if it is text, give {--encoding}",
                path=path,
                line=line,
            )
        )
    return text
