"""The grids of a campaign's fields, and its copies of the terrains and exposures that outputs name."""

import hashlib
import os
import shutil
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.errors import InputError
from mlmf_hpc.estimators.columns import Fidelity
from mlmf_hpc.fields import damage, geotiff
from mlmf_hpc.fields.damage import Exposure
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.messages import Message
from mlmf_hpc.store.directory import Directory, replacing

_RUN_AGAIN = Message("`{mlmf run}` with the campaign file writes it again")


def _write(path: Path, arrays: Mapping[str, Any], first_wins: bool = False) -> None:
    path.parent.mkdir(exist_ok=True)
    with replacing(path, first_wins) as file:
        np.savez(file, **arrays)


def _read(path: Path, cure: str) -> dict[str, Any]:
    try:
        with np.load(path) as file:
            return {key: _unwrapped(value) for key, value in file.items()}
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        raise InputError(f"{path} is missing or damaged; " + cure) from None


def _unwrapped(array: Array) -> Any:
    """NumPy saves a scalar as an array with no dimensions."""
    return array if array.ndim else array.item()


def write_run_grid(directory: Directory, output: str, fidelity: Fidelity, grid: Grid) -> None:
    """The first run's stays, since depths are stored as levels above its bed."""
    if grid.holds_levels:  # Up to release 0.2 this was left out, and the levels of other beds were stored as they were.
        grid = replace(grid, moved=np.zeros(grid.size, bool))
    _write(directory.run_grid(output, fidelity), grid.settings(), first_wins=True)


def _short_digest(values: Array | None) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:16]


def write_moved_cells(directory: Directory, output: str, fidelity: Fidelity, grid: Grid) -> None:
    """Each file is named for the bed that it belongs to and for its contents, so workers never overwrite another's."""
    assert grid.moved is not None
    name = f"{_short_digest(grid.bed)}-{_short_digest(grid.moved)}.npz"
    _write(directory.moved_cells(output, fidelity) / name, {"cells": np.packbits(grid.moved)})


def run_grid(directory: Directory, output: str, fidelity: Fidelity) -> Grid:
    path = directory.run_grid(output, fidelity)
    cure = Message("restore it from a copy, or delete it and repeat a run of that model and level with `{mlmf replay}`")
    grid = Grid.of_settings(_read(path, cure))
    marks = list(directory.moved_cells(output, fidelity).glob("*.npz"))
    if not marks:
        return grid
    bed_digest = _short_digest(grid.bed)
    for mark in marks:
        if grid.moved is None or not mark.name.startswith(bed_digest):
            raise InputError(f"{path} has another bed than the stored depths lie above; restore it from a copy")
        packed = _read(mark, "restore it from a copy")["cells"]
        grid.moved[:] |= np.unpackbits(packed, count=grid.size).astype(bool)
    return grid


def terrain(directory: Directory, output: Output) -> Grid | None:
    if not output.grid:
        return None
    return Grid.of_settings(_read(directory.given_file(output.name), _RUN_AGAIN))


def exposure(directory: Directory, output: Output) -> Exposure:
    return Exposure(**_read(directory.given_file(output.name), _RUN_AGAIN))


def read_given_files(
    campaign: Campaign, directory: Directory | None = None, only_new: bool = False
) -> dict[str, dict[str, Any]]:
    """By output. A campaign that is resumed without its original files keeps what the directory has."""
    arrays_by_output = {}
    for position, output in enumerate(campaign.outputs):
        paths = [campaign.folder / name for name in (output.grid, output.curve, output.exposure) if name]
        if not paths:
            continue
        if directory and directory.given_file(output.name).exists():
            lacks_originals = not campaign.file and not all(map(os.path.exists, paths))
            if only_new or lacks_originals:
                continue
        try:
            if output.grid:
                arrays_by_output[output.name] = geotiff.terrain(*paths).settings()
            else:
                arrays_by_output[output.name] = damage.read(*paths)._asdict()
        except GridError as error:
            raise InputError(f"{campaign.file or 'campaign'}: outputs[{position}]: {error}") from None
    return arrays_by_output


def record(directory: Directory, given: Mapping[str, Mapping[str, Any]]) -> None:
    for name, arrays in given.items():
        _write(directory.given_file(name), arrays)


def forget_unused(directory: Directory, campaign: Campaign, with_runs: Collection[Fidelity]) -> None:
    """A grid that no stored run uses may have come from a model that has been fixed since."""
    for output in campaign.fields:
        for fidelity in campaign.fidelities():
            if fidelity not in with_runs:
                shutil.rmtree(directory.moved_cells(output.name, fidelity), ignore_errors=True)
                directory.run_grid(output.name, fidelity).unlink(missing_ok=True)
