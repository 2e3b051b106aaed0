"""MLBLUE, the best linear unbiased estimator of Schaden and Ullmann (2020).

A group is some fidelities, run together on a stream of their own. The pilot's groups are the streams of MLMF, and any
part of one of those can become a group. So no cheap fidelity is ever run beside every expensive one just to learn a
covariance.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators import nested
from mlmf_hpc.estimators.allocation import Count, allocated, effective_size
from mlmf_hpc.estimators.blue_design import GroupDesign, precision
from mlmf_hpc.estimators.columns import Column, Fidelity, Hierarchy, Lengths, Variable, Variables, at_least, length_of
from mlmf_hpc.estimators.combination import Combination, WeightedMean
from mlmf_hpc.estimators.moments import FOLDS, Scatter
from mlmf_hpc.estimators.protocol import Data
from mlmf_hpc.estimators.regression import cross_validated_spread, quadratic_form
from mlmf_hpc.sampling.roles import Stream
from mlmf_hpc.tuning import Tuning


class Group(NamedTuple):
    fidelities: tuple[Fidelity, ...]
    stream: Stream
    length: int = 0

    @classmethod
    def new(cls, fidelities: tuple[Fidelity, ...]) -> "Group":
        """On a stream that is named for its members."""
        members = sorted((fidelity.model, fidelity.level) for fidelity in fidelities)
        return cls(fidelities, Stream.of_group(hashlib.sha256(repr(members).encode()).hexdigest()[:8]))

    @property
    def size(self) -> int:
        return len(self.fidelities)

    @property
    def variables(self) -> Variables:
        return tuple(Variable(fidelity.on(self.stream)) for fidelity in self.fidelities)

    @property
    def is_long_enough(self) -> bool:
        """An inverted sample covariance of k variables has no finite variance with fewer than k + 4 samples."""
        return self.length >= self.size + 4


class SampledGroup(NamedTuple):
    """A group that has been run. Its covariance is `inflation` times that of its draws, plus `common_variance`."""

    group: Group
    draws: Scatter
    inflation: Array
    common_variance: Array
    unseen_products: Array  # of the jumps that its samples may have missed

    def _seen(self, products: Array, count: Array | int) -> Array:
        # Fewer degrees of freedom allow for the bias of an inverted sample covariance.
        freedom = np.maximum(count - self.group.size - 1, 1)
        covariance = products / freedom * self.inflation[:, None, None] + self.common_variance[:, None, None]
        return covariance / self.draws.count

    @property
    def seen_covariance(self) -> Array:
        """Of the group's mean."""
        return self._seen(self.draws.total, self.draws.count)

    @property
    def covariance(self) -> Array:
        """The same, with the jumps that may have been missed."""
        return self.seen_covariance + self.unseen_products / self.group.length**2

    @property
    def held_out_covariances(self) -> Array:
        """The same, as judged without each fold."""
        seen = self._seen(self.draws.of_other_folds, self.draws.counts_of_others)
        return seen + self.unseen_products / self.group.length**2


class UnitCovariance(NamedTuple):
    """A group's covariance for an effective size of 1, from the longest group that holds it."""

    seen: Array
    cautious: Array  # as if the jumps that may have been missed went on at that rate
    unseen_products: Array  # of those jumps


