"""The mean of any function of a source's values, allowing for weights, skipped runs and an emulator's own error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.estimators.combination import Combination
from mlmf_hpc.estimators.nested import value_of
from mlmf_hpc.inference.allowance import Allowance, JumpsAndTails
from mlmf_hpc.inference.design import Design
from mlmf_hpc.inference.emulator_error import corrected_mean, widened_variance
from mlmf_hpc.inference.evidence import Evidence
from mlmf_hpc.inference.quantity import Quantity
from mlmf_hpc.inference.samples import Centres, RunningSums, Samples
from mlmf_hpc.inference.source import (
    EmulatedLevels,
    Emulation,
    Function,
    Kept,
    KeptRows,
    Read,
    Selection,
    Source,
    has_succeeded,
)
from mlmf_hpc.inference.variance import half_width, uncertainty
from mlmf_hpc.numerics import ROUNDING, VALUES_IN_MEMORY, blocks


class Integrand:
    """A function of each cell's value. This one is the value itself.

    A field's weights are kept for each instance, so use the same one for all of its cells.
    """

    is_indicator = False  # whether it is 0 or 1, so that a control is followed until it has been both
    has_true_zero = False  # whether its zero is the same in any units and on any datum
    is_centred = True  # whether weights multiply its distance from a fitted centre, and not from zero

    def function(self, estimation: "Estimation") -> Function:
        return lambda values, column: values

    def allowance(self, estimation: "Estimation", read: Read, samples: Samples) -> Allowance:
        """`read` gives the function's values, and `samples` the same with their weights."""
        if self is VALUE and not estimation.design.has_failures:
            return JumpsAndTails(estimation.evidence, samples, estimation.design)
        evidence = Evidence(read, estimation.width, estimation.design)
        return JumpsAndTails(evidence, samples, estimation.design)

    def corrected_mean(self, estimation: "Estimation", levels: EmulatedLevels) -> tuple[Array, Array]:
        """Its mean and variance under a hazard map's design."""
        design = estimation.design
        fresh = estimation.values(design.main, 0, design.lengths[design.main])
        return corrected_mean(self.function(estimation), fresh, levels, design)

    def picked(self, cells: Array) -> "Integrand":
        """The same function, for some of the cells."""
        return self

    def varies_in(self, estimation: "Estimation") -> Array:
        """Which of these cells, whose values vary, count in a field's error."""
        return np.ones(estimation.width, bool)


VALUE = Integrand()


@dataclass(frozen=True)
class MeanEstimate:
    """Each array has an entry for every cell."""

    mean: Array
    variance: Array
    degrees_of_freedom: Array
    rests_on_few_samples: Array
    combination: Combination
    quantity: Quantity  # its variances are those of this estimate times the chance of success squared
    seen_variance: Array  # the part of `variance` that is no allowance

    @property
    def standard_error(self) -> Array:
        return np.sqrt(self.variance)

    @property
    def half_width(self) -> Array:
        """Of the 95% interval."""
        return half_width(self.variance, self.degrees_of_freedom)


# Chooses the weights for a quantity.
Weigh = Callable[[Integrand, Quantity], Combination]


def weigh_each_cell(integrand: Integrand, quantity: Quantity) -> Combination:
    return quantity.design.estimator.combine(quantity, quantity.design.lengths)


