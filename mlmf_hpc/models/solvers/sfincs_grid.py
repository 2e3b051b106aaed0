"""Resampling a regular SFINCS deck, so that the new grid keeps its boundaries, sources and gauges."""

import math
import re
from collections.abc import Mapping
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.solvers import grids
from mlmf_hpc.models.solvers.keywords import Keywords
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
    def of(cls, deck: Keywords) -> "Geometry":
        shape, x0, y0 = (int(deck.number("nmax")), int(deck.number("mmax"))), deck.number("x0", 0), deck.number("y0", 0)
        return cls(shape, x0, y0, deck.number("dx"), deck.number("dy"), math.radians(deck.number("rotation", 0)))

    def point(self, row: float, column: float) -> tuple[float, float]:
        """The x and y of a position. Rows and columns count from the grid's corner: the first centre is 0.5, 0.5."""
        along, across, cos, sin = column * self.dx, row * self.dy, math.cos(self.angle), math.sin(self.angle)
        return self.x0 + along * cos - across * sin, self.y0 + along * sin + across * cos

    def position(self, x: float, y: float) -> tuple[float, float]:
        """The fractional row and column of x and y; the inverse of `point`."""
        east, north, cos, sin = x - self.x0, y - self.y0, math.cos(self.angle), math.sin(self.angle)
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


def points_of(deck: Keywords) -> dict[str, list[list[float]]]:
    """The x and y of the deck's gauges, sources and drains, by the keyword of their file."""
    files = {key: path for key in _POINT_FILES if (path := deck.file(key))}
    return {key: grids.read_rows(path, 2 * _POINT_FILES[key]).reshape(-1, 2).tolist() for key, path in files.items()}


def walls_of(deck: Keywords) -> Walls:
    return Walls(map(deck.file, ("weirfile", "thdfile")))


class Resampled:
    """A deck's grid at another size. `gauges` are the places of the campaign's outputs."""

    def __init__(self, deck: Keywords, factor: float, gauges: Mapping[str, tuple[float, ...]]) -> None:
        self._deck, self._old = deck, Geometry.of(deck)
        self._new, self._is_text = self._old.refined(factor), deck.word("inputformat", "bin").startswith("asc")
        mask_file, bed_file, index_file = (deck.file(key) for key in ("mskfile", "depfile", "indexfile"))
        if not mask_file or not bed_file or not (self._is_text or index_file):
            raise RunFailure("refine needs the deck's mskfile and depfile, and for binary input its indexfile")
        self._mask_file, self._bed_file, self._index_file = mask_file, bed_file, None if self._is_text else index_file
        if self._index_file:
            self._cells = (
                np.frombuffer(self._index_file.read_bytes(), "<i4", self._index_file.stat().st_size // 4)[1:] - 1
            )
            self._mask = self._unpack(mask_file, "i1").astype(int)
        else:
            self._mask = grids.read_text(mask_file, self._old.shape).astype(int)
            self._cells = np.flatnonzero(self._mask.T > 0)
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

    def _new_cells_of(self, old: Array) -> tuple[Array, ...]:
        """The index of the new cell that holds the centre of each marked old one."""
        scales = ((after - 1) / max(before - 1, 1) for before, after in zip(old.shape, self._new.shape, strict=True))
        return tuple(np.rint(index * scale).astype(int) for index, scale in zip(np.nonzero(old), scales, strict=True))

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
        moves, walls = {}, walls_of(self._deck)
        for key, points in self._points.items():
            for number, (x, y) in enumerate(points):
                before, after = self._old.kind_at(self._mask, x, y), self._new.kind_at(self.mask, x, y)
                # Water from a source in a boundary cell would leave at once.
                must_be_ordinary, home = key != "obsfile" and before == ORDINARY, self._old.centre_at(x, y)
                fits = after == ORDINARY if must_be_ordinary else after > 0
                if before and (not fits or walls.between(home, np.array(self._new.centre_at(x, y))).any()):
                    allowed = self.mask == ORDINARY if must_be_ordinary else self.mask > 0
                    cells = _nearest(allowed, self._new.position(x, y))[:NEARBY_CELLS]
                    centres = [self._new.point(row + 0.5, column + 0.5) for row, column in cells.tolist()]
                    # If every cell nearby is across a wall, this is the nearest.
                    moves[key, number] = centres[walls.between(home, np.array(centres)).argmin()]
        return moves

    def write(self) -> None:
        deck, new, cells = self._deck, self._new, np.flatnonzero(self.mask.T > 0)
        for path in {self._bed_file, *filter(None, map(deck.file, BY_CELL))}:
            as_text = self._is_text and path == self._bed_file
            values = grids.read_text(path, self._old.shape) if as_text else self._unpack(path, "<f4")
            values = grids.resample(grids.spread(values, self._mask > 0), new.shape)
            if path == deck.file("volfile"):  # Storage in cubic metres, which grows with the cell.
                values *= new.dx * new.dy / (self._old.dx * self._old.dy)
            grids.write_text(path, values) if as_text else _pack(path, "<f4", cells, values)
        if self._index_file:
            _pack(self._mask_file, "i1", cells, self.mask)
            overwrite(self._index_file, np.append(len(cells), cells + 1).astype("<i4").tobytes())
        else:
            grids.write_text(self._mask_file, self.mask)
        for (key, number), place in self._moves.items():
            _move_point(deck.folder / deck.word(key), *divmod(number, _POINT_FILES[key]), place)
        deck.set({"nmax": new.shape[0], "mmax": new.shape[1], "dx": new.dx, "dy": new.dy, "x0": new.x0, "y0": new.y0})

    def _unpack(self, path: Path, dtype: str) -> Array:
        (rows, columns), cells, packed = self._old.shape, self._cells, np.fromfile(path, dtype)
        values = np.zeros(rows * columns)
        if len(packed) != len(cells) or cells.max(initial=0) >= len(values):
            raise RunFailure(
                f"{path.name} has {len(packed)} values, which do not fit the grid's {len(cells)} active cells; "
                "check mmax, nmax and inputformat"
            )
        values[cells] = packed
        return values.reshape(columns, rows).T


def _pack(path: Path, dtype: str, cells: Array, values: Array) -> None:
    overwrite(path, values.T.ravel()[cells].astype(dtype).tobytes())


def _nearest(allowed: Array, position: list[float] | tuple[float, float]) -> Array:
    """The rows and columns of the allowed cells, from the nearest on."""
    cells = np.argwhere(allowed)
    return cells[np.argsort(((cells + 0.5 - position) ** 2).sum(axis=1), kind="stable")]


def _move_point(path: Path, line: int, point: int, place: tuple[float, float]) -> None:
    lines = [row for row in text.decode(path.read_bytes()).split("\n") if row.strip()]
    words = re.split(r"[\s,]+", lines[line].strip(), maxsplit=2 * point + 2)
    words[2 * point : 2 * point + 2] = (f"{value:.15g}" for value in place)
    lines[line] = " ".join(words)
    overwrite(path, "\n".join(lines).encode() + b"\n")
