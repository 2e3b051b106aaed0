import time
from pathlib import Path

import numpy as np

BED = np.linspace(0, 0.5, 6).reshape(2, 3)


def high(a, b):
    time.sleep(0.05 * Path("slow").exists())
    return {"top": (a + b) / 2**0.5, "water": (a + b) / 2**0.5 - BED}


def low(a, b):
    return {"top": 0.6 * a + 0.7 * b, "water": 0.6 * a + 0.7 * b - BED}


def storm(surge, rain):
    time.sleep(0.05 * Path("slow").exists())
    return {"water": np.exp(surge) + rain - BED, "peak": surge * rain}
