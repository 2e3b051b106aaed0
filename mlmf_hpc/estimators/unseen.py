"""Allowing for what a short column has not seen yet.

The difference between two levels of a breach is tiny in most samples and large in a few. Thirty samples often show none
of those, and no multiple of their variance makes up for that. So each part of an estimate gets the variance of two more
samples that are as extreme as the evidence from *any* column suggests. As with a proportion near zero (Agresti and
Coull 1998), two are what a 95% interval needs. They add a sum of squares U to the part, and U / n^2 to its variance.
"""

from collections import defaultdict
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators import shapes
from mlmf_hpc.estimators.columns import EMULATOR, Column, Lengths, Variable
from mlmf_hpc.estimators.moments import Data, columns_of
from mlmf_hpc.sampling.names import FREE, is_representative

EXTRA_SAMPLES = 2
# Evidence comes from each column's first samples: at most this many, and fewer if there are many outputs. A column
# that is longer shows its own jumps, so this also bounds what evidence from another model can make it cost.
MOST_EVIDENCE, LEAST_EVIDENCE, EVIDENCE_VALUES = 2048, 256, 2**19
# A model that shows no jump where three are expected has none, with 95% confidence.
REFUTING = 3
# Fewer samples than this show no shape.
SHORTEST = 8
# Models whose values differ by more than this factor are taken to have other units.
OTHER_UNITS = 10.0
# A jump below this share of the output's standard deviation hardly changes its quantiles.
LARGE_JUMP = 0.2
# The weight of a sample at a threshold is the mean of this many nearest.
NEAREST = 10


class _Evidence(NamedTuple):
    """From one column, or from the difference between two."""

    model: str  # empty for a difference between two models
    jump: Array
    rate: Array  # the share of samples that lie beyond a jump
    tails: dict[int, shapes.Tail]  # by length, in powers of two up to half of its own


