"""The emulator that is a control for a mean."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.emulation.emulator import FittedEmulator, Hyperparameters, OutputGroup, fit
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.inference.source import EmulatorError
from mlmf_hpc.sampling.catalogue import CatalogueInputs
from mlmf_hpc.sampling.roles import Role, Stream
from mlmf_hpc.sources.cell_runs import CellRuns
from mlmf_hpc.sources.emulators.common import CampaignEmulator, ErrorPoints, FieldBases
from mlmf_hpc.store.stages import EmulatorRecipe


class EmulatorOfValues(CampaignEmulator):
    @cached_property
    def fitted(self) -> FittedEmulator:
        campaign = self._campaign
        return fit(
            self.training.examples(campaign, self._tuning),
            campaign.output_names,
            cheap=self._cheap.examples(campaign, self._tuning) if self._cheap else None,
            ignored_inputs=self._ignored_inputs,
            hyperparameters=self._given.hyperparameters,
            tuning=self._tuning,
        )

    @cached_property
    def _ranking(self) -> dict[str, float] | None:
        inputs = self._runs.sampler.inputs
        if self._given.ranking or not isinstance(inputs, CatalogueInputs):
            return self._given.ranking
        known = self._cheap or self.training
        return inputs.ranking(known.inputs, known.values[:, : self._tuning.most_learnt_cells])

    @property
    def hyperparameters(self) -> Hyperparameters:
        return self.fitted.hyperparameters

    @property
    def recipe(self) -> EmulatorRecipe:
        return replace(super().recipe, ranking=self._ranking)

    def samples(self, stream: Stream, start: int, stop: int) -> tuple[Array, Array]:
        """Sobol points gain on a catalogue only if like events are neighbours, so it is ranked."""
        sampler = self._runs.sampler
        is_to_be_ranked = stream.role is Role.EMULATOR_MEAN and not sampler.proposal(stream)
        if is_to_be_ranked and isinstance(sampler.inputs, CatalogueInputs) and self._ranking:
            sampler = replace(sampler, inputs=sampler.inputs.ranked(self._ranking))
        return sampler.weighted(stream, start, stop)

    def predict(self, points: Array) -> Array:
        return self.fitted.predict(points)

    def error(self, points: ErrorPoints) -> EmulatorError:
        fitted = self.fitted
        is_unchecked = fitted.relative_variances(points.inputs) > fitted.relative_variances(points.fresh_inputs).max(0)
        return EmulatorError(
            predictions=self.values(points.column, 0, len(points.inputs)),
            deviations=fitted.deviations(points.inputs),
            is_unchecked=is_unchecked,
            weights=points.weights,
            training_values=self.training.values,
            left_out=np.array([self.training.values, fitted.leave_one_out()])[:, self.training.is_random],
        )

    def field(self, name: str, cells: CellRuns) -> "_Field":
        return _Field(self, cells, self.fitted.group_of(self._campaign.output_names.index(name)))


class _Field:
    def __init__(self, emulator: EmulatorOfValues, cells: CellRuns, group: OutputGroup) -> None:
        self.group = group
        self.bases = FieldBases(emulator, group.basis)
        self.is_random = emulator.training.is_random
        self.training_values = emulator.training.reader(cells)
        self._variances: tuple[Array, Array] | None = None

    def relative_variances(self, points: ErrorPoints) -> tuple[Array, Array]:
        """At each point; and whether that is higher than at every fresh run."""
        if self._variances is None:
            variances = self.group.relative_variance(points.inputs)
            self._variances = variances, variances > self.group.relative_variance(points.fresh_inputs).max()
        return self._variances

    def cells(self, training_values: Array) -> "_Cells":
        return _Cells(self, training_values.astype(float))


class _Cells:
    def __init__(self, field: _Field, training_values: Array) -> None:
        self._field = field
        self._training_values = training_values
        self._predictions: dict[tuple[Column, int], Array] = {}

    def values(self, column: Column, length: int) -> Array:
        if (column, length) not in self._predictions:
            basis = self._field.bases.on(column, length)
            self._predictions[column, length] = self._field.group.predict(basis, self._training_values)
        return self._predictions[column, length]

    def error(self, points: ErrorPoints) -> EmulatorError:
        group = self._field.group
        training_values = self._training_values
        variances, is_unchecked = self._field.relative_variances(points)
        deviations = np.outer(np.sqrt(variances), np.sqrt(group.error_scale(training_values)))
        return EmulatorError(
            predictions=self.values(points.column, points.lengths[points.column])[: len(points.inputs)],
            deviations=deviations,
            is_unchecked=np.broadcast_to(is_unchecked[:, None], deviations.shape),
            weights=points.weights,
            training_values=training_values,
            left_out=np.array([training_values, group.leave_one_out(training_values)])[:, self._field.is_random],
        )
