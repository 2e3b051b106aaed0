"""MLBLUE, the best linear unbiased estimator of Schaden and Ullmann.

A group is some models and levels, run together on a stream of their own. The pilot's groups are the streams of
MLMF, and any part of one of those can become a group. So no cheap pair is ever run beside every expensive one just
to learn a covariance.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators import nested
from mlmf_hpc.estimators.allocation import MAX_COUNT, Part, cheapest, doubled, worth
from mlmf_hpc.estimators.blue_design import Groups, precision
from mlmf_hpc.estimators.columns import Column, Hierarchy, Lengths, Variable
from mlmf_hpc.estimators.moments import FOLDS, Data, Moments, scatter
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.estimators.regression import Spread, held_out
from mlmf_hpc.estimators.unseen import Unseen

PREFIX = "group-"
# A group of k needs k + LEAST_SPARE samples to count, and starts with k + SPARE. An inverted
# sample covariance has no finite variance with fewer than k + 4.
LEAST_SPARE, SPARE = 4, 12
# Of a pilot stream with more pairs than this, only small parts and neighbours in cost are tried: 7 have 126 parts.
ALL_PARTS_UP_TO = 7

Pair = tuple[str, int]  # a model and a level


class Group(NamedTuple):
    pairs: tuple[Pair, ...]
    stream: str
    length: int = 0

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(Variable(Column(self.stream, *pair)) for pair in self.pairs)


class Known(NamedTuple):
    """A group that has been run. Its covariance is `factor` times that of its draws, plus `common`."""

    group: Group
    moments: Moments
    factor: Array
    common: Array
    extra: Array  # sums of products, of jumps that its samples may have missed

    def of_mean(self, products: Array) -> Array:
        """As `seen_of_mean`, with the jumps that may have been missed."""
        return self.seen_of_mean(products) + self.extra / self.group.length**2

    def seen_of_mean(self, products: Array) -> Array:
        """The covariance of the group's mean, from sums of products of some of its draws."""
        # Fewer degrees of freedom allow for the bias of an inverted sample covariance.
        freedom = np.maximum(products[..., -1:, -1:] - len(self.group.pairs) - 1, 1)
        return (scatter(products) / freedom * self.factor[:, None, None] + self.common[:, None, None]) / self.moments.n


class Unit(NamedTuple):
    """A group's covariance for one unit of `worth`, from the longest group that holds it."""

    seen: Array
    cautious: Array  # as if the jumps that may have been missed went on at that rate
    extra: Array  # those jumps' sums of products


