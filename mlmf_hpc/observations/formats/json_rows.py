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
from mlmf_hpc.observations.limits import MOST_COLUMNS
from mlmf_hpc.observations.text_table import TextColumn, TextTable

# Levels of nesting that are followed. This bounds the recursion, and is far beyond any service's answer.
MOST_DEPTH = 30
# Items in a list that is read as one cell, such as a value's qualifiers. A longer list is a column of its own table.
_MOST_ITEMS_IN_CELL = 10
_CURE = "save the series as CSV"

JsonColumns = dict[str, list[Any]]


def is_json(text: str) -> bool:
    return bool(re.match(r"""\s*(\{\s*["}]|\[\s*[\[{\]]|\[\s*(-?\d|")[^\n]*,)""", text[:1000]))


def read_json(path: Path, text: str) -> TextTable:
    """The longest table in the document."""
    tables = {place: table for place, table in _tables(path, _parsed(path, text)) if table}
    lengths = {place: len(next(iter(table.values()))) for place, table in tables.items()}
    longest = max(lengths, key=lambda place: lengths[place], default=None)
    if longest is None or lengths[longest] < 2:
        raise InputError(f"{path}: found no list of rows in this JSON; {_CURE}")
    names = tables[longest].keys()
    alike = []
    for place, table in tables.items():
        shared_names = table.keys() & names
        if 2 * len(shared_names) > len(names) and lengths[place] > 1:
            alike.append(place)
    if len(alike) > 1:
        raise InputError(f"{path}: this JSON holds several series ({some(sorted(alike))}); download one, or {_CURE}")
    columns = [_column(name, values) for name, values in tables[longest].items()]
    return TextTable(path, columns, 1 + np.arange(lengths[longest]), {"format": "json", "table": longest})


def _column(name: str, values: list[Any]) -> TextColumn:
    texts = ["" if value is None else " ".join(str(value).split()) for value in values]
    return TextColumn.of(name, np.array(texts, dtype=object))


def _parsed(path: Path, text: str) -> Any:
    """The document, with its numbers left as text."""
    try:
        return json.loads(text, parse_float=str, parse_int=str)
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        with suppress(ValueError, RecursionError):  # One document on each line
            return [json.loads(line, parse_float=str, parse_int=str) for line in text.split("\n") if line.strip()]
        raise InputError(f"{path}: looks like JSON, but is not valid ({error}); download it again") from None


def _too_deep(path: Path) -> InputError:
    return InputError(f"{path}: this JSON is nested more than the limit of {MOST_DEPTH} deep; {_CURE}")


def _tables(path: Path, item: Any, place: str = "", depth: int = 0) -> Iterator[tuple[str, JsonColumns]]:
    """Each list of rows, and each set of lists of one length, with its place."""
    if depth > MOST_DEPTH:
        raise _too_deep(path)
    if isinstance(item, dict):
        lists = {key: value for key, value in item.items() if _is_flat_list(value)}
        longest = max(map(len, lists.values()), default=0)
        columns = {key: values for key, values in lists.items() if len(values) == longest}
        yield place, _unzipped(columns)
        for key in item.keys() - lists.keys():
            yield from _tables(path, item[key], f"{place}.{key}".lstrip("."), depth + 1)
    elif isinstance(item, list) and item and all(isinstance(row, dict | list) for row in item):
        if _holds_tables(item[0]):
            for position, row in enumerate(item):
                yield from _tables(path, row, f"{place}[{position}]", depth + 1)
        else:
            yield place, _columns_of_rows(path, item)


def _is_flat_list(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(part, dict | list) for part in value)


def _holds_tables(row: dict[str, Any] | list[Any]) -> bool:
    """Whether it has a list that is too long or too deep for a cell."""
    values = row.values() if isinstance(row, dict) else row
    lists = [value for value in values if isinstance(value, list)]
    return any(len(items) > _MOST_ITEMS_IN_CELL or not _is_flat_list(items) for items in lists)


def _unzipped(columns: JsonColumns) -> JsonColumns:
    """One list of date, value, date, value becomes two."""
    if len(columns) == 1:
        [(name, values)] = columns.items()
        are_dates = [kind(str(value)) == "date" for value in values[:4]]
        if len(values) % 2 == 0 and are_dates == [True, False, True, False]:
            return {"time": values[::2], name: values[1::2]}
    return columns


def _columns_of_rows(path: Path, nested_rows: list[Any]) -> JsonColumns:
    rows = [dict(_flat_cells(row)) for row in nested_rows]
    names = dict.fromkeys(name for row in rows for name in row)
    if len(names) > MOST_COLUMNS:
        raise InputError(f"{path}: this JSON has more than the limit of {MOST_COLUMNS:,} columns; {_CURE}")
    return {name: [row.get(name) for row in rows] for name in names}


def _flat_cells(row: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Each cell with its name. Nested keys are joined by dots, and a list's cells are named by position."""
    if isinstance(row, list):
        row = {f"column{position}": value for position, value in enumerate(row, 1)}
    for key, value in row.items():
        if isinstance(value, dict) and depth < MOST_DEPTH:
            yield from _flat_cells(value, f"{prefix}{key}.", depth + 1)
        elif isinstance(value, list):
            words = [str(part) for part in value[:_MOST_ITEMS_IN_CELL] if not isinstance(part, dict | list)]
            yield prefix + key, " ".join(words)
        else:
            yield prefix + key, value
