"""A measured record, and how it was read."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.messages import Message

_SPACES = re.compile(r"\s")
_SPACES_AND_UNIT = re.compile(r"\s|[(\[].*")


def match_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that matches: exactly, else ignoring case and spaces, else ignoring a unit in brackets too."""
    names = list(known)
    if name in names:
        return name
    plain = re.sub(r"\s", "", name).casefold()
    for ignored in _SPACES, _SPACES_AND_UNIT:
        alike = [other for other in names if ignored.sub("", other).casefold() == plain]
        if len(alike) == 1:
            return alike[0]
    return None


@dataclass(frozen=True, eq=False)
class Record:
    """`times` is datetime64[s], oldest first. Each column is float64, aligned with it, with NaN where missing."""

    path: Path
    times: Array | None
    columns: dict[str, Array]
    warnings: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    text_columns: list[str] = field(default_factory=list)
    read_as: dict[str, Any] = field(default_factory=dict)
    in_file: list[str] = field(default_factory=list)  # the names of all the file's columns, in order

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def named(self, name: str) -> str:
        """A number stands for the column at that position in the file, unless a column has it for a name."""
        is_position = name.isdecimal() and name not in self.in_file and 0 < int(name[:9]) <= len(self.in_file)
        return self.in_file[int(name) - 1] if is_position else name

    def column(self, name: str) -> Array:
        name = self.named(name)
        matched = match_name(name, [*self.columns, *self.text_columns])
        if matched in self.columns:
            return self.columns[matched]
        if matched:
            raise InputError(
                Message(
                    "{path}: column {matched} holds text, not numbers; "
                    "if a word marks its gaps, give it with {--missing}",
                    path=self.path,
                    matched=matched,
                )
            )
        if name in self.read_as.get("time", ()):
            raise InputError(f"{self.path}: column {name} gives the times; {suggest('', self.columns)}")
        stacked = [column for column in self.columns if column.startswith(f"{name} ")]
        if stacked and name in self.in_file:
            raise InputError(
                f"{self.path}: {name} holds several quantities; choose from {some(map(repr, stacked), 20)}"
            )
        raise InputError(f"{self.path}: no column of numbers is named {name}; {suggest(name, self.columns)}")

    def warnings_for(self, names: Iterable[str]) -> list[str]:
        """The warnings about these columns, or about the whole file."""
        known = [*self.columns, *self.text_columns]
        wanted = {match_name(self.named(name), known) for name in names}
        other_prefixes = tuple(f"{name}: " for name in known if name not in wanted)
        return [warning for warning in self.warnings if not warning.startswith(other_prefixes)]

    def to_dict(self) -> dict[str, Any]:
        span = {}
        if self.times is not None:
            span = {"start": str(self.times[0]), "end": str(self.times[-1])}
        return {
            "rows": self.rows,
            **span,
            "columns": {name: _summary(values, self.units.get(name)) for name, values in self.columns.items()},
            "text_columns": self.text_columns,
            "read_as": self.read_as,
            "warnings": [str(warning) for warning in self.warnings],
        }


def _summary(values: Array, unit: str | None) -> dict[str, Any]:
    valid = values[~np.isnan(values)]
    summary: dict[str, Any] = {
        "valid": len(valid),
        "missing": len(values) - len(valid),
        "min": None,
        "max": None,
        "mean": None,
        "unit": unit,
    }
    if len(valid):
        summary["min"] = float(valid.min())
        summary["max"] = float(valid.max())
        summary["mean"] = float((valid / len(valid)).sum())  # Dividing first keeps the sum from overflowing.
    return summary
