"""The raster on which a mesh is drawn."""

import math

import numpy as np

from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.fields.mesh import Mesh

# A mesh is drawn on at most this many pixels. More would show more detail, in a larger file.
MAX_PIXELS = 2**24
# An unstructured mesh gets this many pixels for each face, within the limits, so that its smaller faces show too.
_PIXELS_FOR_A_FACE = 64
# And at least this many, so that a few large faces keep their shapes.
_LEAST_PIXELS = 2**16
# Quadrilaterals form rows if their edges agree this well in direction: 1 for a quadtree, and 0 for any direction.
_LEAST_ALIGNMENT = 0.9


def raster_for(grid: Grid) -> Grid:
    """One that covers the grid. A quadtree fits it exactly, and an unstructured mesh gets north up."""
    if grid.has_stations:
        raise GridError("its points are separate stations, which make no raster")
    mesh = grid.mesh
    if mesh is None:
        return grid.placed()

    # Points and directions are complex numbers here.
    nodes = mesh.node_x + 1j * mesh.node_y
    turn = _direction_of_rows(mesh)
    turned = nodes[mesh.faces] / (turn or 1)
    top_left = complex(turned.real.min(), turned.imag.max())
    extent = np.array([np.ptp(turned.imag), np.ptp(turned.real)])  # the height and the width

    if turn:
        pixel_area = _finest_area(mesh)
    else:
        turn = 1
        pixel_area = mesh.face_areas.sum() / max(_PIXELS_FOR_A_FACE * len(mesh.faces), _LEAST_PIXELS)
    pixel_area = max(pixel_area, extent.prod() / MAX_PIXELS)
    rows, columns = np.maximum(np.rint(extent / math.sqrt(pixel_area)), 1).astype(int).tolist()
    right = turn * extent[1] / columns
    down = -1j * turn * extent[0] / rows
    origin = top_left * turn
    affine = right.real, down.real, origin.real, right.imag, down.imag, origin.imag
    return Grid((rows, columns), affine=affine, crs=grid.crs)


def _direction_of_rows(mesh: Mesh) -> complex | None:
    """To a quarter turn, or None if the faces form no rows. It is a mean, since single precision blurs each edge."""
    if mesh.faces.shape[1] != 4 or (mesh.faces[:, 3] == mesh.faces[:, 0]).any():
        return None
    edges = (mesh.nodes(mesh.faces[:, 1]) - mesh.nodes(mesh.faces[:, 0])) @ [1, 1j]
    total = (edges**4).sum()
    if abs(total) < _LEAST_ALIGNMENT * np.abs(edges**4).sum():
        return None
    return complex(np.exp(1j * np.angle(total) / 4))


def _finest_area(mesh: Mesh) -> float:
    """That of a typical face among the smallest, such as those of a quadtree's finest level."""
    areas = mesh.face_areas[mesh.face_areas > 0]
    return float(np.median(areas[areas < 1.5 * areas.min()]))
