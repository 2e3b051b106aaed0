"""Separate points with no mesh between them, such as gauges along a dyke."""

from contextlib import suppress

import numpy as np

from mlmf_hpc.arrays import Array


class Stations:
    """They cover their outline, and around each station as far as its nearest neighbour."""

    def __init__(self, points: Array) -> None:
        from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

        self._tree = KDTree(points)
        distances, _ = self._tree.query(points, k=[2])
        self._reach = np.nan_to_num(distances[:, 0], posinf=0)
        self._middle = points.mean(axis=0)
        self._outline = None
        with suppress(QhullError):  # They lie on one line.
            centred = points - self._middle
            self._outline = Delaunay(centred[ConvexHull(centred).vertices])

    def nearest(self, places: Array) -> Array:
        """The station nearest to each place, or -1 where they do not cover it."""
        distances, stations = self._tree.query(places)
        is_covered = distances <= self._reach[stations]
        if self._outline is not None:
            is_covered |= self._outline.find_simplex(places - self._middle) >= 0
        return np.where(is_covered, stations, -1)
