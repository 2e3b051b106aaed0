"""A regular SFINCS deck's grid: its geometry, its files of values for each cell, and the points and walls on it."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Affine
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.solvers import grids
from mlmf_hpc.models.solvers.sfincs.deck import SfincsDeck
from mlmf_hpc.models.solvers.sfincs.files import NetCdfInput
from mlmf_hpc.models.solvers.walls import Walls
from mlmf_hpc.models.template_folder import overwrite

# The keywords of files that are always binary, with one float for each active cell, whatever inputformat says.
BY_CELL = (
    "manningfile",
    "qinffile",
    "scsfile",
    "smaxfile",
    "sefffile",
    "ksfile",
    "psifile",
    "sigmafile",
    "f0file",
    "fcfile",
    "kdfile",
    "volfile",
)
_NETCDF_SOURCES = "netsrcdisfile"
# Files whose lines begin with points, and the number of points on a line. A drain has an inlet and an outlet.
_POINT_FILES = {"obsfile": 1, "srcfile": 1, "drnfile": 2}
# In the mask, 0 is inactive and anything above this is a kind of boundary.
ORDINARY = 1
# A point is moved no further than to one of this many nearest cells: about three cells in any direction.
NEARBY_CELLS = 36


class Geometry(NamedTuple):
    """The size, origin, spacing and rotation of a regular grid."""

    shape: grids.Shape
    x0: float
    y0: float
    dx: float
    dy: float
    angle: float  # of the rows from the x axis, anticlockwise, in radians

    @classmethod
    def of(cls, deck: SfincsDeck) -> "Geometry":
        return cls(
            shape=(int(deck.number("nmax")), int(deck.number("mmax"))),
            x0=deck.number("x0", 0),
            y0=deck.number("y0", 0),
            dx=deck.number("dx"),
            dy=deck.number("dy"),
            angle=math.radians(deck.number("rotation", 0)),
        )

    @property
    def affine(self) -> Affine:
        cos = math.cos(self.angle)
        sin = math.sin(self.angle)
        return self.dx * cos, -self.dy * sin, self.x0, self.dx * sin, self.dy * cos, self.y0

    def point(self, row: Any, column: Any) -> tuple[Any, Any]:
        """The x and y of positions. Rows and columns count from the grid's corner: the first centre is 0.5, 0.5."""
        along = column * self.dx
        across = row * self.dy
        cos = math.cos(self.angle)
        sin = math.sin(self.angle)
        return self.x0 + along * cos - across * sin, self.y0 + along * sin + across * cos

    def position(self, x: float, y: float) -> tuple[float, float]:
        """The fractional row and column of x and y; the inverse of `point`."""
        east = x - self.x0
        north = y - self.y0
        cos = math.cos(self.angle)
        sin = math.sin(self.angle)
        return (north * cos - east * sin) / self.dy, (east * cos + north * sin) / self.dx

    def cell_at(self, x: float, y: float) -> tuple[int, int]:
        """The row and column of the cell that holds the point, even if that is outside the grid."""
        row, column = self.position(x, y)
        return math.floor(row), math.floor(column)

    def kind_at(self, mask: Array, x: float, y: float) -> int:
        """The mask's value at x and y, or 0 outside the grid."""
        row, column = self.cell_at(x, y)
        if 0 <= row < self.shape[0] and 0 <= column < self.shape[1]:
            return int(mask[row, column])
        return 0

    def centre_at(self, x: float, y: float) -> tuple[float, float]:
        """Of the cell that holds the point. SFINCS puts a cell on the side of a wall where its centre is."""
        row, column = self.cell_at(x, y)
        return self.point(row + 0.5, column + 0.5)

    def refined(self, factor: float) -> "Geometry":
        shape = grids.refined(self.shape, factor)
        by_y, by_x = grids.stretch(self.shape, shape)
        # x0 and y0 are a corner, which moves when the first centre stays.
        x0, y0 = self.point((1 - by_y) / 2, (1 - by_x) / 2)
        return Geometry(shape, x0, y0, self.dx * by_x, self.dy * by_y, self.angle)


