"""An inventory as a file of arrays, with no pickle."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.impacts.inventory import Curve, Exposure, Inventory, OwnColumns, Raster, Reading, TextCells
from mlmf_hpc.store import array_files

# The names of the arrays that hold the file's own columns begin so. They are large, and seldom needed.
_OWN = "own "


def _packed(value: Any) -> Array:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def _unpacked(array: Array) -> Any:
    return json.loads(array.tobytes())


def write(path: Path, inventory: Inventory) -> None:
    about = {
        "file_name": inventory.file_name,
        "curves": [[curve.name, curve.depths.tolist(), curve.damages.tolist()] for curve in inventory.curves],
        "reading": inventory.reading._asdict(),
        "floor_std": inventory.floor_std,
        "stamps": inventory.stamps,
        "columns": list(inventory.own.columns),
    }
    if inventory.raster:
        about["raster"] = inventory.raster._replace(grid=inventory.raster.grid.settings())._asdict()  # type: ignore[arg-type]
    arrays = {"about": _packed(about), **inventory.exposure._asdict()}
    for position, column in enumerate(inventory.own.columns.values()):
        if isinstance(column, TextCells):
            arrays[f"{_OWN}{position}"] = column.codes.astype(np.int32)
            arrays[f"{_OWN}{position} words"] = _packed(column.words.tolist())
        else:
            arrays[f"{_OWN}{position}"] = column
    shapes = inventory.own.shapes
    if shapes is not None:
        arrays[f"{_OWN}shapes"] = np.frombuffer(b"".join(shapes), np.uint8)
        arrays[f"{_OWN}shape ends"] = np.cumsum([0, *map(len, shapes)])
    array_files.write(path, arrays)


def read(path: Path, with_own_columns: bool = False) -> Inventory:
    arrays = array_files.read(path, array_files.RUN_AGAIN, lambda key: with_own_columns or not key.startswith(_OWN))
    about = _unpacked(arrays["about"])
    raster = None
    if "raster" in about:
        stored = Raster(**about["raster"])
        raster = stored._replace(grid=Grid.of_settings(about["raster"]["grid"]), window=tuple(stored.window))
    return Inventory(
        file_name=about["file_name"],
        curves=[Curve(name, np.array(depths), np.array(damages)) for name, depths, damages in about["curves"]],
        exposure=Exposure(**{key: arrays[key] for key in Exposure._fields}),
        reading=Reading(**about["reading"]),
        raster=raster,
        floor_std=about["floor_std"],
        stamps=about["stamps"],
        own=_own_columns(about["columns"], arrays) if with_own_columns else OwnColumns({}),
    )


def _own_columns(names: list[str], arrays: dict[str, Array]) -> OwnColumns:
    columns: dict[str, Array | TextCells] = {}
    for position, name in enumerate(names):
        columns[name] = arrays[f"{_OWN}{position}"]
        if f"{_OWN}{position} words" in arrays:
            words = np.array(_unpacked(arrays[f"{_OWN}{position} words"]), object)
            columns[name] = TextCells(arrays[f"{_OWN}{position}"], words)
    if f"{_OWN}shapes" not in arrays:
        return OwnColumns(columns)
    joined = arrays[f"{_OWN}shapes"].tobytes()
    shapes = [joined[start:stop] for start, stop in pairwise(arrays[f"{_OWN}shape ends"].tolist())]
    return OwnColumns(columns, np.array(shapes, object))
