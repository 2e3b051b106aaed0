"""A table of impacts as CSV, as a GeoPackage or as a pandas table."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from mlmf_hpc.analysis.impact_table import ImpactTable
from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.impacts.inventory import TextCells
from mlmf_hpc.numerics import blocks
from mlmf_hpc.report.export import as_text
from mlmf_hpc.store.directory import replacing, replacing_path

_LAYER = "impacts"
# Rows that are turned into text, or into shapes, at once.
_ROWS_AT_ONCE = 50_000
# Results come from fields in single precision, which has about this many digits.
_RESULT_FORMAT = "%.8g"


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".gpkg"):
        raise InputError(f"{path}: its ending chooses the format, so make it .csv, or .gpkg for a GeoPackage")
    others = [name for name in _layers_in(path) if name not in (_LAYER, "layer_styles")]
    if others:
        raise InputError(f"{path} has other layers ({some(others)}), which would be lost; give the output another name")


def _layers_in(path: Path) -> list[str]:
    import pyogrio

    if path.suffix.lower() != ".gpkg" or not path.is_file():
        return []
    try:
        return [name for name, _ in pyogrio.list_layers(path)]
    except pyogrio.errors.DataSourceError:
        return []


def write(table: ImpactTable, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        _write_csv(table, path)
    else:
        _write_geopackage(table, path)


def _values(column: Array | TextCells) -> Array:
    return column.words[column.codes] if isinstance(column, TextCells) else column


def frame(table: ImpactTable) -> pd.DataFrame:
    return pd.DataFrame({name: _values(column) for name, column in table.columns.items()}, copy=False)


def _quoted(text: str) -> str:
    text = as_text(text)
    if any(mark in text for mark in ',"\n\r'):
        return '"' + text.replace('"', '""') + '"'
    return text


def _cells(column: Array | TextCells, rows: slice, is_result: bool) -> Array:
    """Each distinct value is turned into text only once."""
    if isinstance(column, TextCells):
        codes, distinct = pd.factorize(column.codes[rows])
        return np.array([_quoted(word) for word in column.words[distinct]], object)[codes]
    codes, distinct = pd.factorize(column[rows])
    if is_result:
        texts = [_RESULT_FORMAT % value if abs(value) < 1e8 else f"{value:.0f}" for value in distinct.tolist()]
    else:
        texts = list(map(str, distinct if column.dtype == np.float32 else distinct.tolist()))
    return np.array([*texts, ""], object)[codes]  # NaN has the code -1.


def _write_csv(table: ImpactTable, path: Path) -> None:
    count = len(_values(next(reversed(table.columns.values()))))
    with replacing(path) as file:
        file.write((",".join(map(_quoted, table.columns)) + "\r\n").encode("utf-8", "replace"))
        for block in blocks(count, _ROWS_AT_ONCE):
            rows = slice(block.start, block.stop)
            cells = [
                _cells(column, rows, name not in table.own_names).tolist() for name, column in table.columns.items()
            ]
            lines = map(",".join, zip(*cells, strict=True))
            file.write(("\r\n".join(lines) + "\r\n").encode("utf-8", "replace"))


def _shapes(table: ImpactTable) -> tuple[Array, str]:
    """As well-known binary, and the kind that they all are."""
    import shapely

    if table.shapes is not None:
        kinds = set()
        for block in blocks(len(table.shapes), _ROWS_AT_ONCE):
            kinds |= {shape.geom_type for shape in shapely.from_wkb(table.shapes[block.start : block.stop])}
        if kinds == {"Polygon", "MultiPolygon"}:
            return table.shapes, "MultiPolygon"
        return table.shapes, kinds.pop() if len(kinds) == 1 else "Unknown"
    assert table.points is not None
    parts = [table.points[block.start : block.stop] for block in blocks(len(table.points), _ROWS_AT_ONCE)]
    return np.concatenate([shapely.to_wkb(shapely.points(part)) for part in parts]), "Point"


def _unused_name(wanted: str, table: ImpactTable) -> str:
    """For a column that a GeoPackage adds. The file's own fid may be text, or repeat."""
    while wanted in map(str.casefold, table.columns):
        wanted += "_"
    return wanted


def _write_geopackage(table: ImpactTable, path: Path) -> None:
    import pyogrio

    shapes, kind = _shapes(table)
    try:
        with replacing_path(path) as temporary, warnings.catch_warnings(action="ignore"):
            pyogrio.raw.write(
                str(temporary),
                shapes,
                [_values(column) for column in table.columns.values()],
                list(table.columns),
                layer=_LAYER,
                driver="GPKG",
                geometry_type=kind,
                crs=table.crs or None,
                promote_to_multi=kind == "MultiPolygon",
                layer_options={"FID": _unused_name("fid", table), "GEOMETRY_NAME": _unused_name("geom", table)},
            )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"cannot write {path} ({str(error)[:200]}); choose another place, or .csv") from None
