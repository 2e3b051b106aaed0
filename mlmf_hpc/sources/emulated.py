"""An emulator of a campaign's stored runs, and its predictions as columns beside them."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.emulation.emulator import Examples, FittedEmulator, fit
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.estimators.staged import emulator_columns
from mlmf_hpc.inference.source import EmulatorError, has_succeeded
from mlmf_hpc.numerics import VALUES_IN_MEMORY, evenly_chosen
from mlmf_hpc.sampling.catalogue import CatalogueInputs
from mlmf_hpc.sampling.roles import Role, Stream
from mlmf_hpc.sources.runs import CampaignRuns, CellReader, FieldRuns
from mlmf_hpc.sources.tiles import scattered_cells
from mlmf_hpc.store.stages import EmulatorRecipe
from mlmf_hpc.tuning import Tuning


class TrainingRuns:
    """Some runs of one fidelity, without failures and repeats."""

    def __init__(self, runs: CampaignRuns, lengths: Lengths) -> None:
        self._runs = runs
        self._lengths = lengths
        samples = [self._samples(column, length) for column, length in lengths.items()]
        inputs = np.concatenate([column_inputs for column_inputs, _ in samples])
        values = np.concatenate([runs.values(column, 0, length) for column, length in lengths.items()])
        _, first_occurrences = np.unique(inputs, axis=0, return_index=True)
        distinct = np.sort(first_occurrences)
        self._kept = distinct[has_succeeded(values[distinct])]
        self.count = len(self._kept)
        self.inputs = inputs[self._kept]
        self.values = values[self._kept]
        self.weights = np.concatenate([weights for _, weights in samples])[self._kept]

    def _samples(self, column: Column, length: int) -> tuple[Array, Array]:
        if column.stream.role is Role.IMPORTED:
            return self._runs.imported_inputs(column, length), np.ones(length)
        return self._runs.sampler.weighted(column.stream, 0, length)

    @property
    def imported(self) -> int:
        return sum(length for column, length in self._lengths.items() if column.stream.role is Role.IMPORTED)

    @property
    def is_random(self) -> Array:
        """Which were not chosen to train an emulator; or all, if no others are left to judge it by."""
        by_column = [column.stream.role is not Role.TRAINING for column in self._lengths]
        is_random = np.repeat(by_column, list(self._lengths.values()))[self._kept]
        if is_random.sum() < 2:
            return np.ones(self.count, bool)
        return is_random

    def reader(self, field: FieldRuns) -> CellReader:
        readers = [field.reader(column, 0, length) for column, length in self._lengths.items()]
        return lambda cells: np.concatenate([read(cells) for read in readers])[self._kept]

    def examples(self, campaign: Campaign, tuning: Tuning) -> Examples:
        cells = {}
        for position, output in enumerate(campaign.outputs):
            if output.field:
                field = self._runs.fields[output.name]
                # Many more cells are tried than are wanted, since most of a flood map may be dry.
                values = self.reader(field)(scattered_cells(field.grid, 16 * tuning.most_learnt_cells))
                varying = evenly_chosen(np.flatnonzero(np.ptp(values, axis=0)), tuning.most_learnt_cells)
                cells[position] = values[:, varying].astype(float)
        return Examples(self.inputs, self.values, cells)


class ErrorPoints(NamedTuple):
    """The first of the points for an emulator's mean, at which its own error is judged."""

    column: Column
    inputs: Array
    weights: Array
    fresh_inputs: Array


