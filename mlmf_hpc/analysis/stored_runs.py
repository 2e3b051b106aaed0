"""The store, as the estimators see it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mlmf_hpc.analysis.reweighting import Reweighting
from mlmf_hpc.analysis.stored_fields import StoredField
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.sampling.names import IMPORTED, is_representative
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.stages import Stages

# A cost is the mean of at most this many runs, which is more than any allocation needs.
COST_SAMPLES = 2**16
LEAST_COST = 1e-9
# About what HDF5 needs for a shard that holds next to nothing. Merging shards saves it.
EMPTY_SHARD_BYTES = 6000


class StoredRuns:
    def __init__(
        self, campaign: Campaign, store: Store, ledger: Ledger, reweighting: Reweighting | None = None
    ) -> None:
        self._campaign, self._store, self._ledger = campaign, store, ledger
        self.stages = Stages(store.directory)
        self.sampler = replace(self.stages.sampler(campaign), reweighting=reweighting)
        self.width, self.sobol, self.left_out = len(campaign.outputs), self.sampler.sobol, self.sampler.inputs.left_out
        self.fields = {output.name: StoredField(campaign, store, output) for output in campaign.fields}
        positions = {name: position for position, name in enumerate(campaign.output_names)}
        self._returned = [positions[name] for name in campaign.returned_names]
        self._computed = {
            field: [positions[output.name] for output in (field.output, *field.totals)]
            for field in self.fields.values()
        }
        self._measured: dict[Column, tuple[int, float]] = {}

    @property
    def restrains_weights(self) -> bool:
        plan = self._ledger.last("plan")
        return not plan or "skipped" in plan["shape"]  # Release 0.1 wrote no such key.

    def values(self, column: Column, start: int, stop: int) -> Array:
        """A field is represented by its mean over the result's grid."""
        stored = (self._imports if column.stream.startswith(IMPORTED) else self._store).read(
            column, start, stop, "outputs"
        )
        if not self.fields:
            return stored
        values = np.empty((stop - start, self.width))
        values[:, self._returned] = stored
        for field, positions in self._computed.items():
            values[:, positions] = field.numbers(column, start, stop)
        values[np.isnan(stored[:, 0])] = np.nan
        return values

    def weights(self, column: Column, start: int, stop: int) -> Array | None:
        weights = np.ones(stop - start) if self.sampler.weighted_samples else None
        if self.sampler.inputs.weighted or self.sampler.proposal(column.stream):
            weights = self._store.read(column, start, stop, "weights")
        if reweighting := self.sampler.reweighting:
            return weights * reweighting(self._store.read(column, start, stop, "inputs"))
        return weights

    @cached_property
    def _imports(self) -> Store:
        return Store(self._store.directory.imports)

    @property
    def imported(self) -> Lengths:
        pairs = self._campaign.fidelities() if not self.fields else ()
        return {column: self._imports.length(column) for column in self._imports.pieces if column.fidelity in pairs}

    def imported_inputs(self, column: Column, stop: int) -> Array:
        return self._imports.read(column, 0, stop, "inputs")

    def has_failures(self, lengths: Lengths) -> bool:
        return any(self._store.failures(column, length) for column, length in lengths.items())

    def available(self, lengths: Lengths) -> Lengths:
        return {
            c: min(n, self.imported.get(c, 0) if c.stream.startswith(IMPORTED) else self._store.length(c))
            for c, n in lengths.items()
        }

    def cost(self, column: Column) -> float:
        return self._campaign.declared_cost(column) or self.measured_cost(column)

    def measured_cost(self, column: Column) -> float:
        """Core-seconds for one run of this model at this level, from its longest column of typical runs."""
        alike = [other for other in self._store.pieces if other.fidelity == column.fidelity]
        longest = max(alike, key=lambda c: (is_representative(c.stream), self._store.length(c)), default=column)
        length = self._store.length(longest)
        if not length:
            return LEAST_COST
        if self._measured.get(longest, (0, 0))[0] != length:
            # The first runs pay for compiling and for cold caches, which later ones will not.
            costs = self._store.read(longest, max(length // 2, length - COST_SAMPLES), length, "core_seconds")
            # Samples that repeat a catalogue's event cost nothing, and say nothing of a run's cost.
            if not costs.all():
                tallies = [self._store.tally(other) for other in alike]
                costs = np.array(sum(t.core_seconds for t in tallies) / max(sum(t.completed for t in tallies), 1))
            self._measured[longest] = length, max(float(costs.mean()), LEAST_COST)
        return self._measured[longest][1]

    def stored_bytes(self, column: Column) -> float:
        """The disk space that one run of this model at this level takes."""
        shards = [shard for shard in self._store.shards.values() if shard.column.fidelity == column.fidelity]
        packed = sum(
            (self._store.directory.shards / s.name).stat().st_size - EMPTY_SHARD_BYTES for s in shards if s.field_bytes
        )
        rows = max(sum(shard.stop - shard.start for shard in shards), 1)
        return max([packed / rows, *(shard.row_bytes for shard in shards)])
