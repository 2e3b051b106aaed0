"""Finding the polygon that holds each of many points, on a mesh whose faces may differ much in size and shape."""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array

# A point counts as on an edge within this share of the edge's length. That is far above the rounding of doubles.
ON_AN_EDGE = 1e-6
# A face spans at most this many bins each way. More bins take more memory, and leave fewer faces to try in each.
_BINS_ACROSS_A_FACE = 3
# No lattice has more bins each way than 2 to this power, so that a bin's number fits in 64 bits.
_MOST_HALVINGS = 30
# Points that are located together. Their arrays stay in the processor's cache.
_POINTS_TOGETHER = 2**14


def holds_origin(x: Array, y: Array) -> Array:
    """For each polygon, whether the origin is inside it or on its edge. Both arrays are (corners, polygons)."""
    next_x = np.roll(x, -1, axis=0)
    next_y = np.roll(y, -1, axis=0)
    cross = x * next_y - y * next_x
    crosses_upwards = (y <= 0) & (next_y > 0) & (cross > 0)
    crosses_downwards = (y > 0) & (next_y <= 0) & (cross < 0)
    is_inside = np.logical_xor.reduce(crosses_upwards | crosses_downwards)
    slack = ON_AN_EDGE * ((next_x - x) ** 2 + (next_y - y) ** 2)
    is_on_edge = (np.abs(cross) <= slack) & (x * next_x + y * next_y <= slack)
    return is_inside | is_on_edge.any(axis=0)


class _Lattice(NamedTuple):
    """Square bins of one size, with the faces of about that size that reach into each."""

    side: float
    bins: Array  # the numbers of those that have faces, rising
    starts: Array  # where each of those begins in `faces`, and then where the last ends
    faces: Array


def _bin_numbers(columns: Array, rows: Array) -> Array:
    return (rows << (_MOST_HALVINGS + 1)) + columns


class FaceIndex:
    """Each face is listed in the lattice whose bins are about as large as it is, so that a bin holds few faces."""

    def __init__(self, x: Array, y: Array, faces: Array) -> None:
        """`x` and `y` are of the nodes, and `faces` has the nodes around each face."""
        self._x = x
        self._y = y
        self._faces = faces
        self._lows = np.array([reduce(np.minimum, (axis[nodes] for nodes in faces.T)) for axis in (x, y)])
        self._highs = np.array([reduce(np.maximum, (axis[nodes] for nodes in faces.T)) for axis in (x, y)])
        widths = np.maximum(*(self._highs - self._lows))
        self._lows -= 2 * ON_AN_EDGE * widths
        self._highs += 2 * ON_AN_EDGE * widths
        self._origin = self._lows.min(axis=1, keepdims=True)
        self._far_corner = self._highs.max(axis=1, keepdims=True)
        self._lattices = list(self._sorted_into_lattices())

    def _sorted_into_lattices(self) -> Iterator[_Lattice]:
        """The coarsest comes first, since its faces cover the most."""
        extent = float((self._far_corner - self._origin).max()) or 1.0
        least_sides = np.maximum(*(self._highs - self._lows)) / (_BINS_ACROSS_A_FACE - 1)
        least_sides = np.maximum(least_sides, extent / 2**_MOST_HALVINGS)
        halvings = np.floor(np.log2(extent / least_sides)).astype(int)
        for count in np.flatnonzero(np.bincount(halvings)):
            yield self._lattice(np.flatnonzero(halvings == count).astype(np.int32), extent / 2.0**count)

    def _bins_of(self, places: Array, side: float) -> Array:
        """The column and the row of each of these places, which are (2, places)."""
        return ((places - self._origin) / side).astype(np.int64)

    def _lattice(self, faces: Array, side: float) -> _Lattice:
        first = self._bins_of(self._lows[:, faces], side)
        further = (self._bins_of(self._highs[:, faces], side) - first).astype(np.int8)
        first_bins = _bin_numbers(*first)
        bins = []
        listed = []
        for across, up in product(range(further[0].max() + 1), range(further[1].max() + 1)):
            reaches = (further[0] >= across) & (further[1] >= up)
            bins.append(first_bins[reaches] + _bin_numbers(np.array(across), np.array(up)))
            listed.append(faces[reaches])
        all_bins = np.concatenate(bins)
        order = np.argsort(all_bins, kind="stable")
        all_bins = all_bins[order]
        starts = np.flatnonzero(np.append(True, all_bins[1:] != all_bins[:-1]))
        return _Lattice(side, all_bins[starts], np.append(starts, len(order)), np.concatenate(listed)[order])

    def holders(self, points: Array) -> Array:
        """The face that holds each of these points, which are (points, 2), or -1."""
        holders = np.full(len(points), -1)
        for start in range(0, len(points), _POINTS_TOGETHER):
            part = slice(start, start + _POINTS_TOGETHER)
            places = np.ascontiguousarray(points[part].T)
            is_near = ((places >= self._origin) & (places <= self._far_corner)).all(axis=0)
            for lattice in self._lattices:
                unplaced = np.flatnonzero(is_near & (holders[part] < 0))
                holders[start + unplaced] = self._holders_in(lattice, places[:, unplaced])
        return holders

    def _holders_in(self, lattice: _Lattice, places: Array) -> Array:
        """Each place tries the faces of its bin in turn, until one holds it."""
        holders = np.full(places.shape[1], -1)
        bins = _bin_numbers(*self._bins_of(places, lattice.side))
        found = np.minimum(np.searchsorted(lattice.bins, bins), len(lattice.bins) - 1)
        turns = lattice.starts[found]
        ends = lattice.starts[found + 1]
        trying = np.flatnonzero(lattice.bins[found] == bins)
        while len(trying):
            faces = lattice.faces[turns[trying]]
            holds = self._hold(faces, places[0][trying], places[1][trying])
            holders[trying[holds]] = faces[holds]
            turns[trying] += 1
            trying = trying[~holds & (turns[trying] < ends[trying])]
        return holders

    def _hold(self, faces: Array, x: Array, y: Array) -> Array:
        """Whether each face holds its own place."""
        holds = (self._lows[0][faces] <= x) & (x <= self._highs[0][faces])
        holds &= (self._lows[1][faces] <= y) & (y <= self._highs[1][faces])
        near = np.flatnonzero(holds)
        nodes = np.ascontiguousarray(self._faces[faces[near]].T)
        holds[near] = holds_origin(self._x[nodes] - x[near], self._y[nodes] - y[near])
        return holds
