"""Moments that grow with their columns, without reading old runs again."""

import copy
from collections.abc import Mapping

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Variables, columns_of
from mlmf_hpc.estimators.moments import FOLDS, Moments
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.source import Read
from mlmf_hpc.numerics import VALUES_IN_CACHE, VALUES_IN_MEMORY

# By model, what each cell's weighted values are measured from. It is 0 for a model that is not listed.
Centres = Mapping[str, Array]


class RunningSums:
    """The moments that were taken so far, by variables."""

    def __init__(self) -> None:
        self.of_whole_blocks: dict[Variables, Moments] = {}
        self.latest: dict[Variables, Moments] = {}
        self._centres: Centres = {}

    def about(self, centres: Centres) -> "RunningSums":
        """Those that were taken about other centres are dropped, but stay whole for whoever holds them."""
        if not np.array_equal(list(centres.values()), list(self._centres.values())):
            self.of_whole_blocks = {}
            self.latest = {}
            self._centres = centres
        return copy.copy(self)


class Samples:
    """Weighted values, and their moments over the first samples of any variables.

    Sums are taken over fixed blocks of samples, in order. So memory does not grow with the campaign, and the result is
    the same to the last bit however the runs were batched and whichever lengths were asked for before.

    Weights multiply a value's distance from a centre. Any centre gives the same mean, and a good one keeps the weights'
    own spread out of the variance.
    """

    def __init__(
        self, read: Read, width: int, design: Design, centres: Centres, sums: RunningSums | None = None
    ) -> None:
        self.width = width
        self._read = read
        self._design = design
        self._centres = centres
        self._block = FOLDS * (VALUES_IN_CACHE // FOLDS // max(width, 8) + 1)
        self._sums = (sums or RunningSums()).about(centres)

    def rows(self, variables: Variables, start: int, stop: int) -> list[Array]:
        """For each variable, as (samples, cells)."""
        values = {column: self._read(column, start, stop) for column in columns_of(variables)}
        if self._design.is_weighted:
            weights = self._design.weights(variables[0].plus, start, stop)[:, None]
            for column, rows in values.items():
                centre = self._centres.get(column.model, 0.0)
                values[column] = weights * (rows - centre) + centre * self._design.covered
        return [values[plus] - values[minus] if minus else values[plus] for plus, minus in variables]

    def weighted_sum(self, variables: Variables, weights: Array, count: int) -> Array:
        """Of the first samples, as (samples, cells)."""
        terms = zip(self.rows(variables, 0, count), weights.T, strict=True)
        return sum((rows * weight for rows, weight in terms), np.zeros(1))

    def moments(self, variables: Variables, count: int) -> Moments:
        moments = self._sums.latest.get(variables)
        if moments and moments.count == count:
            return moments
        moments = self._sums.of_whole_blocks.get(variables)
        if moments and moments.count > count:
            moments = None
        for start in range(moments.count if moments else 0, count, self._block):
            rows = self.rows(variables, start, min(start + self._block, count))
            moments = moments + Moments.of(rows, moments.origin) if moments else Moments.of(rows)
            if len(rows[0]) == self._block:
                _keep(self._sums.of_whole_blocks, variables, moments)
        assert moments
        _keep(self._sums.latest, variables, moments)
        return moments


def _keep(kept: dict[Variables, Moments], variables: Variables, moments: Moments) -> None:
    """Forget what was kept longest ago, once it is too much. Each one's scatter takes four times its products."""
    kept.pop(variables, None)
    kept[variables] = moments
    while len(kept) > 1 and 4 * sum(entry.products.size for entry in kept.values()) > VALUES_IN_MEMORY:
        del kept[next(iter(kept))]
