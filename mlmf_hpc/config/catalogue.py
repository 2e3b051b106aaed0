"""The `catalogue` table: a file whose rows are events and whose columns are inputs."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import PrivateAttr

from mlmf_hpc.config.rate_column import rate_warning
from mlmf_hpc.config.reading import TableFile
from mlmf_hpc.config.schema import Name, explained
from mlmf_hpc.errors import InputError, message_of, suggest
from mlmf_hpc.sampling.catalogue import EventTable

if TYPE_CHECKING:
    from mlmf_hpc.observations.event_table import ReadTable

log = logging.getLogger("mlmf_hpc")


class Catalogue(TableFile):
    """The keys of the `catalogue` table and, after `read`, the events in its file."""

    rate: Name | None = None
    reuse: bool = True
    text: tuple[Name, ...] = ()

    _table: EventTable = PrivateAttr()

    @property
    def table(self) -> EventTable:
        return self._table

    @property
    def total_rate(self) -> float | None:
        """The events per year of all rows together, if the rows have rates."""
        if not self.rate:
            return None
        return math.fsum(self._table.columns[self.rate])

    @property
    def rate_warning(self) -> str | None:
        if not self.rate:
            return None
        return rate_warning(self.rate, self._table.columns[self.rate])

    def holding(self, table: EventTable, **keys: Any) -> Self:
        """A copy that holds these events, with `keys` changed."""
        copy = self.model_copy(update=keys)
        copy._table = table
        return copy

    def read(self, folder: Path) -> Self:
        # pandas takes half a second to import, which a campaign without a catalogue should not pay.
        from mlmf_hpc.observations.event_table import read_event_table

        path = folder / self.file
        try:
            contents = read_event_table(path, self.read_options(), self.text)
        except InputError as error:
            raise InputError(self.worded(message_of(error), "catalogue")) from None
        for warning in contents.warnings:
            log.warning("%s: %s", path, self.worded(warning, "catalogue"))
        table = EventTable(columns=contents.columns, labels=contents.labels, whole=contents.whole)
        if self.rate is None:
            return self.holding(table)
        rate_column = _rate_column(self.rate, contents, path)
        _check_rates(rate_column, contents, path)
        catalogue = self.holding(table, rate=rate_column)
        if catalogue.rate_warning:
            log.warning("%s: %s", path, catalogue.rate_warning)
        return catalogue


def _rate_column(asked: str, contents: "ReadTable", path: Path) -> str:
    """The file's own name for the column that `catalogue.rate` asks for."""
    from mlmf_hpc.observations.record import match_name

    text_column = match_name(asked, contents.labels)
    if text_column:
        cell = contents.labels[text_column][0][:40]
        raise InputError(
            f"{path}: the rates in {text_column} are text, such as {cell!r}; write each as a number like 0.01"
        )
    numeric = [name for name in contents.columns if name not in contents.labels]
    column = match_name(asked, numeric)
    if column is None:
        raise InputError(f"{path}: catalogue.rate names no column of numbers {asked}; {suggest(asked, numeric)}")
    return column


def _check_rates(column: str, contents: "ReadTable", path: Path) -> None:
    rates = contents.columns[column]
    negative_rows = np.flatnonzero(rates < 0)
    if negative_rows.size:
        line = contents.lines[negative_rows[0]]
        raise InputError(f"{path}, line {line}: {column} is negative; a rate is the number of events per year")
    if not 0 < rates.sum() < math.inf:
        raise InputError(f"{path}: the rates in {column} add up to {rates.sum():g}; give events a year")


def with_catalogue(keys: Mapping[str, Any], folder: Path, source: object) -> dict[str, Any]:
    """The keys, with the catalogue's file read, since its columns are needed to check the rest."""
    table = keys.get("catalogue")
    if table is None or isinstance(table, Catalogue):
        return dict(keys)
    if isinstance(table, str | Path):
        table = {"file": table}
    if isinstance(table, Mapping) and isinstance(table.get("file"), Path):
        table = {**table, "file": str(table["file"])}
    with explained(source, "catalogue"):
        return {**keys, "catalogue": Catalogue.model_validate(table).read(folder)}
