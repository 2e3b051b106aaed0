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
from mlmf_hpc.observations import cells
from mlmf_hpc.observations.record import match_name

# Distinct cells examined to guess a column's type. A judgement between speed and a representative sample.
SAMPLE = 200
_TOTAL = re.compile(r"(grand |sub)?(totals?|sums?|totaal|summe|gesamt|somme)\b[\d\W]*", re.IGNORECASE)
_UNIT_LINE = re.compile(r"\W*(?:\w+ ){0,3}(?:units?|einheit|eenheid|unité|unidad|enhet)\b\W+(\w[^,;]{0,20}?)\W*", re.I)


@dataclass(eq=False)
class Column:
    """Row i holds `words[codes[i]]`, so that each distinct cell is parsed once."""

    name: str
    words: Array
    codes: Array
    unit: str = ""

    @classmethod
    def of(cls, name: str, texts: Array, unit: str = "") -> "Column":
        codes, words = pd.factorize(texts)
        tidy = [
            word if word[:1].isdigit() and word[-1].isdigit() and word.isascii() else cells.clean(word)
            for word in words
        ]
        return cls(name, np.array(tidy, dtype=object), codes.astype(np.int32), unit)

    @classmethod
    def blank(cls, name: str, rows: int) -> "Column":
        return cls(name, np.array([""], dtype=object), np.zeros(rows, np.int32))

    @classmethod
    def of_values(cls, name: str, values: Array, unit: str = "") -> "Column":
        """From numbers, times or text that a file holds as such."""
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        words = np.asarray(distinct).astype("M8[s]" if values.dtype.kind == "M" else values.dtype).astype(str)
        return cls(name, np.where(pd.isna(distinct), "", words).astype(object), codes.astype(np.int32), unit)

    def take(self, rows: Array) -> "Column":
        codes, used = pd.factorize(self.codes[rows])
        return Column(self.name, self.words[used], codes, self.unit)

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.codes, minlength=len(self.words))

    @cached_property
    def sample(self) -> list[str]:
        spread = self.words[:: len(self.words) // SAMPLE + 1]
        return [word for word in spread if cells.kind(word) != "missing"]

    @cached_property
    def kind(self) -> cells.Kind:
        return Counter(map(cells.kind, self.sample)).most_common(1)[0][0] if self.sample else "missing"

    def numbers(self) -> Array:
        return as_numbers(self.words)[self.codes]

    def first_row(self, word: int) -> int:
        return int(np.argmax(self.codes == word))


@dataclass
class Grid:
    """The cells of a file, before they are parsed as times and numbers."""

    path: Path
    columns: list[Column]
    lines: Array
    read_as: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # the lines above the rows
    has_header: bool = True
    paths: list[Path] = field(default_factory=list)  # if the rows come from several files
    files: Array | None = None  # then, for each row, its position among those
    ignored: list[str] = field(default_factory=list)

    @classmethod
    def joined(cls, grids: list["Grid"]) -> "Grid":
        """The rows of them all, with columns matched by name."""
        first, *others = grids
        if not others:
            return first
        stated = {unit: grid.path for grid in grids if (unit := _stated_units(grid.remarks))}
        if len(stated) > 1:
            found = some(f"{units} in {path}" for units, path in stated.items())
            raise InputError(f"the parts of the record state different units ({found}); convert them to one unit")
        by_name = [{column.name: column for column in grid.columns} for grid in grids]
        names = dict.fromkeys(name for own in by_name for name in own)
        columns = []
        warnings = list(dict.fromkeys(warning for grid in grids for warning in grid.warnings))
        for name in names:
            parts = [own.get(name) or Column.blank(name, len(g.lines)) for own, g in zip(by_name, grids, strict=True)]
            if len(units := dict.fromkeys(part.unit for part in parts if part.unit)) > 1:
                raise InputError(
                    f"{first.path}: {name} is in {some(units)} in different parts; convert them to one unit"
                )
            if lacking := [str(grid.path) for own, grid in zip(by_name, grids, strict=True) if name not in own]:
                warnings.append(f"{name}: is no column of {some(dict.fromkeys(lacking))}, so it is missing there")
            codes, words = pd.factorize(np.concatenate([part.words for part in parts]))
            starts = np.cumsum([0, *(len(part.words) for part in parts)])
            rows = np.concatenate([codes[start + part.codes] for start, part in zip(starts, parts, strict=False)])
            columns.append(Column(name, words, rows.astype(np.int32), next(iter(units), "")))
        paths = list[Path]()
        files = []
        for grid in grids:
            files.append(len(paths) + (np.zeros(len(grid.lines), int) if grid.files is None else grid.files))
            paths += grid.paths or [grid.path]
        lines = np.concatenate([grid.lines for grid in grids])
        remarks = [line for grid in grids for line in grid.remarks]
        return cls(
            first.path,
            columns,
            lines,
            first.read_as,
            warnings,
            remarks,
            first.has_header,
            paths,
            np.concatenate(files),
            first.ignored,
        )

    def find(self, name: str, option: str) -> Column:
        """A column by its name or its position."""
        by_name = {column.name: column for column in self.columns}
        if found := match_name(name, by_name):
            return by_name[found]
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise InputError(f"{self.path}: {option}: there is no column {name}; {suggest(name, by_name)}")

    def keep(self, rows: Array) -> None:
        self.columns = [column.take(rows) for column in self.columns]
        self.lines = self.lines[rows]
        self.files = None if self.files is None else self.files[rows]

    def file_of(self, row: int) -> Path:
        return self.path if self.files is None else self.paths[self.files[row]]

    def place(self, row: int, beside: int | None = None) -> str:
        """The row's line, with its file unless that is the file of the row `beside` it."""
        line = f"{'item' if self.read_as.get('format') in ('json', 'netcdf') else 'line'} {self.lines[row]}"
        return (
            line if beside is not None and self.file_of(beside) == self.file_of(row) else f"{self.file_of(row)}, {line}"
        )

    def drop_totals(self, undated: bool = True) -> None:
        """A last row that has a label such as Total, or that alone has no date."""
        alone = [
            (column, column.words[column.codes[-1]]) for column in self.columns if column.counts[column.codes[-1]] == 1
        ]
        dates = next((column for column in self.columns if undated and column.kind == "date"), None)
        if len(self.lines) > 1 and any(
            _TOTAL.fullmatch(word) or (column is dates and not word) for column, word in alone
        ):
            self.warnings.append(f"line {self.lines[-1]} is a row of totals, and was left out")
            self.keep(np.arange(len(self.lines) - 1))

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.place(row)}: {message}")

    def cell_error(self, column: Column, word: int, message: str) -> InputError:
        return self.error(column.first_row(word), f"{column.words[word][:60]!r} in column {column.name} {message}")


def _stated_units(remarks: list[str]) -> str:
    return " and ".join(sorted({found[1].casefold() for line in remarks if (found := _UNIT_LINE.fullmatch(line))}))


def as_numbers(words: Iterable[str]) -> Array:
    """With NaN for a word that is none."""
    return pd.to_numeric([word.replace(",", ".") for word in words], errors="coerce").astype(float)