class Unseen:
    """Make one with `of`."""

    def __init__(self, data: Data, lengths: Lengths) -> None:
        self._data, self._lengths, self.key = data, lengths, tuple(lengths.items())

    @staticmethod
    def of(data: Data, lengths: Lengths) -> "Unseen":
        first = {
            column: min(n, _most_evidence(data))
            for column, n in lengths.items()
            if n >= SHORTEST and is_representative(column.stream) and not column.stream.endswith(FREE)
        }
        made = data.unseen or (Unseen if data.thresholds is None else _UnseenCrossings)
        return data.remembered((made, *first.items()), lambda: made(data, first))

    @cached_property
    def _evidence(self) -> dict[Variable, _Evidence]:
        """Each column, each model's differences between levels, and the differences between models."""
        streams: dict[str, dict[str, list[Column]]] = defaultdict(lambda: defaultdict(list))
        for column in self._lengths:
            streams[column.stream][column.model].append(column)
        variables = [Variable(column) for column in self._lengths]
        for models in streams.values():
            first, *others = (columns[0] for columns in models.values())
            variables += [Variable(*pair) for columns in models.values() for pair in pairwise(sorted(columns))]
            variables += [Variable(first, other) for other in others]
        counts = {variable: variable.length(self._lengths) for variable in variables}
        return {v: self._data.remembered((v, n), partial(self._examined, v, n)) for v, n in counts.items()}

    def _values(self, column: Column, count: int) -> Array:
        return self._data.first_values(column, count)

    def _examined(self, variable: Variable, count: int) -> _Evidence:
        (plus, minus), weights = variable, self._data.runs.weights(variable.plus, 0, count)
        values = self._values(plus, count)
        rounding = 1e-12 * np.abs(values).max(axis=0)
        if minus:
            units = self._units(minus.model, plus.model)
            values = values - self._values(minus, count) * units
        (jump, beyond), middle = shapes.find_jumps(values, weights), np.median(values, axis=0)
        lengths = [2**power for power in range(SHORTEST.bit_length() - 1, count.bit_length() - 1)]
        tails = shapes.tails(values if weights is None else (values - middle) * weights[:, None], lengths)
        model, is_real = "" if minus and minus.model != plus.model else plus.model, jump > rounding
        return _Evidence(model, jump * is_real, beyond / count * is_real, dict(zip(lengths, tails, strict=True)))

    @cached_property
    def _sizes(self) -> dict[str, Array]:
        """A typical size of each model's values. The first's stands for its emulator and for differences of models."""
        firsts = {column.model: column for column in reversed(self._lengths)}
        sizes = {model: np.median(np.abs(self._values(c, SHORTEST)), axis=0) for model, c in firsts.items()}
        return sizes | dict.fromkeys(["", EMULATOR], sizes[next(iter(self._lengths)).model]) if sizes else {}

    def _units(self, source: str, target: str) -> Array | float:
        """The factor from one model's values to another's."""
        if source == target or not {source, target} <= self._sizes.keys():
            return 1.0
        factor = ratio(self._sizes[target], self._sizes[source])
        return np.where((factor > OTHER_UNITS) | ((factor > 0) & (factor < 1 / OTHER_UNITS)), factor, 1.0)

    @cached_property
    def _jumps(self) -> dict[str, Array]:
        found: dict[str, Array] = defaultdict(lambda: np.zeros(self._data.width))
        for model, jump, *_ in self._evidence.values():
            found[model] = np.maximum(found[model], jump)
        return dict(found)

    def jump(self, model: str, length: int) -> Array:
        """The size of the jumps to expect of a model, at any level, in a column of this length."""
        return self._jump_in_values(model, length)

    def _jump_in_values(self, model: str, length: int) -> Array:
        own = self._jumps.get(model, np.zeros(self._data.width))
        if length >= _most_evidence(self._data) or not any(jump.any() for jump in self._jumps.values()):
            return own
        others = np.max([own, *(jump * self._units(other, model) for other, jump in self._jumps.items())], axis=0)
        return np.where((own == 0) & self._is_only_noise(model), 0, others)

    def _is_only_noise(self, model: str) -> Array:
        """Whether other models jump only from level to level, and this one has not on the same samples."""
        expected, in_values = np.zeros(self._data.width), np.zeros(self._data.width, bool)
        for (plus, minus), found in self._evidence.items():
            if not minus:
                in_values |= found.jump > 0
            elif found.model not in ("", model):
                own = [n for column, n in self._lengths.items() if column[:2] == (plus.stream, model)]
                expected += min(own, default=0) * found.rate
        return ~in_values & (expected.round() >= REFUTING)

    @cached_property
    def _high_fidelity(self) -> list[Column]:
        """That model's columns, from the longest on."""
        model = next(iter(self._lengths)).model
        return sorted((column for column in self._lengths if column.model == model), key=lambda c: -self._lengths[c])

    def _weighted(self, column: Column) -> tuple[Array, Array]:
        weights = self._data.runs.weights(column, 0, count := self._lengths[column])
        return self._values(column, count), np.ones(count) if weights is None else weights

    @cached_property
    def has_large_jumps(self) -> Array:
        if not self._lengths or (self._data.thresholds and self._data.thresholds.across_jumps):
            return np.full(self._data.width, bool(self._lengths))
        values, weights = self._weighted(self._high_fidelity[0])
        spread = ((values - np.median(values, axis=0)) * weights[:, None]).std(axis=0)
        return self._jump_in_values(self._high_fidelity[0].model, 0) > LARGE_JUMP * spread

    def _chances_alone(self, columns: tuple[Column, ...], length: int) -> Array | float:
        """For each output and column: how much of an extra sample to allow in which only that column jumps."""
        return 1.0

    def products(self, variables: tuple[Variable, ...], length: int) -> Array:
        """The sums of products that jumps add, as (outputs, variables, variables).

        There is one extra sample for each column in which only it jumps, and one in which all do. That makes two for a
        single column and two for a difference.
        """
        columns = columns_of(variables)
        sizes = np.stack([self.jump(column.model, length) for column in columns], axis=-1)
        if not sizes.any():
            return np.zeros((len(sizes), len(variables), len(variables)))
        signs = np.array([[(column == plus) - (column == minus) for column in columns] for plus, minus in variables])
        together = sizes @ signs.T
        alone = np.einsum("ic,oc,jc->oij", signs, sizes**2 * self._chances_alone(columns, length), signs)
        return alone + together[:, :, None] * together[:, None, :]

    def restraint(self, variables: tuple[Variable, ...], length: int) -> Array:
        """Those products, as they keep an estimator's weights from trusting controls on too few jumps."""
        return self.products(variables, length) * self._data.runs.restrains_weights

    def squares(self, variables: tuple[Variable, ...], weights: Array, length: int) -> Array:
        """U for the mean of a weighted sum of variables over `length` samples."""
        of_jumps = np.einsum("oi,oij,oj->o", weights, self.products(variables, length), weights)
        return np.maximum(of_jumps, EXTRA_SAMPLES * self._missed_tail(variables, weights, length))

    def _missed_tail(self, variables: tuple[Variable, ...], weights: Array, length: int) -> Array | float:
        """A longer column of the same model shows what a sample of this length often misses.

        A part whose ordinary values are smaller is taken to miss less, in proportion.
        """
        rounded, model = 2 ** (length.bit_length() - 1), variables[0].plus.model
        longer = [
            found.tails[rounded] for found in self._evidence.values() if found.model == model and rounded in found.tails
        ]
        if not longer:
            return 0.0
        [own] = shapes.tails((self._data.first_samples(variables, length) * weights).sum(axis=-1), [rounded])
        most = (weights**2).max(axis=1)
        return np.max([np.minimum(ratio(own.seen, tail.seen, np.inf), most) * tail.missed for tail in longer], axis=0)


