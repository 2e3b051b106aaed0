"""An unstructured mesh in the UGRID convention, as SFINCS writes a quadtree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import holds_origin

FACES = "mesh2d_face_nodes"


class Mesh(NamedTuple):
    dimension: str  # along which the cells lie
    corners: Array  # (cells, corners, 2). A cell with fewer corners repeats its first

    def cells_at(self, place: Sequence[float]) -> list[int]:
        """The convex cells that hold the place: several if it is on their edge, and none if it is off the mesh."""
        within_bounds = (self.corners.min(axis=1) <= place) & (place <= self.corners.max(axis=1))
        near = np.flatnonzero(within_bounds.all(axis=1))
        return near[holds_origin(self.corners[near] - np.asarray(place))].tolist()
