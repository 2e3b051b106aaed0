"""A campaign's runs, with the columns of its emulator beside them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlmf_hpc.analysis.emulator import BLOCK, Emulator, limited
from mlmf_hpc.analysis.stored_fields import Reader, StoredField
from mlmf_hpc.analysis.study import CampaignRuns
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Lengths, is_emulated
from mlmf_hpc.sampling.names import FREE

_KEPT_VALUES = 2**23
# Beside a run, so little that the allocation never stints on it.
_RELATIVE_COST = 1e-9


class EmulatedField:
    def __init__(self, runs: "EmulatedRuns", field: StoredField) -> None:
        self._runs, self._field = runs, field

    def __getattr__(self, name: str) -> Any:
        return getattr(self._field, name)

    def reader(self, column: Column, start: int, stop: int) -> Reader:
        if not is_emulated(column):
            return self._field.reader(column, start, stop)
        emulator = self._runs.emulator(column.stream)
        position, read = (
            emulator.campaign.output_names.index(self._field.output.name),
            emulator.examples.reader(self._field),
        )
        [group] = [group for group in emulator.groups if group.outputs == [position]]
        basis = group.process.basis(group.features(emulator.samples(column.stream, start, stop)[0]))
        # The weights of the training runs are moderate, unlike the coefficients, so single precision holds them.
        weights = (basis @ group.process.coefficients(np.eye(len(group.points)))).astype(np.float32)

        def predicted(cells: Array) -> Array:
            seen = read(cells)
            return limited(weights @ (seen - seen[0]) + seen[0], seen)

        return predicted


class EmulatedRuns:
    """The runs, and the columns of each stage's emulator."""

    def __init__(self, campaign: Campaign, runs: CampaignRuns) -> None:
        self._campaign, self.real = campaign, runs
        self.fields: Mapping[str, Any] = {name: EmulatedField(self, field) for name, field in runs.fields.items()}
        self._emulators: dict[str, Emulator] = {}
        self._kept: dict[Column, Array] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self.real, name)

    def emulator(self, stream: str) -> Emulator:
        if (stage := stream.removesuffix(FREE)) not in self._emulators:
            self._emulators, self._kept = (
                {stage: Emulator(self._campaign, self.real, self.real.stages[stage]["emulator"])},
                {},
            )
        return self._emulators[stage]

    def values(self, column: Column, start: int, stop: int) -> Array:
        if not is_emulated(column):
            return self.real.values(column, start, stop)
        emulator = self.emulator(column.stream)
        if stop * self.real.width > _KEPT_VALUES:
            return emulator.predict(emulator.samples(column.stream, start, stop)[0])
        # Whole blocks make a prediction the same to the last bit, whichever were asked for before.
        kept, step = (
            self._kept.get(column, np.empty((0, self.real.width))),
            BLOCK if column.stream.endswith(FREE) else 64,
        )
        more = [emulator.predict(emulator.samples(column.stream, i, i + step)[0]) for i in range(len(kept), stop, step)]
        self._kept[column] = kept = np.concatenate([kept, *more]) if more else kept
        return kept[start:stop]

    def weights(self, column: Column, start: int, stop: int) -> Array | None:
        if not is_emulated(column):
            return self.real.weights(column, start, stop)
        is_weighted = self.real.sampler.weighted_samples
        return self.emulator(column.stream).samples(column.stream, start, stop)[1] if is_weighted else None

    def cost(self, column: Column) -> float:
        if is_emulated(column):
            return _RELATIVE_COST * self.real.cost(column._replace(model=self._campaign.models[0].name))
        return self.real.cost(column)

    def has_failures(self, lengths: Lengths) -> bool:
        return self.real.has_failures({column: n for column, n in lengths.items() if not is_emulated(column)})


class Random:
    """The same runs, as a stage's estimator sees them: its stream is random, whatever the campaign's sampler."""

    sobol = False

    def __init__(self, runs: CampaignRuns) -> None:
        self._runs = runs

    def __getattr__(self, name: str) -> Any:
        return getattr(self._runs, name)
