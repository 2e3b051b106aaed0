"""A campaign that runs every event of its catalogue once. Its answers have no sampling error."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from mlmf_hpc.analysis.field_statistics import FieldStatistics
from mlmf_hpc.analysis.study import CampaignRuns, Shape, Study
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.averages import Average
from mlmf_hpc.estimators.columns import Column, Hierarchy, Lengths, Variable
from mlmf_hpc.estimators.levels import Level
from mlmf_hpc.estimators.moments import Data, Runs
from mlmf_hpc.estimators.nested import Nested, Stream
from mlmf_hpc.estimators.protocol import Estimate, Term
from mlmf_hpc.estimators.quantiles import Quantiles
from mlmf_hpc.sampling.catalogue import EVERY_ROW, CatalogueInputs

_VALUES_AT_ONCE = 2**22


class EveryRow(Study):
    fixed = True

    def __init__(self, campaign: Campaign, runs: CampaignRuns) -> None:
        super().__init__(campaign, runs)
        model = campaign.models[0]
        self._chances = self._chances_of_events()
        self.column = Column(self._stream(), model.name, campaign.levels_of(model)[-1])
        self.hierarchy = Hierarchy(campaign.levels[-1:], {model.name: (self.column.level,)})
        self.estimator = Nested((Stream(Variable(self.column)),))

    def _chances_of_events(self) -> Array:
        sampler = self.runs.sampler
        assert isinstance(sampler.inputs, CatalogueInputs)
        return sampler.reweighting.chances() if sampler.reweighting else sampler.inputs.chances

    def _stream(self) -> str:
        return EVERY_ROW

    def first_shape(self) -> Shape:
        return Shape("every_row", 1)

    def reshaped(self, shape: Shape) -> Self:
        return self

    def pilot(self) -> Lengths:
        return {self.column: len(self._chances)}

    def _blocks(self, runs: Runs | None = None) -> Iterator[tuple[Array, Array]]:
        """The outputs of the events whose runs succeeded, and their chances."""
        runs = runs or self.runs
        step = max(1, _VALUES_AT_ONCE // runs.width)
        for start in range(0, len(self._chances), step):
            values = runs.values(self.column, start, min(start + step, len(self._chances)))
            good = ~np.isnan(values[:, 0])
            yield values[good], self._chances[start : start + step][good]

    @cached_property
    def _success(self) -> float:
        return sum(chances.sum() for _, chances in self._blocks())

    def can_estimate(self, lengths: Lengths) -> bool:
        """Not until every row has run, since the first rows of a file are no random sample of it."""
        return lengths.get(self.column, 0) >= len(self._chances) and bool(self._success)

    def field(self, name: str, lengths: Lengths) -> FieldStatistics:
        return FieldStatistics(self.runs.fields[name], self.runs, self.estimator, self.pilot(), self._chances)

    def estimate(self, lengths: Lengths, of: Average | None = None) -> Estimate | None:
        if not self.can_estimate(lengths):
            return None
        average = of or self.average
        function, blocks = average.function or np.asarray, self._blocks(average.runs)
        mean = np.sum([chances @ function(values) for values, chances in blocks], axis=0) / self._success
        term = Term(self.column, len(self._chances), np.ones_like(mean))
        variance, freedom = np.zeros_like(mean), np.full_like(mean, np.inf)
        return Estimate(mean, variance, freedom, (term,), (), mean[None], Data(self.runs), self._success)

    def describe_levels(self, lengths: Lengths, of_mean: Estimate) -> list[Level]:
        return []

    def quantiles(self, lengths: Lengths, of_mean: Estimate, tails: Array, outputs: Sequence[int]) -> Quantiles:
        return self._quantiles(tails, outputs)[0]

    def rarer_than_any_event(self, tails: Array) -> Array:
        return self._quantiles(tails, range(self.runs.width))[1]

    def _quantiles(self, tails: Array, outputs: Sequence[int]) -> tuple[Quantiles, Array]:
        """The lowest values that are exceeded with at most these chances; and whether no event is that rare."""
        found, beyond = np.empty((len(tails), len(outputs))), np.empty((len(tails), len(outputs)), bool)
        step = max(1, _VALUES_AT_ONCE // len(self._chances))
        for first in range(0, len(outputs), step):
            blocks = [(v[c > 0][:, list(outputs[first : first + step])], c[c > 0]) for v, c in self._blocks()]
            values, chances = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
            for position, own in enumerate(values.T, first):
                order = np.argsort(-own, kind="stable")
                at_least = chances[order].cumsum() / self._success
                ranks = np.searchsorted(at_least, tails * (1 + 1e-9), side="right")
                found[:, position] = own[order[np.minimum(ranks, len(order) - 1)]]
                beyond[:, position] = tails * (1 + 1e-9) < at_least[0]
        return Quantiles(found, found.copy(), found.copy(), np.zeros_like(beyond), np.full_like(found, -np.inf)), beyond
