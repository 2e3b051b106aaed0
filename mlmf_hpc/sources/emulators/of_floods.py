"""The emulator of a hazard map. Each field has its own, and each scalar follows a field with one further process."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy.spatial import distance

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation import floods
from mlmf_hpc.emulation.emulator import Examples, Hyperparameters, InputScaling
from mlmf_hpc.emulation.floods import FittedCells, FloodEmulator
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.estimators.staged import emulator_columns
from mlmf_hpc.inference.source import EmulatedLevels, as_levels
from mlmf_hpc.sampling.catalogue import EVERY_ROW, CatalogueInputs
from mlmf_hpc.sampling.roles import Role, Stream
from mlmf_hpc.sources.cell_runs import CellRuns
from mlmf_hpc.sources.emulators.common import CampaignEmulator, ErrorPoints, FieldBases, TrainingRuns


class KnownRuns(Protocol):
    """What an emulator's training runs show of some cells; see `FittedCells`."""

    @property
    def training_values(self) -> Array: ...

    @property
    def floor(self) -> Array: ...

    @property
    def left_out(self) -> Array: ...

    @property
    def left_out_errors(self) -> Array: ...


class _Cells:
    """Some cells of a field, or some scalars."""

    def __init__(
        self, emulator: "EmulatorOfFloods", predict: Callable[[Column, int], Array], fitted: KnownRuns
    ) -> None:
        """`predict` gives the levels of a column's first samples."""
        self._emulator = emulator
        self._predict = predict
        self._fitted = fitted
        self._levels: dict[tuple[Column, int], Array] = {}

    def _levels_on(self, column: Column, length: int) -> Array:
        if (column, length) not in self._levels:
            levels = self._predict(column, length)
            samples, runs = self._emulator.known_events(column, length)
            levels[samples] = as_levels(self._fitted.training_values[runs], levels[samples], self._fitted.floor)
            self._levels[column, length] = levels
        return self._levels[column, length]

    def values(self, column: Column, length: int) -> Array:
        return np.maximum(self._levels_on(column, length), self._fitted.floor)

    def error(self, points: ErrorPoints) -> EmulatedLevels:
        on_samples, _ = emulator_columns(points.fresh)
        return EmulatedLevels(
            on_points=self._levels_on(points.column, points.lengths[points.column]),
            on_fresh=self._levels_on(on_samples, points.lengths[on_samples])[: points.lengths[points.fresh]],
            left_out=self._fitted.left_out,
            training_values=self._fitted.training_values,
            floor=self._fitted.floor,
        )


class FittedOutputs:
    """Outputs that share an emulator: a field, of which some cells stand here, or some scalars."""

    def __init__(self, positions: list[int], emulator: FloodEmulator, training_values: Array) -> None:
        self.positions = positions
        self.emulator = emulator
        self._fitted = emulator.cells(training_values)
        self.cells: KnownRuns = self._fitted

    def levels(self, inputs: Array, cells: Array | slice = slice(None)) -> Array:
        return FittedCells(*(array[..., cells] for array in self._fitted)).levels(self.emulator.basis(inputs))

    def unbounded_levels(self, inputs: Array, cells: Array | slice = slice(None)) -> Array:
        """They go on changing where the value rests, and so tell how near it is to moving."""
        return self.levels(inputs, cells)

    @property
    def unexplained(self) -> float:
        """The share of the training runs' variance that is missed when each is left out."""
        variance = self.cells.training_values.var(axis=0).sum()
        return float(ratio((self.cells.left_out_errors**2).mean(axis=0).sum(), variance))


