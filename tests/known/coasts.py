"""Generated coasts, on which every cell's chance of a depth is a closed form under a small quadrature.

The sea floods one end and a river the other. Polders stay dry until the sea tops their dyke, and then fill gradually or
at once. Even draws may be tuned on, and odd ones are for reporting.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from mlmf_hpc import Campaign

RUN = 4 * 3600.0
SHAPE = (12, 25)


@dataclass(frozen=True, eq=False)
class Coast:
    """Arrays have an entry for every cell. Heights are in metres."""

    surge: stats.rv_continuous
    inputs: dict
    bed: np.ndarray
    loss: np.ndarray  # of the sea's height on its way inland, at the median roughness
    river: np.ndarray  # its rise at the median flow
    crest: np.ndarray  # minus infinity outside the polders
    filling: np.ndarray  # a polder's depth when the sea is 1 m over its crest, if nothing limited it

    def depth(self, inputs, level=0):
        surge, tide, flow, roughness = (inputs[name][:, None] for name in ("surge", "tide", "flow", "roughness"))
        sea = surge + tide
        overflow = self.filling * np.clip(sea - self.crest, 0, 10) ** 1.5
        from_sea = np.minimum(sea - self.loss * roughness - self.bed, overflow)
        from_river = self.river * (flow * roughness) ** 0.6 - self.bed
        return np.maximum(np.maximum(from_sea, from_river), 0)

    def rough_depth(self, inputs, level=0):
        """A cheap model, which has too high a sea and too low a river."""
        return self.depth(inputs | {"surge": 1.05 * inputs["surge"] - 0.05, "flow": 0.85 * inputs["flow"]})

    def chance(self, depth):
        """That one storm floods each cell deeper."""
        scores, weights = special.roots_hermitenorm(12)
        tide = 0.15 * scores[:, None, None]
        roughness = np.exp(0.15 * scores)[:, None]
        sea = np.maximum(self.bed + depth + self.loss * roughness, self.crest + (depth / self.filling) ** (2 / 3))
        flow = ((self.bed + depth) / self.river) ** (5 / 3) / roughness
        spared = self.surge.cdf(sea - tide) * special.ndtr(np.log(flow) / 0.4)
        return np.einsum("i,j,ijc->c", weights, weights, 1 - spared) / weights.sum() ** 2

    @functools.cache  # noqa: B019
    def return_level(self, period):
        low = np.zeros(len(self.bed))
        high = np.full(len(self.bed), 20.0)
        for _ in range(24):
            middle = (low + high) / 2
            is_too_low = self.chance(middle) > 1 / period
            low = np.where(is_too_low, middle, low)
            high = np.where(is_too_low, high, middle)
        return low

    def campaign(self, target, with_cheap_model=False, **keys):
        models = [{"name": "high", "python": self.depth, "vectorized": True, "cost": [RUN]}]
        if with_cheap_model:
            models.append({"name": "low", "python": self.rough_depth, "vectorized": True, "cost": [RUN / 100]})
        outputs = [{"name": "depth", "field": True, "lower": 0}]
        return Campaign(inputs=self.inputs, models=models, outputs=outputs, target=target, **{"method": "auto"} | keys)


@functools.cache
def coast(draw):
    rng = np.random.default_rng([28, draw])
    along, inland = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 1, SHAPE[1]), np.linspace(0, 1, SHAPE[0])))
    scale = rng.uniform(0.15, 0.35)
    shape = rng.choice([0.0001, 0.1])
    surge = stats.genextreme(-shape, 1.5, scale)
    hills = 0.25 * np.sin(rng.uniform(5, 12) * along) * np.cos(rng.uniform(4, 9) * inland)
    bed = rng.uniform(0.8, 1.8) + rng.uniform(0.5, 1.5) * along + rng.uniform(1, 2) * inland + hills
    river = rng.uniform(1.4, 2.2) * (0.05 + along ** rng.uniform(1, 3))
    crest = np.full(len(bed), -np.inf)
    filling = np.full(len(bed), 1e6)
    for start in rng.choice([0.0, 0.2, 0.4], rng.integers(1, 3), replace=False):
        is_inside = (start <= along) & (along < start + 0.2) & (inland > 0.45)
        crest[is_inside] = surge.isf(1 / rng.choice([8, 30, 60, 300, 3000]))
        filling[is_inside] = rng.choice([2.0, 6.0, 1e6], p=[0.4, 0.4, 0.2])
        bed[is_inside] = rng.uniform(0.3, 1.0) + hills[is_inside]
        river[is_inside] = 1e-6
    inputs = {
        "surge": {"distribution": "gev", "location": 1.5, "scale": scale, "shape": shape},
        "tide": {"distribution": "normal", "mean": 0, "std": 0.15},
        "flow": {"distribution": "lognormal", "mu": 0, "sigma": 0.4},
        "roughness": {"distribution": "lognormal", "mu": 0, "sigma": 0.15},
    }
    for idle in range(rng.integers(0, 5)):
        inputs[f"idle{idle}"] = {"distribution": "uniform", "lower": 0, "upper": 1}
    return Coast(surge, inputs, bed, rng.uniform(0.5, 1.5) * along, river, crest, filling)
