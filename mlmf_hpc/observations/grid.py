"""A file as named columns of text, each cell still knowing its line."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.observations import cells
from mlmf_hpc.observations.record import match_name

SAMPLE = 200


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

    def first_row(self, word: int) -> int:
        return int(np.argmax(self.codes == word))


@dataclass
class Grid:
    path: Path
    columns: list[Column]
    lines: Array
    read_as: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def find(self, name: str, option: str) -> Column:
        """A column by its name or its position."""
        by_name = {column.name: column for column in self.columns}
        if found := match_name(name, by_name):
            return by_name[found]
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise InputError(f"{self.path}: {option} names no column {name}; {suggest(name, by_name)}")

    def keep(self, rows: Array) -> None:
        self.columns = [column.take(rows) for column in self.columns]
        self.lines = self.lines[rows]

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {message}")

    def cell_error(self, column: Column, word: int, message: str) -> InputError:
        return self.error(column.first_row(word), f"{column.words[word][:60]!r} in column {column.name} {message}")