class EmulatorOfFloods(CampaignEmulator):
    @cached_property
    def _settings(self) -> Hyperparameters:
        """By output. Fitting adds to it."""
        return {name: dict(self._given.hyperparameters.get(name, {})) for name in self._campaign.output_names}

    def _examples(self, runs: TrainingRuns, name: str) -> Examples:
        """If no cell has varied, the field's mean stands in."""
        cells = runs.varying_cells(self._runs.fields[name], self._tuning)
        mean = runs.values[:, [self._campaign.output_names.index(name)]]
        return Examples(runs.inputs, cells if cells.size else mean)

    @cached_property
    def fields(self) -> dict[str, FittedOutputs]:
        fields = {}
        for name in self._runs.fields:
            examples = self._examples(self.training, name)
            cheap = self._examples(self._cheap, name) if self._cheap else None
            emulator = floods.fit(examples, cheap, self._ignored_inputs, self._settings[name], self._tuning)
            fields[name] = FittedOutputs([self._campaign.output_names.index(name)], emulator, examples.values)
        return fields

    @cached_property
    def scalars(self) -> list[FittedOutputs]:
        """With each field's mean. A total follows its own field, and any other scalar the largest."""
        outputs = self._campaign.outputs
        values = self.training.values
        largest = max(sorted(self.fields), key=lambda name: self._runs.fields[name].grid.size)
        groups = []
        for name, field in self.fields.items():
            groups.append(FittedOutputs(field.positions, field.emulator, values[:, field.positions]))
            followers = [i for i, output in enumerate(outputs) if not output.field and (output.of or largest) == name]
            alike = [[position] for position in followers]
            if len(followers) > self._tuning.most_separate_processes:
                alike = [followers]
            groups += [self._following(field.emulator, positions) for positions in alike]
        return groups

    def _following(self, emulator: FloodEmulator, positions: list[int]) -> FittedOutputs:
        """These scalars get a process of their own only if that halves their error. A gauge so agrees with its map."""
        outputs = [self._campaign.outputs[position] for position in positions]
        values = self.training.values[:, positions]
        as_cells = FittedOutputs(positions, emulator, values)
        if all(output.of and not output.total for output in outputs):
            return as_cells
        settings = self._settings[min(output.name for output in outputs)]
        with_own = emulator.with_part("own", ratio(values, values.std(axis=0)), settings)
        by_themselves = FittedOutputs(positions, with_own, values)
        return by_themselves if by_themselves.unexplained < as_cells.unexplained / 2 else as_cells

    @property
    def hyperparameters(self) -> Hyperparameters:
        assert self.scalars  # They are fitted last.
        return {name: settings for name, settings in self._settings.items() if settings}

    @cached_property
    def _order(self) -> Array:
        """From the groups' columns, side by side, to the outputs."""
        return np.argsort(np.concatenate([group.positions for group in self.scalars]))

    def _joined(self, by_group: list[Array]) -> Array:
        return np.concatenate(by_group, axis=-1)[..., self._order]

    def predict(self, points: Array) -> Array:
        return self._joined([np.maximum(group.levels(points), group.cells.floor) for group in self.scalars])

    def _levels_of(self, group: FittedOutputs, column: Column, length: int) -> Array:
        return group.levels(self.points(column.stream, 0, length))

    def error(self, points: ErrorPoints) -> EmulatedLevels:
        levels = [_Cells(self, partial(self._levels_of, group), group.cells).error(points) for group in self.scalars]
        return EmulatedLevels(*(self._joined(list(arrays)) for arrays in zip(*levels, strict=True)))

    @property
    def leading(self) -> list[FittedOutputs]:
        """The outputs by which it is judged."""
        return list(self.fields.values())

    @property
    def wet_runs(self) -> int:
        """The training runs that have flooded any of a field's sampled cells, in the field that has fewest."""
        fields = (field.cells for field in self.fields.values())
        return min(int((cells.training_values > cells.floor).any(axis=1).sum()) for cells in fields)

    @property
    def events(self) -> int:
        """Those of a catalogue, if they are few enough to be its points and nothing else is uncertain. Otherwise 0."""
        catalogue = self._campaign.catalogue
        if not catalogue or self._campaign.random_inputs or len(catalogue.table) > self._tuning.aimed_points[-1]:
            return 0
        return len(catalogue.table)

    @cached_property
    def _known_events(self) -> dict[tuple[Column, int], tuple[list[int], list[int]]]:
        return {}

    def known_events(self, column: Column, length: int) -> tuple[list[int], list[int]]:
        """The samples that repeat a training run, as a catalogue's can, and those runs. They need no prediction."""
        if (column, length) not in self._known_events:
            runs = {inputs.tobytes(): run for run, inputs in enumerate(self.training.inputs)}
            keys = [inputs.tobytes() for inputs in self.points(column.stream, 0, length)]
            samples = [sample for sample, key in enumerate(keys) if key in runs]
            self._known_events[column, length] = samples, [runs[keys[sample]] for sample in samples]
        return self._known_events[column, length]

    def samples(self, stream: Stream, start: int, stop: int) -> tuple[Array, Array]:
        sampler = self._runs.sampler
        if stream.role is not Role.EMULATOR_MEAN or not self.events:
            return sampler.weighted(stream, start, stop)
        assert isinstance(sampler.inputs, CatalogueInputs)
        rows = slice(min(start, self.events), min(stop, self.events))
        samples, weights = sampler.weighted(EVERY_ROW, rows.start, rows.stop)
        return samples, weights * self.events * sampler.inputs.chances[rows]

    def weights_at_chosen_runs(self, stream: Stream) -> Array:
        """For each training run that was chosen, the weight of the nearest of many samples of a stream. Otherwise 0."""
        inputs, weights = self._runs.sampler.weighted(stream, 0, self._tuning.evidence_samples)
        scaling = InputScaling.of(Examples(inputs, weights[:, None]), self._ignored_inputs, self._tuning)
        nearest = distance.cdist(scaling(self.training.inputs), scaling(inputs)).argmin(axis=1)
        return np.where(self.training.is_random, 0, weights[nearest])

    def field(self, name: str, cells: CellRuns) -> "_Field":
        return _Field(self, name, cells)


class _Field:
    def __init__(self, emulator: EmulatorOfFloods, name: str, cells: CellRuns) -> None:
        self._emulator = emulator
        self._fitted = emulator.fields[name].emulator
        self._bases = FieldBases(emulator, self._fitted.basis)
        self.training_values = emulator.training.reader(cells)

    def cells(self, training_values: Array) -> _Cells:
        fitted = self._fitted.cells(training_values.astype(float))
        return _Cells(self._emulator, lambda column, length: fitted.levels(self._bases.on(column, length)), fitted)
