"""The grids of a campaign's fields."""

import hashlib
import shutil
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import InputError
from mlmf_hpc.estimators.columns import Fidelity
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.messages import Message
from mlmf_hpc.store import array_files
from mlmf_hpc.store.directory import Directory


def write_run_grid(directory: Directory, output: str, fidelity: Fidelity, grid: Grid) -> None:
    """The first run's stays, since depths are stored as levels above its bed."""
    if grid.holds_levels:  # Up to release 0.2 this was left out, and the levels of other beds were stored as they were.
        grid = replace(grid, moved=np.zeros(grid.size, bool))
    array_files.write(directory.run_grid(output, fidelity), grid.settings(), first_wins=True)


def _short_digest(values: Array | None) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:16]


def write_moved_cells(directory: Directory, output: str, fidelity: Fidelity, grid: Grid) -> None:
    """Each file is named for the bed that it belongs to and for its contents, so workers never overwrite another's."""
    assert grid.moved is not None
    name = f"{_short_digest(grid.bed)}-{_short_digest(grid.moved)}.npz"
    array_files.write(directory.moved_cells(output, fidelity) / name, {"cells": np.packbits(grid.moved)})


def run_grid(directory: Directory, output: str, fidelity: Fidelity) -> Grid:
    path = directory.run_grid(output, fidelity)
    cure = Message("restore it from a copy, or delete it and repeat a run of that model and level with `{mlmf replay}`")
    grid = Grid.of_settings(array_files.read(path, cure))
    marks = list(directory.moved_cells(output, fidelity).glob("*.npz"))
    if not marks:
        return grid
    bed_digest = _short_digest(grid.bed)
    for mark in marks:
        if grid.moved is None or not mark.name.startswith(bed_digest):
            raise InputError(f"{path} has another bed than the stored depths lie above; restore it from a copy")
        packed = array_files.read(mark, "restore it from a copy")["cells"]
        grid.moved[:] |= np.unpackbits(packed, count=grid.size).astype(bool)
    return grid


def forget_unused(directory: Directory, campaign: Campaign, with_runs: Collection[Fidelity]) -> None:
    """A grid that no stored run uses may have come from a model that has been fixed since."""
    for output in campaign.fields:
        for fidelity in campaign.flattened().fidelities():
            if fidelity not in with_runs:
                shutil.rmtree(directory.moved_cells(output.name, fidelity), ignore_errors=True)
                directory.run_grid(output.name, fidelity).unlink(missing_ok=True)
