"""Where a place lies on a grid: the points around it, and their weights."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from mlmf_hpc.arrays import Array

# In cells. Values belong to cell centres, so a place may lie up to half a cell beyond the outermost. The extra 1e-6
# allows for rounding.
MARGIN = 0.5 + 1e-6
# Newton's method solves a straight or rotated grid in one step. The other steps leave room for curved grids.
_MAX_NEWTON_STEPS = 50
# In cells. It is far above the rounding of doubles, and far below any effect on a result.
_NEWTON_TOLERANCE = 1e-9
# A grid point with no more weight than this is left out, since only rounding gave it any.
_NEGLIGIBLE_WEIGHT = 1e-9

Corner = tuple[tuple[int, ...], float]


def along(points: Array, place: Sequence[float]) -> float | None:
    """The fractional index of a place on a line of points, shaped (n, dimensions). None if it is beyond the ends."""
    if len(points) == 1:
        return 0.0
    segments = np.diff(points, axis=0)
    offsets = np.asarray(place) - points[:-1]
    squared_lengths = np.maximum((segments**2).sum(axis=1), np.finfo(float).tiny)
    shares = (offsets * segments).sum(axis=1) / squared_lengths  # how far along each segment the place projects
    clipped_shares = np.clip(shares, 0, 1)
    squared_distances = ((offsets - clipped_shares[:, None] * segments) ** 2).sum(axis=1)
    nearest = int(squared_distances.argmin())
    position = nearest + float(shares[nearest])
    if not -MARGIN <= position <= len(points) - 1 + MARGIN:
        return None
    return nearest + float(clipped_shares[nearest])


def within(points: Array, place: Sequence[float]) -> tuple[float, float] | None:
    """The fractional indices of a place on a rotated or curved grid, shaped (rows, columns, 2). None if outside."""
    shape = np.array(points.shape[:2])
    if 1 in shape:
        position = along(points.reshape(-1, 2), place)
        if position is None:
            return None
        return (0.0, position) if shape[0] == 1 else (position, 0.0)
    # Measure from the place to keep precision, since map coordinates are large and cells are small.
    index = _index_of_origin(points - np.asarray(place))
    if index is None or (index < -MARGIN).any() or (index > shape - 1 + MARGIN).any():
        return None
    return tuple(np.clip(index, 0, shape - 1).tolist())


def _index_of_origin(points: Array) -> Array | None:
    """Invert the grid's bilinear map by Newton's method, from the nearest point. None if that fails."""
    shape = np.array(points.shape[:2])
    nearest = np.nanargmin((points**2).sum(axis=2))
    index = np.array(np.unravel_index(nearest, shape.tolist()), dtype=float)
    for _ in range(_MAX_NEWTON_STEPS):
        row, column = np.clip(np.floor(index), 0, shape - 2).astype(int)
        (a, b), (c, d) = points[row : row + 2, column : column + 2]
        s, t = index - (row, column)
        residual = a * (1 - s) * (1 - t) + b * (1 - s) * t + c * s * (1 - t) + d * s * t
        jacobian = np.column_stack([(c - a) * (1 - t) + (d - b) * t, (b - a) * (1 - s) + (d - c) * s])
        if not abs(np.linalg.det(jacobian)) > 0:
            return None
        step = np.linalg.solve(jacobian, residual)
        index -= step
        if np.abs(step).max() < _NEWTON_TOLERANCE:
            return index
    return None


def corners(position: Sequence[float]) -> list[Corner]:
    """The grid points around a fractional index, each with its weight for linear interpolation."""
    sides = []
    for fractional_index in position:
        below = math.floor(fractional_index)
        share = fractional_index % 1
        sides.append([(below, 1 - share), (below + 1, share)])
    weighted = []
    for choice in product(*sides):
        corner = tuple(index for index, _ in choice)
        weight = math.prod(side_weight for _, side_weight in choice)
        if weight > _NEGLIGIBLE_WEIGHT:
            weighted.append((corner, weight))
    return weighted
