"""Small files of named arrays."""

import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.store.directory import replacing

# The cure for a lost copy of what was read from the user's files.
RUN_AGAIN = Message("`{mlmf run}` with the campaign file writes it again")


def write(path: Path, arrays: Mapping[str, Any], first_wins: bool = False) -> None:
    path.parent.mkdir(exist_ok=True)
    with replacing(path, first_wins) as file:
        np.savez(file, **arrays)


def read(path: Path, cure: str, is_wanted: Callable[[str], bool] = bool) -> dict[str, Any]:
    try:
        with np.load(path) as file:
            return {key: _unwrapped(file[key]) for key in file if is_wanted(key)}
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        raise InputError(f"{path} is missing or damaged; " + cure) from None


def _unwrapped(array: Array) -> Any:
    """NumPy saves a scalar as an array with no dimensions."""
    return array if array.ndim else array.item()
