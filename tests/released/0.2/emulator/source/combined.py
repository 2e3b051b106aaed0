import numpy as np

BED = np.linspace(0, 0.5, 6).reshape(2, 3)


def storm(surge, rain):
    return {"water": np.exp(surge) + rain - BED, "peak": np.sin(6 * surge) * rain}
