"""The store, as the statistics see it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.numerics import VALUES_IN_CACHE
from mlmf_hpc.sampling.roles import Role
from mlmf_hpc.sources.margins import GreatestMargins
from mlmf_hpc.sources.reweighting import Reweighting
from mlmf_hpc.sources.stored_fields import StoredField
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.stages import Stages

# In core-seconds. A run that has not been timed, or was too quick to time, must not count as free.
LEAST_COST = 1e-9
# About what HDF5 needs for a shard that holds next to nothing. Merging shards saves it.
EMPTY_SHARD_BYTES = 6000


class StoredRuns:
    """Its methods are described in `CampaignRuns`."""

    def __init__(
        self, campaign: Campaign, store: Store, reweighting: Reweighting | None = None, stages: Stages | None = None
    ) -> None:
        self._campaign = campaign
        self._store = store
        self.stages = Stages(store.directory) if stages is None else stages
        self.sampler = replace(self.stages.sampler(campaign), reweighting=reweighting)
        self.width = len(campaign.outputs)
        self.left_out = self.sampler.inputs.left_out
        self.fields = {output.name: StoredField(campaign, store, output) for output in campaign.fields}
        positions = {name: position for position, name in enumerate(campaign.output_names)}
        self._margins = GreatestMargins(campaign)
        self._computed = {
            field: [positions[output.name] for output in (field.output, *field.totals)]
            for field in self.fields.values()
        }
        self._measured_costs: dict[tuple[Column, int], float] = {}  # by a column and its length

    @cached_property
    def _imports(self) -> Store:
        return Store(self._store.directory.imports)

    def values(self, column: Column, start: int, stop: int) -> Array:
        store = self._imports if column.stream.role is Role.IMPORTED else self._store
        stored = store.read(column, start, stop, "outputs")
        if not self.fields and not self._margins.ways:
            return stored
        values = self._margins.spread(stored)
        for field, positions in self._computed.items():
            values[:, positions] = field.numbers(column, start, stop)
        values[np.isnan(stored[:, 0])] = np.nan
        return self._margins.filled(values)

    def weights(self, column: Column, start: int, stop: int) -> Array | None:
        if not self.sampler.weighted_samples:
            return None
        weights = np.ones(stop - start)
        if self.sampler.inputs.weighted or self.sampler.proposal(column.stream):
            weights = self._store.read(column, start, stop, "weights")
        if self.sampler.reweighting:
            return weights * self.sampler.reweighting(self._store.read(column, start, stop, "inputs"))
        return weights

    @property
    def imported(self) -> Lengths:
        if self.fields:
            return {}
        fidelities = self._campaign.fidelities()
        columns = [column for column in self._imports.pieces if column.fidelity in fidelities]
        return {column: self._imports.length(column) for column in columns}

    def imported_inputs(self, column: Column, stop: int) -> Array:
        return self._imports.read(column, 0, stop, "inputs")

    def has_failures(self, lengths: Lengths) -> bool:
        return any(self._store.failures(column, length) for column, length in lengths.items())

    def available(self, lengths: Lengths) -> Lengths:
        return {column: min(length, self._stored_length(column)) for column, length in lengths.items()}

    def _stored_length(self, column: Column) -> int:
        if column.stream.role is Role.IMPORTED:
            return self.imported.get(column, 0)
        return self._store.length(column)

    def cost(self, column: Column) -> float:
        return self._campaign.declared_cost(column) or self.measured_cost(column)

    def measured_cost(self, column: Column) -> float:
        """From the fidelity's longest column of typical runs."""
        alike = [other for other in self._store.pieces if other.fidelity == column.fidelity]
        longest = max(alike, key=lambda c: (c.stream.is_representative, self._store.length(c)), default=column)
        length = self._store.length(longest)
        if not length:
            return LEAST_COST
        if (longest, length) not in self._measured_costs:
            self._measured_costs[longest, length] = max(self._mean_cost(longest, length, alike), LEAST_COST)
        return self._measured_costs[longest, length]

    def _mean_cost(self, column: Column, length: int, alike: list[Column]) -> float:
        # The first runs pay for compiling and for cold caches, which later ones will not.
        start = max(length // 2, length - VALUES_IN_CACHE // 8)
        costs = self._store.read(column, start, length, "core_seconds")
        if costs.all():
            return float(costs.mean())
        # Samples that repeat a catalogue's event cost nothing, and say nothing of a run's cost.
        tallies = [self._store.tally(other) for other in alike]
        return sum(tally.core_seconds for tally in tallies) / max(sum(tally.completed for tally in tallies), 1)

    def stored_bytes(self, column: Column) -> float:
        shards = [shard for shard in self._store.shards.values() if shard.column.fidelity == column.fidelity]
        with_fields = [self._store.directory.shards / shard.name for shard in shards if shard.field_bytes]
        packed_bytes = sum(path.stat().st_size - EMPTY_SHARD_BYTES for path in with_fields)
        rows = max(sum(shard.stop - shard.start for shard in shards), 1)
        return max([packed_bytes / rows, *(shard.row_bytes for shard in shards)])
