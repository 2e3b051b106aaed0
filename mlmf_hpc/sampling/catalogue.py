"""A catalogue of events, as a source of samples."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.sampling.inputs import Cut, Inputs

# On this stream, sample i is row i of the catalogue. On any other, rows are drawn in proportion to their rates.
EVERY_ROW = "rows"


@dataclass(frozen=True, eq=False)
class EventTable:
    """One row for each event. Samples are numeric, so a text column holds indices into its list of `labels`."""

    columns: dict[str, Array]
    labels: dict[str, list[str]]
    whole: tuple[str, ...]  # the columns that are written without decimals

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @cached_property
    def digest(self) -> str:
        """A hash of the contents, which does not depend on the file's format or the order of its columns."""
        found = hashlib.sha256(json.dumps([sorted(self.columns), self.labels], sort_keys=True).encode())
        for name in sorted(self.columns):
            found.update(self.columns[name].astype("<f8").tobytes())
        return found.hexdigest()


class CatalogueInputs:
    """Each sample is one row of the table, plus independent draws of the other inputs."""

    def __init__(self, table: EventTable, rate: str | None, others: Inputs) -> None:
        self.table = table
        self.rate = rate
        self._others = others
        self._ranked: tuple[dict[str, float], CatalogueInputs] | None = None
        rates = table.columns[rate] if rate else np.ones(len(table))
        self.chances = rates / rates.sum()
        self._cumulative = rates.cumsum()
        self.names = tuple(sorted([*table.columns, *others.names]))
        self._own = {name: self.names.index(name) for name in sorted(table.columns)}
        self._rest = [self.names.index(name) for name in others.names]
        self.weighted = others.weighted
        self.left_out = others.left_out

    @property
    def chooser(self) -> int:
        """The uniform number that picks the row."""
        return min(self._own.values())

    def ranking(self, samples: Array, outputs: Array) -> dict[str, float]:
        """The weighted sum of the columns that best follows these samples' outputs."""
        names = [name for name in self.table.columns if name != self.rate] or [str(self.rate)]
        inputs = samples[:, [self._own[name] for name in names]]
        total = ratio(outputs, outputs.std(axis=0)).sum(axis=1)
        spread = inputs.std(axis=0)
        slopes = np.linalg.lstsq(ratio(inputs - inputs.mean(axis=0), spread), total - total.mean())[0]
        return {name: float(f"{slope:.6g}") for name, slope in zip(names, ratio(slopes, spread), strict=True)}

    def ranked(self, weights: dict[str, float]) -> "CatalogueInputs":
        """The same events in the order of a weighted sum of the columns, so that neighbours are alike."""
        if self._ranked is None or self._ranked[0] != weights:
            columns = self.table.columns
            order = np.argsort(
                np.sum([weight * columns[name] for name, weight in weights.items()], axis=0), kind="stable"
            )
            table = replace(self.table, columns={name: values[order] for name, values in columns.items()})
            self._ranked = weights, CatalogueInputs(table, self.rate, self._others)
        return self._ranked[1]

    @property
    def cuts(self) -> list[Cut]:
        return self._others.cuts

    def transform(self, values: Array, rows: Array | None = None) -> tuple[Array, Array]:
        """As `Inputs.transform`. Unless `rows` is given, the first catalogue column's uniform number picks the row."""
        if rows is None:
            chosen = values[:, self.chooser] * self._cumulative[-1]
            rows = np.searchsorted(self._cumulative, chosen, side="left")
        values[:, self._rest], weights = self._others.transform(values[:, self._rest])
        for name, position in self._own.items():
            values[:, position] = self.table.columns[name][rows]
        return values, weights
