"""Resampling a regular SFINCS deck, so that the new grid keeps its boundaries, sources and gauges."""

import math
import re
from collections.abc import Mapping
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.solvers import grids, rivers
from mlmf_hpc.models.solvers.sfincs.deck import Deck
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
_WITH_DIAGONALS = np.ones((3, 3), bool)


class Geometry(NamedTuple):
    """The size, origin, spacing and rotation of a regular grid."""

    shape: grids.Shape
    x0: float
    y0: float
    dx: float
    dy: float
    angle: float

    @classmethod
    def of(cls, deck: Deck) -> "Geometry":
        shape = (int(deck.number("nmax")), int(deck.number("mmax")))
        x0 = deck.number("x0", 0)
        y0 = deck.number("y0", 0)
        return cls(shape, x0, y0, deck.number("dx"), deck.number("dy"), math.radians(deck.number("rotation", 0)))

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

    def kind_at(self, mask: Array, x: float, y: float) -> int:
        """The mask's value at x and y, or 0 outside the grid."""
        row, column = map(math.floor, self.position(x, y))
        return int(mask[row, column]) if 0 <= row < self.shape[0] and 0 <= column < self.shape[1] else 0

    def centre_at(self, x: float, y: float) -> tuple[float, float]:
        """Of the cell that holds the point. SFINCS puts a cell on the side of a wall where its centre is."""
        row, column = map(math.floor, self.position(x, y))
        return self.point(row + 0.5, column + 0.5)

    def refined(self, factor: float) -> "Geometry":
        shape = grids.refined(self.shape, factor)
        by_y, by_x = grids.stretch(self.shape, shape)
        # x0 and y0 are a corner, which moves when the first centre stays.
        x0, y0 = self.point((1 - by_y) / 2, (1 - by_x) / 2)
        return Geometry(shape, x0, y0, self.dx * by_x, self.dy * by_y, self.angle)


def points_of(deck: Deck) -> dict[str, list[list[float]]]:
    """The x and y of the deck's gauges, sources and drains, by the keyword of their file."""
    files = {key: path for key in _POINT_FILES if (path := deck.file(key))}
    found = {key: grids.read_rows(path, 2 * _POINT_FILES[key]).reshape(-1, 2).tolist() for key, path in files.items()}
    if "srcfile" not in found and (sources := _netcdf_sources(deck)):
        found[_NETCDF_SOURCES] = np.column_stack([sources["x"], sources["y"]]).tolist()
    return found


def _netcdf_sources(deck: Deck) -> NetCdfInput | None:
    return NetCdfInput(deck, _NETCDF_SOURCES, ["discharge"], ["x", "y"]) if deck.file(_NETCDF_SOURCES) else None


def walls_of(deck: Deck) -> Walls:
    return Walls(map(deck.file, ("weirfile", "thdfile")))


class CellFiles:
    """The files of a regular deck that hold a value for each cell: as text, or packed by an index of active cells."""

    def __init__(self, deck: Deck) -> None:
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
            self._cells = np.fromfile(self._deck.needed_file("indexfile"), "<i4")[1:] - 1
            self.mask = self.unpacked("mskfile", "i1").astype(int)

    def bed(self) -> Array:
        """With NaN in inactive cells."""
        values = (
            grids.read_text(self._deck.needed_file("depfile"), self.shape)
            if self._is_text
            else self.unpacked("depfile")
        )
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


