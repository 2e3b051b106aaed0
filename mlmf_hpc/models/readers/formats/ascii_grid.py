"""ESRI ASCII grids, as LISFLOOD-FP and most GIS write them: a header, and then the rows from north to south.

GDAL reads them too, but takes any word that is no number for 0, so a run that blew up would pass as dry.
"""

import io
import math
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import suggest
from mlmf_hpc.fields import building, cf, mapping
from mlmf_hpc.fields.grid import MAX_CELLS, Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays
from mlmf_hpc.models.readers.formats.table import number
from mlmf_hpc.models.readers.variables import RASTER_DIMS, File, FileVariable, read_text
from mlmf_hpc.models.readers.water import Records, Water

_KEYS = "ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value"
# What ESRI takes for no data, if the header does not say.
_DEFAULT_NO_DATA = -9999.0
_HOUR = 3600.0
Line = tuple[int, str]  # its number and its text


class _Holds(NamedTuple):
    quantity: str
    factor: float = 1.0  # to metres and seconds


# What LISFLOOD-FP's files hold, by their endings.
_ENDINGS = {
    ".max": _Holds("max_depth"),
    ".mxe": _Holds("max_level"),
    ".maxVc": _Holds("max_speed"),
    ".inittm": _Holds("arrival_time", _HOUR),
    ".totaltm": _Holds("duration", _HOUR),
    ".elev": _Holds("level"),
    ".wd": _Holds("the depth at one time"),
    ".dem": _Holds("the bed"),
    ".maxtm": _Holds("the time of the greatest depth"),
    ".maxVcd": _Holds("the depth at the greatest speed"),
    ".maxHaz": _Holds("a rating of the hazard"),
    ".maxVx": _Holds("one component of the velocity"),
    ".maxVy": _Holds("one component of the velocity"),
}
_BED_ENDING = ".dem"