class CampaignEmulator:
    """Nothing is fitted until it is used."""

    def __init__(self, campaign: Campaign, runs: CampaignRuns, recipe: EmulatorRecipe, tuning: Tuning) -> None:
        self._campaign = campaign
        self._runs = runs
        self._given = recipe
        self._tuning = tuning
        self.training = TrainingRuns(runs, recipe.runs)
        self._predictions: dict[Column, Array] = {}

    @cached_property
    def _cheap(self) -> TrainingRuns | None:
        if not self._given.cheap_runs:
            return None
        cheap = TrainingRuns(self._runs, self._given.cheap_runs)
        return cheap if cheap.count > 3 else None

    @cached_property
    def fitted(self) -> FittedEmulator:
        campaign = self._campaign
        rate = campaign.catalogue.rate if campaign.catalogue else None
        return fit(
            self.training.examples(campaign, self._tuning),
            campaign.output_names,
            cheap=self._cheap.examples(campaign, self._tuning) if self._cheap else None,
            ignored_inputs=[position for position, name in enumerate(self._runs.sampler.names) if name == rate],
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
    def recipe(self) -> EmulatorRecipe:
        """With all that was fitted."""
        return replace(self._given, hyperparameters=self.fitted.hyperparameters, ranking=self._ranking)

    def samples(self, stream: Stream, start: int, stop: int) -> tuple[Array, Array]:
        """With their weights. Sobol points gain on a catalogue only if like events are neighbours, so it is ranked."""
        sampler = self._runs.sampler
        is_to_be_ranked = stream.role is Role.EMULATOR_MEAN and not sampler.proposal(stream)
        if is_to_be_ranked and isinstance(sampler.inputs, CatalogueInputs) and self._ranking:
            sampler = replace(sampler, inputs=sampler.inputs.ranked(self._ranking))
        return sampler.weighted(stream, start, stop)

    def _predicted(self, column: Column, start: int, stop: int) -> Array:
        inputs, _ = self.samples(column.stream, start, stop)
        return self.fitted.predict(inputs)

    def values(self, column: Column, start: int, stop: int) -> Array:
        """As `CampaignRuns.values`."""
        if stop * self._runs.width > VALUES_IN_MEMORY // 2:
            return self._predicted(column, start, stop)
        # Whole blocks make a prediction the same to the last bit, whichever were asked for before.
        is_of_points = column.stream.role is Role.EMULATOR_MEAN
        step = self._tuning.emulator_points_for_maps[0] if is_of_points else self._tuning.pilot
        kept = self._predictions.get(column, np.empty((0, self._runs.width)))
        if len(kept) < stop:
            more = [self._predicted(column, first, first + step) for first in range(len(kept), stop, step)]
            self._predictions[column] = np.concatenate([kept, *more])
        return self._predictions[column][start:stop]

    def error_points(self, fresh: Column, lengths: Lengths) -> ErrorPoints:
        """Twice the samples of evidence reach 3.5 standard deviations out."""
        _, column = emulator_columns(fresh)
        most = 2 * self._tuning.evidence_samples
        inputs, weights = self.samples(column.stream, 0, min(lengths[column], most))
        fresh_inputs, _ = self.samples(fresh.stream, 0, min(lengths[fresh], most))
        return ErrorPoints(column, inputs, weights, fresh_inputs)

    def error(self, points: ErrorPoints) -> EmulatorError:
        """Of the scalar outputs."""
        is_unchecked = np.empty((len(points.inputs), self._runs.width), bool)
        for group in self.fitted.groups:
            at_fresh_runs = group.relative_variance(points.fresh_inputs).max()
            is_unchecked[:, group.outputs] = group.relative_variance(points.inputs)[:, None] > at_fresh_runs
        predictions = self.values(points.column, 0, len(points.inputs))
        deviations = self.fitted.deviations(points.inputs)
        return EmulatorError(predictions, deviations, is_unchecked, points.weights, self.training.values)


class EmulatedField:
    """Predicts any cells of one field, from their values in the training runs."""

    def __init__(self, emulator: CampaignEmulator, field: FieldRuns, position: int) -> None:
        """`position` is the field's among the outputs."""
        self._emulator = emulator
        self._group = emulator.fitted.group_of(position)
        self.training_values = emulator.training.reader(field)
        self._bases: dict[tuple[Column, int, int], Array] = {}
        self._variances: tuple[Array, Array] | None = None

    def values(self, column: Column, start: int, stop: int, training_values: Array) -> Array:
        if (column, start, stop) not in self._bases:
            inputs, _ = self._emulator.samples(column.stream, start, stop)
            self._bases[column, start, stop] = self._group.basis(inputs)
        return self._group.predict(self._bases[column, start, stop], training_values.astype(float))

    def error(self, points: ErrorPoints, predictions: Array, training_values: Array) -> EmulatorError:
        if self._variances is None:
            variances = self._group.relative_variance(points.inputs)
            self._variances = variances, variances > self._group.relative_variance(points.fresh_inputs).max()
        variances, is_unchecked = self._variances
        training_values = training_values.astype(float)
        deviations = np.outer(np.sqrt(variances), np.sqrt(self._group.error_scale(training_values)))
        is_unchecked = np.broadcast_to(is_unchecked[:, None], deviations.shape)
        return EmulatorError(predictions, deviations, is_unchecked, points.weights, training_values)
