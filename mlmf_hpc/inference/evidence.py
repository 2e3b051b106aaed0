"""What the first samples of all columns show of jumps and tails, which any one column may have missed."""

from collections import defaultdict
from functools import cached_property
from itertools import pairwise

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import EMULATOR, Column, Variable, Variables, columns_of
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.jumps import Distances, Jumps, TailReach, find_jumps
from mlmf_hpc.inference.source import Read
from mlmf_hpc.numerics import ROUNDING


def _model_of(variable: Variable) -> str | None:
    """None for a difference between two models."""
    if variable.minus and variable.minus.model != variable.plus.model:
        return None
    return variable.plus.model


class Evidence:
    def __init__(self, read: Read, width: int, design: Design) -> None:
        """`read` gives values without weights, and without NaN."""
        self.width = width
        self._read = read
        self._design = design
        self._lengths = design.evidence_lengths
        self._ranges: dict[Column, tuple[Array, Array]] = {}
        self._wet_counts: dict[Column, Array] = {}
        self._distances: dict[Variable, Distances] = {}
        self._expected_jumps: dict[tuple[str, int], Array] = {}

    def first_values(self, column: Column, count: int | None = None) -> Array:
        return self._read(column, 0, count or self._design.first_count(column))

    @cached_property
    def _variables(self) -> list[Variable]:
        """Each column, each model's differences between levels, and the differences between models."""
        by_stream: dict[str, dict[str, list[Column]]] = defaultdict(lambda: defaultdict(list))
        for column in self._lengths:
            by_stream[column.stream][column.model].append(column)
        variables = [Variable(column) for column in self._lengths]
        for by_model in by_stream.values():
            for columns in by_model.values():
                variables += [Variable(*neighbours) for neighbours in pairwise(sorted(columns))]
            first, *others = (columns[0] for columns in by_model.values())
            variables += [Variable(first, other) for other in others]
        return variables

    def _values_and_weights(self, variable: Variable) -> tuple[Array, Array | None]:
        count = variable.length(self._lengths)
        values = self.first_values(variable.plus, count)
        if variable.minus:
            values = values - self.first_values(variable.minus, count)
        if not self._design.is_weighted:
            return values, None
        return values, self._design.weights(variable.plus, 0, count)

    @cached_property
    def _jumps(self) -> dict[Variable, Jumps]:
        jumps = {}
        for variable in self._variables:
            found = find_jumps(*self._values_and_weights(variable), self._design.tuning)
            if found.size.any():
                low, high = self._range_of(variable.plus)
                is_real = found.size > ROUNDING * np.maximum(high, -low)
                if not variable.minus and not self._design.weighs_as_released:
                    is_real &= ~self._is_better_shown_elsewhere(variable.plus)
                jumps[variable] = Jumps(*(is_real * np.array(found)))
        return jumps

    def _range_of(self, column: Column) -> tuple[Array, Array]:
        if column not in self._ranges:
            values = self.first_values(column)
            self._ranges[column] = values.min(axis=0), values.max(axis=0)
        return self._ranges[column]

    def _wet_count(self, column: Column) -> Array:
        """The samples that are off a floor or a ceiling, whichever more of them share."""
        if column not in self._wet_counts:
            values = self.first_values(column)
            low, high = self._range_of(column)
            self._wet_counts[column] = np.minimum((values > low).sum(axis=0), (values < high).sum(axis=0))
        return self._wet_counts[column]

    def _is_better_shown_elsewhere(self, column: Column) -> Array:
        """A few wet samples all look like jumps. The model's column with the most of them shows whether they are."""
        others = [other for other in self._lengths if other.model == column.model and other != column]
        if not others:
            return np.zeros(self.width, bool)
        own = self._wet_count(column)
        most = np.max([self._wet_count(other) for other in others], axis=0)
        has_floor = own < self._lengths[column] - 1
        return has_floor & (own < most)

    def _largest_jump(self, variables: list[Variable], length: int = 0) -> Array:
        """A gradual rise from a dry bed counts for less, the more often a column of this length is wet."""
        largest = np.zeros(self.width)
        for variable in variables:
            size, sudden_size, samples = self._jumps[variable]
            if not self._design.weighs_as_released:
                expected = samples * length / variable.length(self._lengths)
                size = np.maximum(size / np.maximum(expected / self._design.tuning.rule_of_three, 1), sudden_size)
            largest = np.maximum(largest, size)
        return largest

    def expected_jump(self, model: str, length: int) -> Array:
        """The size of the jumps to expect of a model, at any level, in a column of this length."""
        if (model, length) not in self._expected_jumps:
            jump = self._largest_jump([variable for variable in self._jumps if _model_of(variable) == model], length)
            # A long column shows its own jumps, which bounds what another model's can make it cost.
            if length < self._design.evidence_samples:
                is_spared = (jump == 0) & self._others_jump_only_between_levels(model)
                jump = np.where(is_spared, 0, self._largest_jump(list(self._jumps), length))
            self._expected_jumps[model, length] = jump
        return self._expected_jumps[model, length]

    def _others_jump_only_between_levels(self, model: str) -> Array:
        """Whether other models jump only from level to level, so often that this one would have on the same samples."""
        expected = np.zeros(self.width)
        for variable, jumps in self._jumps.items():
            if variable.minus and _model_of(variable) not in (None, model):
                stream = variable.plus.stream
                alike = [n for column, n in self._lengths.items() if column.stream == stream and column.model == model]
                expected += jumps.samples * min(alike, default=0) / variable.length(self._lengths)
        in_values = self._largest_jump([variable for variable in self._jumps if not variable.minus])
        return (in_values == 0) & (expected.round() >= self._design.tuning.rule_of_three)

    @cached_property
    def has_large_jumps(self) -> Array:
        """For each cell, whether the high-fidelity model may jump by much beside its spread."""
        jump = self.expected_jump(self._design.high_fidelity, 0)
        if not jump.any():
            return np.zeros(self.width, bool)
        return jump > self._design.tuning.large_jump * self.standard_deviation

    @cached_property
    def standard_deviation(self) -> Array:
        """Of the high-fidelity model's longest column, with its weights."""
        column = self._design.longest_high_fidelity
        values = self.first_values(column)
        if self._design.is_weighted:
            values = (values - np.median(values, axis=0)) * self._design.weights(column, 0, len(values))[:, None]
        deviations = values - values.mean(axis=0)
        return np.sqrt(np.einsum("nc,nc->c", deviations, deviations) / len(values))

    @cached_property
    def is_constant(self) -> Array:
        """For each cell, whether the high-fidelity model has given one value in all these samples."""
        columns = [column for column in self._design.representative if column.model == self._design.high_fidelity]
        lows, highs = zip(*map(self._range_of, columns), strict=True)
        return np.min(lows, axis=0) == np.max(highs, axis=0)

    @cached_property
    def _errors_at_probes(self) -> Array:
        """As (probes, cells). An error that is small beside the rise towards the probes is less like a breach."""
        design = self._design
        assert design.chosen
        column = design.chosen.column
        count = len(design.chosen.chances)
        real = self._read(column, 0, count)
        errors = np.abs(real - self._read(column._replace(model=EMULATOR), 0, count))
        rise = np.abs(real - np.median(self.first_values(design.main), axis=0)).max(axis=0)
        return errors * np.clip(ratio(errors, design.tuning.smooth_error_share * rise, otherwise=1), 0.5, 1)

    def _surprises(self, variables: Variables, weights: Array, length: int) -> Array:
        """For each chosen run and cell: the emulator's error, or how far a weighted sum is from its usual range."""
        design = self._design
        assert design.chosen
        if design.chosen.are_probes:
            return weights[:, 0] * self._errors_at_probes
        column = design.chosen.column
        count = len(design.chosen.chances)
        twins = {own: own.fidelity.on(column.stream) for own in columns_of(variables)}
        if any(design.all_lengths.get(twin, 0) < count for twin in twins.values()):
            twins = {design.main: column}
        chosen = ordinary = np.zeros(1)
        for own, twin in twins.items():
            weight = weights @ [variable.sign_of(own) for variable in variables]
            chosen = chosen + weight * self._read(twin, 0, count)
            ordinary = ordinary + weight * self.first_values(own, min(length, design.evidence_samples))
        allowed = design.tuning.surprising_deviations * ordinary.std(axis=0)
        return np.maximum(np.abs(chosen - np.median(ordinary, axis=0)) - allowed, 0)

    def missed_surprises(self, variables: Variables, weights: Array, length: int) -> Array | float:
        """The sum of squares that so many samples of a weighted sum may lack, of what the chosen runs have shown.

        A surprise counts for less and less once the samples would have shown it, if its chance were 1% or that of its
        discrete values. It may lie too far out to matter, and must not cost more and more.
        """
        chosen = self._design.chosen
        if chosen is None or variables[0].plus != self._design.main:
            return 0.0
        tuning = self._design.tuning
        expected = length * chosen.chances
        fading = np.minimum(np.maximum(tuning.enough_to_look / length, tuning.few_events / expected), 1)
        factors = np.minimum(expected, tuning.extra_samples) * fading * chosen.weights**2
        return (factors[:, None] * self._surprises(variables, weights, length) ** 2).max(axis=0)

    def longer_tails(self, model: str, length: int) -> list[TailReach]:
        """From each of a model's variables that has at least twice this many samples: what so few often miss."""
        reaches = []
        for variable in self._variables:
            if _model_of(variable) == model and variable.length(self._lengths) >= 2 * length:
                if variable not in self._distances:
                    self._distances[variable] = Distances(*self._values_and_weights(variable))
                reaches.append(self._distances[variable].reach(length))
        return reaches
