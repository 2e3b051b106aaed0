"""What every emulator of a campaign's stored runs gives: its predictions as columns beside them, and its error."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.emulation.emulator import Examples, Hyperparameters
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.estimators.staged import emulator_columns
from mlmf_hpc.inference.source import Emulation, Read, has_succeeded
from mlmf_hpc.numerics import VALUES_IN_MEMORY, evenly_chosen
from mlmf_hpc.sampling.roles import Role, Stream
from mlmf_hpc.sources.cell_runs import CellReader, CellRuns
from mlmf_hpc.sources.runs import CampaignRuns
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

    def rows(self, read: Read) -> Array:
        """Of any other values of these runs."""
        return np.concatenate([read(column, 0, length) for column, length in self._lengths.items()])[self._kept]

    def reader(self, field: CellRuns) -> CellReader:
        readers = [field.reader(column, 0, length) for column, length in self._lengths.items()]
        return lambda cells: np.concatenate([read(cells) for read in readers])[self._kept]

    def varying_cells(self, field: CellRuns, tuning: Tuning) -> Array:
        """The values of some cells from all over a field, as (runs, cells)."""
        # Many more cells are tried than are wanted, since most of a flood map may be dry.
        values = self.reader(field)(scattered_cells(field.grid, 16 * tuning.most_learnt_cells))
        varying = evenly_chosen(np.flatnonzero(np.ptp(values, axis=0)), tuning.most_learnt_cells)
        return values[:, varying].astype(float)

    def examples(self, campaign: Campaign, tuning: Tuning) -> Examples:
        fields = {campaign.output_names.index(name): field for name, field in self._runs.fields.items()}
        cells = {position: self.varying_cells(field, tuning) for position, field in fields.items()}
        return Examples(self.inputs, self.values, cells)


class ErrorPoints(NamedTuple):
    """The first of the points for an emulator's mean, at which its own error is judged."""

    column: Column
    inputs: Array  # as the emulator takes them
    weights: Array
    fresh_inputs: Array  # with those of its probes
    fresh: Column
    lengths: Lengths  # of the whole columns


class EmulatedCells(Protocol):
    """Some cells of a field."""

    def values(self, column: Column, length: int) -> Array:
        """The predictions for a column's first samples."""

    def error(self, points: ErrorPoints) -> Emulation: ...


class EmulatedField(Protocol):
    """Predicts any cells of one field, from their values in the training runs."""

    training_values: CellReader

    def cells(self, training_values: Array) -> EmulatedCells: ...


class CampaignEmulator(ABC):
    """Nothing is fitted until it is used. There is one for each kind of recipe."""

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

    @property
    def _ignored_inputs(self) -> list[int]:
        """A catalogue's rates, which change no run."""
        rate = self._campaign.catalogue.rate if self._campaign.catalogue else None
        return [position for position, name in enumerate(self._runs.sampler.names) if name == rate]

    @property
    @abstractmethod
    def hyperparameters(self) -> Hyperparameters: ...

    @abstractmethod
    def predict(self, points: Array) -> Array:
        """As (samples, outputs). A field stands here as its mean."""

    @abstractmethod
    def error(self, points: ErrorPoints) -> Emulation:
        """Of the scalar outputs."""

    def field(self, name: str, cells: CellRuns) -> EmulatedField:
        """By the emulator of this field: its own cells, or others that are computed from them."""
        raise NotImplementedError(f"an emulator of {self._given.kind} has no fields")

    @property
    def recipe(self) -> EmulatorRecipe:
        """With all that was fitted."""
        return replace(self._given, hyperparameters=self.hyperparameters)

    def samples(self, stream: Stream, start: int, stop: int) -> tuple[Array, Array]:
        """With their weights."""
        return self._runs.sampler.weighted(stream, start, stop)

    def points(self, stream: Stream, start: int, stop: int) -> Array:
        """The samples as `predict` takes them."""
        inputs, _ = self.samples(stream, start, stop)
        return inputs

    def values(self, column: Column, start: int, stop: int) -> Array:
        """As `CampaignRuns.values`."""
        if stop * self._runs.width > VALUES_IN_MEMORY // 2:
            return self.predict(self.points(column.stream, start, stop))
        # Whole blocks make a prediction the same to the last bit, whichever were asked for before.
        is_of_points = column.stream.role is Role.EMULATOR_MEAN
        step = self._tuning.emulator_points_for_maps[0] if is_of_points else self._tuning.pilot
        kept = self._predictions.get(column, np.empty((0, self._runs.width)))
        if len(kept) < stop:
            firsts = range(len(kept), stop, step)
            more = [self.predict(self.points(column.stream, first, first + step)) for first in firsts]
            self._predictions[column] = np.concatenate([kept, *more])
        return self._predictions[column][start:stop]

    def error_points(self, fresh: Column, lengths: Lengths) -> ErrorPoints:
        """Twice the samples of evidence reach 3.5 standard deviations out."""
        _, column = emulator_columns(fresh)
        most = 2 * self._tuning.evidence_samples
        count = min(lengths[column], most)
        _, weights = self.samples(column.stream, 0, count)
        checks = [self.points(fresh.stream, 0, min(lengths[fresh], most))]
        if self._runs.stages[fresh.stream].probes:
            checks.append(self.points(fresh.stream.for_probes(), 0, most))
        return ErrorPoints(column, self.points(column.stream, 0, count), weights, np.vstack(checks), fresh, lengths)


class FieldBases:
    """The part of a prediction that is the same for all of a field's cells, and so is computed only once."""

    def __init__(self, emulator: CampaignEmulator, basis: Callable[[Array], Array]) -> None:
        self._emulator = emulator
        self._basis = basis
        self._bases: dict[tuple[Column, int], Array] = {}

    def on(self, column: Column, length: int) -> Array:
        if (column, length) not in self._bases:
            self._bases[column, length] = self._basis(self._emulator.points(column.stream, 0, length))
        return self._bases[column, length]
