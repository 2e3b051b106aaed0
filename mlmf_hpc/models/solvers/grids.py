"""Resampling a deck's grid. Its outermost points stay in place, so boundaries do not move between levels."""

import io
import re
from pathlib import Path

import numpy as np
from scipy import ndimage

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.template_folder import overwrite

MAX_POINTS = 100_000_000

Shape = tuple[int, int]  # points in y and in x


def refined(shape: Shape, factor: float) -> Shape:
    rows, columns = (max(round((size - 1) * factor), 1) + 1 if size > 1 else 1 for size in shape)
    if rows * columns > MAX_POINTS:
        raise RunFailure(f"refine = {factor:g} would give a grid of more than {MAX_POINTS:,} points")
    return rows, columns


def stretch(old: Shape, new: Shape) -> tuple[float, float]:
    """The new cell sizes over the old, in y and in x. A direction with one point follows the other."""
    y, x = ((before - 1) / (after - 1) if before > 1 else 0.0 for before, after in zip(old, new, strict=True))
    return y or x or 1.0, x or y or 1.0


def resample(values: Array, shape: Shape, smooth: bool = True) -> Array:
    index = np.meshgrid(
        *(np.linspace(0, old - 1, new) for old, new in zip(values.shape, shape, strict=True)), indexing="ij"
    )
    return ndimage.map_coordinates(values, index, order=int(smooth), mode="nearest")


def spread(values: Array, known: Array) -> Array:
    """Each unknown point takes the value of the nearest known one."""
    return values[tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))]


def edge(active: Array) -> Array:
    """The active points that touch an inactive one or the end of the grid."""
    neighbours = ndimage.generate_binary_structure(2, 1)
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


def write_text(path: Path, values: Array) -> None:
    buffer = io.BytesIO()
    np.savetxt(buffer, values, fmt="%.15g")
    overwrite(path, buffer.getvalue())
