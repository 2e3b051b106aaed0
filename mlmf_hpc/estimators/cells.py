"""An estimate in every cell of a field at once, with weights that all cells share.

The weights come from the whole map (see `pooled`), so a cell needs only a few sums. A cell's variance follows the rule
of `unseen`: each part gets two more samples, as large as the evidence from any column suggests. Values are
(samples, cells).
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column, is_emulated
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.estimators.protocol import Term
from mlmf_hpc.estimators.unseen import EXTRA_SAMPLES, LARGE_JUMP, REFUTING
from mlmf_hpc.sampling.names import is_sobol

# Jumps are looked for among this many of a column's first samples, which shows one of 1% almost surely.
EVIDENCE = 512
# In a sorted sample, the gap beside the k-th value from an end, times k, is about exponential with a mean of at most
# the standard deviation. At this many deviations it is a jump. The outermost gaps count as if k were the second number,
# so that a lone value is a jump if it lies four deviations beyond the rest.
JUMP_DEVIATIONS, LEAST_RANK = 12.0, 3
# An emulator errs most beyond the runs that it was trained on, which a short fresh stream seldom reaches. There it is
# taken to err by the first of these times a cell's large values, at the second times those values. Both were set on the
# beach of tests/support/beach.py.
EMULATOR_ERROR, EXTREME = 0.2, 2.0
# A part in which fewer samples than this leave the cell's lowest value has not seen how that cell floods.
FEW_WET = 4
# Two columns that differ by d standard deviations lie on two sides of a threshold in at most 0.4 d of the samples, for
# a normal output. This allows twice that.
CROSSING_RATE = 0.8
# Student's t is interpolated in one over its degrees of freedom, since computing it for each cell would be slow.
_INVERSE_FREEDOM = np.linspace(1e-9, 0.5, 200)
_STUDENT = special.stdtrit(1 / _INVERSE_FREEDOM, 0.975)

Mix = Mapping[Column, float]  # a weighted sum of columns on one stream


class Samples(NamedTuple):
    """What is known of the runs, apart from their values. A column that is missing from a table has none of that."""

    high_fidelity: str
    weights: Mapping[Column, Array]  # likelihood ratios, which are 0 for a skipped run
    failures: Mapping[Column, Array]  # the likelihood ratios of skipped runs, which are 0 for the others
    covered: float = 1.0  # the probability of the inputs that can be drawn
    sobol: bool = False
    exact: bool = False  # the runs are all events there are
    emulator_error: float = EMULATOR_ERROR


class Part(NamedTuple):
    """Adds `mix`, summed over samples `start` to `length` and divided by `length`, to the estimate."""

    mix: Mix
    length: int
    start: int = 0
    folded: bool = False  # its Sobol points depend on each other, within each fold


def parts_of(terms: Sequence[Term], sobol: bool) -> list[Part]:
    """Parts that use different samples, and so are independent whatever the weights are. Terms have one output."""
    found, by_stream = [], defaultdict[tuple[str, bool], list[Term]](list)
    for term in terms:
        if term.weight[0]:
            by_stream[term.column.stream, is_sobol(term.column.stream, sobol) and term.length > FOLDS].append(term)
    for (_, folded), own in by_stream.items():
        for start, length in pairwise([0, *sorted({term.length for term in own})]):
            mix = defaultdict[Column, float](float)
            for column, n, weight in own:
                if n == length or (n > length and not folded):
                    mix[column] += float(weight[0]) * length / n
            found.append(Part(dict(mix), length, 0 if folded else start, folded))
    return found


def success_of(parts: Sequence[Part], samples: Samples) -> float:
    """The chance that the high-fidelity model does not fail at its finest level."""
    lost = sum(
        weight * samples.failures[column][part.start : part.length].sum() / part.length
        for part in parts
        for column, weight in part.mix.items()
        if column in samples.failures
    )
    return max(1 - lost / samples.covered, 1e-12)


class CellEstimate(NamedTuple):
    mean: Array
    variance: Array
    half_width: Array  # of the 95% interval


class Quantity:
    """A function of each cell's value, about 1 in size, whose mean is sought. Make one with a method of `Cells`."""

    def __init__(
        self, cells: "Cells", values: Mapping[Column, Array], missed: Callable[[Mix, int], tuple[Array, Array | float]]
    ) -> None:
        """For a part, `missed` gives the size of a jump, and how surely one column would make it without the others."""
        self._samples, self._missed, self.centre = cells.samples, missed, np.zeros(cells.count, np.float32)
        self.values, longest = values, values[cells.longest]
        self._typical_weight: Array | float = 1.0
        if (weights := self._samples.weights.get(cells.longest)) is not None or self._samples.failures:
            weights = np.ones(len(longest)) if weights is None else weights
            # As in `Average`, a centre keeps the weights' own spread out of the variance, unless they are too wild.
            is_tame = self._samples.failures or abs(weights.mean() / self._samples.covered - 1) < 0.5
            shares = weights if self._samples.failures else weights**2
            self.centre += shares @ longest / max(shares.sum(), 1e-300) * bool(is_tame)
            self._typical_weight = ratio(weights**2 @ longest, weights @ longest, otherwise=1)
            self.values = {
                column: (own - self.centre) * self._samples.weights.get(column, np.ones(1))[:, None]
                for column, own in values.items()
            }

    def mixed(self, mix: Mix, length: int) -> Array:
        (first, weight), *others = mix.items()
        total = self.values[first][:length] * np.float32(weight)
        for column, weight in others:
            total += self.values[column][:length] * np.float32(weight)
        return total

    def unseen(self, mix: Mix, length: int) -> Array:
        """The sum of squares of one extra sample for each column in which only it jumps, and one in which all do."""
        size, alone = self._missed(mix, length)
        weights = np.array(list(mix.values()))
        return (size * self._typical_weight) ** 2 * (weights @ weights * alone + weights.sum() ** 2)

    def estimate(self, parts: Sequence[Part]) -> CellEstimate:
        mean, pieces = np.zeros(len(self.centre)), list[tuple[Array, Array | float]]()
        by_fold: dict[str, Array | float] = defaultdict(float)
        for mix, length, start, folded in parts:
            values = self.mixed(mix, length)
            total = values[start:].sum(axis=0, dtype=float)
            mean += total / length
            if self._samples.exact:
                continue
            unseen, share = self.unseen(mix, length), (length - start) / length
            if folded:
                whole = values[: length - length % FOLDS]
                by_fold[next(iter(mix)).stream] += whole.reshape(-1, FOLDS, whole.shape[1]).mean(axis=0, dtype=float)
            else:
                values -= ((total + values[:start].sum(axis=0, dtype=float)) / length).astype(values.dtype)
                second, size = _second_and_size(values)
                # Weights that were fitted to these samples flatter their spread.
                fitted = min(sum(abs(weight) != 1 for weight in mix.values()), length // 4) * (not start)
                variance = second / (length - 1 - fitted) * (1 + fitted / length) * share
                pieces.append((variance, np.maximum((ratio(size, second) - 1) / (2 * length), 1 / (length - 1))))
                unseen = np.maximum(unseen, EXTRA_SAMPLES * (size - second))
            pieces.append((unseen * share / length**2, 1 / (2 * EXTRA_SAMPLES)))
        pieces += [(np.var(folds, axis=0, ddof=1) / FOLDS, 1 / (FOLDS - 1)) for folds in by_fold.values()]
        variance = sum((own for own, _ in pieces), np.zeros(len(mean)))
        inverse_freedom = ratio(sum((own**2 * inverse for own, inverse in pieces), np.zeros(len(mean))), variance**2)
        success = success_of(parts, self._samples)
        half_width = np.interp(inverse_freedom, _INVERSE_FREEDOM, _STUDENT) * np.sqrt(variance) / success
        return CellEstimate(mean / success + self.centre * self._samples.covered, variance / success**2, half_width)


def _second_and_size(centred: Array) -> tuple[Array, Array]:
    """The mean square, and the square of the samples that carry it. `centred` is overwritten."""
    squares = np.square(centred, out=centred)
    second = squares.sum(axis=0, dtype=float if len(squares) > EVIDENCE else None).astype(float)
    return second / len(squares), ratio(np.einsum("nc,nc->c", squares, squares).astype(float), second)


class Cells:
    """Cells whose value differs between runs. A skipped run holds some other run's values."""

    def __init__(self, values: Mapping[Column, Array], samples: Samples, low: Array, high: Array) -> None:
        """`low` and `high` are each cell's least and greatest value."""
        self.values, self.samples, self.low, self.high, self.count = values, samples, low, high, len(low)
        self.longest = max((c for c in values if c.model == samples.high_fidelity), key=lambda c: len(values[c]))
        self.span = high.astype(float) - low
        self._dry: dict[tuple[tuple[Column, ...], int], Array] = {}

    @cached_property
    def _scaled(self) -> dict[Column, Array]:
        """From 0 to 1, so that single precision holds their fourth powers."""
        factor = np.minimum(1 / self.span, 1e37).astype(np.float32)
        return {column: (values - self.low) * factor for column, values in self.values.items()}

    @cached_property
    def _shape(self) -> tuple[Array, Array]:
        """The standard deviation, and the size of the values that make it."""
        first = self._scaled[self.longest][:EVIDENCE]
        second, size = _second_and_size(first - first.mean(axis=0))
        return np.sqrt(second), np.where(second > 0, np.sqrt(size), 1)

    @cached_property
    def jump(self) -> Array:
        """The largest jump that any column shows, as a share of the cell's span."""
        found = np.zeros(self.count, np.float32)
        for column, values in self._scaled.items():
            if not is_emulated(column) and len(values) > 2 * LEAST_RANK:
                rising = values[:EVIDENCE].T.copy()
                rising.sort(axis=1)
                gaps, below = np.diff(rising, axis=1), np.arange(1, rising.shape[1], dtype=np.float32)
                spread = np.maximum(self._shape[0], rising.std(axis=1) if len(values) < EVIDENCE / 8 else 0)
                least = (JUMP_DEVIATIONS * np.where(spread > 0, spread, np.inf)).astype(np.float32)[:, None]
                gaps *= gaps * np.maximum(np.minimum(below, below[::-1]), LEAST_RANK) > least
                found = np.maximum(found, gaps.max(axis=1))
        return found

    def _is_dry(self, mix: Mix, length: int) -> Array:
        if (key := (tuple(mix), length)) not in self._dry:
            first = [self._scaled[column][: min(length, EVIDENCE)] for column in mix]
            moved = [
                np.minimum(np.count_nonzero(own > 0, axis=0), np.count_nonzero(own < 1 - 1e-6, axis=0)) for own in first
            ]
            self._dry[key] = np.max(moved, axis=0) < FEW_WET
        return self._dry[key]

    def _missed(self, mix: Mix, length: int) -> tuple[Array, float]:
        share = np.maximum(self._is_dry(mix, length), self._emulator_error(mix))
        return np.maximum(self.jump, self._shape[1] * share), 1.0

    def _emulator_error(self, mix: Mix) -> float:
        is_residual = any(map(is_emulated, mix)) and any(c.model == self.samples.high_fidelity for c in mix)
        return self.samples.emulator_error * is_residual

    def itself(self) -> Quantity:
        """Each value less `low`, over `span`."""
        return Quantity(self, self._scaled, self._missed)

    def squares(self, mean: Array) -> Quantity:
        """Of those, about this mean."""

        def missed(mix: Mix, length: int) -> tuple[Array, float]:
            size = self._missed(mix, length)[0]
            # An emulator errs where values are extreme, which their squares magnify.
            around = EXTREME * self._shape[1] if self._emulator_error(mix) else self._shape[0]
            return size * (size + 2 * around), 1.0

        centre = mean.astype(np.float32)
        return Quantity(self, {column: np.square(own - centre) for column, own in self._scaled.items()}, missed)

    def crossing(self, thresholds: Array | float) -> Array:
        """Which cells have runs on both sides of their threshold."""
        limits = np.asarray(thresholds, np.float32)
        return (self.low <= limits) & (limits < self.high)

    def exceeding(self, thresholds: Array | float) -> Quantity:
        limits, crosses = np.asarray(thresholds, np.float32), self.crossing(thresholds).astype(np.float32)

        def missed(mix: Mix, length: int) -> tuple[Array, Array | float]:
            return crosses, self._chance_to_part(mix, length)

        return Quantity(self, {column: self._above(column, limits) * crosses for column in self.values}, missed)

    def _above(self, column: Column, limits: Array) -> Array:
        """An emulator gives a chance, from how far it errs in each cell. That follows the runs more closely."""
        values = self.values[column]
        if not is_emulated(column):
            return (values > limits).astype(np.float32)
        return special.expit((values - limits) * self._sharpness)

    @cached_property
    def _sharpness(self) -> Array:
        emulator = min(filter(is_emulated, self.values), key=lambda column: len(self.values[column]))
        real = self.values[emulator._replace(model=self.samples.high_fidelity)]
        errors = np.abs(real - self.values[emulator][: len(real)])
        typical = ratio(errors.sum(axis=0), np.count_nonzero(errors, axis=0))
        # A logistic distribution has a mean distance from its centre of log(4) times its scale.
        return (np.log(4) / np.maximum(typical, 1e-6 * self.span)).astype(np.float32)

    def _chance_to_part(self, mix: Mix, length: int) -> Array | float:
        """Columns of a continuous value that lie close together seldom fall on two sides of a threshold."""
        if len(mix) < 2:
            return 1.0
        deviation, count = self._shape[0], min(length, EVIDENCE)
        gaps = (self._scaled[a][:count] - self._scaled[b][:count] for a, b in pairwise(sorted(mix)))
        apart = np.sqrt(np.max([np.einsum("nc,nc->c", gap, gap) for gap in gaps], axis=0) / count)
        chance = np.minimum(length * CROSSING_RATE * ratio(apart, deviation, np.inf) / EXTRA_SAMPLES, 1)
        return np.where((self.jump > LARGE_JUMP * deviation) | self._is_dry(mix, length), 1, chance)


def unseen_chance(parts: Sequence[Part], samples: Samples) -> float:
    """How likely something may be that no run has shown: the rule of three, and one sample of the shortest part."""
    own = [part.length for part in parts if any(column.model == samples.high_fidelity for column in part.mix)]
    return 0.0 if samples.exact else min(REFUTING / max(own) + (min(own) < max(own)) / min(own), 1.0)
