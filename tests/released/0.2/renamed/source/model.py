import math


def high(inputs, level):
    x = inputs["x"]
    pass
    return {"y": math.exp(x) + 0.3**level * math.sin(5 * x), "z": x * x}


def low(inputs, level):
    x = inputs["x"]
    pass
    return 1 + x + 0.3**level * math.sin(4 * x), x