class Blue:
    def __init__(self, hierarchy: Hierarchy) -> None:
        self._multilevel = nested.multilevel_multifidelity(hierarchy)
        self.differences = self._multilevel.differences
        self._pairs: list[Pair] = list(dict.fromkeys(column.fidelity for column in self._multilevel.pilot()))
        self._high_fidelity = [self._pairs.index(variable.plus.fidelity) for variable in self.differences]
        self._parents = self._groups_in(self._multilevel.pilot())

    def pilot(self, size: int | None = None) -> Lengths:
        return self._multilevel.pilot(size)

    def uses(self, column: Column) -> bool:
        return self._multilevel.uses(column) or (column.stream.startswith(PREFIX) and column.fidelity in self._pairs)

    def completed(self, lengths: Lengths) -> Lengths:
        return lengths

    def _groups_in(self, lengths: Lengths) -> list[Group]:
        pilot, streams = self.pilot(), defaultdict[str, list[Column]](list)
        for column in pilot | lengths:
            if column in pilot or (column.stream.startswith(PREFIX) and column.fidelity in self._pairs):
                streams[column.stream].append(column)
        return [
            Group(
                tuple(column.fidelity for column in columns), stream, min(lengths.get(column, 0) for column in columns)
            )
            for stream, columns in streams.items()
        ]

    def _usable(self, lengths: Lengths) -> list[Group] | None:
        """None while a pilot stream is too short to give a covariance."""
        groups = self._groups_in(lengths)
        long = [group for group in groups if group.length >= len(group.pairs) + LEAST_SPARE]
        return long if long[: len(self._parents)] == groups[: len(self._parents)] else None

    def _positions(self, group: Group) -> list[int]:
        return [self._pairs.index(pair) for pair in group.pairs]

    def estimate(self, data: Data, lengths: Lengths) -> Estimate:
        if (groups := self._usable(lengths)) is None:
            return self._multilevel.estimate(data, lengths)
        unseen = Unseen.of(data, lengths)
        known, positions = _known(data, groups, unseen), [self._positions(group) for group in groups]
        design = Groups(positions, len(self._pairs))
        covariances = [entry.of_mean(entry.moments.total) for entry in known]
        weights = design.weights(covariances, self._high_fidelity[-1])
        left_out = [entry.of_mean(entry.moments.total - entry.moments.products) for entry in known]
        parts = []
        for entry, own, by_fold in zip(known, weights, design.weights(left_out, self._high_fidelity[-1]), strict=True):
            group, moments = entry.group, entry.moments
            tested = held_out(moments, by_fold, moments.n - len(group.pairs))
            spread = Spread(tested.variance + entry.common * own.sum(axis=1) ** 2, tested.degrees_of_freedom)
            squares = unseen.squares(group.variables, own, group.length)
            parts.append(nested.Step(group.variables, own, group.length, moments, spread, squares))
        means = [
            sum(
                (w * entry.moments.mean).sum(axis=1)
                for w, entry in zip(design.weights(covariances, i), known, strict=True)
            )
            for i in self._high_fidelity
        ]
        return replace(nested.estimate_from(data, [parts]), level_means=np.diff(means, axis=0, prepend=0))

    def _candidates(self, data: Data, groups: Sequence[Group]) -> Iterator[Group]:
        seen = {frozenset(group.pairs) for group in groups}
        for parent in self._parents:
            pairs = sorted(parent.pairs, key=lambda pair: data.runs.cost(Column(parent.stream, *pair)))
            sizes = range(1, len(pairs) if len(pairs) <= ALL_PARTS_UP_TO else 4 if len(pairs) <= 16 else 3)
            parts = [part for size in sizes for part in combinations(pairs, size)]
            parts += [tuple(pairs[i:j]) for i, j in combinations(range(len(pairs) + 1), 2)]
            for part in parts:
                if frozenset(part) not in seen:
                    seen.add(frozenset(part))
                    name = PREFIX + hashlib.sha256(repr(sorted(p[:2] for p in part)).encode()).hexdigest()[:8]
                    yield Group(tuple(pair for pair in parent.pairs if pair in part), name)

    def _units(self, data: Data, lengths: Lengths, run: Sequence[Group], groups: Sequence[Group]) -> list[Unit]:
        known = sorted(_known(data, run, Unseen.of(data, lengths)), key=lambda entry: -entry.group.length)
        worths = [worth(entry.group.length, data.runs.sobol) for entry in known]
        seen = [entry.seen_of_mean(entry.moments.total) * value for entry, value in zip(known, worths, strict=True)]
        found = []
        for group in groups:
            i, source = next((i, entry) for i, entry in enumerate(known) if set(group.pairs) <= set(entry.group.pairs))
            inside = np.ix_(range(data.width), *[[source.group.pairs.index(pair) for pair in group.pairs]] * 2)
            extra = source.extra[inside]
            found.append(Unit(seen[i][inside], seen[i][inside] + extra * worths[i] / source.group.length**2, extra))
        return found

    def allocate(self, data: Data, lengths: Lengths, tolerance: Array, least: Lengths) -> Lengths:
        if (run := self._usable(lengths)) is None:
            short = {v.plus: len(group.pairs) + SPARE for group in self._parents for v in group.variables}
            return least | {column: max(length, least.get(column, 0)) for column, length in short.items()}
        first = self.differences[0]
        variance = data.moments((first,), first.length(lengths)).variance[:, 0]
        few, outputs = data.narrowed(variance / tolerance, nested.DECIDING_OUTPUTS)
        groups = [*run, *self._candidates(data, run)]
        costs = np.array([data.cost(group.variables) for group in groups])
        floor = np.array([nested.length_of(group.variables, least) for group in groups], dtype=float)
        start = np.array([len(group.pairs) + SPARE for group in groups], dtype=float)
        design, sobol = Groups([self._positions(group) for group in groups], len(self._pairs)), data.runs.sobol
        precisions = [precision(unit.cautious) for unit in self._units(few, lengths, run, groups)]
        counts = design.optimise(precisions, self._high_fidelity[-1], costs, tolerance[outputs], floor, start, sobol)

        # With those weights fixed, what is left is the problem of independent parts, for every output.
        chosen = np.flatnonzero(counts)
        groups = [groups[i] for i in chosen]
        design = Groups([self._positions(group) for group in groups], len(self._pairs))
        units, unseen, parts = self._units(data, lengths, run, groups), Unseen.of(data, lengths), []
        scaled = [unit.cautious / worth(n, sobol) for unit, n in zip(units, counts[chosen], strict=True)]
        for i, group, w, unit in zip(
            chosen, groups, design.weights(scaled, self._high_fidelity[-1]), units, strict=True
        ):
            seen, extra = (np.maximum(np.einsum("oi,oij,oj->o", w, c, w), 0) for c in (unit.seen, unit.extra))
            extra = unseen.squares(group.variables, w, group.length) if group.length else extra
            parts.append(Part(seen, costs[i], int(floor[i] or start[i]), unseen=extra))
        final = (doubled if sobol else cheapest)(parts, tolerance)
        needed = {v.plus: n for group, n in zip(groups, final, strict=True) for v in group.variables}
        return least | {column: max(int(min(n, MAX_COUNT)), least.get(column, 0)) for column, n in needed.items()}


def _known(data: Data, groups: Sequence[Group], unseen: Unseen) -> list[Known]:
    """A short group that has missed a tail would seem to know its means well, and pull the estimate its way.

    So each group's covariance is raised to agree with what longer groups show of the pairs that they share.
    """
    variances: dict[Pair, Array] = {}
    known = {}
    for group in sorted(groups, key=lambda group: -group.length):
        own = data.moments(group.variables, group.length).variance.T
        factor, common = np.ones(data.width), np.zeros(data.width)
        if shared := [
            (variances[pair], mine) for pair, mine in zip(group.pairs, own, strict=True) if pair in variances
        ]:
            theirs, mine = np.array(shared).transpose(1, 0, 2)
            factor = np.maximum(ratio(theirs, mine).mean(axis=0), 1)
            common = (theirs * (mine == 0)).max(axis=0)
        variances = {pair: mine * factor + common for pair, mine in zip(group.pairs, own, strict=True)} | variances
        moments = data.draws(group.variables, group.length)
        common *= min(1, FOLDS / group.length if data.runs.sobol else 1)
        known[group] = Known(group, moments, factor, common, unseen.restraint(group.variables, group.length))
    return [known[group] for group in groups]
