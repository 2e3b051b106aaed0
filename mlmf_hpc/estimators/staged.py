"""The estimator of a stage: the high-fidelity model on a fresh stream, with what was learnt as its controls.

An emulator is a control like a low-fidelity model, but its runs are free. So its mean is taken on a stream of its own,
with so many Sobol points that its error hardly counts. That error is in the variance all the same.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators import nested
from mlmf_hpc.estimators.columns import EMULATOR, Column, Lengths, Variable, Variables
from mlmf_hpc.estimators.combination import Combination, WeightedMean
from mlmf_hpc.estimators.moments import FOLDS
from mlmf_hpc.estimators.protocol import Data
from mlmf_hpc.estimators.regression import quadratic_form, spread
from mlmf_hpc.tuning import Tuning


class EmulatorPoints(NamedTuple):
    """How many Sobol points give an emulator's mean."""

    least: int
    for_each_run: int
    most: int

    def beside(self, runs: int) -> int:
        power_of_two = 1 << (self.for_each_run * runs - 1).bit_length()
        return min(max(power_of_two, self.least), self.most)


def emulator_columns(fresh: Column) -> tuple[Column, Column]:
    """The emulator on the samples of these high-fidelity runs, and on the points for its mean."""
    on_samples = fresh._replace(model=EMULATOR)
    return on_samples, on_samples.fidelity.on(fresh.stream.for_emulator_mean())


@dataclass(frozen=True)
class Staged:
    main: Column
    controls: tuple[Column, ...]  # of real runs, on the same stream
    emulator_points: EmulatorPoints | None  # None if it has no emulator
    has_proposal: bool  # then other streams have other weights, and say nothing of what this one may have missed
    tuning: Tuning

    @property
    def differences(self) -> Variables:
        return (Variable(self.main),)

    @property
    def _stream(self) -> nested.Controlled:
        controls = list(self.controls)
        if self.emulator_points:
            controls.append(emulator_columns(self.main)[0])
        return nested.Controlled(Variable(self.main), tuple((Variable(column),) for column in controls))

    def pilot(self, size: int | None = None) -> Lengths:
        return dict.fromkeys((self.main, *self.controls), size or self.tuning.least_fresh_runs)

    def uses(self, column: Column) -> bool:
        return column == self.main or column in self.controls

    def completed(self, lengths: Lengths) -> Lengths:
        """With the emulator's columns, which nobody has to run."""
        if self.has_proposal:
            lengths = {column: length for column, length in lengths.items() if self.uses(column)}
        if not self.emulator_points:
            return lengths
        longest = max(lengths.get(column, 0) for column in (self.main, *self.controls))
        on_samples, on_points = emulator_columns(self.main)
        # One more sample makes it the longest control, and so the last of the chain.
        return lengths | {on_samples: longest + 1, on_points: self.emulator_points.beside(longest)}

    def combine(self, data: Data, lengths: Lengths) -> Combination:
        lengths = self.completed(lengths)
        chain = nested.chain_of(data, self._stream, lengths)
        chains = [chain]
        if self.emulator_points:
            chains = [chain[:-1], (self._mean_of_emulator(data, lengths, chain[-1].weights),)]
        value = nested.value_of(data, [mean for chain in chains for mean in chain])
        return Combination(tuple(chains), value[None])

    def _mean_of_emulator(self, data: Data, lengths: Lengths, weights: Array) -> WeightedMean:
        _, on_points = emulator_columns(self.main)
        variables = (Variable(on_points),)
        count = lengths[on_points]
        seen = spread(data.draws(variables, count), weights).variance / FOLDS
        unseen = quadratic_form(weights, data.unseen_products(variables, count)) / count**2
        return WeightedMean(variables, count, weights, seen + unseen)

    def allocate(self, data: Data, lengths: Lengths, tolerance: Array, least: Lengths) -> Lengths:
        lengths = self.completed(lengths)
        emulated = {column: length for column, length in lengths.items() if column.is_emulated}
        needed = nested.Nested((self._stream,), self.tuning).allocate(data, lengths, tolerance, least | emulated)
        return {column: length for column, length in needed.items() if not column.is_emulated}