class Blue:
    def __init__(self, hierarchy: Hierarchy, tuning: Tuning) -> None:
        self._tuning = tuning
        self._multilevel = nested.multilevel_multifidelity(hierarchy, tuning)
        self.differences = self._multilevel.differences
        self._fidelities = list(dict.fromkeys(column.fidelity for column in self.pilot()))
        self._high_fidelity = [self._fidelities.index(variable.plus.fidelity) for variable in self.differences]
        self._pilot_groups = self._groups_in(self.pilot())

    def pilot(self, size: int | None = None) -> Lengths:
        return self._multilevel.pilot(size)

    def uses(self, column: Column) -> bool:
        return self._multilevel.uses(column) or self._is_of_a_new_group(column)

    def _is_of_a_new_group(self, column: Column) -> bool:
        return column.stream.is_of_group and column.fidelity in self._fidelities

    def completed(self, lengths: Lengths) -> Lengths:
        return lengths

    def _groups_in(self, lengths: Lengths) -> list[Group]:
        """The pilot's come first."""
        by_stream = defaultdict(list)
        for column in [*self.pilot(), *filter(self._is_of_a_new_group, lengths)]:
            by_stream[column.stream].append(column)
        groups = []
        for stream, columns in by_stream.items():
            length = min(lengths.get(column, 0) for column in columns)
            groups.append(Group(tuple(column.fidelity for column in columns), stream, length))
        return groups

    def _usable_groups(self, lengths: Lengths) -> list[Group] | None:
        """None while a pilot stream is too short to give a covariance."""
        groups = self._groups_in(lengths)
        if not all(group.is_long_enough for group in groups[: len(self._pilot_groups)]):
            return None
        return [group for group in groups if group.is_long_enough]

    def _design_of(self, groups: Sequence[Group]) -> GroupDesign:
        positions = [[self._fidelities.index(fidelity) for fidelity in group.fidelities] for group in groups]
        return GroupDesign(positions, len(self._fidelities))

    def combine(self, data: Data, lengths: Lengths) -> Combination:
        groups = self._usable_groups(lengths)
        if groups is None:
            return self._multilevel.combine(data, lengths)
        sampled = _sampled_groups(data, groups)
        design = self._design_of(groups)
        covariances = [entry.covariance for entry in sampled]
        weights_by_level = [design.weights(covariances, position) for position in self._high_fidelity]
        held_out_weights = design.weights([entry.held_out_covariances for entry in sampled], self._high_fidelity[-1])
        chains = [
            (_weighted_mean(data, entry, weights, held_out),)
            for entry, weights, held_out in zip(sampled, weights_by_level[-1], held_out_weights, strict=True)
        ]
        means_by_level = np.zeros((len(weights_by_level), data.width))
        for level_mean, level_weights in zip(means_by_level, weights_by_level, strict=True):
            for entry, weights in zip(sampled, level_weights, strict=True):
                level_mean += (weights * entry.draws.mean).sum(axis=1)
        return Combination(tuple(chains), np.diff(means_by_level, axis=0, prepend=0))

    def _first_length(self, group: Group) -> int:
        return group.size + self._tuning.spare_group_samples

    def _candidates(self, data: Data, groups: Sequence[Group]) -> Iterator[Group]:
        """The parts of the pilot's groups that are not groups yet."""
        tried = {frozenset(group.fidelities) for group in groups}
        for parent in self._pilot_groups:
            by_cost = sorted(parent.fidelities, key=lambda fidelity: data.sampling.cost(fidelity.on(parent.stream)))
            for members in map(frozenset, _parts_worth_trying(by_cost, self._tuning)):
                if members not in tried:
                    tried.add(members)
                    yield Group.new(tuple(fidelity for fidelity in parent.fidelities if fidelity in members))

    def allocate(self, data: Data, lengths: Lengths, tolerance: Array, least: Lengths) -> Lengths:
        run_groups = self._usable_groups(lengths)
        if run_groups is None:
            return at_least(_lengths_of(self._pilot_groups, list(map(self._first_length, self._pilot_groups))), least)
        groups, sizes = self._groups_that_pay(data, run_groups, lengths, tolerance, least)
        # With the weights fixed for those sizes, what is left is the problem of independent counts, for every output.
        units = _unit_covariances(data, run_groups, groups)
        covariances = [unit.cautious / size for unit, size in zip(units, sizes, strict=True)]
        weights_by_group = self._design_of(groups).weights(covariances, self._high_fidelity[-1])
        counts = []
        for group, weights, unit in zip(groups, weights_by_group, units, strict=True):
            if group.length:
                unseen = data.unseen_squares(group.variables, weights, group.length)
            else:
                unseen = np.maximum(quadratic_form(weights, unit.unseen_products), 0)
            variance = np.maximum(quadratic_form(weights, unit.seen), 0)
            length = length_of(group.variables, least) or self._first_length(group)
            counts.append(Count(variance, data.cost(group.variables), length, unseen=unseen))
        optimum = allocated(counts, tolerance, data.is_sobol(self.differences), self._tuning)
        return at_least(_lengths_of(groups, optimum), least)

    def _groups_that_pay(
        self, data: Data, run_groups: Sequence[Group], lengths: Lengths, tolerance: Array, least: Lengths
    ) -> tuple[list[Group], Array]:
        """With the effective size that each should have, as the hardest outputs decide."""
        hardness = data.variance(self.differences[0], lengths) / tolerance
        deciding, outputs = data.hardest(hardness, self._tuning.deciding_outputs)
        groups = [*run_groups, *self._candidates(data, run_groups)]
        is_sobol = data.is_sobol(self.differences)
        counts = self._design_of(groups).cheapest_counts(
            precisions=[precision(unit.cautious) for unit in _unit_covariances(deciding, run_groups, groups)],
            sought=self._high_fidelity[-1],
            costs=np.array([data.cost(group.variables) for group in groups]),
            tolerance=tolerance[outputs],
            least=np.array([length_of(group.variables, least) for group in groups], float),
            first=np.array([self._first_length(group) for group in groups], float),
            is_sobol=is_sobol,
            least_share=self._tuning.least_group_share,
        )
        chosen = np.flatnonzero(counts)
        return [groups[position] for position in chosen], effective_size(counts[chosen], is_sobol)


