import numpy as np

BED = np.linspace(0, 3, 6).reshape(2, 3)


def outputs(level):
    return {"top": level, "water": np.maximum(level - BED, 0)}


def high(a, b, level):
    if b > 1.5:
        raise ValueError("unstable")
    return outputs(1 + a + 0.3 * b + 0.2 * np.sin(3 * a + b) / 4**level)


def low(a, b, level):
    """In centimetres."""
    metres = outputs(1.1 + 0.9 * a + 0.25 * b + 0.1 * np.sin(3 * a) / 4**level)
    return {name: 100 * value for name, value in metres.items()}
