"""The store, as the estimators see it."""

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.protocol import Column, Lengths
from mlmf_hpc.store.runs import Store

COST_SAMPLES = 2**16
LEAST_COST = 1e-9


class StoredRuns:
    def __init__(self, campaign: Campaign, store: Store) -> None:
        self._campaign, self._store = campaign, store
        self.sampler = campaign.sampler()
        self.width, self.sobol, self.left_out = len(campaign.outputs), self.sampler.sobol, self.sampler.inputs.left_out
        self._measured: dict[Column, tuple[int, float]] = {}

    def values(self, column: Column, start: int, stop: int) -> Array:
        return self._store.read(column, start, stop, "outputs")

    def weights(self, column: Column, start: int, stop: int) -> Array | None:
        return self._store.read(column, start, stop, "weights") if self.sampler.inputs.weighted else None

    def has_failures(self, lengths: Lengths) -> bool:
        return any(self._store.failures(column, length) for column, length in lengths.items())

    def available(self, lengths: Lengths) -> Lengths:
        return self._store.available(lengths)

    def cost(self, column: Column) -> float:
        return self._campaign.declared_cost(column) or self.measured_cost(column)

    def measured_cost(self, column: Column) -> float:
        """Core-seconds for one run of this model at this level, from its longest column."""
        longest = max((c for c in self._store.pieces if c[1:] == column[1:]), key=self._store.length, default=column)
        length = self._store.length(longest)
        if not length:
            return LEAST_COST
        if self._measured.get(longest, (0, 0))[0] != length:
            # The first runs pay for compiling and for cold caches, which later ones will not.
            costs = self._store.read(longest, max(length // 2, length - COST_SAMPLES), length, "core_seconds")
            self._measured[longest] = length, max(float(costs.mean()), LEAST_COST)
        return self._measured[longest][1]