class Estimation:
    """Some cells under a design. Every mean is conditional on the high-fidelity model's success at its finest level."""

    def __init__(
        self,
        source: Source,
        design: Design,
        weigh: Weigh = weigh_each_cell,
        running_sums: dict[Integrand, RunningSums] | None = None,
        as_released: "Estimation | None" = None,
    ) -> None:
        """`running_sums` are kept for some integrands from one round to the next, of the same source.

        `as_released` has the same cells under the rules of the release that ran them, if that was an earlier one.
        """
        self._as_released = as_released
        # What is cached below refers to this and never to `self`, so a block of a map is freed as soon as it is done.
        self._source = Kept(source, design.evidence_samples)
        self.design = design
        self.width = source.width
        self._weigh = weigh
        self._running_sums = running_sums or {}

    def values(self, column: Column, start: int, stop: int) -> Array:
        return self._source.values(column, start, stop)

    def emulator_error(self) -> Emulation | None:
        return self._source.emulator_error()

    @cached_property
    def evidence(self) -> Evidence:
        """Of the values."""
        read: Read = self._source.values
        if self.design.has_failures:
            read = self._reader(VALUE.function(self), self._rough_mean(VALUE.function(self)))
        return Evidence(read, self.width, self.design)

    @cached_property
    def of_value(self) -> MeanEstimate:
        return self._estimate(VALUE)

    def mean_of(self, integrand: Integrand) -> MeanEstimate:
        if integrand is VALUE:
            return self.of_value
        return self._estimate(integrand)

    def reported_mean_of(self, integrand: Integrand) -> MeanEstimate:
        """The same, unless an earlier release has given this mean. Its distance from today's then adds to the error."""
        estimate = self.mean_of(integrand)
        if self._as_released is None:
            return estimate
        mean = self._as_released.mean_of(integrand).mean
        return replace(estimate, mean=mean, variance=estimate.variance + (mean - estimate.mean) ** 2)

    def combination_for(self, integrand: Integrand) -> Combination:
        if self.design.has_failures or integrand is VALUE:
            return self.mean_of(integrand).combination
        return self._weigh(integrand, self._quantity(integrand, integrand.function(self)))

    def picked(self, cells: Array) -> "Estimation":
        """Some of the cells, each with weights of its own."""
        return Estimation(Selection(self._source, cells), self.design)

    def held(self, cells: Array, combination: Combination, sign: float = 1.0) -> "Estimation":
        """Some of the cells times `sign`, held in memory, with their weights in `combination` for every integrand."""
        weights = combination.picked(cells)
        source = Kept(Selection(self._source, cells, sign), np.inf)
        return Estimation(source, self.design, lambda integrand, quantity: weights)

    def groups(self, cells: Array, combination: Combination) -> Iterator[Array]:
        """These cells, in groups that use the same columns and are small enough to be held and sorted."""
        uses_column = np.array([np.broadcast_to(term.weight != 0, self.width)[cells] for term in combination.terms])
        kinds = np.zeros(len(cells), int)
        if not uses_column.all():
            _, kinds = np.unique(uses_column, axis=1, return_inverse=True)
        for kind in np.unique(kinds):
            alike = cells[kinds.ravel() == kind]
            for group in blocks(len(alike), VALUES_IN_MEMORY // 4 // sum(self.design.lengths.values())):
                yield alike[group.start : group.stop]

    def _estimate(self, integrand: Integrand) -> MeanEstimate:
        function = integrand.function(self)
        error = self.emulator_error()
        if isinstance(error, EmulatedLevels):
            return self._corrected(integrand, function, error)
        if self.design.has_failures:
            estimate = self._given_success(integrand, function)
        else:
            estimate = self._evaluated(integrand, self._quantity(integrand, function))
        if error is None:
            return estimate
        return replace(estimate, variance=widened_variance(estimate.variance, error, self.design, function))

    def _corrected(self, integrand: Integrand, function: Function, levels: EmulatedLevels) -> MeanEstimate:
        """Its few fresh runs fit no weights, so the combination serves only to describe them."""
        design = self.design
        mean, variance = integrand.corrected_mean(self, levels)
        quantity = self._quantity(integrand, function, mean if design.has_failures else None)
        freedom = np.full(self.width, design.lengths[design.main] - 1.0)
        none = np.zeros(self.width, bool)
        return MeanEstimate(mean, variance, freedom, none, self._weigh(integrand, quantity), quantity, variance)

    def _evaluated(self, integrand: Integrand, quantity: Quantity) -> MeanEstimate:
        combination = self._weigh(integrand, quantity)
        variance, freedom, rests_on_few_samples, seen_variance = uncertainty(quantity, combination)
        mean = value_of(quantity, combination.means)
        return MeanEstimate(mean, variance, freedom, rests_on_few_samples, combination, quantity, seen_variance)

    def _given_success(self, integrand: Integrand, function: Function) -> MeanEstimate:
        """Models and levels fail on different samples, so dropping those would give each term its own condition.

        With failures replaced by a constant c, the sum estimates p μ + (1 - p) c, where p is the chance of success.
        That is solved for μ; and at c = μ, its variance over p² is the variance of that solution. Inputs that are never
        drawn are taken to fail as often as the rest.
        """
        success = np.array(self.design.success)
        mean = self._rough_mean(function) * self.design.covered
        for _ in range(2):
            filled = self._evaluated(integrand, self._quantity(integrand, function, mean / self.design.covered))
            mean = mean + ratio(filled.mean - mean, success)
        variance = ratio(filled.variance, success**2, np.inf)
        return replace(filled, mean=mean, variance=variance, seen_variance=ratio(filled.seen_variance, success**2))

    @property
    def _centring_count(self) -> int:
        return min(self.design.lengths[self.design.main], self.design.tuning.centring_samples)

    def _rough_mean(self, function: Function) -> Array:
        values = self.values(self.design.main, 0, self._centring_count)
        good = values[has_succeeded(values)]
        if not len(good):
            return np.zeros(self.width)
        return _average(1.0 * function(good, self.design.main), np.ones(len(good)))

    def _reader(self, function: Function, for_failures: Array | None) -> Read:
        source = self._source

        def read(column: Column, start: int, stop: int) -> Array:
            values = source.values(column, start, stop)
            results = np.asarray(function(values, column), float)
            if for_failures is None:
                return results
            return np.where(has_succeeded(values)[:, None], results, for_failures)

        return KeptRows(read, self.design.evidence_samples)

    def _centres(self, integrand: Integrand, read: Read) -> Centres:
        """For each model, the one that leaves its weighted values the least variance."""
        design = self.design
        if not design.is_weighted or not integrand.is_centred:
            return {}
        weights = design.weights(design.main, 0, self._centring_count)
        # Weights that are far from their known mean are too wild to improve on a true zero.
        are_wild = abs(weights.mean() - design.covered) >= design.covered / 2
        if not weights.any() or (are_wild and (integrand.has_true_zero or design.weighs_as_released)):
            return {}
        of_high_fidelity = _average(read(design.main, 0, len(weights)), weights**2)
        centres = {column.model: of_high_fidelity for column in design.all_lengths | design.lengths}
        if design.weighs_as_released:
            return centres
        for column, length in design.lengths.items():
            is_cheap = column.model != design.high_fidelity and not column.is_emulated
            if is_cheap and column.stream == design.main.stream and length >= len(weights):
                centres[column.model] = _average(read(column, 0, len(weights)), weights**2)
        return centres

    def _quantity(self, integrand: Integrand, function: Function, for_failures: Array | None = None) -> Quantity:
        source = self._source
        design = self.design
        read = self._reader(function, for_failures)
        running_sums = self._running_sums.get(integrand) if for_failures is None else None
        samples = Samples(read, self.width, design, self._centres(integrand, read), running_sums)

        def of_cells(cells: Array) -> Quantity:
            return Estimation(Selection(source, cells), design).mean_of(integrand.picked(cells)).quantity

        return Quantity(samples, integrand.allowance(self, read, samples), design, integrand.is_indicator, of_cells)


def _average(values: Array, weights: Array) -> Array:
    """It is exact for a constant."""
    return values[0] + weights @ (values - values[0]) / weights.sum()


class _Failed(Integrand):
    is_centred = False

    def function(self, estimation: Estimation) -> Function:
        return lambda values, column: 1.0 * np.isnan(values)


def chance_of_success(source: Source, design: Design) -> float:
    """That the high-fidelity model does not fail at its finest level, among the inputs that can be drawn."""
    first_cell = Selection(source, np.arange(1))
    [chance_of_failure] = Estimation(first_cell, replace(design, has_failures=False)).mean_of(_Failed()).mean
    success = 1 - float(chance_of_failure) / design.covered
    return success if success > ROUNDING else 0.0