class AsciiGrid(File):
    only_variable = 1

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        lines = enumerate(io.StringIO(text.decode(read_text(path)), newline=None), 1)
        self._header: dict[str, float] = {}
        first_row = self._read_header(lines)
        self._grid = self._raster()
        self._values = self._read_values(chain(first_row, lines))

    def _read_header(self, lines: Iterator[Line]) -> list[Line]:
        """Returns the line after it, if there is one."""
        for line_number, line in lines:
            words = line.replace(",", ".").split(maxsplit=2)
            if not words:
                continue
            key = words[0].lower().replace("centre", "center")
            if not key[0].isalpha() or number(key) is not None:
                return [(line_number, line)]
            where = f"{self.name}, line {line_number}"
            if not line.endswith("\n"):
                raise RunFailure(f"{self.name} is cut short, within its header")
            if key not in _KEYS:
                raise RunFailure(f"{where}: {words[0][:40]} is no key of an ASCII grid; {suggest(key[:40], _KEYS)}")
            value = number(words[1]) if len(words) == 2 else None
            if value is None or key in self._header or not (math.isfinite(value) or key == "nodata_value"):
                raise RunFailure(f"{where}: {key} must stand once, with one number")
            self._header[key] = value
        return []

    def _stated(self, *keys: str) -> float:
        for key in keys:
            if key in self._header:
                return self._header[key]
        raise RunFailure(f"the header of {self.name} has no {keys[0]}; is it cut short?")

    def _raster(self) -> Grid:
        rows = self._stated("nrows")
        columns = self._stated("ncols")
        if min(rows, columns) < 1 or rows % 1 or columns % 1 or rows * columns > MAX_CELLS:
            raise RunFailure(
                f"{self.name} claims {rows:,.10g} rows of {columns:,.10g} cells, but a grid has 1 to {MAX_CELLS:,}"
            )
        width = self._stated("cellsize", "dx")
        height = self._stated("cellsize", "dy")
        if min(width, height) <= 0:
            raise RunFailure(f"the cellsize of {self.name} must be above 0")
        west = self._stated("xllcorner", "xllcenter") - ("xllcorner" not in self._header) * width / 2
        south = self._stated("yllcorner", "yllcenter") - ("yllcorner" not in self._header) * height / 2
        return building.raster((int(rows), int(columns)), (width, 0, west, 0, -height, south + rows * height), None)

    def _read_values(self, lines: Iterator[Line]) -> Array:
        """A row may go on over several lines."""
        parts = [self._numbers(line_number, line) for line_number, line in lines]
        count = sum(map(len, parts))
        if count != self._grid.size:
            problem = "is cut short" if count < self._grid.size else "is too long"
            raise RunFailure(f"{self.name} {problem}: it has {count:,} values, and its header says {self._grid.size:,}")
        return np.concatenate(parts).reshape(self._grid.shape)

    def _numbers(self, line_number: int, line: str) -> Array:
        words = line.replace(",", ".").replace("\x1a", " ").split()
        try:
            return np.array(words, float)
        except ValueError:
            values = [number(word) for word in words]
        if None in values:
            raise RunFailure(f"{self.name}, line {line_number}: {words[values.index(None)][:40]!r} is not a number")
        return np.array(values)

    def _beside(self, name: str) -> "AsciiGrid":
        path = self.path.parent / name
        if not path.is_file():
            raise RunFailure(f"{self.name} is one grid, and there is no file {name} beside it; write variable = 1")
        other = AsciiGrid(path)
        if not mapping.is_same_place(other._grid, self._grid):
            raise RunFailure(f"{name} and {self.name} differ in size or place; write both on one grid")
        return other

    def variable(self, variable: str | int) -> FileVariable:
        """x and y are the cells' centres. Any other name is that of a grid beside this one, such as the bed's."""
        if variable in ("x", "y"):
            centres = self._grid.centres(np.arange(self._grid.size))
            return FileVariable(RASTER_DIMS, centres[:, "xy".index(str(variable))].reshape(self._grid.shape))
        if variable != self.only_variable:
            return self._beside(str(variable)).variable(self.only_variable)
        no_data = self._header.get("nodata_value", _DEFAULT_NO_DATA)
        return FileVariable(RASTER_DIMS, self._values, cf.Packing(fills=(no_data,)))

    @property
    def crs(self) -> str | None:
        """From the .prj file beside it."""
        path = self.path.with_suffix(".prj")
        if not path.is_file():
            return None
        return text.decode(read_text(path)).strip() or None

    def native_grid(self, dims: Sequence[str], crs: str | None) -> Grid:
        return cf.in_system(self._grid, crs)

    def _factor(self, quantity: str) -> float:
        """A file with an ending of its own is taken to hold the quantity, in metres and seconds."""
        holds = _ENDINGS.get(self.path.suffix, _Holds(quantity))
        if holds.quantity == quantity:
            return holds.factor
        endings = [ending for ending, other in _ENDINGS.items() if other.quantity == quantity]
        cure = f"name {self.path.stem}{endings[0]}" if endings else "LISFLOOD-FP writes no file of that"
        raise RunFailure(f"by its ending, {self.name} holds {holds.quantity}, and not {quantity}; {cure}")

    def _bed(self, reader: Reader) -> Records | None:
        name = reader.bed or self.path.stem + _BED_ENDING
        if reader.bed or (self.path.parent / name).is_file():
            return arrays.records_of(self, name, None)
        return None

    def water(self, reader: Reader) -> Water:
        self.refuse_keys(reader, "variable")
        quantity = str(reader.quantity)
        bed = self._bed(reader)
        if quantity == "max_depth" and self.path.suffix == ".mxe" and bed:
            quantity = "max_level"
        if quantity == "max_level" and self.path.suffix == ".max" and bed:
            quantity = "max_depth"
        records = arrays.records_of(self, self.only_variable, None).scaled(self._factor(quantity))
        return Water(
            grid=self.native_grid(RASTER_DIMS, reader.crs or self.crs),
            advice="name the file that holds it, and the terrain's as bed",
            bed=bed,
            level=records if quantity == "level" else None,
            tracked={} if quantity == "level" else {quantity: records},
        )


OPEN = AsciiGrid
