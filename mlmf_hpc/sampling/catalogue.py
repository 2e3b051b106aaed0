"""A catalogue of events, as a source of samples."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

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
        sha256 = hashlib.sha256(json.dumps([sorted(self.columns), self.labels], sort_keys=True).encode())
        for name in sorted(self.columns):
            sha256.update(self.columns[name].astype("<f8").tobytes())
        return sha256.hexdigest()


class _Ranked(NamedTuple):
    weights: dict[str, float]
    inputs: "CatalogueInputs"


class CatalogueInputs:
    """Each sample is one row of the table, plus independent draws of the other inputs.

    `rate` names the column that holds how often each event occurs in a year. Without it, all are equally likely.
    """

    def __init__(self, table: EventTable, rate: str | None, others: Inputs) -> None:
        self.table = table
        self.rate = rate
        self._others = others
        self._last_ranked: _Ranked | None = None
        rates = table.columns[rate] if rate else np.ones(len(table))
        self.chances = rates / rates.sum()
        self._cumulative_rates = rates.cumsum()
        self.names = tuple(sorted([*table.columns, *others.names]))
        self._table_positions = {name: self.names.index(name) for name in sorted(table.columns)}
        self._other_positions = [self.names.index(name) for name in others.names]
        self.weighted = others.weighted
        self.left_out = others.left_out

    @property
    def chooser(self) -> int:
        """The position, in a sample, of the uniform number that picks the row."""
        return min(self._table_positions.values())

    def ranking(self, samples: Array, outputs: Array) -> dict[str, float]:
        """Each column's weight in the sum that best follows these samples' outputs, by least squares."""
        names = [name for name in self.table.columns if name != self.rate]
        if not names:
            names = [str(self.rate)]
        inputs = samples[:, [self._table_positions[name] for name in names]]
        deviations = inputs.std(axis=0)
        standardised = ratio(inputs - inputs.mean(axis=0), deviations)
        response = ratio(outputs, outputs.std(axis=0)).sum(axis=1)
        standardised_slopes = np.linalg.lstsq(standardised, response - response.mean())[0]
        slopes = ratio(standardised_slopes, deviations)
        return {name: float(f"{slope:.6g}") for name, slope in zip(names, slopes, strict=True)}

    def ranked(self, weights: dict[str, float]) -> "CatalogueInputs":
        """The same events in the order of a weighted sum of the columns, so that neighbours are alike."""
        if self._last_ranked is None or self._last_ranked.weights != weights:
            columns = self.table.columns
            weighted_sum = np.sum([weight * columns[name] for name, weight in weights.items()], axis=0)
            order = np.argsort(weighted_sum, kind="stable")
            table = replace(self.table, columns={name: values[order] for name, values in columns.items()})
            self._last_ranked = _Ranked(weights, CatalogueInputs(table, self.rate, self._others))
        return self._last_ranked.inputs

    @property
    def cuts(self) -> list[Cut]:
        return self._others.cuts

    def transform(self, values: Array, rows: Array | None = None) -> tuple[Array, Array]:
        """As `Inputs.transform`. Unless `rows` is given, the first catalogue column's uniform number picks the row."""
        if rows is None:
            chosen = values[:, self.chooser] * self._cumulative_rates[-1]
            rows = np.searchsorted(self._cumulative_rates, chosen, side="left")
        others, weights = self._others.transform(values[:, self._other_positions])
        values[:, self._other_positions] = others
        for name, position in self._table_positions.items():
            values[:, position] = self.table.columns[name][rows]
        return values, weights
