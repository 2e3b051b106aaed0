"""The table in a JSON document, as web services give it."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.errors import InputError, some
from mlmf_hpc.observations.cells import kind
from mlmf_hpc.observations.delimited import MOST_COLUMNS
from mlmf_hpc.observations.grid import Column, Grid

# A judgement, far beyond any service's answer.
MOST_DEPTH = 30
_CURE = "save the series as CSV"

Table = dict[str, list[Any]]


def is_json(text: str) -> bool:
    return bool(re.match(r"""\s*(\{\s*["}]|\[\s*[\[{\]]|\[\s*(-?\d|")[^\n]*,)""", text[:1000]))


def _flat(item: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    entries = item.items() if isinstance(item, dict) else ((f"column{i}", value) for i, value in enumerate(item, 1))
    for key, value in entries:
        if isinstance(value, dict) and depth < MOST_DEPTH:
            yield from _flat(value, f"{prefix}{key}.", depth + 1)
        elif isinstance(value, list):  # Such as a value's qualifiers
            yield prefix + key, " ".join(str(part) for part in value[:10] if not isinstance(part, dict | list))
        else:
            yield prefix + key, value


def _unzipped(table: Table) -> Table:
    """One list of date, value, date, value becomes two."""
    if len(table) == 1:
        [(name, values)] = table.items()
        if len(values) % 2 == 0 and [kind(str(value)) == "date" for value in values[:4]] == [True, False] * 2:
            return {"time": values[::2], name: values[1::2]}
    return table


def _tables(path: Path, item: Any, place: str = "", depth: int = 0) -> Iterator[tuple[str, Table]]:
    """Each list of rows, and each set of lists of one length, with its place."""
    if depth > MOST_DEPTH:
        raise InputError(f"{path}: this JSON is nested more than the limit of {MOST_DEPTH} deep; {_CURE}")
    if isinstance(item, dict):
        lists = {
            k: v for k, v in item.items() if isinstance(v, list) and not any(isinstance(x, dict | list) for x in v)
        }
        longest = max(map(len, lists.values()), default=0)
        yield place, _unzipped({key: values for key, values in lists.items() if len(values) == longest})
        for key in item.keys() - lists.keys():
            yield from _tables(path, item[key], f"{place}.{key}".lstrip("."), depth + 1)
    elif isinstance(item, list) and item and all(isinstance(row, dict | list) for row in item):
        first = item[0].values() if isinstance(item[0], dict) else item[0]
        if any(
            isinstance(value, list) and (len(value) > 10 or any(isinstance(x, dict | list) for x in value))
            for value in first
        ):
            for position, row in enumerate(item):
                yield from _tables(path, row, f"{place}[{position}]", depth + 1)
            return
        rows = [dict(_flat(row)) for row in item]
        if len(names := dict.fromkeys(key for row in rows for key in row)) > MOST_COLUMNS:
            raise InputError(f"{path}: this JSON has more than the limit of {MOST_COLUMNS:,} columns; {_CURE}")
        yield place, {name: [row.get(name) for row in rows] for name in names}


def _parsed(path: Path, text: str) -> Any:
    try:
        return json.loads(text, parse_float=str, parse_int=str)
    except RecursionError:
        raise InputError(f"{path}: this JSON is nested more than the limit of {MOST_DEPTH} deep; {_CURE}") from None
    except ValueError as error:
        with suppress(ValueError, RecursionError):  # One document on each line
            return [json.loads(line, parse_float=str, parse_int=str) for line in text.split("\n") if line.strip()]
        raise InputError(f"{path}: looks like JSON, but is not valid ({error}); download it again") from None


def read_json(path: Path, text: str) -> Grid:
    tables = {place: table for place, table in _tables(path, _parsed(path, text)) if table}
    sizes = {place: len(next(iter(table.values()))) for place, table in tables.items()}
    best = max(sizes, key=sizes.__getitem__, default=None)
    if best is None or sizes[best] < 2:
        raise InputError(f"{path}: found no list of rows in this JSON; {_CURE}")
    names = tables[best].keys()
    alike = [
        place for place, table in tables.items() if 2 * len(table.keys() & names) > len(names) and sizes[place] > 1
    ]
    if len(alike) > 1:
        raise InputError(f"{path}: this JSON holds several series ({some(sorted(alike))}); download one, or {_CURE}")
    columns = [
        Column.of(
            name, np.array(["" if value is None else " ".join(str(value).split()) for value in values], dtype=object)
        )
        for name, values in tables[best].items()
    ]
    return Grid(path, columns, 1 + np.arange(sizes[best]), {"format": "json", "table": best})
