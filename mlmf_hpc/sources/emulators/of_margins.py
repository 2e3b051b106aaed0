"""The emulator of a search for a rare event. It follows the outputs that models return, in normal scores."""

from functools import cached_property

from mlmf_hpc.arrays import Array
from mlmf_hpc.emulation import margins
from mlmf_hpc.emulation.emulator import Examples, Hyperparameters
from mlmf_hpc.inference.source import EmulatorError
from mlmf_hpc.sampling.roles import Stream
from mlmf_hpc.sources.emulators.common import CampaignEmulator, ErrorPoints, TrainingRuns
from mlmf_hpc.sources.margins import GreatestMargins


class EmulatorOfMargins(CampaignEmulator):
    @cached_property
    def _layout(self) -> GreatestMargins:
        return GreatestMargins(self._campaign)

    def _examples(self, runs: TrainingRuns) -> Examples:
        return Examples(self._runs.sampler.space.coordinates(runs.scores), runs.values[:, self._layout.returned])

    @cached_property
    def fitted(self) -> margins.FittedMargins:
        falling = {name for output in self._campaign.outputs for name in output.any_below or ()}
        return margins.fit(
            self._examples(self.training),
            signs={name: -1.0 if name in falling else 1.0 for name in self._campaign.returned_names},
            cheap=self._examples(self._cheap) if self._cheap else None,
            hyperparameters=self._given.hyperparameters,
            tuning=self._tuning,
        )

    @property
    def hyperparameters(self) -> Hyperparameters:
        return self.fitted.hyperparameters

    def points(self, stream: Stream, start: int, stop: int) -> Array:
        sampler = self._runs.sampler
        return sampler.space.coordinates(sampler.scores(stream, start, stop))

    def predict(self, points: Array) -> Array:
        return self._layout.filled(self._layout.spread(self.fitted.predict(points)))

    def error(self, points: ErrorPoints) -> EmulatorError:
        fitted = self.fitted
        layout = self._layout
        is_unchecked = fitted.relative_variances(points.inputs) > fitted.relative_variances(points.fresh_inputs).max(0)
        return EmulatorError(
            predictions=self.values(points.column, 0, len(points.inputs)),
            deviations=layout.greatest(layout.spread(fitted.deviations(points.inputs))),
            is_unchecked=layout.greatest(layout.spread(is_unchecked)) > 0,
            weights=points.weights,
            training_values=self.training.values,
        )
