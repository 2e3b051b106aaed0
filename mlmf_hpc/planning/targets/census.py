"""Targets whose runs are all the events that there are, so that their answers have no sampling error."""

from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Hierarchy, Lengths, Variable, Variables
from mlmf_hpc.estimators.combination import Combination, WeightedMean
from mlmf_hpc.estimators.nested import value_of
from mlmf_hpc.estimators.protocol import Data
from mlmf_hpc.inference.levels import Level
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.shape import Layout, Shape
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.sampling.catalogue import EVERY_ROW, CatalogueInputs

ONE_SAMPLE = "these are the values of one sample, and not means. For means with error bars, raise target.samples"


@dataclass(frozen=True)
class _WholeColumn:
    """The estimator that takes the weighted mean of all events."""

    column: Column
    events: int

    @property
    def differences(self) -> Variables:
        return (Variable(self.column),)

    def pilot(self, size: int | None = None) -> Lengths:
        return {self.column: self.events}

    def uses(self, column: Column) -> bool:
        return column == self.column

    def completed(self, lengths: Lengths) -> Lengths:
        return self.pilot()

    def combine(self, data: Data, lengths: Lengths) -> Combination:
        chain = (WeightedMean(self.differences, self.events, np.ones((1, 1)), np.zeros(data.width)),)
        return Combination((chain,), value_of(data, chain)[None])

    def allocate(self, data: Data, lengths: Lengths, tolerance: Array, least: Lengths) -> Lengths:
        return self.pilot()


def _layout(campaign: Campaign, stream: str, chances: Array) -> Layout:
    finest = campaign.hierarchy().finest
    estimator = _WholeColumn(finest.on(stream), len(chances))
    return Layout(
        Hierarchy(campaign.levels[-1:], {finest.model: (finest.level,)}), estimator, estimator.differences, chances
    )


class EveryRow(Target):
    """Each event of the catalogue is run once, at the finest level."""

    is_fixed = True

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return campaign.target.every_row

    def first_shape(self) -> Shape:
        return Shape("every_row", 1)

    def layout(self, shape: Shape) -> Layout:
        sampler = self.runs.sampler
        assert isinstance(sampler.inputs, CatalogueInputs)
        chances = sampler.reweighting.chances() if sampler.reweighting else sampler.inputs.chances
        return _layout(self.campaign, EVERY_ROW, chances)

    def pilot(self, study: Study) -> Lengths:
        return study.estimator.pilot()

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        return []


class OneSample(Target):
    """It shows what a run gives. Its run is the first of plain Monte Carlo, so a campaign that goes on keeps it."""

    is_fixed = True
    has_statistics = False

    @staticmethod
    def applies_to(campaign: Campaign) -> bool:
        return campaign.target.samples == 1

    def first_shape(self) -> Shape:
        return Shape("mc", len(self.campaign.levels))

    def layout(self, shape: Shape) -> Layout:
        hierarchy = self.campaign.hierarchy()
        return _layout(self.campaign, hierarchy.column(hierarchy.high_fidelity, -1).stream, np.ones(1))

    def pilot(self, study: Study) -> Lengths:
        return study.estimator.pilot()

    def warnings(self, estimate: Estimate, levels: list[Level]) -> list[str]:
        return [ONE_SAMPLE]
