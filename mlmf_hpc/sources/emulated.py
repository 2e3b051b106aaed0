"""An emulator of a campaign's stored runs, and its predictions as columns beside them."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.emulation import margins
from mlmf_hpc.emulation.emulator import Examples, FittedEmulator, fit
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.estimators.staged import emulator_columns
from mlmf_hpc.inference.source import EmulatorError, has_succeeded
from mlmf_hpc.numerics import VALUES_IN_MEMORY, evenly_chosen
from mlmf_hpc.sampling.catalogue import CatalogueInputs
from mlmf_hpc.sampling.roles import Role, Stream
from mlmf_hpc.sources.margins import GreatestMargins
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

    @cached_property
    def scores(self) -> Array:
        """Imported runs have none."""
        sampler = self._runs.sampler
        return np.concatenate([sampler.scores(column.stream, 0, n) for column, n in self._lengths.items()])[self._kept]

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
    inputs: Array  # as the emulator takes them
    weights: Array
    fresh_inputs: Array  # with those of its probes


class CampaignEmulator:
    """Nothing is fitted until it is used."""

    def __init__(self, campaign: Campaign, runs: CampaignRuns, recipe: EmulatorRecipe, tuning: Tuning) -> None:
        self._campaign = campaign
        self._runs = runs
        self._given = recipe
        self._tuning = tuning
        self.training = TrainingRuns(runs, recipe.runs)
        self._layout = GreatestMargins(campaign)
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
    def margins(self) -> margins.FittedMargins:
        """This stands in place of `fitted` if the recipe is of margins. It follows the outputs that models return."""

        def examples(runs: TrainingRuns) -> Examples:
            return Examples(self._runs.sampler.space.coordinates(runs.scores), runs.values[:, self._layout.returned])

        falling = {name for output in self._campaign.outputs for name in output.any_below or ()}
        return margins.fit(
            examples(self.training),
            signs={name: -1.0 if name in falling else 1.0 for name in self._campaign.returned_names},
            cheap=examples(self._cheap) if self._cheap else None,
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
        fitted = self.margins if self._given.is_of_margins else self.fitted
        return replace(self._given, hyperparameters=fitted.hyperparameters, ranking=self._ranking)

    def samples(self, stream: Stream, start: int, stop: int) -> tuple[Array, Array]:
        """With their weights. Sobol points gain on a catalogue only if like events are neighbours, so it is ranked."""
        sampler = self._runs.sampler
        is_to_be_ranked = stream.role is Role.EMULATOR_MEAN and not sampler.proposal(stream)
        if is_to_be_ranked and isinstance(sampler.inputs, CatalogueInputs) and self._ranking:
            sampler = replace(sampler, inputs=sampler.inputs.ranked(self._ranking))
        return sampler.weighted(stream, start, stop)

    def _points(self, stream: Stream, start: int, stop: int) -> Array:
        if self._given.is_of_margins:
            return self._runs.sampler.space.coordinates(self._runs.sampler.scores(stream, start, stop))
        inputs, _ = self.samples(stream, start, stop)
        return inputs

    def _predicted(self, column: Column, start: int, stop: int) -> Array:
        points = self._points(column.stream, start, stop)
        if self._given.is_of_margins:
            return self._layout.filled(self._layout.spread(self.margins.predict(points)))
        return self.fitted.predict(points)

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
        count = min(lengths[column], most)
        _, weights = self.samples(column.stream, 0, count)
        checks = [self._points(fresh.stream, 0, min(lengths[fresh], most))]
        if self._runs.stages[fresh.stream].probes:
            checks.append(self._points(fresh.stream.for_probes(), 0, most))
        return ErrorPoints(column, self._points(column.stream, 0, count), weights, np.vstack(checks))

    def error(self, points: ErrorPoints) -> EmulatorError:
        """Of the scalar outputs."""
        fitted = self.margins if self._given.is_of_margins else self.fitted
        is_unchecked = fitted.relative_variances(points.inputs) > fitted.relative_variances(points.fresh_inputs).max(0)
        deviations = fitted.deviations(points.inputs)
        left_out = None
        if self._given.is_of_margins:
            is_unchecked = self._layout.greatest(self._layout.spread(is_unchecked)) > 0
            deviations = self._layout.greatest(self._layout.spread(deviations))
        else:
            left_out = np.array([self.training.values, self.fitted.leave_one_out()])[:, self.training.is_random]
        predictions = self.values(points.column, 0, len(points.inputs))
        return EmulatorError(predictions, deviations, is_unchecked, points.weights, self.training.values, left_out)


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
        left_out = np.array([training_values, self._group.leave_one_out(training_values)])
        left_out = left_out[:, self._emulator.training.is_random]
        return EmulatorError(predictions, deviations, is_unchecked, points.weights, training_values, left_out)
