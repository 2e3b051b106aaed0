"""Reading a layer of a GIS file: a GeoPackage, a shapefile or GeoJSON."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.impacts.table import Table, check_exists, check_size
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.text_table import TextColumn

_ENDINGS = ".gpkg", ".shp", ".geojson", ".fgb", ".zip", ".dbf", ".gdb"
# What GeoJSON says of itself, near its start.
_GEOJSON = re.compile(rb'"type"\s*:\s*"Feature(Collection)?"')
# The reading options that apply to a layer.
_OPTIONS = "encoding", "ignore", "where", "missing", "decimal"


def read_table(path: Path, options: ReadOptions, layer: str | None = None) -> Table:
    """A layer, or else text or a workbook."""
    check_exists(path)
    if _is_gis_file(path):
        return _read_layer(path, options, layer)
    if layer:
        raise InputError(Message("{name} is no GIS file, so it has no {--layer}; leave that out", name=path.name))
    return Table.of_text(path, options).selected()


def _is_gis_file(path: Path) -> bool:
    if path.suffix.lower() in _ENDINGS:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(4096)
    return start.startswith(b"SQLite") or bool(_GEOJSON.search(start))


def _read_layer(path: Path, options: ReadOptions, layer: str | None) -> Table:
    import pyogrio

    for key, value in vars(options).items():
        if key not in _OPTIONS and value != getattr(ReadOptions, key):
            raise InputError(f"{path.name} is a GIS file, to which {key} does not apply; leave it out")
    try:
        with warnings.catch_warnings(action="ignore"):
            layer = _chosen_layer(path, pyogrio.list_layers(path), layer)
            check_size(path, pyogrio.read_info(path, layer)["features"])
            about, _, shapes, fields = pyogrio.raw.read(
                path, layer, options.encoding, force_2d=True, datetime_as_string=True
            )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError, LookupError) as error:
        cure = "save it again as a GeoPackage"
        if path.suffix.lower() == ".shp":
            cure = "keep its .shx, .dbf and .prj beside it, or save it as a GeoPackage"
        raise InputError(f"{path.name} cannot be read as a GIS file ({str(error)[:200]}); {cure}") from None
    columns = {name: _column(name, values) for name, values in zip(about["fields"], fields, strict=True)}
    count = len(shapes) if shapes is not None else max(map(len, fields), default=0)
    return Table(path, columns, 1 + np.arange(count), options, shapes=shapes, crs=_system(about["crs"])).selected()


def _chosen_layer(path: Path, layers: Any, asked: str | None) -> str:
    """A GeoPackage may also hold tables without shapes, such as styles."""
    names = [name for name, _ in layers]
    if asked:
        if asked not in names:
            raise InputError(f"{path.name} has no layer {asked}; {suggest(asked, names)}")
        return asked
    with_shapes = [name for name, kind in layers if kind] or names
    if len(with_shapes) > 1:
        raise InputError(
            Message("{name} has the layers {all}; choose one with {--layer}", name=path.name, all=some(with_shapes, 10))
        )
    return with_shapes[0]


def _system(crs: str | None) -> str:
    """A GeoPackage has entries that stand for no system."""
    return "" if not crs or "Undefined" in crs[:40] else crs


def _column(name: str, values: Array) -> TextColumn | Array:
    if values.dtype.kind in "iuf":
        return values
    texts = np.where(pd.isna(values), "", values.astype(object))
    return TextColumn.of(name, np.array([str(text) for text in texts], object))
