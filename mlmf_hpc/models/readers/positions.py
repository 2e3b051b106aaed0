"""Where a place lies on a grid: the points around it, and their weights."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from mlmf_hpc.arrays import Array

# Values belong to cell centres, so a place may lie up to half a cell beyond the outermost. The extra 1e-6 of a cell
# is a judgement, to allow for rounding.
MARGIN = 0.5 + 1e-6
# Newton's method solves a straight or rotated grid in one step. The cap is a judgement, to leave room for curved grids.
_MAX_NEWTON_STEPS = 50
# Fractions of a cell. Both are judgements: far above the rounding of doubles, and far below any effect on a result.
_NEWTON_TOLERANCE = 1e-9
_NEGLIGIBLE_WEIGHT = 1e-9

Corner = tuple[tuple[int, ...], float]


def along(points: Array, place: Sequence[float]) -> float | None:
    """The fractional index of a place on a line of points, shaped (n, dimensions). None if it is beyond the ends."""
    if len(points) == 1:
        return 0.0
    steps = np.diff(points, axis=0)
    offsets = np.asarray(place) - points[:-1]
    shares = (offsets * steps).sum(axis=1) / np.maximum((steps**2).sum(axis=1), np.finfo(float).tiny)
    nearest = int(((offsets - np.clip(shares, 0, 1)[:, None] * steps) ** 2).sum(axis=1).argmin())
    position = nearest + float(shares[nearest])
    if not -MARGIN <= position <= len(points) - 1 + MARGIN:
        return None
    return nearest + float(np.clip(shares[nearest], 0, 1))


def within(points: Array, place: Sequence[float]) -> tuple[float, float] | None:
    """The fractional indices of a place on a rotated or curved grid, shaped (rows, columns, 2). None if outside."""
    shape = np.array(points.shape[:2])
    if 1 in shape:
        position = along(points.reshape(-1, 2), place)
        return None if position is None else (0.0, position) if shape[0] == 1 else (position, 0.0)
    # Measure from the place to keep precision, since map coordinates are large and cells are small.
    points = points - np.asarray(place)
    index = np.array(np.unravel_index(np.nanargmin((points**2).sum(axis=2)), shape.tolist()), dtype=float)
    for _ in range(_MAX_NEWTON_STEPS):  # Newton's method on the bilinear map.
        row, column = np.clip(np.floor(index), 0, shape - 2).astype(int)
        (a, b), (c, d) = points[row : row + 2, column : column + 2]
        s, t = index - (row, column)
        here = a * (1 - s) * (1 - t) + b * (1 - s) * t + c * s * (1 - t) + d * s * t
        slopes = np.column_stack([(c - a) * (1 - t) + (d - b) * t, (b - a) * (1 - s) + (d - c) * s])
        if not abs(np.linalg.det(slopes)) > 0:
            return None
        step = np.linalg.solve(slopes, here)
        index -= step
        if np.abs(step).max() < _NEWTON_TOLERANCE:
            inside = (index >= -MARGIN).all() and (index <= shape - 1 + MARGIN).all()
            return tuple(np.clip(index, 0, shape - 1).tolist()) if inside else None
    return None


def corners(position: Sequence[float]) -> list[Corner]:
    """The grid points around a fractional index, each with its weight for linear interpolation."""
    sides = [((math.floor(p), 1 - p % 1), (math.floor(p) + 1, p % 1)) for p in position]
    weighted = ((tuple(i for i, _ in choice), math.prod(w for _, w in choice)) for choice in product(*sides))
    return [(index, weight) for index, weight in weighted if weight > _NEGLIGIBLE_WEIGHT]
