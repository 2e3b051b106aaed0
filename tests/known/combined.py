"""Campaigns that use several features at once, with their exact answers."""

import numpy as np
from scipy import stats

BED = np.linspace(0, 0.5, 6).reshape(2, 3)
MODELS = """
import time
from pathlib import Path
import numpy as np

BED = np.linspace(0, 0.5, 6).reshape(2, 3)

def high(a, b):
    time.sleep(0.05 * Path("slow").exists())
    return {"water": (a + b) / 2**0.5 - BED}

def low(a, b):
    return {"water": 0.6 * a + 0.7 * b - BED}

def storm(surge, rain):
    time.sleep(0.05 * Path("slow").exists())
    return {"water": np.exp(surge) + rain - BED, "peak": surge * rain}
"""
RARE_MAP = """
name = "study"
outputs = [{ name = "water", field = true }]
target = { exceed = 3, epsilon = 1e-4 }
method.proposal = "auto"
inputs.a = { distribution = "normal", mean = 0, std = 1 }
inputs.b = { distribution = "normal", mean = 0, std = 1 }
models = [
  { name = "high", python = "combined.py:high", by_name = true, cost = [100] },
  { name = "low", python = "combined.py:low", by_name = true, cost = [1] },
]
"""
EMULATED_CATALOGUE = """
name = "study"
outputs = ["peak", { name = "water", field = true }, { name = "volume", of = "water", total = "volume" }]
catalogue = { file = "events.csv", rate = "rate" }
target.epsilon = { peak = 0.003, water = 0.01 }
method = { emulator = true, estimator = "auto", sampler = "sobol" }
models = [{ name = "storm", python = "combined.py:storm", by_name = true, cost = [200] }]
"""


def rare_map(project):
    """Writes the campaign, and returns what to read from its result with the exact values."""
    project.write("combined.py", MODELS)
    project.write("campaign.toml", RARE_MAP)
    return lambda result: result["water"].exceedance_of(3), stats.norm.sf(3 + BED)


def emulated_catalogue(project):
    surge, rain, rate = np.random.default_rng(0).uniform(0.1, 1, (3, 600)).round(3)
    project.write("combined.py", MODELS)
    project.write("campaign.toml", EMULATED_CATALOGUE)
    project.write("events.csv", "surge,rain,rate\n" + "".join(map("{},{},{}\n".format, surge, rain, rate)))
    return lambda result: result["water"], np.average(np.exp(surge) + rain, weights=rate) - BED
