"""Campaigns, each with other inputs and the exact mean under those."""

from functools import partial

import numpy as np
from scipy import special, stats

from mlmf_hpc import Campaign
from tests.known.problems import NORMAL


def _levels(function, inputs, level, shift=0.0):
    return function(inputs["x"] + shift + 0.3 ** (level + 1) * np.sin(3 * inputs["z"]) * (level < 2))


def _case(function, epsilon, new, **method):
    models = [
        {"name": "high", "python": partial(_levels, function), "vectorized": True, "cost": [1, 8, 64]},
        {"name": "low", "python": partial(_levels, function, shift=0.1), "vectorized": True, "cost": [0.1, 0.8, 6.4]},
    ]
    keys = {"inputs": {"x": NORMAL, "z": NORMAL}, "outputs": ["y"], "levels": [0, 1, 2], "models": models}
    truth = function(new.ppf((np.arange(2 * 10**5) + 0.5) / (2 * 10**5))).mean()
    return Campaign(**keys, target={"epsilon": epsilon}, method=method), {"x": new}, truth


def _breach(x):
    return special.expit(x) + 3.0 * (x > 1.6)


CASES = {
    "risen": partial(_case, np.arctan, 0.02, stats.norm(0.5)),
    "risen, best": partial(_case, np.arctan, 0.02, stats.norm(0.5), estimator="auto", sampler="sobol"),
    "narrowed": partial(_case, np.arctan, 0.02, stats.uniform(0, 1.5)),
    "widened": partial(_case, np.square, 0.1, stats.norm(0, 1.3)),
    "far": partial(_case, np.arctan, 0.02, stats.norm(1.2)),
    "breach": partial(_case, _breach, 0.1, stats.norm(0.5)),
    "dry": partial(_case, lambda x: np.maximum(x - 1, 0), 0.02, stats.norm(0.5)),
    "heavy": partial(_case, np.exp, 0.15, stats.norm(0.4, 1.1)),
}