class _UnseenCrossings(Unseen):
    """For exceedance. An indicator jumps by its weight; its evidence is read from the outputs themselves."""

    def _values(self, column: Column, count: int) -> Array:
        return self._data.first_values(column, count, transformed=False)

    @cached_property
    def _thresholds(self) -> Array:
        assert self._data.thresholds
        return self._data.thresholds.values

    @cached_property
    def _weight(self) -> Array:
        """That of a sample at the threshold."""
        if not self._lengths or self._data.runs.weights(self._high_fidelity[0], 0, 1) is None:
            return np.ones(self._data.width)
        (values, weights), found = self._weighted(self._high_fidelity[0]), []
        # A coarse level may lie lower, and reach the threshold only on samples that weigh much less. So the value that
        # it exceeds as often as any level does the threshold is tried too.
        chances = [self._data.moments((Variable(c),), self._lengths[c]).mean[:, 0] for c in self._high_fidelity]
        order = np.argsort(-values, axis=0)
        ranks = (weights[order].cumsum(axis=0) / len(values) <= np.max(chances, axis=0)).sum(axis=0)
        alike = np.take_along_axis(values, np.take_along_axis(order, ranks.clip(max=len(values) - 1)[None], 0), 0)[0]
        # The many samples in which nothing happens may be near in value, but are no near misses.
        nothing = values == values.min(axis=0)
        for level in self._thresholds, alike:
            found.append(weights[np.lexsort((np.abs(values - level), nothing), axis=0)[:NEAREST]].mean(axis=0))
        return np.maximum(*found)

    def jump(self, model: str, length: int) -> Array:
        return self._weight

    def _chances_alone(self, columns: tuple[Column, ...], length: int) -> Array | float:
        """Columns of a continuous output whose values lie close together seldom fall on two sides of the threshold."""
        if len(columns) < 2 or length < SHORTEST or self.has_large_jumps.all():
            return 1.0
        (reference, weights), count = self._weighted(self._high_fidelity[0]), min(length, LEAST_EVIDENCE)
        values = np.stack([self._values(column, count) for column in columns], axis=-1)
        chances, others = np.ones(values.shape[1:]), ~np.eye(len(columns), dtype=bool)
        # A column is compared with its model's other levels, and only if there are none with the other models.
        same = others & np.equal.outer(*[[column.model for column in columns]] * 2)
        compared = np.where(same.any(axis=1, keepdims=True), same, others)
        for output in np.flatnonzero(~self.has_large_jumps):
            order = np.argsort(reference[:, output])
            # Finer levels may reach a threshold that lies beyond this column, so its own outermost values stand in.
            lowest, highest = reference[order[[EXTRA_SAMPLES, -EXTRA_SAMPLES - 1]], output]
            threshold = min(max(self._thresholds[output], lowest), highest)
            curve = reference[order, output], weights[order][::-1].cumsum()[::-1] / len(order)
            own = values[:, output]
            gaps, centred = own[:, :, None] - own[:, None, :], own - own.mean(axis=0)
            # Gaps often grow with the value, so they are also tried as a straight line has them at the threshold.
            slopes = ratio(np.einsum("nij,ni->ij", gaps, centred), (centred**2).sum(axis=0)[:, None])
            tried = np.array([gaps, gaps + slopes * (threshold - own)[:, :, None]])
            apart = np.abs(np.interp(threshold + tried, *curve) - np.interp(threshold, *curve)).mean(axis=1).max(axis=0)
            nearest = np.where(compared, apart, np.inf).min(axis=1)
            chances[output] = np.minimum(ratio(length * nearest, EXTRA_SAMPLES * self._weight[output], 1), 1)
        return chances

    def _missed_tail(self, variables: tuple[Variable, ...], weights: Array, length: int) -> Array | float:
        return 0.0


def _most_evidence(data: Data) -> int:
    return min(max(EVIDENCE_VALUES // data.width, LEAST_EVIDENCE), MOST_EVIDENCE)
