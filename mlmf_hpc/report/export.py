"""Every stored run as one table, in netCDF4 or CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import h5netcdf
import h5py
import numpy as np

from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.arrays import Array
from mlmf_hpc.config import contrasts
from mlmf_hpc.config.alternatives import Alternative
from mlmf_hpc.errors import InputError
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.report.map_files.netcdf import netcdf_name
from mlmf_hpc.sources.runs import CampaignRuns
from mlmf_hpc.store.directory import replacing

# The columns that every table begins with, and their types in netCDF.
_TEXT = h5py.string_dtype()
_FIXED_COLUMNS = {"model": _TEXT, "level": "i8", "stream": _TEXT, "sample": "i8", "failed": "i1", "core_seconds": "f8"}
# The netCDF dimension along which the runs lie.
_RUN = "run"


def _stored(opened: StoredCampaign, only: Alternative | None) -> list[Column]:
    columns = sorted(opened.store.pieces, key=lambda column: (column.model, column.level, column.stream))
    if not only:
        return columns
    variants = {variant.name for variant in only.models.values()}
    return [column for column in columns if column.model in variants]


def _blocks(opened: StoredCampaign, only: Alternative | None = None) -> Iterator[list[Array]]:
    """The table's columns, some rows at a time."""
    for column in _stored(opened, only):
        runs = opened.runs_in(only) if only else opened.runs_of(column.model)
        for rows in opened.store.blocks(opened.store.pieces[column]):
            yield _block(opened, runs, column, rows)


def _block(opened: StoredCampaign, runs: CampaignRuns, column: Column, rows: Mapping[str, Array]) -> list[Array]:
    sampler = runs.sampler
    count = len(rows["index"])
    block = [
        np.full(count, column.model, dtype=object),
        np.full(count, column.level),
        np.full(count, column.stream, dtype=object),
        rows["index"],
        rows["status"],
        rows["core_seconds"],
    ]
    if sampler.weighted_samples:
        block.append(rows.get("weights", np.ones(count)))
    inputs = dict(zip(sampler.names, rows["inputs"].T, strict=True))
    block.extend(sampler.with_text(inputs).values())
    if opened.campaign.fields or opened.campaign.returned != opened.campaign.outputs:
        first = int(rows["index"][0])
        outputs = runs.values(column, first, first + count)
    else:
        outputs = rows["outputs"]
    block.extend(outputs.T)
    return block


def _headers(opened: StoredCampaign, for_netcdf: bool) -> list[str]:
    """The column names. One that is already in use gets the prefix input_ or output_."""
    sampler = opened.study.runs.sampler
    headers = list(_FIXED_COLUMNS)
    if sampler.weighted_samples:
        headers.append("weight")
    taken = {_RUN, *headers}
    output_names = [f"{output.name}_mean" if output.field else output.name for output in opened.campaign.outputs]
    for kind, names in ("input", sampler.names), ("output", output_names):
        for name in names:
            if for_netcdf:
                name = netcdf_name(name)
            while name in taken:
                name = f"{kind}_{name}"
            taken.add(name)
            headers.append(name)
    return headers


def _netcdf_types(opened: StoredCampaign) -> list[object]:
    """One for each of the headers."""
    sampler = opened.study.runs.sampler
    types = list(_FIXED_COLUMNS.values())
    if sampler.weighted_samples:
        types.append("f8")
    types += [_TEXT if name in sampler.labels else "f8" for name in sampler.names]
    types += ["f8" for _ in opened.campaign.outputs]
    return types


def columns_of(opened: StoredCampaign) -> dict[str, Array]:
    headers = _headers(opened, for_netcdf=False)
    blocks = list(_blocks(opened))
    if not blocks:
        return {name: np.empty(0) for name in headers}
    return {name: np.concatenate([block[i] for block in blocks]) for i, name in enumerate(headers)}


def as_text(cell: str) -> str:
    """Quote a cell that begins like a formula, so that a spreadsheet does not run it."""
    if cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


def _cells(column: Array) -> Iterable[object]:
    if column.dtype == object:
        return map(as_text, column)
    return column.tolist()


def write_columns(blocks: Iterable[Mapping[str, Array]], path: Path) -> None:
    """Any table of numbers or times, as CSV."""
    with replacing(path) as raw:
        file = io.TextIOWrapper(raw, "utf-8", newline="")
        writer = csv.writer(file)
        for position, block in enumerate(blocks):
            if position == 0:
                writer.writerow(map(as_text, block))
            columns = [column.tolist() for column in block.values()]
            writer.writerows(zip(*columns, strict=True))
        file.detach()


def _write_csv(opened: StoredCampaign, only: Alternative | None, raw: BinaryIO) -> None:
    file = io.TextIOWrapper(raw, "utf-8", newline="")
    writer = csv.writer(file)
    writer.writerow(map(as_text, _headers(opened, for_netcdf=False)))
    for columns in _blocks(opened, only):
        writer.writerows(zip(*map(_cells, columns), strict=True))
    file.detach()


def _write_netcdf(opened: StoredCampaign, only: Alternative | None, raw: BinaryIO) -> None:
    campaign = opened.campaign
    headers = _headers(opened, for_netcdf=True)
    types = _netcdf_types(opened)
    with h5netcdf.File(raw, "w") as file:
        file.attrs.update({"title": campaign.name, "seed": str(campaign.seed)})
        file.dimensions = {_RUN: _count(opened, only)}
        file.create_variable(_RUN, (_RUN,), data=np.arange(_count(opened, only)))
        variables = [file.create_variable(name, (_RUN,), kind) for name, kind in zip(headers, types, strict=True)]
        for variable, output in zip(variables[-len(campaign.outputs) :], campaign.outputs, strict=True):
            described = output.model_dump(include={"units", "x", "y"}, exclude_none=True)
            variable.attrs.update({"long_name": output.name} | described)
        start = 0
        for columns in _blocks(opened, only):
            for variable, values in zip(variables, columns, strict=True):
                variable[start : start + len(values)] = values
            start += len(values)


_WRITERS = {
    ".csv": _write_csv,
    ".nc": _write_netcdf,
    ".nc4": _write_netcdf,
    ".h5": _write_netcdf,
    ".hdf5": _write_netcdf,
}


def _count(opened: StoredCampaign, only: Alternative | None) -> int:
    return sum(piece.stop - piece.start for column in _stored(opened, only) for piece in opened.store.pieces[column])


def export(opened: StoredCampaign, path: Path, option: str | None = None, scenario: str | None = None) -> int:
    """Write every stored run to `path`, or those of one alternative. Returns their number."""
    only = None if (option, scenario) == (None, None) else contrasts.chosen(opened.campaign, option, scenario)
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: its ending chooses the format, so make it one of {', '.join(_WRITERS)}")
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](opened, only, file)
    return _count(opened, only)
