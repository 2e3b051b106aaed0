"""Making a `Field` from arrays and their coordinates, however a model gives them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import MAX_CELLS, Affine, Field, Grid, GridError
from mlmf_hpc.fields.mesh import Mesh

# Centres that lie within this share of a cell of a regular grid are taken to be on it. That allows for map
# coordinates in single precision, which are rounded to half a metre.
_REGULAR_WITHIN = 0.05
# That is tested on up to this many rows, and as many columns.
_TRIED_LINES = 200
# The names that a map's coordinates are looked for under, in this order.
COORDINATE_NAMES = ("x", "y"), ("xc", "yc"), ("easting", "northing"), ("lon", "lat"), ("longitude", "latitude")
# Solvers allow a face 3 to 8 corners, and a mesh of Voronoi cells has few with over a dozen.
MAX_CORNERS = 32


def grid_of(shape: Sequence[int], coordinates: Sequence[Array] = ()) -> Grid:
    """`coordinates` are one for a line, or x and y for a map. Each can be broadcast to `shape`."""
    lengths = tuple(length for length in shape if length != 1) or (1,)
    if len(lengths) > 2 or not len(shape) or not 0 < np.prod(shape) <= MAX_CELLS:
        raise GridError(
            f"it has the shape {tuple(shape)}, but a field is a line or a map of 1 to {MAX_CELLS:,} cells; "
            "take the maximum over time first, for example"
        )
    if not coordinates:
        return Grid(tuple(shape) if len(shape) <= 2 else lengths)
    spread = [np.broadcast_to(values, shape).reshape(lengths) for values in coordinates]
    if not all(np.isfinite(values).all() for values in coordinates):
        raise GridError("its coordinates have gaps; give every cell a place, also those that have no value")
    if len(lengths) == 2 and len(spread) == 2:
        return _map(*spread)
    if len(lengths) == 2:
        return Grid(lengths)
    if len(spread) == 2 and len(shape) == 1:
        return Grid(lengths, points=np.column_stack(spread).astype(float))
    axis = max(spread, key=np.ptp).astype(float)  # A transect is followed along its longer side.
    if not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
        raise GridError("its coordinate must rise or fall from each point to the next")
    return Grid(lengths, axis=axis)


def _map(x: Array, y: Array) -> Grid:
    """A raster if the centres lie on one, and otherwise a mesh."""
    a, b, c = _fitted_plane(x)
    d, e, f = _fitted_plane(y)
    if not a * e - b * d:
        raise GridError("its x and y do not span a map; check its coordinates")
    raster = Grid(x.shape, affine=(a, b, c, d, e, f))
    cell_side = min(np.hypot(a, d), np.hypot(b, e))
    if _lie_on(raster, x, y, _REGULAR_WITHIN * cell_side):
        return raster
    return _curved_mesh(x, y)


def _fitted_plane(centres: Array) -> tuple[float, float, float]:
    """One coordinate's change along a row and down a column, and its value at the outer corner of the first cell."""
    rows, columns = centres.shape
    first_row = centres[0].mean(dtype=float)
    across = (centres[:, -1].mean(dtype=float) - centres[:, 0].mean(dtype=float)) / (columns - 1)
    down = (centres[-1].mean(dtype=float) - first_row) / (rows - 1)
    corner = first_row - across * columns / 2 - down / 2
    return float(across), float(down), float(corner)


def _evenly_spread(length: int) -> Array:
    return np.unique(np.linspace(0, length - 1, _TRIED_LINES).astype(int))


def _lie_on(raster: Grid, x: Array, y: Array, tolerance: float) -> bool:
    """Whether the centres are those of the raster, within the tolerance or the rounding of their type."""
    rows, columns = np.meshgrid(_evenly_spread(x.shape[0]), _evenly_spread(x.shape[1]), indexing="ij")
    tried_x = x[rows, columns]
    tried_y = y[rows, columns]
    errors = raster.at(rows + 0.5, columns + 0.5) - np.stack([tried_x, tried_y], axis=-1)
    rounding = 2 * np.spacing(max(np.abs(tried_x).max(), np.abs(tried_y).max()))
    return bool(np.abs(errors).max() <= max(tolerance, rounding))