class Resampled:
    """A deck's grid at another size. `gauges` are the places of the campaign's outputs."""

    def __init__(self, deck: Deck, factor: float, gauges: Mapping[str, tuple[float, ...]]) -> None:
        self._deck = deck
        self._old = Geometry.of(deck)
        self._new = self._old.refined(factor)
        self._files = CellFiles(deck)
        self._mask = self._files.mask
        self._points = points_of(deck)
        places = [*(place for place in gauges.values() if len(place) == 2), *chain(*self._points.values())]
        self._places = [(x, y) for x, y in places if self._old.kind_at(self._mask, x, y)]
        self._nearest = self._with_boundaries(grids.resample(self._mask, self._new.shape, smooth=False) > 0)
        self.mask = self._with_every_boundary(self._nearest if self._is_whole(self._nearest) else self._covering())
        if not (self.mask == ORDINARY).any():
            raise RunFailure(
                f"refine = {factor:g} leaves a grid of {self._new.shape[1]} by {self._new.shape[0]} cells, with none "
                "inside its boundary; use a larger factor for this level"
            )

    @property
    def needs_repairs(self) -> bool:
        """Whether this deck differs from the nearest-cell resampling of release 0.1, whose runs are then outdated."""
        return bool((self.mask != self._nearest).any() or self._moves or self._deck.file("volfile"))

    @property
    def joins_basins(self) -> bool:
        """Whether the new grid has lost a strip of inactive cells that separated two parts of the domain."""
        labels, _ = ndimage.label(self._mask)
        joined = ndimage.label(self.mask)[0][self._new_cells_of(labels > 0)]
        pairs = np.unique(np.column_stack([joined, labels[labels > 0]])[joined > 0], axis=0)
        return len(pairs) > len(np.unique(pairs[:, 0]))

    @property
    def opens_rivers(self) -> bool:
        plain, opened = self._beds()
        return not np.array_equal(plain[self.mask > 0], opened[self.mask > 0])

    def _new_cells_of(self, old: Array) -> tuple[Array, ...]:
        return grids.holding(old, self._new.shape)

    def _covered_by(self, old: Array) -> Array:
        covered = grids.resample(old.astype(int), self._new.shape, smooth=False) > 0
        covered[self._new_cells_of(old)] = True
        return covered

    def _covering(self) -> Array:
        """A mask in which every cell that holds an active old cell is active, so that no narrow channel is cut."""
        return self._with_boundaries(self._covered_by(self._mask > 0))

    def _is_whole(self, mask: Array) -> bool:
        """Whether no source or gauge is in an inactive cell, and no part of the domain is cut off from the rest."""
        shape = np.array(self._new.shape) - 1
        cells = [tuple(np.clip(np.floor(self._new.position(*place)), 0, shape).astype(int)) for place in self._places]
        return all(mask[cell] for cell in cells) and ndimage.label(mask)[1] <= ndimage.label(self._mask)[1]

    def _with_boundaries(self, active: Array) -> Array:
        """Mark boundary cells. Boundaries on the domain's edge stay one cell thick; inner ones stay where they are."""
        old = self._mask
        # A boundary that follows a depth contour has cells that touch the edge only at a corner.
        inner = (old > ORDINARY) & ~grids.edge(old > 0, diagonally=True)
        on_edge = grids.edge(old > 0) | ((old > ORDINARY) & ~inner)
        if not on_edge.any():
            return active.astype(int)
        kinds = grids.resample(grids.spread(old, on_edge), active.shape, smooth=False)
        mask = np.where(grids.edge(active), kinds, active).astype(int)
        for kind in np.unique(old[inner]):
            mask[self._covered_by(inner & (old == kind)) & active] = kind
        return mask

    def _with_every_boundary(self, mask: Array) -> Array:
        """Keep one cell for each stretch of boundary that is shorter than a new cell, such as a river's mouth."""
        mask = mask.copy()
        for kind in np.unique(self._mask[self._mask > ORDINARY]):
            stretches, count = ndimage.label(self._mask == kind, _WITH_DIAGONALS)
            near = ndimage.binary_dilation(mask == kind, _WITH_DIAGONALS)
            cells = self._new_cells_of(stretches > 0)
            labels = stretches[stretches > 0]
            for lost in np.setdiff1d(np.arange(1, count + 1), labels[near[cells]]):
                middle = [index[labels == lost].mean() + 0.5 for index in cells]
                if (free := grids.edge(mask > 0) & (mask == ORDINARY)).any():
                    mask[tuple(_nearest(free, middle)[0])] = kind
        return mask

    @cached_property
    def _moves(self) -> dict[tuple[str, int], tuple[float, float]]:
        """New places for points in an inactive cell or across a wall, and for sources in a boundary cell."""
        moves = {}
        walls = walls_of(self._deck)
        for key, points in self._points.items():
            for number, (x, y) in enumerate(points):
                before = self._old.kind_at(self._mask, x, y)
                after = self._new.kind_at(self.mask, x, y)
                # Water from a source in a boundary cell would leave at once.
                must_be_ordinary = key != "obsfile" and before == ORDINARY
                home = self._old.centre_at(x, y)
                fits = after == ORDINARY if must_be_ordinary else after > 0
                if before and (not fits or walls.between(home, np.array(self._new.centre_at(x, y))).any()):
                    allowed = self.mask == ORDINARY if must_be_ordinary else self.mask > 0
                    cells = _nearest(allowed, self._new.position(x, y))[:NEARBY_CELLS]
                    centres = [self._new.point(row + 0.5, column + 0.5) for row, column in cells.tolist()]
                    # If every cell nearby is across a wall, this is the nearest.
                    moves[key, number] = centres[walls.between(home, np.array(centres)).argmin()]
        return moves

    def _on_new_grid(self, values: Array) -> Array:
        return grids.resample(grids.spread(values, self._mask > 0), self._new.shape)

    def _beds(self) -> tuple[Array, Array]:
        """The new bed as it is interpolated, and with its rivers open.

        Only the deck's own points count, so that a campaign's outputs have no effect on the bed.
        """
        bed = grids.spread(self._files.bed(), self._mask > 0)
        plain = grids.resample(bed, self._new.shape)
        served = np.zeros(bed.shape, bool)
        for x, y in chain(*self._points.values()):
            if self._old.kind_at(self._mask, x, y):
                served[tuple(map(math.floor, self._old.position(x, y)))] = True
        fine = rivers.Terrain(bed, self._mask > 0, self._mask > ORDINARY)
        coarse = rivers.Terrain(plain, self.mask > 0, self.mask > ORDINARY)
        return plain, rivers.opened(fine, coarse, served)

    def write(self) -> None:
        deck = self._deck
        new = self._new
        others = {key: self._on_new_grid(self._files.unpacked(key)) for key in BY_CELL if deck.file(key)}
        if "volfile" in others:  # Storage in cubic metres, which grows with the cell.
            others["volfile"] *= new.dx * new.dy / (self._old.dx * self._old.dy)
        self._files.replace(self.mask, self._beds()[1], others)
        for (key, number), place in self._moves.items():
            _move_point(deck, key, number, place)
        deck.set({"nmax": new.shape[0], "mmax": new.shape[1], "dx": new.dx, "dy": new.dy, "x0": new.x0, "y0": new.y0})


def _nearest(allowed: Array, position: list[float] | tuple[float, float]) -> Array:
    """The rows and columns of the allowed cells, from the nearest on."""
    cells = np.argwhere(allowed)
    return cells[np.argsort(((cells + 0.5 - position) ** 2).sum(axis=1), kind="stable")]


def _move_point(deck: Deck, key: str, number: int, place: tuple[float, float]) -> None:
    if key == _NETCDF_SOURCES and (sources := _netcdf_sources(deck)):
        sources["x"][number], sources["y"][number] = place
        sources.write({})
        return
    path = deck.needed_file(key)
    line, point = divmod(number, _POINT_FILES[key])
    lines = [row for row in text.decode(path.read_bytes()).split("\n") if row.strip()]
    words = re.split(r"[\s,]+", lines[line].strip(), maxsplit=2 * point + 2)
    words[2 * point : 2 * point + 2] = (f"{value:.15g}" for value in place)
    lines[line] = " ".join(words)
    overwrite(path, "\n".join(lines).encode() + b"\n")
