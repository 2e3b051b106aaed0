"""Options whose differences are known: a defence against an exponential surge, in closed form, and harder ones."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.stats import qmc

from mlmf_hpc import Campaign

SCALE = 0.5  # of the surge, in m
LOSS_PER_METRE = 100.0


def overtopping(x, level):
    return LOSS_PER_METRE * np.maximum(x["surge"] + x["rise"] - x["crest"], 0) * x["exposed"]


def mean_loss(crest, rise=0.0):
    """For a crest that is no lower than the rise."""
    return LOSS_PER_METRE * SCALE * np.exp(-(crest - rise) / SCALE)


def dyke(model=overtopping, **keys):
    """The exposed value has a mean of 1."""
    defaults = {
        "inputs": {"surge": stats.expon(scale=SCALE), "exposed": stats.uniform(0.8, 0.4), "rise": 0.0, "crest": 0.5},
        "models": [
            {"name": "flood", "python": model, "vectorized": True, "cost": [100.0] * len(keys.get("levels", [0]))}
        ],
        "outputs": ["loss"],
        "events_per_year": 2,
        "options": {
            "today": {},
            "low": {"inputs": {"crest": 1.0}, "cost": 300},
            "high": {"inputs": {"crest": 1.5}, "cost": 700, "cost_per_year": 2},
        },
    }
    has_a_target = keys.keys() & {"epsilon", "samples", "target"}
    return Campaign(**defaults | ({} if has_a_target else {"samples": 200}) | keys)


RISING = {"now": {"year": 2025}, "later": {"inputs": {"rise": 0.4}, "year": 2065}}


def net_benefit(crest, cost, cost_per_year=0.0, rate=0.03, years=50):
    """Of `dyke` under RISING, year by year."""
    total = -cost
    for year in range(1, years + 1):
        share = min(year / 40, 1)
        now, later = (mean_loss(0.5, rise) - mean_loss(crest, rise) for rise in (0.0, 0.4))
        total += (2 * ((1 - share) * now + share * later) - cost_per_year) / (1 + rate) ** year
    return total


KINDS = "smooth", "breach", "zeros", "heavy", "switch", "mixed"


class Hard(NamedTuple):
    """A higher crest against today's, with drawn coefficients."""

    kind: str
    slopes: np.ndarray
    crests: tuple
    gate_fails: float

    @classmethod
    def drawn(cls, kind, seed):
        rng = np.random.default_rng(seed)
        today = rng.uniform(1.3, 1.6)
        slopes = rng.uniform(0.6, 1.4, 4) * [0.35, 0.2, 0.05, 0.05]
        return cls(kind, slopes, (today, today + rng.uniform(0.2, 0.5)), rng.uniform(0.005, 0.03))

    def model(self, x, level):
        crest = x["crest"]
        water = 1 + self.slopes @ np.array([x["a"], x["b"], x["c"] ** 2, x["a"] * x["d"]])
        if self.kind == "smooth":
            return np.exp(water / crest)
        if self.kind == "breach":
            return (water > crest) * (5 + water) + 0.1 * water
        if self.kind == "zeros":
            return np.maximum(water - crest - 0.2, 0) ** 1.5
        if self.kind == "heavy":
            return np.exp(3.5 * (water - 1 - self.slopes[2] * x["c"] ** 2)) / crest
        if self.kind == "switch":  # A gate that fails makes the higher crest worse.
            return np.maximum(water - 0.5 * crest, 0) + (x["gate"] < self.gate_fails) * 2 * crest
        return np.maximum(water - crest, 0) + 0.1 * crest * np.maximum(x["c"] - 1, 0)

    def campaign(self, **keys):
        inputs = dict.fromkeys("abcd", stats.norm()) | {"gate": stats.uniform(), "crest": self.crests[0]}
        options = {"today": {}, "higher": {"inputs": {"crest": self.crests[1]}}}
        return dyke(lambda x, level: self.model(x, level), inputs=inputs, options=options, **keys)

    def values(self):
        """Today's and the higher crest's, at so many Sobol points that their own error does not count."""
        return [self.model(_points() | {"crest": crest}, 0) for crest in self.crests]


@functools.cache
def _points():
    points = qmc.Sobol(5, rng=0).random(2**20)
    return dict(zip("abcd", stats.norm.ppf(points[:, :4]).T.copy(), strict=True)) | {"gate": points[:, 4]}
