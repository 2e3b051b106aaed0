"""A campaign of one sample. It shows what a run gives, and can say nothing of other samples."""

import numpy as np

from mlmf_hpc.analysis.result import FieldResult, OutputResult
from mlmf_hpc.analysis.study import ONE_SAMPLE, Shape
from mlmf_hpc.analysis.targets.every_row import EveryRow
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators import ESTIMATORS
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.estimators.levels import Level
from mlmf_hpc.estimators.protocol import Estimate


class OneSample(EveryRow):
    """Its run is the first of plain Monte Carlo, so a campaign that goes on to more samples keeps it."""

    has_statistics = False

    def _chances_of_events(self) -> Array:
        return np.ones(1)

    def _stream(self) -> str:
        return ESTIMATORS["mc"](self.campaign.hierarchy()).differences[0].plus.stream

    def first_shape(self) -> Shape:
        return Shape("mc", len(self.campaign.levels))

    def warnings(self, lengths: Lengths, estimate: Estimate, by_level: list[Level]) -> list[str]:
        return [ONE_SAMPLE]

    def completed(self, outputs: dict[str, OutputResult], estimate: Estimate) -> dict[str, OutputResult]:
        return {
            name: OutputResult(own.mean, None, None, None, None, None, None, units=own.units)
            for name, own in outputs.items()
        }

    def field_results(self, lengths: Lengths, estimate: Estimate) -> dict[str, FieldResult]:
        found = {}
        for output in self.campaign.fields:
            grid = self.runs.fields[output.name].grid
            found[output.name] = FieldResult(
                grid.size, None, None, shape=list(grid.shape), active_cells=grid.active_cells, units=output.units
            )
        return found
