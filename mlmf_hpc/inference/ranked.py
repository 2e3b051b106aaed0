"""The empirical quantiles of many cells at once. *Tails* are probabilities of exceedance, as (tails, cells)."""

from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array

# A sum of shares that equals a tail in exact arithmetic counts as equal to it.
_JUST_OVER = 1 + 1e-9


class Ranked:
    """Each cell's values, from the largest down, with the estimated chance of reaching each."""

    def __init__(self, values: Array, shares: Array) -> None:
        """`values` is (runs, cells). A run adds its share to the chance of exceeding anything below its value.

        `shares` has an entry for each run, or one for each run and cell.
        """
        self.values = values
        self.shares = shares.reshape(len(values), -1)
        self.count, self.width = values.shape
        self._cells = np.arange(self.width)
        self._has_equal_shares = bool(shares.min() == shares.max() > 0)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(np.ascontiguousarray(self.values.T), axis=1)[:, ::-1]

    @cached_property
    def _falling(self) -> Array:
        """As (cells, runs)."""
        rising = np.array(self.values.T, order="C")
        rising.sort(axis=1)
        return rising[:, ::-1]

    @cached_property
    def _at_least(self) -> Array:
        """Rising chances, as (cells, runs), or as one row for all cells."""
        if self._has_equal_shares:
            return np.arange(1, self.count + 1)[None] * self.shares[0, 0]
        chances = np.cumsum(np.take_along_axis(self.shares.T, self._order, axis=1), axis=1)
        if self.shares.min() >= 0:
            return chances
        # With negative shares the chances need not rise. Sorting them never moves them away from the truth
        # (Chernozhukov et al. 2010). Equal values first get the chance of the last of them.
        ends_a_tie = np.diff(self._falling, axis=1, append=-np.inf) < 0
        last_of_tie = np.minimum.accumulate(np.where(ends_a_tie, np.arange(self.count), self.count)[:, ::-1], axis=1)
        return np.sort(np.take_along_axis(chances, last_of_tie, axis=1), axis=1)

    def rank(self, tails: Array) -> Array:
        """How many runs lie above each quantile."""
        return self._count_up_to(tails * _JUST_OVER)

    def _count_up_to(self, chances: Array) -> Array:
        chances = np.broadcast_to(chances, (*chances.shape[:-1], self.width))
        if len(self._at_least) == 1:
            return np.searchsorted(self._at_least[0], chances, side="right")
        counts = np.zeros(chances.shape, int)
        for power in reversed(range(self.count.bit_length())):
            longer = np.minimum(counts + (1 << power), self.count)
            counts = np.where(self._at_least[self._cells, longer - 1] <= chances, longer, counts)
        return counts

    def at_rank(self, ranks: Array | int) -> Array:
        return self._falling[self._cells, np.clip(ranks, 0, self.count - 1)]

    def chance_at_rank(self, rank: int) -> Array:
        """For each cell, or for all: the chance of reaching the value with so many runs above it."""
        return self._at_least[:, min(max(rank, 0), self.count - 1)]

    def chance_above(self, levels: Array) -> Array:
        """`levels` is (levels, cells)."""
        counts = np.zeros(levels.shape, int)
        if len(levels) > self.width:
            for cell, falling in enumerate(self._falling):
                counts[:, cell] = np.searchsorted(-falling, -levels[:, cell])
        else:
            for power in reversed(range(self.count.bit_length())):
                longer = np.minimum(counts + (1 << power), self.count)
                counts = np.where(self._falling[self._cells, longer - 1] > levels, longer, counts)
        at_least = np.broadcast_to(self._at_least, (self.width, self.count))
        return np.where(counts > 0, at_least[self._cells, counts - 1], 0)

    def quantile(self, tails: Array) -> Array:
        """The lowest values that are exceeded with at most these chances."""
        return self.at_rank(self.rank(tails))

    def beyond(self, tails: Array) -> Array:
        """The runs on the thinner side of each quantile."""
        above = self.rank(tails)
        if not self._has_equal_shares:
            # Of runs that share the lowest value, such as a dry bed's, the lightest count as lying above.
            lightest_first = np.searchsorted(np.cumsum(np.sort(self.shares[:, 0])), tails * _JUST_OVER, side="right")
            above = np.where(self.at_rank(above) == self.at_rank(self.count), np.maximum(above, lightest_first), above)
        below = self.count - 1 - self._count_up_to(tails / _JUST_OVER)
        return np.minimum(above, below)


def weighted_quantiles(values: Array, weights: Array, tails: Array) -> Array:
    """Of one sample, whose weights are likelihood ratios."""
    return Ranked(values[:, None], weights / len(values)).quantile(tails[:, None])[:, 0]
