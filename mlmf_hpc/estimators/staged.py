"""The estimator of a stage: the high-fidelity model on a fresh stream, with what was learnt as its controls.

An emulator is a control like a low-fidelity model, but its runs are free. So its mean is taken on a stream of its own,
with so many Sobol points that its error hardly counts. That error is in the variance all the same.
"""

from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators import nested
from mlmf_hpc.estimators.columns import Column, Lengths, Variable, is_emulated
from mlmf_hpc.estimators.moments import Data
from mlmf_hpc.estimators.nested import Nested, Step, Stream
from mlmf_hpc.estimators.protocol import Estimate
from mlmf_hpc.estimators.regression import spread
from mlmf_hpc.estimators.unseen import Unseen
from mlmf_hpc.sampling.names import FREE


@dataclass(frozen=True)
class Staged:
    main: Column
    controls: tuple[Column, ...] = ()  # on the same stream, with the emulator last
    # For the emulator's mean: the least, as a multiple of the runs, and the most.
    points: tuple[int, int, int] = (1, 1, 1)
    is_alone: bool = False  # other streams have other weights, so they say nothing of what this one may have missed

    @property
    def differences(self) -> tuple[Variable, ...]:
        return (Variable(self.main),)

    @property
    def _stream(self) -> Stream:
        return Stream(Variable(self.main), tuple((Variable(column),) for column in self.controls))

    @property
    def _emulator(self) -> Column | None:
        return next(filter(is_emulated, self.controls), None)

    def pilot(self, size: int | None = None) -> Lengths:
        return {column: size or nested.LEAST_PILOT for column in (self.main, *self.controls) if not is_emulated(column)}

    def uses(self, column: Column) -> bool:
        return column == self.main or column in self.controls

    def completed(self, lengths: Lengths) -> Lengths:
        """With the emulator's columns, which nobody has to run."""
        lengths = {column: n for column, n in lengths.items() if not self.is_alone or self.uses(column)}
        if not (emulator := self._emulator):
            return lengths
        longest, (least, multiple, most) = max(lengths.get(c, 0) for c in (self.main, *self.controls[:-1])), self.points
        count = min(max(1 << (multiple * longest - 1).bit_length(), least), most)
        # One more makes it the longest control, and so the last of the chain.
        return lengths | {emulator: longest + 1, emulator._replace(stream=emulator.stream + FREE): count}

    def estimate(self, data: Data, lengths: Lengths) -> Estimate:
        lengths = self.completed(lengths)
        chain = nested.steps(data, nested.longer_tiers(self._stream, lengths), lengths)
        if emulator := self._emulator:
            free, weights = (Variable(emulator._replace(stream=emulator.stream + FREE)),), chain[-1].weights
            count = free[0].length(lengths)
            moments = data.fold_means(free, count)
            unseen = np.einsum("oi,oij,oj->o", weights, Unseen.of(data, lengths).products(free, count), weights)
            chain[-1] = Step(free, weights, count, moments, spread(moments, weights), unseen)
        return nested.estimate_from(data, [chain])

    def allocate(self, data: Data, lengths: Lengths, tolerance: Array, least: Lengths) -> Lengths:
        whole = self.completed(lengths)
        needed = Nested((self._stream,)).allocate(
            data, whole, tolerance, least | {c: whole[c] for c in whole if is_emulated(c)}
        )
        return {column: length for column, length in needed.items() if not is_emulated(column)}
