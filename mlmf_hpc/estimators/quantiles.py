"""Quantiles by multilevel multifidelity inverse transform sampling.

An estimate of the mean is a weighted sum of the means of columns. The same sum of their quantiles
estimates the quantile. Intervals come from a bootstrap of the folds of each stream.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.estimators.moments import FOLDS, Runs
from mlmf_hpc.estimators.protocol import Term

# Bootstrap replicates. With 200, a standard error is known to 5%.
REPLICATES = 200
# A quantile is given if some column has this many samples on each side of it. With three, a 95% interval has two ends.
LEAST_BEYOND = 3
_GRID = np.arange(1, 1000) / 1000
# A longer column is summarised at this many ranks for the bootstrap, which bounds its time.
_MAX_KNOTS = 1500
# A lowest value that this many runs share is a floor, such as a dry bed.
_SHARED = 10
_VALUES_AT_ONCE = 2**24


class Quantiles(NamedTuple):
    """Each is (probabilities, outputs). A value that the samples cannot support is NaN."""

    value: Array
    low: Array  # the ends of the 95% interval
    high: Array
    borrowed: Array  # the high-fidelity runs do not reach this far out, so those of a cheaper model or level stand in
    floor: Array  # a lowest value that many runs share, such as a dry bed's; else -inf

    @property
    def reach(self) -> Array:
        """From each value to the further end of its interval."""
        return np.maximum(self.high - self.value, self.value - self.low)


class Ranked:
    """One output of one column, from its largest value down. Skipped runs are left out."""

    def __init__(self, values: Array, weights: Array | None, left_out: float = 0.0) -> None:
        failed = np.isnan(values)
        order = np.argsort(-values, kind="stable")[: len(values) - failed.sum()]
        self.values, self._folds = values[order], order % FOLDS
        weights = np.ones(len(values)) if weights is None else weights
        self._weights = weights[order]
        # Weights average 1 by their nature, which is surer than their sum, and matters in the tail.
        self._totals = np.bincount(
            np.arange(len(values)) % FOLDS, 1 - weights * failed / max(1 - left_out, 2**-53), FOLDS
        )
        self.at_least = np.cumsum(self._weights) / self._totals.sum()

    def rank(self, tails: Array) -> Array:
        """How many samples lie above each quantile."""
        return np.searchsorted(self.at_least, tails * (1 + 1e-9), side="right")

    def quantile(self, tails: Array) -> Array:
        return self.values[np.minimum(self.rank(tails), len(self.values) - 1)]

    def beyond(self, tails: Array) -> Array:
        """The samples on the thinner side of each quantile."""
        rank = self.rank(tails)
        return np.minimum(rank, len(self.values) - np.searchsorted(self.at_least, tails * (1 - 1e-9), side="left") - 1)

    def replicates(self, tails: Array, counts: Array) -> Array:
        """The quantiles when each fold counts as often as a row of `counts` says."""
        size = len(self.values)
        # A long column is summarised at knots, which are close together in its tails.
        shares = special.expit(np.linspace(-1, 1, _MAX_KNOTS) * np.log(size + 1))
        knots = np.arange(size) if size <= _MAX_KNOTS else np.unique(np.rint(shares * (size - 1)).astype(int))
        bins = np.minimum(np.searchsorted(knots, np.arange(size)), len(knots) - 1)
        mass = np.bincount(self._folds * len(knots) + bins, self._weights, FOLDS * len(knots)).reshape(FOLDS, -1)
        at_least = counts @ mass.cumsum(axis=1) / (counts @ self._totals)[:, None]
        if size > _MAX_KNOTS:
            return np.array([np.interp(tails, row, self.values[knots]) for row in at_least])
        return self.values[np.minimum([np.searchsorted(row, tails, side="right") for row in at_least], size - 1)]


def quantiles(runs: Runs, terms: Sequence[Term], tails: Array, outputs: Sequence[int] | None = None) -> Quantiles:
    """`tails` are probabilities of exceedance, which keep their digits where 1 - tail would not."""
    outputs = range(runs.width) if outputs is None else outputs
    lengths: dict[Column, int] = defaultdict(int)
    for term in terms:
        lengths[term.column] = max(lengths[term.column], term.length)
    rng = np.random.default_rng(0)
    # The Bayesian bootstrap never leaves a short column empty.
    counts = {stream: rng.exponential(size=(REPLICATES, FOLDS)) for stream in sorted({c.stream for c in lengths})}
    weights = {column: runs.weights(column, 0, length) for column, length in lengths.items()}
    found, step = [], max(1, _VALUES_AT_ONCE // sum(lengths.values()))
    for first in range(0, len(outputs), step):
        chosen = list(outputs[first : first + step])
        values = {column: read_outputs(runs, column, length, chosen) for column, length in lengths.items()}
        for position, output in enumerate(chosen):
            parts: dict[tuple[str, int], list[tuple[float, Ranked]]] = defaultdict(list)
            own = []
            for column, length, weight in terms:
                ratios = weights[column]
                own_weights = None if ratios is None else ratios[:length]
                ranked = Ranked(values[column][:length, position], own_weights, runs.left_out)
                if weight[output] and len(ranked.values):
                    parts[column.stream, length].append((weight[output], ranked))
                    own += [ranked] if column.model == terms[0].column.model else []
            found.append(_of_one_output(parts, own, counts, tails, weights[terms[0].column] is not None))
    return Quantiles(*(np.array(part).T for part in zip(*found, strict=True)))


def read_outputs(runs: Runs, column: Column, length: int, outputs: list[int]) -> Array:
    step = max(1, 2**20 // runs.width)
    return np.concatenate([runs.values(column, i, min(i + step, length))[:, outputs] for i in range(0, length, step)])


def _of_one_output(
    parts: dict[tuple[str, int], list[tuple[float, Ranked]]],
    own: list[Ranked],
    counts: dict[str, Array],
    tails: Array,
    weighted: bool,
) -> Quantiles:
    def total(part: list[tuple[float, Ranked]], at: Array) -> Array:
        return np.sum([weight * ranked.quantile(at) for weight, ranked in part], axis=0)

    every = [entry for part in parts.values() for entry in part]
    # A sum of quantile functions with negative weights need not rise, so it is sorted.
    rising = np.concatenate([[-np.inf], np.sort(total(every, _GRID)), [np.inf]])
    cell = np.searchsorted(_GRID, 1 - tails - 1e-12)
    value = np.clip(total(every, tails), rising[cell], rising[cell + 1])
    order = np.argsort(-tails)
    value[order] = np.maximum.accumulate(value[order])
    # Samples that have missed the heavy weights beyond a level show too little error. Those just below it help.
    judged = np.concatenate([tails, np.where(tails < 0.25, 2 * tails, tails)]) if weighted else tails
    replicates, guess = np.zeros((REPLICATES, len(judged))), np.zeros(len(tails))
    for (stream, _), part in parts.items():
        replicates += np.sum([weight * ranked.replicates(judged, counts[stream]) for weight, ranked in part], axis=0)
        # Beyond a short column's last samples, its term is taken to go on as it did from the median.
        seen = part[0][1].at_least
        inner = np.clip(np.where(tails < 0.5, seen[min(1, len(seen) - 1)], 2 / len(seen)), 1e-300, 0.3)
        reach = special.ndtri(np.minimum(tails, 1 - tails)) / special.ndtri(inner)
        guess += (np.abs(total(part, tails) - total(part, np.array([0.5]))) * np.maximum(reach - 1, 0)) ** 2
    variance = replicates.var(axis=0).reshape(-1, len(tails)).max(axis=0)
    spread = special.stdtrit(FOLDS - 1, 0.975) ** 2 * variance * (FOLDS + 1) / (FOLDS - 1)
    supported = np.max([ranked.beyond(tails) for _, ranked in every], axis=0) >= LEAST_BEYOND
    borrowed = supported & (np.max([ranked.beyond(tails) for ranked in own], axis=0) < 1)
    lowest = min((ranked.values[-1] for ranked in own), default=-np.inf)
    floor = lowest if sum((ranked.values[-_SHARED:] == lowest).sum() for ranked in own) >= _SHARED else -np.inf
    value = np.where(supported, np.maximum(value, floor), np.nan)
    half_width = np.sqrt(spread + guess)
    return Quantiles(
        value, np.maximum(value - half_width, floor), value + half_width, borrowed, np.full(len(tails), floor)
    )


# Tails from 1 - 1e-8 down to 1e-8, for reading probabilities off the quantiles.
CURVE = special.expit(np.sinh(np.linspace(3.6, -3.6, 361)))


def tail_at(value: Array, half_width: Array, threshold: float) -> tuple[float, float, float] | None:
    """The chance of exceeding a threshold, and its interval, from one output's quantiles at `CURVE`.

    None if the band does not cross the threshold, or the curve is flat near it.
    """
    known = ~np.isnan(value)
    value, half_width, logits = value[known], half_width[known], special.logit(CURVE[known])
    # The band's edges are made to rise by widening it.
    upper, lower = np.maximum.accumulate(value + half_width), np.minimum.accumulate((value - half_width)[::-1])[::-1]
    if not len(value) or not upper[0] < threshold < lower[-1]:
        return None
    near = value[np.searchsorted(upper, threshold) - 1 : np.searchsorted(lower, threshold, side="right") + 1]
    if (np.diff(near) <= 0).any():
        return None
    middle, low, high = (float(special.expit(np.interp(threshold, edge, logits))) for edge in (value, lower, upper))
    return middle, low, high
