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
from mlmf_hpc.errors import InputError
from mlmf_hpc.report.map_files import netcdf_name
from mlmf_hpc.store.directory import replacing

FIXED = ("model", "level", "stream", "sample", "failed", "core_seconds")


def _blocks(opened: StoredCampaign) -> Iterator[list[Array]]:
    """The table's columns, some rows at a time."""
    sampler = opened.study.runs.sampler
    for column in sorted(opened.store.pieces, key=lambda column: (column.model, column.level, column.stream)):
        for rows in opened.store.blocks(opened.store.pieces[column]):
            count = len(rows["index"])
            first = int(rows["index"][0])
            outputs = (
                opened.study.runs.values(column, first, first + count) if opened.campaign.fields else rows["outputs"]
            )
            model, stream = (np.full(count, name, dtype=object) for name in (column.model, column.stream))
            fixed = [model, np.full(count, column.level), stream, rows["index"], rows["status"], rows["core_seconds"]]
            fixed += [rows.get("weights", np.ones(count))] * sampler.weighted_samples
            yield [
                *fixed,
                *sampler.with_text(dict(zip(sampler.names, rows["inputs"].T, strict=True))).values(),
                *outputs.T,
            ]


def _headers(opened: StoredCampaign, clean: bool) -> list[str]:
    """The column names. One that is already in use gets the prefix input_ or output_."""
    campaign = opened.campaign
    sampler = opened.study.runs.sampler
    headers = dict.fromkeys(["run", *FIXED, *["weight"] * sampler.weighted_samples])
    for kind, names in ("input", sampler.names), ("output", [o.name + "_mean" * o.field for o in campaign.outputs]):
        for name in names:
            name = netcdf_name(name) if clean else name
            while name in headers:
                name = f"{kind}_{name}"
            headers[name] = None
    return list(headers)[1:]


def columns_of(opened: StoredCampaign) -> dict[str, Array]:
    headers = _headers(opened, clean=False)
    blocks = list(_blocks(opened))
    return {name: np.concatenate([block[i] for block in blocks] or [np.empty(0)]) for i, name in enumerate(headers)}


def as_text(cell: str) -> str:
    """Quote a cell that begins like a formula, so that a spreadsheet does not run it."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_columns(blocks: Iterable[Mapping[str, Array]], path: Path) -> None:
    """Any table of numbers or times, as CSV."""
    with replacing(path) as raw:
        file = io.TextIOWrapper(raw, "utf-8", newline="")
        writer = csv.writer(file)
        for position, block in enumerate(blocks):
            writer.writerows([map(as_text, block)] if not position else [])
            writer.writerows(zip(*(column.tolist() for column in block.values()), strict=True))
        file.detach()


def _write_csv(opened: StoredCampaign, raw: BinaryIO) -> None:
    file = io.TextIOWrapper(raw, "utf-8", newline="")
    writer = csv.writer(file)
    writer.writerow(map(as_text, _headers(opened, clean=False)))
    for columns in _blocks(opened):
        cells = (map(as_text, column) if column.dtype == object else column.tolist() for column in columns)
        writer.writerows(zip(*cells, strict=True))
    file.detach()


def _write_netcdf(opened: StoredCampaign, raw: BinaryIO) -> None:
    campaign = opened.campaign
    headers = _headers(opened, clean=True)
    sampler = opened.study.runs.sampler
    text = h5py.string_dtype()
    weights = ["f8"] * sampler.weighted_samples
    inputs = [text if name in sampler.labels else "f8" for name in sampler.names]
    types = [text, "i8", text, "i8", "i1", "f8", *weights, *inputs, *["f8"] * len(campaign.outputs)]
    with h5netcdf.File(raw, "w") as file:
        file.attrs.update({"title": campaign.name, "seed": str(campaign.seed)})
        file.dimensions = {"run": count(opened)}
        file.create_variable("run", ("run",), data=np.arange(count(opened)))
        variables = [file.create_variable(name, ("run",), kind) for name, kind in zip(headers, types, strict=True)]
        for variable, output in zip(variables[-len(campaign.outputs) :], campaign.outputs, strict=True):
            described = output.model_dump(include={"units", "x", "y"}, exclude_none=True)
            variable.attrs.update({"long_name": output.name} | described)
        start = 0
        for columns in _blocks(opened):
            for variable, values in zip(variables, columns, strict=True):
                variable[start : start + len(values)] = values
            start += len(values)


_WRITERS = {".csv": _write_csv} | dict.fromkeys((".nc", ".nc4", ".h5", ".hdf5"), _write_netcdf)


def count(opened: StoredCampaign) -> int:
    return sum(piece.stop - piece.start for pieces in opened.store.pieces.values() for piece in pieces)


def export(opened: StoredCampaign, path: Path) -> int:
    """Write every stored run to `path`, and return the number of runs."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: its ending chooses the format, so make it one of {', '.join(_WRITERS)}")
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](opened, file)
    return count(opened)
