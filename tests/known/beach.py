"""A flood over a sloping beach and a polder, as a field with exact statistics."""

import numpy as np
from scipy import stats

from mlmf_hpc import Campaign
from tests.known.problems import NORMAL

BED = np.linspace(-3, 3.5, 40)
CREST, POLDER = 1.6, np.linspace(1, 2, 10)  # A polder fills to these depths once the water passes the crest.


def error(level):
    return 0.2 * 0.4**level


def high(inputs, level):
    water = (inputs["a"] + error(level) * inputs["b"])[:, None]
    return np.hstack([np.maximum(water - BED, 0), (water > CREST) * POLDER])


def low(inputs, level):
    return 1.2 * high({"a": inputs["a"] + 0.1 * np.sin(3 * inputs["b"]), "b": inputs["b"]}, level)


def campaign(epsilon=0.05, cells=slice(None), proposal=None, target=None, **method):
    def model(name, function, cost):
        return {"name": name, "python": lambda x, n: function(x, n)[:, cells], "vectorized": True, "cost": cost}

    return Campaign(
        levels=[0, 1, 2],
        outputs=[{"name": "depth", "field": True, "lower": 0}],
        inputs={"a": NORMAL | ({"proposal": proposal} if proposal else {}), "b": NORMAL},
        target={"epsilon": epsilon} | (target or {}),
        method=method,
        models=[model("high", high, [1, 8, 64]), model("low", low, [0.02, 0.16, 1.3])],
    )


WATER = stats.norm(0, np.hypot(1, error(2)))


def exceedance(depth):
    return np.concatenate([WATER.sf(BED + depth), WATER.sf(CREST) * (depth < POLDER)])


def quantile(probability):
    water = WATER.ppf(probability)
    return np.concatenate([np.maximum(water - BED, 0), (water > CREST) * POLDER])


def moments():
    """The mean and the standard deviation, from the normal distribution's partial moments."""
    variance, above, density = WATER.var(), WATER.sf(BED), WATER.pdf(BED)
    mean = np.concatenate([variance * density - BED * above, WATER.sf(CREST) * POLDER])
    square = np.concatenate([(variance + BED**2) * above - BED * variance * density, WATER.sf(CREST) * POLDER**2])
    return mean, np.sqrt(square - mean**2)


def holds(layers, name, truth):
    return (layers[f"{name}_low"] <= truth + 1e-6) & (truth - 1e-6 <= layers[f"{name}_high"])


def in_bounds_and_order(layers):
    for name in {"mean", "standard_deviation", "exceedance", "quantile", "return_level"} & layers.keys():
        low, value, high = ends = np.array([layers[name + end] for end in ("_low", "", "_high")])
        assert not ((low < 0) | (low > value) | (value > high)).any(), name
        if name == "exceedance":
            assert (high <= 1).all()
            assert (np.diff(ends, axis=1) <= 0).all()
        elif value.ndim > layers["mean"].ndim:
            assert not (np.diff(ends, axis=1) < 0).any(), name
    return True
