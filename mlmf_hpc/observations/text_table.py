"""A file as named columns of text, with each row's line number for error messages."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.messages import Message, Option
from mlmf_hpc.observations import cells
from mlmf_hpc.observations.record import match_name

# Distinct cells that are examined to guess a column's kind. More are more representative, but slower.
SAMPLE_SIZE = 200
_TOTAL = re.compile(r"(grand |sub)?(totals?|sums?|totaal|summe|gesamt|somme)\b[\d\W]*", re.IGNORECASE)
_UNIT_LINE = re.compile(r"\W*(?:\w+ ){0,3}(?:units?|einheit|eenheid|unité|unidad|enhet)\b\W+(\w[^,;]{0,20}?)\W*", re.I)


@dataclass(eq=False)
class TextColumn:
    """Row i holds `words[codes[i]]`, so that each distinct cell is parsed once."""

    name: str
    words: Array
    codes: Array
    unit: str = ""

    @classmethod
    def of(cls, name: str, texts: Array, unit: str = "") -> "TextColumn":
        codes, words = pd.factorize(texts)
        cleaned = []
        for word in words:
            # Most cells are plain numbers or dates, and skipping them saves time.
            if word[:1].isdigit() and word[-1].isdigit() and word.isascii():
                cleaned.append(word)
            else:
                cleaned.append(cells.clean(word))
        return cls(name, np.array(cleaned, dtype=object), codes.astype(np.int32), unit)

    @classmethod
    def blank(cls, name: str, rows: int) -> "TextColumn":
        return cls(name, np.array([""], dtype=object), np.zeros(rows, np.int32))

    @classmethod
    def of_values(cls, name: str, values: Array, unit: str = "") -> "TextColumn":
        """From numbers, times or text that a file holds as such."""
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        dtype = "M8[s]" if values.dtype.kind == "M" else values.dtype
        words = np.asarray(distinct).astype(dtype).astype(str)
        words = np.where(pd.isna(distinct), "", words)
        return cls(name, words.astype(object), codes.astype(np.int32), unit)

    @classmethod
    def joined(cls, parts: list["TextColumn"], unit: str) -> "TextColumn":
        """The rows of each part in turn."""
        new_codes, words = pd.factorize(np.concatenate([part.words for part in parts]))
        codes = []
        first_word = 0
        for part in parts:
            codes.append(new_codes[first_word:][part.codes])
            first_word += len(part.words)
        return cls(parts[0].name, words, np.concatenate(codes).astype(np.int32), unit)

    def take(self, rows: Array) -> "TextColumn":
        codes, used = pd.factorize(self.codes[rows])
        return TextColumn(self.name, self.words[used], codes, self.unit)

    @cached_property
    def counts(self) -> Array:
        """The number of rows that hold each word."""
        return np.bincount(self.codes, minlength=len(self.words))

    @cached_property
    def sample(self) -> list[str]:
        """Words from all along the column, without those that mark a gap."""
        stride = len(self.words) // SAMPLE_SIZE + 1
        return [word for word in self.words[::stride] if cells.kind(word) != "missing"]

    @cached_property
    def kind(self) -> cells.Kind:
        if not self.sample:
            return "missing"
        [(commonest, _)] = Counter(map(cells.kind, self.sample)).most_common(1)
        return commonest

    def numbers(self) -> Array:
        return as_numbers(self.words)[self.codes]

    def first_row(self, word: int) -> int:
        return int(np.argmax(self.codes == word))


@dataclass
class TextTable:
    """The cells of a file, before they are parsed as times and numbers."""

    path: Path
    columns: list[TextColumn]
    lines: Array  # each row's line number
    read_as: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # the lines above the rows
    has_header: bool = True
    paths: list[Path] = field(default_factory=list)  # if the rows come from several files
    files: Array | None = None  # then, for each row, its position among those
    ignored: list[str] = field(default_factory=list)

    @classmethod
    def joined(cls, tables: list["TextTable"]) -> "TextTable":
        """The rows of them all, with columns matched by name."""
        first = tables[0]
        if len(tables) == 1:
            return first
        _check_stated_units(tables)
        warnings = list(dict.fromkeys(warning for table in tables for warning in table.warnings))
        columns = _joined_columns(tables, warnings)
        paths = list[Path]()
        files = []
        for table in tables:
            if table.files is None:
                files.append(np.full(len(table.lines), len(paths)))
            else:
                files.append(len(paths) + table.files)
            paths += table.paths or [table.path]
        return cls(
            path=first.path,
            columns=columns,
            lines=np.concatenate([table.lines for table in tables]),
            read_as=first.read_as,
            warnings=warnings,
            remarks=[line for table in tables for line in table.remarks],
            has_header=first.has_header,
            paths=paths,
            files=np.concatenate(files),
            ignored=first.ignored,
        )

    def find(self, name: str, option: Option) -> TextColumn:
        """A column by its name or its position."""
        by_name = {column.name: column for column in self.columns}
        matched = match_name(name, by_name)
        if matched:
            return by_name[matched]
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise InputError(
            Message(
                "{path}: {option}: there is no column {name}; {advice}",
                path=self.path,
                option=option,
                name=name,
                advice=suggest(name, by_name),
            )
        )

    def keep(self, rows: Array) -> None:
        self.columns = [column.take(rows) for column in self.columns]
        self.lines = self.lines[rows]
        if self.files is not None:
            self.files = self.files[rows]

    def file_of(self, row: int) -> Path:
        return self.path if self.files is None else self.paths[self.files[row]]

    def place(self, row: int, beside: int | None = None) -> str:
        """The row's line, with its file unless that is the file of the row `beside` it."""
        noun = "item" if self.read_as.get("format") in ("json", "netcdf") else "line"
        line = f"{noun} {self.lines[row]}"
        if beside is not None and self.file_of(beside) == self.file_of(row):
            return line
        return f"{self.file_of(row)}, {line}"

    def drop_totals(self, undated: bool = True) -> None:
        """Drop a last row that has a label such as Total or, if `undated`, that alone has no date."""
        if len(self.lines) > 1 and self._ends_in_totals(undated):
            self.warnings.append(f"line {self.lines[-1]} is a row of totals, and was left out")
            self.keep(np.arange(len(self.lines) - 1))

    def _ends_in_totals(self, undated: bool) -> bool:
        dates = None
        if undated:
            dates = next((column for column in self.columns if column.kind == "date"), None)
        for column in self.columns:
            last = column.codes[-1]
            if column.counts[last] != 1:
                continue
            word = column.words[last]
            if _TOTAL.fullmatch(word) or (column is dates and not word):
                return True
        return False

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.place(row)}: " + message)

    def cell_error(self, column: TextColumn, word: int, message: str) -> InputError:
        return self.error(column.first_row(word), f"{column.words[word][:60]!r} in column {column.name} " + message)


