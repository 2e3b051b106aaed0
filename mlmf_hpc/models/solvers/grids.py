"""Resampling a deck's grid. Its outermost points stay in place, so boundaries do not move between levels."""

import io
import re
from pathlib import Path

import numpy as np
from scipy import ndimage

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.formats.table import number
from mlmf_hpc.models.template_folder import overwrite

# 800 MB for one array of doubles. The limit catches a mistaken `refine` before it exhausts memory.
MAX_POINTS = 100_000_000

Shape = tuple[int, int]  # points in y and in x


def _refined_size(points: int, factor: float) -> int:
    if points <= 1:
        return 1
    intervals = max(round((points - 1) * factor), 1)
    return intervals + 1


def refined(shape: Shape, factor: float) -> Shape:
    """The shape of a grid with `factor` times as many intervals in each direction."""
    rows = _refined_size(shape[0], factor)
    columns = _refined_size(shape[1], factor)
    if rows * columns > MAX_POINTS:
        raise RunFailure(f"refine = {factor:g} would give a grid of more than {MAX_POINTS:,} points")
    return rows, columns


def _spacing_ratio(old_points: int, new_points: int) -> float | None:
    if old_points <= 1:
        return None
    return (old_points - 1) / (new_points - 1)


def stretch(old: Shape, new: Shape) -> tuple[float, float]:
    """The ratio of new to old cell size, in y and in x. A direction with one point takes the other's ratio."""
    y = _spacing_ratio(old[0], new[0])
    x = _spacing_ratio(old[1], new[1])
    return y or x or 1.0, x or y or 1.0


def resample(values: Array, shape: Shape, smooth: bool = True) -> Array:
    """The values on a grid of another shape: interpolated linearly if `smooth`, otherwise from the nearest point."""
    axes = [np.linspace(0, old - 1, new) for old, new in zip(values.shape, shape, strict=True)]
    return ndimage.map_coordinates(values, np.meshgrid(*axes, indexing="ij"), order=int(smooth), mode="nearest")


def holding(old: Array, shape: Shape) -> tuple[Array, ...]:
    """The rows and columns, in a grid of this shape, of the cells that hold the centres of the marked old ones."""
    indices = []
    for old_index, old_points, new_points in zip(np.nonzero(old), old.shape, shape, strict=True):
        scale = (new_points - 1) / max(old_points - 1, 1)
        indices.append(np.rint(old_index * scale).astype(int))
    return tuple(indices)


def spread(values: Array, known: Array) -> Array:
    """Each unknown point takes the value of the nearest known one."""
    nearest_known = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(nearest_known)]


def edge(active: Array, diagonally: bool = False) -> Array:
    """The active points that touch an inactive one or the end of the grid."""
    neighbours = ndimage.generate_binary_structure(2, connectivity=2 if diagonally else 1)
    # A grid of one row or column has no ends across it.
    if active.shape[0] <= 1:
        neighbours[[0, 2], :] = False
    if active.shape[1] <= 1:
        neighbours[:, [0, 2]] = False
    return active & ~ndimage.binary_erosion(active, neighbours)


def read_text(path: Path, shape: Shape) -> Array:
    words = re.sub("[dD]", "e", text.decode(path.read_bytes())).replace(",", " ").split()
    try:
        return np.array(words, dtype=float).reshape(shape)
    except ValueError:
        raise RunFailure(
            f"{path.name} must hold {shape[0]} rows of {shape[1]} numbers to be resampled, and has {len(words)} words"
        ) from None


def read_rows(path: Path, count: int) -> Array:
    """The first `count` numbers of each line that is not blank."""
    rows = []
    for line_number, line in enumerate(text.decode(path.read_bytes()).split("\n"), 1):
        words = line.replace(",", " ").split()[:count]
        if not words:
            continue
        row = [number(word) for word in words]
        if len(row) < count or None in row:
            raise RunFailure(f"{path.name}, line {line_number}: must begin with {count} numbers, not {line[:60]!r}")
        rows.append(row)
    return np.array(rows, dtype=float).reshape(-1, count)


def write_text(path: Path, values: Array) -> None:
    buffer = io.BytesIO()
    np.savetxt(buffer, values, fmt="%.15g")
    overwrite(path, buffer.getvalue())