def _lengths_of(groups: Sequence[Group], counts: Sequence[int]) -> Lengths:
    return {variable.plus: count for group, count in zip(groups, counts, strict=True) for variable in group.variables}


def _parts_worth_trying(by_cost: Sequence[Fidelity], tuning: Tuning) -> Iterator[Sequence[Fidelity]]:
    """All parts of a few fidelities. Of many, only small parts, and neighbours in cost."""
    count = len(by_cost)
    if count <= tuning.most_fidelities_in_all_parts:
        largest = count - 1
    elif count <= 16:
        largest = 3
    else:
        largest = 2
    for size in range(1, largest + 1):
        yield from combinations(by_cost, size)
    for start, stop in combinations(range(count + 1), 2):
        yield by_cost[start:stop]


def _weighted_mean(data: Data, entry: SampledGroup, weights: Array, held_out_weights: Array) -> WeightedMean:
    group = entry.group
    fitted = group.size - 1
    seen = cross_validated_spread(entry.draws, held_out_weights, fitted).variance
    seen = seen + entry.common_variance * weights.sum(axis=1) ** 2
    unseen = data.unseen_squares(group.variables, weights, group.length)
    planned_variance = seen / entry.draws.count + unseen / group.length**2
    return WeightedMean(group.variables, group.length, weights, planned_variance, held_out_weights, fitted)


def _sampled_groups(data: Data, groups: Sequence[Group]) -> list[SampledGroup]:
    """A short group that has missed a tail would seem to know its means well, and pull the estimate its way.

    So each group's covariance is raised to agree with what longer groups show of the fidelities that they share.
    """
    known_variances: dict[Fidelity, Array] = {}
    sampled = {}
    for group in sorted(groups, key=lambda group: -group.length):
        variances = dict(zip(group.fidelities, data.scatter(group.variables, group.length).variance.T, strict=True))
        shared = [fidelity for fidelity in group.fidelities if fidelity in known_variances]
        inflation = np.ones(data.width)
        common_variance = np.zeros(data.width)
        if shared:
            in_longer = np.array([known_variances[fidelity] for fidelity in shared])
            in_this = np.array([variances[fidelity] for fidelity in shared])
            inflation = np.maximum(ratio(in_longer, in_this).mean(axis=0), 1)
            common_variance = (in_longer * (in_this == 0)).max(axis=0)
        for fidelity, variance in variances.items():
            known_variances.setdefault(fidelity, variance * inflation + common_variance)
        if data.is_folded(group.variables, group.length):
            common_variance = common_variance * FOLDS / group.length
        draws = data.draws(group.variables, group.length)
        unseen_products = data.unseen_products(group.variables, group.length)
        sampled[group] = SampledGroup(group, draws, inflation, common_variance, unseen_products)
    return [sampled[group] for group in groups]


def _unit_covariances(data: Data, run_groups: Sequence[Group], groups: Sequence[Group]) -> list[UnitCovariance]:
    """For each of `groups`, which are parts of `run_groups`."""
    wholes = []
    for entry in sorted(_sampled_groups(data, run_groups), key=lambda entry: -entry.group.length):
        size = effective_size(entry.group.length, data.is_sobol(entry.group.variables))
        unit = UnitCovariance(entry.seen_covariance * size, entry.covariance * size, entry.unseen_products)
        wholes.append((entry.group.fidelities, unit))
    units = []
    for group in groups:
        members, whole = next(pair for pair in wholes if set(group.fidelities) <= set(pair[0]))
        positions = [members.index(fidelity) for fidelity in group.fidelities]
        inside = np.ix_(range(data.width), positions, positions)
        units.append(UnitCovariance(whole.seen[inside], whole.cautious[inside], whole.unseen_products[inside]))
    return units
