"""The inputs as a function of normal scores, in which runs are chosen.

A sample's *scores* are the standard normal quantiles of its uniform numbers. They are independent, whatever the inputs'
distributions, dependence, types of event or catalogue.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc import lazy_scipy as scipy
from mlmf_hpc.arrays import Array
from mlmf_hpc.sampling.catalogue import CatalogueInputs
from mlmf_hpc.sampling.inputs import EVENT, EventMixture, Inputs

# Beyond this score a uniform number would round to 1.
MAX_SCORE = 8.0
# An input with more values than this is treated as continuous. The types of event are discrete however many they are.
MAX_DISCRETE_VALUES = 16
# The scores at which an input is looked at. They show any value that has a chance of 0.2%, or of 1e-12 at an end.
_SCAN = np.linspace(-7, 7, 2801)


class Discrete(NamedTuple):
    """The values of an input that has few, in the order of their scores."""

    values: Array
    scores: Array  # for each, one that gives it
    chances: Array  # of being drawn


class ScoreSpace:
    """Its arrays of scores have a column for each input that varies."""

    def __init__(self, inputs: Inputs | EventMixture | CatalogueInputs) -> None:
        self._inputs = inputs

    def _transformed(self, all_scores: Array) -> tuple[Array, Array]:
        return self._inputs.transform(scipy.special.ndtr(all_scores))

    @cached_property
    def _counts_of_values(self) -> list[int]:
        """Each input runs through its range in an order of its own."""
        scores = np.random.default_rng(0).permuted(np.tile(_SCAN[::4, None], len(self._inputs.names)), axis=0)
        samples, _ = self._transformed(scores)
        return [len(np.unique(column)) for column in samples.T]

    @cached_property
    def dimensions(self) -> list[int]:
        """The positions of the uniform numbers that change a sample. One of them picks a catalogue's event."""
        inputs = self._inputs
        varying = [position for position, count in enumerate(self._counts_of_values) if count > 1]
        if not isinstance(inputs, CatalogueInputs):
            return varying
        others = [position for position in varying if inputs.names[position] not in inputs.table.columns]
        return sorted([*others, inputs.chooser])

    def all_scores(self, scores: Array) -> Array:
        """With a column for every input."""
        every = np.zeros((len(scores), len(self._inputs.names)))
        every[:, self.dimensions] = scores
        return every

    def samples(self, scores: Array) -> tuple[Array, Array]:
        """The inputs, and their weights."""
        return self._transformed(self.all_scores(scores))

    def weights(self, scores: Array) -> Array:
        if not self._inputs.weighted:
            return np.ones(len(scores))
        return self.samples(scores)[1]

    @cached_property
    def discrete(self) -> dict[int, Discrete]:
        """By column of the scores."""
        inputs = self._inputs
        by_column = {}
        for column, position in enumerate(self.dimensions):
            if isinstance(inputs, CatalogueInputs) and position == inputs.chooser:
                continue
            if isinstance(inputs, EventMixture) and inputs.names[position] == EVENT:
                middles = inputs.shares.cumsum() - inputs.shares / 2
                by_column[column] = Discrete(np.arange(len(middles)), scipy.special.ndtri(middles), inputs.shares)
            elif self._counts_of_values[position] <= MAX_DISCRETE_VALUES:
                by_column[column] = self._scanned(column)
        return {column: discrete for column, discrete in by_column.items() if len(discrete.values) > 1}

    def _scanned(self, column: int) -> Discrete:
        """With the other inputs at their medians."""
        scores = np.zeros((len(_SCAN), len(self.dimensions)))
        scores[:, column] = _SCAN
        values = self.samples(scores)[0][:, self.dimensions[column]]
        firsts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
        lasts = np.append(firsts[1:], len(values)) - 1
        edges = np.concatenate([[-np.inf], _SCAN[firsts[1:]], [np.inf]])
        return Discrete(values[firsts], _SCAN[(firsts + lasts) // 2], np.diff(scipy.special.ndtr(edges)))

    def rarest_chances(self, scores: Array) -> Array:
        """For each sample, the chance of the rarest of its discrete values. It is 1 if no input is discrete."""
        chances = np.ones(len(scores))
        samples, _ = self.samples(scores)
        for column, discrete in self.discrete.items():
            nearest = np.abs(samples[:, [self.dimensions[column]]] - discrete.values).argmin(axis=1)
            chances = np.minimum(chances, discrete.chances[nearest])
        return chances

    def coordinates(self, scores: Array) -> Array:
        """The scores, but for discrete inputs, in which a model is a step function of them.

        Those get their values, spread from -2 to 2.
        """
        if not self.discrete:
            return scores
        samples, _ = self.samples(scores)
        coordinates = scores.copy()
        for column, discrete in self.discrete.items():
            values = samples[:, self.dimensions[column]]
            coordinates[:, column] = 4 * (values - discrete.values.min()) / np.ptp(discrete.values) - 2
        return coordinates
