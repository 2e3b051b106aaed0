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
        "models": [{"name": "flood", "python": model, "vectorized": True, "cost": [100.0] * len(keys.get("levels", [0]))}],
        "outputs": ["loss"],
        "events_per_year": 2,
        "options": {
            "today": {},
            "low": {"inputs": {"crest": 1.0}, "cost": 300},
            "high": {"inputs": {"crest": 1.5}, "cost": 700, "cost_per_year": 2},
        },
    }
    return Campaign(**defaults | keys)


RISING = {"now": {"year": 2025}, "later": {"inputs": {"rise": 0.4}, "year": 2065}}


def net_benefit(crest, cost, cost_per_year=0.0, rate=0.03, years=50):
    """Of `dyke` under RISING, year by year."""
    total = -cost
    for year in range(1, years + 1):
        share = min(year / 40, 1)
        now, later = (mean_loss(0.5, rise) - mean_loss(crest, rise) for rise in (0.0, 0.4))
        total += (2 * ((1 - share) * now + share * later) - cost_per_year) / (1 + rate) ** year
    return total


def _water(x):
    return 1 + 0.35 * x["a"] + 0.2 * x["b"] + 0.05 * x["c"] ** 2 + 0.05 * x["a"] * x["d"]


def smooth(x, level):
    return np.exp(_water(x) / x["crest"])


def breach(x, level):
    """It jumps where the crest is topped."""
    return (_water(x) > x["crest"]) * (5 + _water(x)) + 0.1 * _water(x)


def zeros(x, level):
    return np.maximum(_water(x) - x["crest"] - 0.2, 0) ** 1.5


def heavy(x, level):
    return np.exp(1.3 * x["a"] + 0.4 * x["b"]) / x["crest"]


def switch(x, level):
    """A gate that fails in 1% of storms, and then makes the higher crest worse."""
    return np.maximum(_water(x) - 0.5 * x["crest"], 0) + (x["gate"] < 0.01) * 4 * x["crest"]


def mixed(x, level):
    """The higher crest helps in some storms and harms in others."""
    return np.maximum(_water(x) - x["crest"], 0) + 0.3 * x["crest"] * np.maximum(x["c"] - 1, 0)


HARD = {model.__name__: model for model in (smooth, breach, zeros, heavy, switch, mixed)}
CRESTS = 1.5, 1.9


def hard(model, **keys):
    inputs = dict.fromkeys("abcd", stats.norm()) | {"gate": stats.uniform(), "crest": CRESTS[0]}
    options = {"today": {}, "higher": {"inputs": {"crest": CRESTS[1]}}}
    return dyke(model, **{"inputs": inputs, "options": options} | keys)


class Differences(NamedTuple):
    """The higher crest's values and today's, at so many Sobol points that their own error does not count."""

    higher: np.ndarray
    today: np.ndarray

    @property
    def mean(self):
        return (self.higher - self.today).mean()

    def chance(self, threshold):
        return (self.higher > threshold).mean() - (self.today > threshold).mean()

    def level(self, tail):
        return np.quantile(self.higher, 1 - tail) - np.quantile(self.today, 1 - tail)


@functools.cache
def exact(model, level=0):
    points = qmc.Sobol(5, rng=0).random(2**21)
    x = dict(zip("abcd", stats.norm.ppf(points[:, :4]).T, strict=True)) | {"gate": points[:, 4]}
    return Differences(*(model(x | {"crest": crest}, level) for crest in reversed(CRESTS)))
