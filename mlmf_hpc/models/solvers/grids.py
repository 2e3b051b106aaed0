"""Resampling a deck's grid. Its outermost points stay in place, so boundaries do not move between levels."""

import io
import re
from pathlib import Path

import numpy as np
from scipy import ndimage

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.table import number
from mlmf_hpc.models.template_folder import overwrite

# 800 MB for one array of doubles. A judgement, to catch a mistaken `refine` before it exhausts memory.
MAX_POINTS = 100_000_000

Shape = tuple[int, int]  # points in y and in x


def refined(shape: Shape, factor: float) -> Shape:
    """The shape of a grid with `factor` times as many intervals in each direction."""
    rows, columns = (max(round((size - 1) * factor), 1) + 1 if size > 1 else 1 for size in shape)
    if rows * columns > MAX_POINTS:
        raise RunFailure(f"refine = {factor:g} would give a grid of more than {MAX_POINTS:,} points")
    return rows, columns


def stretch(old: Shape, new: Shape) -> tuple[float, float]:
    """The ratio of new to old cell size, in y and in x. A direction with one point takes the other's ratio."""
    y, x = ((before - 1) / (after - 1) if before > 1 else 0.0 for before, after in zip(old, new, strict=True))
    return y or x or 1.0, x or y or 1.0


def resample(values: Array, shape: Shape, smooth: bool = True) -> Array:
    """The values on a grid of another shape: interpolated linearly if `smooth`, otherwise from the nearest point."""
    index = np.meshgrid(
        *(np.linspace(0, old - 1, new) for old, new in zip(values.shape, shape, strict=True)), indexing="ij"
    )
    return ndimage.map_coordinates(values, index, order=int(smooth), mode="nearest")


def holding(old: Array, shape: Shape) -> tuple[Array, ...]:
    """The rows and columns, in a grid of this shape, of the cells that hold the centres of the marked old ones."""
    scales = ((after - 1) / max(before - 1, 1) for before, after in zip(old.shape, shape, strict=True))
    return tuple(np.rint(index * scale).astype(int) for index, scale in zip(np.nonzero(old), scales, strict=True))


def spread(values: Array, known: Array) -> Array:
    """Each unknown point takes the value of the nearest known one."""
    return values[tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))]


def edge(active: Array, diagonally: bool = False) -> Array:
    """The active points that touch an inactive one or the end of the grid."""
    neighbours = ndimage.generate_binary_structure(2, 1 + diagonally)
    neighbours[[0, 2], :] &= active.shape[0] > 1
    neighbours[:, [0, 2]] &= active.shape[1] > 1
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
    for position, line in enumerate(text.decode(path.read_bytes()).split("\n"), 1):
        if words := line.replace(",", " ").split()[:count]:
            rows.append([number(word) for word in words])
            if len(words) < count or None in rows[-1]:
                raise RunFailure(f"{path.name}, line {position}: must begin with {count} numbers, not {line[:60]!r}")
    return np.array(rows, dtype=float).reshape(-1, count)


def write_text(path: Path, values: Array) -> None:
    buffer = io.BytesIO()
    np.savetxt(buffer, values, fmt="%.15g")
    overwrite(path, buffer.getvalue())