def points_of(deck: SfincsDeck) -> dict[str, list[list[float]]]:
    """The x and y of the deck's gauges, sources and drains, by the keyword of their file."""
    points = {}
    for key, points_on_a_line in _POINT_FILES.items():
        path = deck.file(key)
        if path:
            points[key] = grids.read_rows(path, 2 * points_on_a_line).reshape(-1, 2).tolist()
    if "srcfile" not in points and deck.file(_NETCDF_SOURCES):
        sources = _netcdf_sources(deck)
        points[_NETCDF_SOURCES] = np.column_stack([sources["x"], sources["y"]]).tolist()
    return points


def _netcdf_sources(deck: SfincsDeck) -> NetCdfInput:
    return NetCdfInput(deck, _NETCDF_SOURCES, ["discharge"], ["x", "y"])


def move_point(deck: SfincsDeck, key: str, number: int, place: tuple[float, float]) -> None:
    """Rewrite one of the points that `points_of` gives for this key."""
    if key == _NETCDF_SOURCES:
        sources = _netcdf_sources(deck)
        sources["x"][number] = place[0]
        sources["y"][number] = place[1]
        sources.write({})
        return
    path = deck.needed_file(key)
    line, point = divmod(number, _POINT_FILES[key])
    lines = [row for row in text.decode(path.read_bytes()).split("\n") if row.strip()]
    x_word = 2 * point
    words = re.split(r"[\s,]+", lines[line].strip(), maxsplit=x_word + 2)
    words[x_word : x_word + 2] = [f"{value:.15g}" for value in place]
    lines[line] = " ".join(words)
    overwrite(path, "\n".join(lines).encode() + b"\n")


def walls_of(deck: SfincsDeck) -> Walls:
    return Walls(map(deck.file, ("weirfile", "thdfile")))


class CellFiles:
    """The files of a regular deck that hold a value for each cell: as text, or packed by an index of active cells."""

    def __init__(self, deck: SfincsDeck) -> None:
        self._deck = deck
        self.shape = Geometry.of(deck).shape
        self._is_text = deck.word("inputformat", "bin") == "asc"
        has_bed = deck.file("depfile") or deck.file("sbgfile")
        if not deck.file("mskfile") or not has_bed or not (self._is_text or deck.file("indexfile")):
            raise RunFailure("the deck needs an mskfile and a depfile, and for binary input an indexfile")
        if self._is_text:
            self.mask = grids.read_text(self._deck.needed_file("mskfile"), self.shape).astype(int)
            self._cells = np.flatnonzero(self.mask.T > 0)
        else:
            # The index file has a count, and then the cells' numbers, column by column and from 1.
            self._cells = np.fromfile(self._deck.needed_file("indexfile"), "<i4")[1:] - 1
            self.mask = self.unpacked("mskfile", "i1").astype(int)

    def bed(self) -> Array:
        """With NaN in inactive cells."""
        if self._is_text:
            values = grids.read_text(self._deck.needed_file("depfile"), self.shape)
        else:
            values = self.unpacked("depfile")
        return np.where(self.mask > 0, values, np.nan)

    def unpacked(self, key: str, dtype: str = "<f4") -> Array:
        path = self._deck.needed_file(key)
        return self.placed(np.fromfile(path, dtype), path.name)

    def placed(self, packed: Array, file_name: str) -> Array:
        """The values of the active cells, on the whole grid."""
        rows, columns = self.shape
        values = np.zeros(rows * columns)
        if len(packed) != len(self._cells) or self._cells.max(initial=0) >= len(values):
            raise RunFailure(
                f"{file_name} has {len(packed)} values, which do not fit the grid's {len(self._cells)} active cells; "
                "check mmax, nmax and inputformat"
            )
        values[self._cells] = packed
        return values.reshape(columns, rows).T

    def replace(self, mask: Array, bed: Array, others: Mapping[str, Array]) -> None:
        """Write the files of another grid. `others` are by their keywords."""
        cells = np.flatnonzero(mask.T > 0)

        def pack(key: str, values: Array, dtype: str = "<f4") -> None:
            overwrite(self._deck.needed_file(key), values.T.ravel()[cells].astype(dtype).tobytes())

        for key, values in others.items():
            pack(key, values)
        if self._is_text:
            grids.write_text(self._deck.needed_file("depfile"), bed)
            grids.write_text(self._deck.needed_file("mskfile"), mask)
        else:
            pack("depfile", bed)
            pack("mskfile", mask, "i1")
            overwrite(self._deck.needed_file("indexfile"), np.append(len(cells), cells + 1).astype("<i4").tobytes())
