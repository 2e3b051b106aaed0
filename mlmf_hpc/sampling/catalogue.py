"""A catalogue of events, as a source of samples."""

import hashlib
import json
import string
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.sampling.inputs import Cut, Inputs

# On this stream, sample i is row i of the catalogue. On any other, rows are drawn in proportion to their rates.
EVERY_ROW = "rows"
# Stored odds have a letter for each event. Each letter stands for √2 times the odds of the one before.
_LETTERS = np.frombuffer(string.ascii_letters.encode(), np.uint8)


def spelt(odds: Array) -> str:
    """Positive odds, to within 20%. A million events then take a megabyte."""
    steps = np.rint(2 * np.log2(odds / odds.min())).astype(int)
    return _LETTERS[np.minimum(steps, len(_LETTERS) - 1)].tobytes().decode()


def _odds_of(letters: str) -> Array:
    steps = np.zeros(256)
    steps[_LETTERS] = np.arange(len(_LETTERS))
    return 2 ** (steps[np.frombuffer(letters.encode(), np.uint8)] / 2)


@dataclass(frozen=True, eq=False)
class EventTable:
    """One row for each event. Samples are numeric, so a text column holds indices into its list of `labels`."""

    columns: dict[str, Array]
    labels: dict[str, list[str]]
    whole: tuple[str, ...]  # the columns that are written without decimals

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def in_order(self, rows: Array) -> "EventTable":
        return replace(self, columns={name: values[rows] for name, values in self.columns.items()})

    @cached_property
    def digest(self) -> str:
        """A hash of the contents, which does not depend on the file's format or the order of its columns."""
        sha256 = hashlib.sha256(json.dumps([sorted(self.columns), self.labels], sort_keys=True).encode())
        for name in sorted(self.columns):
            sha256.update(self.columns[name].astype("<f8").tobytes())
        return sha256.hexdigest()


class _Ranked(NamedTuple):
    by: dict[str, float] | str  # the columns' weights, or the events' odds
    inputs: "CatalogueInputs"


class CatalogueInputs:
    """Each sample is one row of the table, plus independent draws of the other inputs.

    `rate` names the column that holds how often each event occurs in a year. Without it, all are equally likely.
    With `odds`, each is drawn that many times as often, and its weight makes up for it.
    """

    def __init__(self, table: EventTable, rate: str | None, others: Inputs, odds: Array | None = None) -> None:
        self.table = table
        self.rate = rate
        self._others = others
        self._last_ranked: _Ranked | None = None
        rates = table.columns[rate] if rate else np.ones(len(table))
        self.chances = rates / rates.sum()
        self._row_weights = None if odds is None else (self.chances @ odds) / odds
        self._cumulative_rates = np.cumsum(rates if odds is None else rates * odds)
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
        if self._last_ranked is None or self._last_ranked.by != weights:
            columns = self.table.columns
            weighted_sum = np.sum([weight * columns[name] for name, weight in weights.items()], axis=0)
            table = self.table.in_order(np.argsort(weighted_sum, kind="stable"))
            self._last_ranked = _Ranked(weights, CatalogueInputs(table, self.rate, self._others))
        return self._last_ranked.inputs

    def tilted(self, letters: str) -> "CatalogueInputs":
        """The same events, drawn with the odds that `spelt` has written. Those of like odds are neighbours."""
        if self._last_ranked is None or self._last_ranked.by != letters:
            odds = _odds_of(letters)
            order = np.argsort(odds, kind="stable")
            inputs = CatalogueInputs(self.table.in_order(order), self.rate, self._others, odds[order])
            self._last_ranked = _Ranked(letters, inputs)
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
        if self._row_weights is not None:
            weights = weights * self._row_weights[rows]
        return values, weights
