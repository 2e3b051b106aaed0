"""The `catalogue` table: a file whose rows are events and whose columns are inputs."""

import logging
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import PrivateAttr

from mlmf_hpc.config.schema import Count, Integer, Line, Name, Section, explained
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.sampling.catalogue import EventTable

log = logging.getLogger("mlmf_hpc")

_NOT_READING_OPTIONS = {"file", "rate", "reuse", "text"}


class Catalogue(Section):
    """The keys of the `catalogue` table and, after `read`, the events in its file."""

    file: Line
    rate: Name | None = None
    reuse: bool = True
    text: tuple[Name, ...] = ()
    # These are the reading options of a measured record.
    encoding: Line | None = None
    sheet: Line | None = None
    separator: str | None = None
    decimal: Literal["point", "comma"] | None = None
    header_line: Integer | None = None
    first_line: Count | None = None
    last_line: Count | None = None
    names: tuple[Name, ...] = ()
    ignore: tuple[Name, ...] = ()
    missing: tuple[str, ...] = ()
    where: tuple[Line, ...] = ()

    _table: EventTable = PrivateAttr()

    @property
    def table(self) -> EventTable:
        return self._table

    @property
    def total_rate(self) -> float | None:
        return math.fsum(self._table.columns[self.rate]) if self.rate else None

    def holding(self, table: EventTable, **keys: Any) -> Self:
        """A copy that holds these events, with `keys` changed."""
        copy = self.model_copy(update=keys)
        copy._table = table
        return copy

    def read(self, folder: Path) -> Self:
        # pandas takes half a second to import, which a campaign without a catalogue should not pay.
        from mlmf_hpc.observations.event_table import read_event_table
        from mlmf_hpc.observations.options import ReadOptions
        from mlmf_hpc.observations.record import match_name

        path = folder / self.file
        options = {key: value for key, value in self if key not in _NOT_READING_OPTIONS}
        try:
            found = read_event_table(path, ReadOptions(**options), self.text)
        except InputError as error:
            raise InputError(_with_keys(str(error))) from None
        for warning in found.warnings:
            log.warning("%s: %s", path, _with_keys(warning))
        table = EventTable(*found[:3])
        numeric = [name for name in found.columns if name not in found.labels]
        if self.rate is None:
            return self.holding(table)
        if name := match_name(self.rate, found.labels):
            cell = found.labels[name][0][:40]
            raise InputError(
                f"{path}: the rates in {name} are text, such as {cell!r}; write each as a number like 0.01"
            )
        if (rate := match_name(self.rate, numeric)) is None:
            raise InputError(
                f"{path}: catalogue.rate names no column of numbers {self.rate}; {suggest(self.rate, numeric)}"
            )
        if (negative := np.flatnonzero(table.columns[rate] < 0)).size:
            raise InputError(
                f"{path}, line {found.lines[negative[0]]}: {rate} is negative; a rate is the number of events per year"
            )
        if not 0 < table.columns[rate].sum() < math.inf:
            raise InputError(f"{path}: the rates in {rate} add up to {table.columns[rate].sum():g}; give events a year")
        return self.holding(table, rate=rate)


def _with_keys(message: str) -> str:
    """Rewrite the command-line options in a reader's message, such as --sheet, as keys of the catalogue table."""

    def key(found: re.Match[str]) -> str:
        name = found[1].replace("-", "_")
        value = f' = "{found[2]}"' if found[2] else ""
        return f"catalogue.{name}{value}" if name in Catalogue.model_fields else found[0]

    return re.sub(r"--([a-z][a-z-]+)(?: (point|comma)\b)?", key, message)


def with_catalogue(keys: Mapping[str, Any], folder: Path, source: object) -> dict[str, Any]:
    """The keys, with the catalogue's file read, since its columns are needed to check the rest."""
    given = keys.get("catalogue")
    if given is None or isinstance(given, Catalogue):
        return dict(keys)
    table = {"file": given} if isinstance(given, str | Path) else given
    if isinstance(table, Mapping) and isinstance(table.get("file"), Path):
        table = {**table, "file": str(table["file"])}
    with explained(source, "catalogue"):
        return {**keys, "catalogue": Catalogue.model_validate(table).read(folder)}
