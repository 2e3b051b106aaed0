"""Every stored run as one table, in netCDF4 or CSV."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.driver.records import Records
from mlmf_hpc.errors import InputError
from mlmf_hpc.store.directory import replacing

FIXED = ("model", "level", "stream", "sample", "failed", "core_seconds")


def _blocks(records: Records) -> Iterator[list[Array]]:
    """The table's columns, some rows at a time."""
    for column in sorted(records.store.pieces, key=lambda column: (column.model, column.level, column.stream)):
        for rows in records.store.blocks(records.store.pieces[column]):
            count = len(rows["index"])
            model, stream = (np.full(count, name, dtype=object) for name in (column.model, column.stream))
            fixed = [model, np.full(count, column.level), stream, rows["index"], rows["status"], rows["core_seconds"]]
            fixed += [rows["weights"]] if "weights" in rows else []
            yield [*fixed, *rows["inputs"].T, *rows["outputs"].T]


def _headers(records: Records, clean: bool) -> list[str]:
    """A name that is taken gets its kind in front."""
    campaign, sampler = records.campaign, records.campaign.sampler()
    headers = dict.fromkeys(["run", *FIXED, *["weight"] * sampler.inputs.weighted])
    for kind, names in ("input", sampler.names), ("output", campaign.output_names):
        for name in names:
            name = re.sub(r"^(?=\W)|/", "_", name.strip()) if clean else name
            while name in headers:
                name = f"{kind}_{name}"
            headers[name] = None
    return list(headers)[1:]


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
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


def _write_csv(records: Records, raw: BinaryIO) -> None:
    file = io.TextIOWrapper(raw, "utf-8", newline="")
    writer = csv.writer(file)
    writer.writerow(map(as_text, _headers(records, clean=False)))
    for columns in _blocks(records):
        columns[0][:] = as_text(columns[0][0])
        writer.writerows(zip(*(column.tolist() for column in columns), strict=True))
    file.detach()


def _write_netcdf(records: Records, raw: BinaryIO) -> None:
    campaign, headers = records.campaign, _headers(records, clean=True)
    types = [h5py.string_dtype(), "i8", h5py.string_dtype(), "i8", "i1", *["f8"] * (len(headers) - 5)]
    with h5py.File(raw, "w", track_order=True) as file:
        file.attrs.update({"title": campaign.name, "seed": str(campaign.seed)})
        run = file.create_dataset("run", data=np.arange(count(records)), track_order=True)
        run.make_scale("run")
        datasets = [file.create_dataset(name, run.shape, kind) for name, kind in zip(headers, types, strict=True)]
        for dataset in datasets:
            dataset.dims[0].attach_scale(run)
        for dataset, output in zip(datasets[-len(campaign.outputs) :], campaign.outputs, strict=True):
            dataset.attrs.update(
                {"long_name": output.name} | output.model_dump(include={"units", "x", "y"}, exclude_none=True)
            )
        start = 0
        for columns in _blocks(records):
            for dataset, values in zip(datasets, columns, strict=True):
                dataset[start : start + len(values)] = values
            start += len(values)


_WRITERS = {".csv": _write_csv} | dict.fromkeys((".nc", ".nc4", ".h5", ".hdf5"), _write_netcdf)


def count(records: Records) -> int:
    return sum(piece.stop - piece.start for pieces in records.store.pieces.values() for piece in pieces)


def export(records: Records, path: Path) -> int:
    """Returns the number of runs."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: its ending chooses the format, so make it one of {', '.join(_WRITERS)}")
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](records, file)
    return count(records)
