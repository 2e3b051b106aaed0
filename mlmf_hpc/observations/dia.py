"""The DIA exchange format, which lists values without rows and gives their times in a header."""

import re
from pathlib import Path

import numpy as np

from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.grid import Column, Grid

GAP_QUALITY = "99"
_SECONDS = {"sec": 1, "s": 1, "min": 60, "uur": 3600, "h": 3600, "d": 86400, "dag": 86400}


def is_dia(text: str) -> bool:
    return text[:100].lstrip().startswith("[IDT;")


def read_dia(path: Path, text: str) -> Grid:
    fields: dict[str, list[str]] = {}
    rows: list[tuple[str, str, str, str, int]] = []
    items: list[tuple[str, int]] = []
    quantities: dict[tuple[str, str], None] = {}
    in_values = False
    for number, line in enumerate([*text.split("\n"), "["], 1):
        line = line.strip()
        if line.startswith("["):
            if items:
                code = (fields.get("PAR") or fields.get("GHD") or ["value"])[0]
                quantities[code, (fields.get("EHD") or [""])[-1]] = None
                rows += _block(path, fields.get("TYD", []), items, f"{(fields.get('LOC') or [''])[0]} {code}".strip())
            in_values = line == "[WRD]"
            items = []
        elif in_values:
            items += [(item, number) for item in line.split(":") if item]
        else:
            fields[line[:3]] = line.split(";")[1:]
    if not rows:
        raise InputError(f"{path}: a DIA file with no values after [WRD]; is it complete?")
    times, values, qualities, series, lines = (np.array(part, dtype=object) for part in zip(*rows, strict=True))
    name, unit = next(iter(quantities)) if len(quantities) == 1 else ("value", "")
    gaps = qualities == GAP_QUALITY
    values[gaps] = ""
    warnings = [f"{name}: quality {GAP_QUALITY} marks {gaps.sum():,} values as missing"] if gaps.any() else []
    columns = [Column.of("time", times), Column.of(name, values, unit)]
    if len(set(qualities) - {GAP_QUALITY}) > 1:
        columns.append(Column.of("quality", qualities))
    return Grid(path, [*columns, Column.of("series", series)], lines, {"format": "dia"}, warnings)


def _block(
    path: Path, span: list[str], items: list[tuple[str, int]], series: str
) -> list[tuple[str, str, str, str, int]]:
    if ";" in items[0][0]:
        stamps = [" ".join(item.split(";")[:2]) for item, _ in items]
    else:
        where = f"{path}, line {items[0][1]}"
        try:
            start, end = (
                np.datetime64(re.sub(r"(....)(..)(..)(..)(..).*", r"\1-\2-\3T\4:\5", span[i] + span[i + 1]), "s")
                for i in (0, 2)
            )
            step = int(span[4]) * _SECONDS[span[5]]
            expected = int((end - start).astype(int)) // step + 1
        except (ValueError, IndexError, KeyError, ZeroDivisionError):
            raise InputError(f"{where}: no TYD line above gives a start, an end and a step; fix the file") from None
        if expected != len(items):
            raise InputError(f"{where}: {len(items):,} values where TYD promises {expected:,}; is the file complete?")
        stamps = np.datetime_as_string(start + np.arange(expected) * step).tolist()
    parts = (item.rpartition(";")[2].partition("/") for item, _ in items)
    return [(t, v, q.strip(), series, n) for t, (v, _, q), (_, n) in zip(stamps, parts, items, strict=True)]
