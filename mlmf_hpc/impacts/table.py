"""A file of rows, whether it is text, a workbook or a GIS layer."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.impacts.inventory import TextCells
from mlmf_hpc.messages import Message, Option
from mlmf_hpc.observations import series
from mlmf_hpc.observations.cells import MISSING, NUMBER
from mlmf_hpc.observations.formats.detection import read_tables
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.record import match_name
from mlmf_hpc.observations.text_table import TextColumn, TextTable
from mlmf_hpc.observations.values.numbers import read_numbers

# Rows in one file: the buildings of a small country.
MOST_ROWS = 2_000_000
_PERCENTAGE = re.compile(rf"({NUMBER.pattern}) ?%")
_WITH_UNIT = re.compile(rf"\D{{0,4}}{NUMBER.pattern}\D{{0,5}}")  # such as €100 or 2 m
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
# Lines that would lose something as numbers: 007, 12E3, more digits than a double holds, and words such as nan.
_CODE = re.compile(r"^(0\d|\d+[eE]\d+$|\d{16}|.*[_nN])", re.MULTILINE)


@dataclass
class Table:
    """Numbers that a file holds as such stay an array. Any other column is text until `parse` is asked for it."""

    path: Path
    columns: dict[str, TextColumn | Array]
    lines: Array  # each row's line, or its number among a layer's features
    options: ReadOptions = field(default_factory=ReadOptions)
    text: TextTable | None = None  # without its columns. None for a layer
    shapes: Array | None = None  # of a layer, as well-known binary
    crs: str = ""
    warnings: list[str] = field(default_factory=list)
    _numbers: dict[str, Array | None] = field(default_factory=dict)

    @classmethod
    def of_text(cls, path: Path, options: ReadOptions) -> "Table":
        """Text or a workbook, read as tolerantly as a record. It has all rows and columns, until it is `selected`."""
        check_exists(path)
        text = TextTable.joined(read_tables(path, replace(options, numbers_needed=False), "building or depth"))
        text.drop_totals(undated=False)
        columns: dict[str, TextColumn | Array] = {column.name: column for column in text.columns}
        return cls(path, columns, text.lines, options, replace(text, columns=[]), warnings=text.warnings)

    def selected(self) -> "Table":
        """With only the rows and columns that the options keep."""
        for condition in self.options.where:
            asked = re.split("!?=", condition)[0]
            name = self.find(asked.strip(), Option("where"))
            column = self._text_column(name)
            if condition.rstrip().endswith("="):  # An empty value stands for any gap.
                column = replace(
                    column, words=np.array(["" if MISSING.fullmatch(w) else w for w in column.words], object)
                )
            rows = TextTable(self.path, [column], np.arange(len(self)))
            series.select(rows, name + condition.removeprefix(asked))
            self.keep(rows.lines)
        for name in [self.find(name, Option("ignore")) for name in self.options.ignore]:
            self.columns.pop(name, None)
        if not len(self):
            raise InputError(f"{self.path.name} has no rows; is it the right file?")
        check_size(self.path, len(self))
        return self

    def __len__(self) -> int:
        return len(self.lines)

    def keep(self, rows: Array) -> None:
        self.columns = {name: column.take(rows) for name, column in self.columns.items()}
        self.lines = self.lines[rows]
        self._numbers.clear()
        if self.shapes is not None:
            self.shapes = self.shapes[rows]

    @property
    def remarks(self) -> list[str]:
        """The lines above the rows."""
        return self.text.remarks if self.text else []

    def find(self, name: str, option: Option) -> str:
        """The file's own spelling of a column that an option names, or gives the position of."""
        matched = match_name(name, self.columns)
        if matched:
            return matched
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return list(self.columns)[int(name) - 1]
        raise InputError(
            Message(
                "{option}: {file} has no column {name}; {advice}",
                option=option,
                file=self.path.name,
                name=name,
                advice=suggest(name, self.columns),
            )
        )

    def error(self, row: int, problem: str) -> InputError:
        noun = "line" if self.text else "feature"
        return InputError(f"{self.path.name}, {noun} {self.lines[row]}: " + problem)

    def refuse(self, name: str, is_wrong: Array, problem: str) -> None:
        """Raise InputError for the first wrong number of a column."""
        if is_wrong.any():
            row = int(is_wrong.argmax())
            raise self.error(row, f"{name} is {self.numbers(name)[row]:.10g}, " + problem)

    def unit(self, name: str) -> str:
        """From a row below the names, or % once cells with that sign are parsed."""
        column = self.columns[name]
        return column.unit.strip("-=_+ ") if isinstance(column, TextColumn) else ""

    def _text_column(self, name: str) -> TextColumn:
        column = self.columns[name]
        if isinstance(column, TextColumn):
            return column
        as_text = TextColumn.of_values(name, column)
        as_text.words = np.array([word.removesuffix(".0") for word in as_text.words], object)
        return as_text

    def words(self, name: str) -> TextCells:
        column = self._text_column(name)
        codes, words = pd.factorize(column.words)  # Cells that differed only in their padding are now alike.
        return TextCells(codes[column.codes], words)

    def looks_numeric(self, name: str) -> bool:
        column = self.columns[name]
        if not isinstance(column, TextColumn):
            return column.dtype.kind in "iuf"
        numbers = sum(bool(NUMBER.fullmatch(word.removesuffix("%").strip())) for word in column.sample)
        return 0 < len(column.sample) <= 2 * numbers

    def parse(self, names: Iterable[str]) -> None:
        """Columns that are parsed together help to tell a decimal comma from thousands."""
        text = self.text or TextTable(self.path, [], self.lines, {"format": "json"})
        text = replace(text, lines=self.lines, warnings=[])
        columns = []
        for name in dict.fromkeys(names):
            column = self.columns[name]
            if name in self._numbers:
                continue
            if not isinstance(column, TextColumn):
                self._numbers[name] = column.astype(float) if self.looks_numeric(name) else None
            elif not column.sample:
                self._numbers[name] = np.full(len(self), np.nan)
            else:
                self.columns[name] = column = _without_percent_signs(text, column)
                columns.append(column)
        # A building may well be worth 9999, so only the user says which numbers mark gaps.
        parsed = read_numbers(text, columns, replace(self.options, numbers_needed=False, not_missing=("all",)))
        self._numbers |= {column.name: parsed.get(column.name) for column in columns}
        self.warnings += [warning for warning in text.warnings if Option("decimal") in Message.of(warning).options]

    def numbers(self, name: str) -> Array:
        """With NaN for a gap."""
        self.parse([name])
        numbers = self._numbers[name]
        if numbers is not None:
            return numbers
        cells = self.words(name)
        word = next((word for word in cells.words if word and not NUMBER.fullmatch(word)), cells.words[0])
        cure = Message("correct it, or list it in {--missing} if it marks a gap")
        if _WITH_UNIT.fullmatch(word):
            cure = Message("take the unit out of the cells, and put it in the column's name, in brackets")
        row = int((cells.words == word)[cells.codes].argmax())
        raise self.error(row, f"{word[:60]!r} in column {name} is not a number; " + cure)

    def check_thousands(self, name: str) -> None:
        """Money has no three decimals, so between semicolons 250.000 is in doubt unless other cells settle it."""
        column = self.columns[name]
        is_open = self.text and self.text.read_as.get("separator") == "semicolon" and not self.options.decimal
        if not is_open or not isinstance(column, TextColumn) or not any(map(_THOUSANDS.fullmatch, column.sample)):
            return
        cells = [word for other in self.columns.values() if isinstance(other, TextColumn) for word in other.sample]
        if all(_THOUSANDS.fullmatch(word) for word in cells if "." in word and NUMBER.fullmatch(word)):
            word = next(filter(_THOUSANDS.fullmatch, column.sample))
            raise InputError(
                f"{self.path.name}: {word} in column {name} may have decimals or thousands; "
                + Message("give {--decimal point} or {--decimal comma}")
            )

    def complete_numbers(self, name: str) -> Array:
        numbers = self.numbers(name)
        gaps = np.flatnonzero(~np.isfinite(numbers))
        if len(gaps):
            others = f" (nor have {len(gaps) - 1:,} more)" if len(gaps) > 1 else ""
            cure = Message('fill it in, or leave such rows out with {--where} = "{name}!="', name=name)
            raise self.error(int(gaps[0]), f"has no number for {name}{others}; " + cure)
        return numbers

    def own_columns(self) -> dict[str, Array | TextCells]:
        """Each as numbers if that loses nothing, and otherwise as text."""
        return {name: self._own_column(name) for name in self.columns}

    def _own_column(self, name: str) -> Array | TextCells:
        column = self.columns[name]
        if not isinstance(column, TextColumn):
            return column
        numbers = self._numbers.get(name)
        if numbers is None and self.text:
            numbers = _plain_numbers(column, self.text.read_as.get("decimal") == "comma")
        if numbers is None:
            return self.words(name)
        is_whole = (numbers == np.rint(numbers)).all() and np.abs(numbers).max() < 2**53
        return numbers.astype(np.int64) if is_whole else numbers


