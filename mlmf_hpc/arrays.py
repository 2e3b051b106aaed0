"""The array type of all numerical code, and a division that allows for zeros."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def ratio(top: Array, bottom: Array, otherwise: float = 0.0) -> Array:
    """top / bottom where bottom is positive."""
    out = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), float(otherwise))
    return np.divide(top, bottom, out=out, where=bottom > 0)
