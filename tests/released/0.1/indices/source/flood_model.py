import math


def high(inputs, level):
    depth = inputs["surge"] + 0.3 * inputs["wave"] * (1 + 0.2 / 4**level)
    return {"depth": depth, "victims": math.floor(10 * max(depth - 2, 0))}


def low(inputs, level):
    depth = inputs["surge"] + 0.25 * inputs["wave"] * (1 + 0.2 / 4**level)
    return {"depth": depth, "victims": 9 * max(depth - 2, 0)}
