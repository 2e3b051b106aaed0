"""Allowing for what a short column has not seen yet.

The difference between two levels of a breach is tiny in most samples and large in a few. Thirty samples often show none
of those, and no multiple of their variance makes up for that. So each part of an estimate gets the variance of two more
samples that are as extreme as the evidence from *any* column suggests. As with a proportion near zero (Agresti and
Coull 1998), two are what a 95% interval needs. They add a sum of squares U to the part, and U / n² to its variance. All
is in the units of the function whose mean is sought.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column, Variables, columns_of
from mlmf_hpc.estimators.regression import quadratic_form
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.evidence import Evidence
from mlmf_hpc.inference.jumps import Distances
from mlmf_hpc.inference.samples import Samples
from mlmf_hpc.inference.source import Read


class Allowance(ABC):
    @abstractmethod
    def jump(self, column: Column, length: int) -> Array:
        """For each cell: the size of a jump that so many samples of a column may have missed, times its weight."""

    def chance_alone(self, column: Column, others: list[Column], length: int) -> Array | float:
        """For each cell: how much of an extra sample to allow in which this column jumps and the others do not."""
        return 1.0

    def products(self, variables: Variables, length: int) -> Array:
        """The sums of products that jumps add, as (cells, variables, variables).

        There is one extra sample for each column in which only it jumps, and one in which all do. That makes two for a
        single column and two for a difference.
        """
        columns = columns_of(variables)
        sizes = np.stack([self.jump(column, length) for column in columns], axis=-1)
        signs = np.array([[variable.sign_of(column) for variable in variables] for column in columns], float)
        together = sizes @ signs
        products = together[:, :, None] * together[:, None, :]
        if sizes.any():
            for column, size, sign in zip(columns, sizes.T, signs, strict=True):
                others = [other for other in columns if other != column]
                products += np.multiply.outer(size**2 * self.chance_alone(column, others, length), np.outer(sign, sign))
        return products

    def squares(self, variables: Variables, weights: Array, length: int) -> Array:
        """U for the mean of a weighted sum of variables over `length` samples."""
        return quadratic_form(weights, self.products(variables, length))


class JumpsAndTails(Allowance):
    """For a function that can take any value."""

    def __init__(self, evidence: Evidence, samples: Samples, design: Design) -> None:
        self._evidence = evidence
        self._samples = samples
        self._tuning = design.tuning

    def jump(self, column: Column, length: int) -> Array:
        return self._evidence.expected_jump(column.model, length)

    def squares(self, variables: Variables, weights: Array, length: int) -> Array:
        of_tail = self._tuning.extra_samples * self._missed_tail(variables, weights, length)
        squares = np.maximum(super().squares(variables, weights, length), of_tail)
        return np.maximum(squares, self._evidence.missed_surprises(variables, weights, length))

    def _missed_tail(self, variables: Variables, weights: Array, length: int) -> Array | float:
        """A longer column of the same model shows what a sample of this length often misses.

        A sum whose ordinary values are smaller is taken to miss less, in proportion.
        """
        if length < self._tuning.least_evidence:
            return 0.0
        power_of_two = 1 << (length.bit_length() - 1)
        longer_tails = self._evidence.longer_tails(variables[0].plus.model, power_of_two)
        if not longer_tails:
            return 0.0
        seen = Distances(self._samples.weighted_sum(variables, weights, length)).reach(power_of_two).seen
        greatest_share = (weights**2).max(axis=1)
        missed = [np.minimum(ratio(seen, tail.seen, np.inf), greatest_share) * tail.missed for tail in longer_tails]
        return np.max(missed, axis=0)


def nearer_half(distances: Array) -> Array:
    """Which samples lie near a threshold, in each cell. A learnt proposal puts some very far out, which say little."""
    return distances <= np.median(distances, axis=0)


class Crossings(Allowance):
    """For an indicator of exceedance, which jumps by a sample's weight. Its evidence is that of the values."""

    def __init__(
        self, evidence: Evidence, thresholds: Array, design: Design, read: Read, known_to_jump: bool = False
    ) -> None:
        """`read` gives the indicator's values."""
        self._of_indicator = Evidence(read, evidence.width, design)
        self._evidence = evidence
        self._known_to_jump = known_to_jump
        self._values = evidence.first_values
        self._thresholds = np.broadcast_to(thresholds, evidence.width)
        self._design = design
        self._tuning = design.tuning
        self._gaps: dict[tuple[Column, Column, int], Array] = {}

    def jump(self, column: Column, length: int) -> Array:
        return self._weight_at_threshold

    def squares(self, variables: Variables, weights: Array, length: int) -> Array:
        """An emulator that follows the fresh runs closely may still be on the wrong side at a probe."""
        squares = super().squares(variables, weights, length)
        if self._design.chosen and self._design.chosen.are_probes:
            return np.maximum(squares, self._of_indicator.missed_surprises(variables, weights, length))
        return squares

    @cached_property
    def _weight_at_threshold(self) -> Array:
        """The mean weight of the nearest samples. The many in which nothing happens are no near misses."""
        if not self._design.is_weighted:
            return np.ones(len(self._thresholds))
        values = self._values(self._design.longest_high_fidelity)
        weights = self._design.weights(self._design.longest_high_fidelity, 0, len(values))
        distances = np.where(values == values.min(axis=0), np.inf, np.abs(values - self._thresholds))
        count = min(self._tuning.few_events, len(values))
        nearest = np.argpartition(distances, count - 1, axis=0)[:count]
        is_near = np.isfinite(np.take_along_axis(distances, nearest, axis=0))
        return ratio((weights[nearest] * is_near).sum(axis=0), is_near.sum(axis=0), otherwise=1)

    def chance_alone(self, column: Column, others: list[Column], length: int) -> Array | float:
        """Columns of a continuous value that lie close together seldom fall on two sides of the threshold."""
        if not others or length < self._tuning.least_evidence or self._known_to_jump:
            return 1.0
        if self._evidence.has_large_jumps.all():
            return 1.0
        # A column is compared with its model's other levels, and only if there are none with the other models.
        partners = [other for other in others if other.model == column.model] or others
        count = min(length, self._tuning.enough_to_look)
        gap = np.min([self._mean_gap(column, partner, count) for partner in partners], axis=0)
        expected_crossings = ratio(length * gap, self._spacing, otherwise=np.inf)
        chance = np.minimum(np.where(gap > 0, expected_crossings, 0) / self._tuning.extra_samples, 1)
        return np.where(self._evidence.has_large_jumps, 1, chance)

    @cached_property
    def _spacing(self) -> Array:
        """One over the samples' density at the threshold.

        Finer levels may reach a threshold that lies beyond the longest column, so its outermost values stand in.
        """
        values = self._values(self._design.longest_high_fidelity)
        rising = np.sort(values.T, axis=1)
        outermost = min(self._tuning.extra_samples, len(values) // 2)
        thresholds = np.clip(self._thresholds, rising[:, outermost], rising[:, -outermost - 1])
        count = min(self._tuning.few_events, len(values))
        reach = np.partition(np.abs(rising - thresholds[:, None]), count - 1, axis=1)[:, count - 1]
        return 2 * reach * len(values) / count

    def _mean_gap(self, column: Column, partner: Column, count: int) -> Array:
        """Between two columns on one sample, for each cell."""
        if (column, partner, count) not in self._gaps:
            pair = np.array([self._values(column, count), self._values(partner, count)])
            gaps = np.abs(pair[0] - pair[1])
            counts = np.ones(gaps.shape, bool)
            if self._design.aims_at_threshold:
                counts = nearer_half(np.minimum(*np.abs(pair - self._thresholds)))
            self._gaps[column, partner, count] = gaps.mean(axis=0, where=counts)
        return self._gaps[column, partner, count]
