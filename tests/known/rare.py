"""Rare events with exact answers, drawn at random. Constants were set on the even draws only."""

import numpy as np
from scipy import stats

from mlmf_hpc import Campaign
from tests.known.literature import TEN_PER_CENT
from tests.known.problems import NORMAL


def draw(number, cheap="biased"):
    """One to three ways of failing, beyond planes at right angles in 2 to 12 dimensions; and the truth.

    The `cheap` model is "biased", "absent", or "blind" to the last of at least two ways.
    """
    rng = np.random.default_rng(number)
    width = int(rng.integers(2, 13))
    ways = int(min(rng.integers(1 + (cheap == "blind"), 4), width))
    directions = np.linalg.qr(rng.normal(size=(width, width)))[0][:ways]
    limits, shift, tilt = (
        rng.uniform(3, 4.7) + rng.uniform(0, 0.3, ways),
        rng.uniform(-0.3, 0.3),
        rng.normal(size=width),
    )
    is_skewed, curve = rng.random() < 0.5, rng.uniform(0.01, 0.5)

    def scores(inputs):
        values = np.column_stack([inputs[f"x{i}"] for i in range(width)])
        return stats.norm.isf(np.exp(-values)) if is_skewed else values

    def high(inputs, level):
        return np.expm1(curve * (scores(inputs) @ directions.T - limits).max(axis=1))

    def low(inputs, level):
        known = slice(ways - (cheap == "blind"))
        leaning = directions[known] + 0.1 * tilt / np.linalg.norm(tilt)
        return np.expm1(curve * (scores(inputs) @ leaning.T - limits[known] - shift).max(axis=1))

    models = [{"name": "high", "python": high, "cost": [1]}, {"name": "low", "python": low, "cost": [0.01]}]
    campaign = Campaign(
        seed=number,
        outputs=["y"],
        inputs={f"x{i}": stats.expon() if is_skewed else NORMAL for i in range(width)},
        models=[model | {"vectorized": True} for model in models[: 1 + (cheap != "absent")]],
        target={"exceed": 0, "epsilon": TEN_PER_CENT, "relative": True},
        method={"proposal": "auto"},
    )
    return campaign, -np.expm1(stats.norm.logcdf(limits).sum())