def check_exists(path: Path) -> None:
    if not path.exists():
        raise InputError(f"there is no file {path}; check its name, which starts from the campaign file's folder")


def check_size(path: Path, rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(f"{path.name} has {rows:,} rows, and the limit is {MOST_ROWS:,}; cut it to the study's area")


def _plain_numbers(column: TextColumn, has_decimal_comma: bool) -> Array | None:
    if column.kind != "number" or _CODE.search("\n".join(column.words)):
        return None
    if has_decimal_comma and any("." in word for word in column.words):
        return None
    mark = "," if has_decimal_comma else "."
    try:
        numbers = np.array([float(word.replace(mark, ".") or "nan") for word in column.words])
    except ValueError:
        return None
    # 1.1 and 1.10 are different codes.
    return numbers[column.codes] if len(np.unique(numbers)) == len(set(column.words)) else None


def _without_percent_signs(table: TextTable, column: TextColumn) -> TextColumn:
    if not any(word.endswith("%") and _PERCENTAGE.fullmatch(word) for word in column.sample):
        return column
    words = column.words.copy()
    for position, word in enumerate(column.words):
        if NUMBER.fullmatch(word) and word.strip("0.,"):
            raise table.cell_error(column, position, "has no %, and other cells there do; write them all in one way")
        percentage = _PERCENTAGE.fullmatch(word)
        if percentage:
            words[position] = percentage[1]
    return TextColumn(column.name, words, column.codes, "%")