def _joined_columns(tables: list[TextTable], warnings: list[str]) -> list[TextColumn]:
    """A column for each name in any table. It is blank in the rows of a table that lacks it."""
    columns_by_table = [{column.name: column for column in table.columns} for table in tables]
    names = dict.fromkeys(name for columns in columns_by_table for name in columns)
    joined = []
    for name in names:
        parts = []
        lacking = []
        for table, columns in zip(tables, columns_by_table, strict=True):
            if name in columns:
                parts.append(columns[name])
            else:
                parts.append(TextColumn.blank(name, len(table.lines)))
                lacking.append(str(table.path))
        units = dict.fromkeys(part.unit for part in parts if part.unit)
        if len(units) > 1:
            raise InputError(
                f"{tables[0].path}: {name} is in {some(units)} in different parts; convert them to one unit"
            )
        if lacking:
            warnings.append(f"{name}: is no column of {some(dict.fromkeys(lacking))}, so it is missing there")
        joined.append(TextColumn.joined(parts, next(iter(units), "")))
    return joined


def _check_stated_units(tables: list[TextTable]) -> None:
    path_by_units = {}
    for table in tables:
        units = _stated_units(table.remarks)
        if units:
            path_by_units[units] = table.path
    if len(path_by_units) > 1:
        listed = some(f"{units} in {path}" for units, path in path_by_units.items())
        raise InputError(f"the parts of the record state different units ({listed}); convert them to one unit")


def _stated_units(remarks: list[str]) -> str:
    matches = map(_UNIT_LINE.fullmatch, remarks)
    units = {match[1].casefold() for match in matches if match}
    return " and ".join(sorted(units))


def as_numbers(words: Iterable[str]) -> Array:
    """With NaN for a word that is not a number."""
    return pd.to_numeric([word.replace(",", ".") for word in words], errors="coerce").astype(float)