def _curved_mesh(x: Array, y: Array) -> Grid:
    """Each corner is the mean of the four centres around it. Beyond the edge, the centres are extrapolated."""
    centres = np.stack([x, y], axis=-1).astype(float)
    wider = np.pad(centres, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
    nodes = (wider[1:, 1:] + wider[1:, :-1] + wider[:-1, 1:] + wider[:-1, :-1]) / 4
    numbers = np.arange(nodes[..., 0].size, dtype=np.int32).reshape(nodes.shape[:2])
    faces = np.stack([numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, 1:], numbers[1:, :-1]], axis=2)
    mesh = Mesh(nodes[..., 0].ravel(), nodes[..., 1].ravel(), faces.reshape(-1, 4))
    return Grid(x.shape, mesh=mesh, points=centres.reshape(-1, 2))


def check_mesh_size(nodes: int, faces: int, corners: int) -> None:
    """Call it before the mesh is read."""
    if not faces or not nodes:
        raise GridError("its mesh has no faces; only a two-dimensional mesh makes a map")
    if max(nodes, faces) > MAX_CELLS or not 3 <= corners <= MAX_CORNERS:
        raise GridError(
            f"its mesh has {nodes:,} nodes and {faces:,} faces with {corners:,} corners, but a mesh can have up to "
            f"{MAX_CELLS:,} of each, with 3 to {MAX_CORNERS} corners"
        )


def mesh_of(x: Array, y: Array, faces: Array, first: int = 0, fills: Sequence[float] = ()) -> Mesh:
    """`faces` has the nodes around each face, counted from `first`. One with fewer corners ends in `fills`."""
    check_mesh_size(len(x), *faces.shape)
    if x.shape != y.shape or not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise GridError("the coordinates of its nodes have gaps; give every node a place")
    if faces.dtype.kind == "f":
        faces = np.nan_to_num(faces, nan=first - 1)
    if faces.min() < first or faces.max() >= first + len(x):
        faces = _closed(faces, first, len(x), fills)
    nodes = np.subtract(faces, first, dtype=np.int32, casting="unsafe", order="C")
    return Mesh(np.ascontiguousarray(x, float), np.ascontiguousarray(y, float), nodes)


def _closed(faces: Array, first: int, node_count: int, fills: Sequence[float]) -> Array:
    """With each face's first node in place of its fills. Any number below the first node's counts as a fill."""
    is_fill = (faces < first) | np.isin(faces, fills)
    closed = np.where(is_fill, faces[:, :1], faces)
    if is_fill[:, :3].any() or closed.max() >= first + node_count:
        raise GridError(
            f"its faces name nodes that it does not have; its {node_count:,} nodes are counted from {first}, "
            "so check start_index and _FillValue"
        )
    return closed


def on_mesh(mesh: Mesh, on_nodes: bool) -> Grid:
    return Grid((len(mesh.node_x if on_nodes else mesh.faces),), mesh=mesh, on_nodes=on_nodes)


def raster(shape: tuple[int, int], affine: Affine, crs: str | None) -> Grid:
    return replace(grid_of(shape), affine=affine, crs=crs)


def field_of(grid: Grid, values: Array, bed: Array | None = None) -> Field:
    """NaN marks a cell outside the model. With a `bed`, the values are depths of water above it."""
    with np.errstate(over="ignore"):
        values = np.ravel(values).astype(np.float32, copy=False)
    active = np.isfinite(values)
    if not active.all() and np.isinf(values).any():
        raise GridError("it holds infinite values, or ones too large for single precision")
    if not active.any():
        raise GridError(
            "it is NaN, or the fill value, everywhere. If it is just dry, give a dry cell a number such as 0, "
            "which in a reader is dry = 0"
        )
    if bed is None:
        return Field(grid.with_active(active), values)
    bed = np.ravel(bed).astype(np.float32)
    if bed.size != values.size:
        raise GridError(f"its bed has {bed.size:,} cells and its depth {values.size:,}; give both on one grid")
    return of_levels(grid, np.where(values > 0, bed + values, np.nan), bed, active)


def of_levels(grid: Grid, levels: Array, bed: Array, active: Array) -> Field:
    """A depth of water, given by its level, which is NaN where dry."""
    bed = np.ravel(bed).astype(np.float32)
    active = np.ravel(active) & np.isfinite(bed)
    grid = replace(grid, bed=bed, holds_levels=True).with_active(active)
    return Field(grid, np.where(active, np.ravel(levels), np.nan).astype(np.float32))


def mean_of(field: Field) -> float:
    """Over the active cells. It stands for the field wherever a run needs one number."""
    values = field.reported
    if field.grid.active is not None:
        values = values[field.grid.active]
    return float(values.mean(dtype=float))
