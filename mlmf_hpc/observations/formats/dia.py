"""The DIA exchange format, which lists values without rows and gives their times in a header.

A header's lines begin with a keyword: PAR or GHD for the quantity, EHD for its unit, LOC for the place, and TYD for the
start, the end and the step. A block of values follows [WRD]. Each is value/quality, or date;time;value/quality.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.text_table import TextColumn, TextTable

# The quality code of a missing value.
GAP_QUALITY = "99"
_SECONDS_PER_UNIT = {"sec": 1, "s": 1, "min": 60, "uur": 3600, "h": 3600, "d": 86400, "dag": 86400}


class _ValueBlock(NamedTuple):
    quantity: str
    unit: str
    location: str
    time_span: list[str]  # the fields of TYD
    items: list[str]
    line_numbers: list[int]  # of each item


def is_dia(text: str) -> bool:
    return text[:100].lstrip().startswith("[IDT;")


def read_dia(path: Path, text: str) -> TextTable:
    blocks = _blocks(text)
    if not blocks:
        raise InputError(f"{path}: a DIA file with no values after [WRD]; is it complete?")
    times = []
    values = []
    qualities = []
    series = []
    line_numbers = []
    for block in blocks:
        times += _times(path, block)
        series += [f"{block.location} {block.quantity}".strip()] * len(block.items)
        line_numbers += block.line_numbers
        for item in block.items:
            value, _, quality = item.rpartition(";")[2].partition("/")
            quality = quality.strip()
            values.append("" if quality == GAP_QUALITY else value)
            qualities.append(quality)

    name = "value"
    unit = ""
    if len({(block.quantity, block.unit) for block in blocks}) == 1:
        name = blocks[0].quantity
        unit = blocks[0].unit
    warnings = []
    gaps = qualities.count(GAP_QUALITY)
    if gaps:
        warnings.append(f"{name}: quality {GAP_QUALITY} marks {gaps:,} values as missing")
    columns = [TextColumn.of("time", _objects(times)), TextColumn.of(name, _objects(values), unit)]
    if len(set(qualities) - {GAP_QUALITY}) > 1:
        columns.append(TextColumn.of("quality", _objects(qualities)))
    columns.append(TextColumn.of("series", _objects(series)))
    return TextTable(path, columns, _objects(line_numbers), {"format": "dia"}, warnings)


def _objects(items: list[str] | list[int]) -> Array:
    return np.array(items, dtype=object)


def _blocks(text: str) -> list[_ValueBlock]:
    """The blocks that hold values. A keyword's fields stay in force until it comes again."""
    header: dict[str, list[str]] = {}
    blocks = []
    block = None
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line == "[WRD]":
            block = _empty_block(header)
            blocks.append(block)
        elif line.startswith("["):
            block = None
        elif block is not None:
            items = [item for item in line.split(":") if item]
            block.items.extend(items)
            block.line_numbers.extend([number] * len(items))
        else:
            header[line[:3]] = line.split(";")[1:]
    return [block for block in blocks if block.items]


def _empty_block(header: dict[str, list[str]]) -> _ValueBlock:
    quantity_fields = header.get("PAR") or header.get("GHD") or ["value"]
    unit_fields = header.get("EHD") or [""]
    location_fields = header.get("LOC") or [""]
    return _ValueBlock(
        quantity=quantity_fields[0],
        unit=unit_fields[-1],
        location=location_fields[0],
        time_span=header.get("TYD", []),
        items=[],
        line_numbers=[],
    )


def _times(path: Path, block: _ValueBlock) -> list[str]:
    if ";" in block.items[0]:
        return [" ".join(item.split(";")[:2]) for item in block.items]
    where = f"{path}, line {block.line_numbers[0]}"
    try:
        start_date, start_time, end_date, end_time, step, step_unit = block.time_span[:6]
        start = _datetime(start_date, start_time)
        end = _datetime(end_date, end_time)
        step_seconds = int(step) * _SECONDS_PER_UNIT[step_unit]
        expected = int((end - start).astype(int)) // step_seconds + 1
    except (ValueError, KeyError, ZeroDivisionError):
        raise InputError(f"{where}: no TYD line above gives a start, an end and a step; fix the file") from None
    if expected != len(block.items):
        raise InputError(f"{where}: {len(block.items):,} values where TYD promises {expected:,}; is the file complete?")
    return np.datetime_as_string(start + np.arange(expected) * step_seconds).tolist()


def _datetime(yyyymmdd: str, hhmm: str) -> np.datetime64:
    return np.datetime64(re.sub(r"(....)(..)(..)(..)(..).*", r"\1-\2-\3T\4:\5", yyyymmdd + hhmm), "s")
