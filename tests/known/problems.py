"""Synthetic problems whose means at the finest level have closed forms."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from mlmf_hpc import Campaign

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
UNIFORM = {"distribution": "uniform", "lower": 0, "upper": 1}
LEVELS = [0, 1, 2, 3]
HIGH_COSTS = [1, 4, 16, 64]
LOW_COSTS = [0.02, 0.08, 0.32, 1.28]


class Problem(NamedTuple):
    campaign: Campaign
    mean: float


def two_models(high, low, inputs, epsilon, **method):
    return Campaign(
        levels=LEVELS,
        outputs=["y"],
        target={"epsilon": epsilon},
        method=method,
        inputs=inputs,
        models=[
            {"name": "high", "python": high, "vectorized": True, "cost": HIGH_COSTS},
            {"name": "low", "python": low, "vectorized": True, "cost": LOW_COSTS},
        ],
    )


def smooth_high(inputs, level):
    a, b = inputs["a"], inputs["b"]
    return np.exp(a) + b * b + 0.5 * 0.35**level * np.sin(3 * a + b)


def smooth_low(inputs, level):
    a, b = inputs["a"], inputs["b"]
    return 1 + a + 0.8 * a * a + b + 0.6 * 0.35**level * np.sin(2.8 * a + 1.2 * b)


SINE_MEAN = (math.sin(3) + math.sin(1) - math.sin(4)) / 3
SMOOTH_MEAN = math.e - 1 + 1 / 3 + 0.5 * 0.35**3 * SINE_MEAN


def smooth(epsilon=0.005, **method):
    return Problem(two_models(smooth_high, smooth_low, {"a": UNIFORM, "b": UNIFORM}, epsilon, **method), SMOOTH_MEAN)


SKEWED_DISTRIBUTION = stats.lognorm(0.8 * (1 - 0.2 * 0.4**3))


def skewed(epsilon=0.03, **method):
    """A lognormal output, whose kurtosis is 34."""

    def high(inputs, level):
        return np.exp(0.8 * (1 - 0.2 * 0.4**level) * inputs["z"])

    def low(inputs, level):
        return np.exp(0.6 * (1 - 0.3 * 0.4**level) * (inputs["z"] + 0.2 * inputs["w"]))

    campaign = two_models(high, low, {"z": NORMAL, "w": NORMAL}, epsilon, **method)
    return Problem(campaign, SKEWED_DISTRIBUTION.mean())


def useless(epsilon=0.02, **method):
    """The low-fidelity model is independent of the high-fidelity one."""

    def low(inputs, level):
        return inputs["c"] + 0.5**level * inputs["c"] ** 2

    inputs = {"a": UNIFORM, "b": UNIFORM, "c": NORMAL}
    return Problem(two_models(smooth_high, low, inputs, epsilon, **method), SMOOTH_MEAN)


PROBLEMS = {"smooth": smooth, "skewed": skewed, "useless": useless}


def polynomial(epsilon=0.001, factor=1.0, **method):
    """The ensemble x^5, x^4, ... x, each a tenth as dear as the last."""
    models = [
        {"name": f"f{k}", "python": functools.partial(_power, 5 - k, factor), "vectorized": True, "cost": [10.0**-k]}
        for k in range(5)
    ]
    target = {"epsilon": epsilon * factor}
    return Problem(
        Campaign(outputs=["y"], target=target, method=method, inputs={"x": UNIFORM}, models=models), factor / 6
    )


def _power(power, factor, inputs, level):
    return factor * inputs["x"] ** power


RARE = 1e-5
RARE_THRESHOLD = stats.norm.isf(RARE) * math.hypot(1, 0.3 + 0.1 * 0.4**3)


def rare(epsilon=0.1, **method):
    """A normal output that exceeds its threshold with a chance of 1e-5. Its `mean` is that chance."""

    def high(inputs, level):
        return inputs["z"] + (0.3 + 0.1 * 0.4**level) * inputs["w"]

    def low(inputs, level):
        return 1.01 * inputs["z"] + (0.25 + 0.1 * 0.4**level) * inputs["w"]

    inputs = {"z": NORMAL | {"proposal": NORMAL | {"mean": 4.1}}, "w": NORMAL | {"proposal": NORMAL | {"mean": 1.2}}}
    target = {"exceed": RARE_THRESHOLD, "epsilon": epsilon, "relative": True}
    return Problem(two_models(high, low, inputs, epsilon, **method).replace(target=target), RARE)


def ishigami(**asked):
    def model(inputs, level):
        return np.sin(inputs["x1"]) * (1 + 0.1 * inputs["x3"] ** 4) + 7 * np.sin(inputs["x2"]) ** 2

    return Campaign(
        outputs=["y"],
        target={"sensitivity": asked},
        inputs=dict.fromkeys(["x1", "x2", "x3"], UNIFORM | {"lower": -math.pi, "upper": math.pi}),
        models=[{"name": "m", "python": model, "vectorized": True, "cost": [1]}],
    )


_V1, _V2, _V13 = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * (1 / 18 - 1 / 50)
ISHIGAMI_INDICES = np.array([[_V1, _V2, 0], [_V1 + _V13, _V2, _V13]]) / (_V1 + _V2 + _V13)
