"""Resampling a regular SFINCS deck, so that the new grid keeps its boundaries, sources and gauges."""

from collections.abc import Mapping
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import ndimage

from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.solvers import grids, rivers
from mlmf_hpc.models.solvers.sfincs.deck import SfincsDeck
from mlmf_hpc.models.solvers.sfincs.grid import (
    BY_CELL,
    NEARBY_CELLS,
    ORDINARY,
    CellFiles,
    Geometry,
    move_point,
    points_of,
    walls_of,
)
from mlmf_hpc.models.solvers.walls import Walls

_WITH_DIAGONALS = np.ones((3, 3), bool)


class Resampled:
    """A deck's grid at another size. `gauges` are the places of the campaign's outputs."""

    def __init__(self, deck: SfincsDeck, factor: float, gauges: Mapping[str, tuple[float, ...]]) -> None:
        self._deck = deck
        self._old = Geometry.of(deck)
        self._new = self._old.refined(factor)
        self._files = CellFiles(deck)
        self._mask = self._files.mask
        self._points = points_of(deck)
        output_places = [place for place in gauges.values() if len(place) == 2]
        places = chain(output_places, *self._points.values())
        self._places = [(x, y) for x, y in places if self._old.kind_at(self._mask, x, y)]
        self._nearest_mask = self._with_boundaries(grids.resample(self._mask, self._new.shape, smooth=False) > 0)
        mask = self._nearest_mask
        if not self._is_whole(mask):
            mask = self._covering()
        self.mask = self._with_every_boundary(mask)
        if not (self.mask == ORDINARY).any():
            raise RunFailure(
                f"refine = {factor:g} leaves a grid of {self._new.shape[1]} by {self._new.shape[0]} cells, with none "
                "inside its boundary; use a larger factor for this level"
            )

    @property
    def needs_repairs(self) -> bool:
        """Whether this deck differs from the nearest-cell resampling of release 0.1, whose runs are then outdated."""
        return bool((self.mask != self._nearest_mask).any() or self._moves or self._deck.file("volfile"))

    @property
    def joins_basins(self) -> bool:
        """Whether the new grid has lost a strip of inactive cells that separated two parts of the domain."""
        old_labels, _ = ndimage.label(self._mask)
        new_labels, _ = ndimage.label(self.mask)
        # The basin of each active old cell, on either grid.
        old_basins = old_labels[old_labels > 0]
        new_basins = new_labels[self._new_cells_of(old_labels > 0)]
        pairs = np.unique(np.column_stack([new_basins, old_basins])[new_basins > 0], axis=0)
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
        last_cell = np.array(self._new.shape) - 1
        for x, y in self._places:
            row, column = np.clip(self._new.cell_at(x, y), 0, last_cell)
            if not mask[row, column]:
                return False
        _, old_basin_count = ndimage.label(self._mask)
        _, new_basin_count = ndimage.label(mask)
        return new_basin_count <= old_basin_count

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
                free = grids.edge(mask > 0) & (mask == ORDINARY)
                if free.any():
                    row, column = _nearest(free, middle)[0]
                    mask[row, column] = kind
        return mask

    @cached_property
    def _moves(self) -> dict[tuple[str, int], tuple[float, float]]:
        """The new places of the points that must move, by their file's keyword and their number in it."""
        moves = {}
        walls = walls_of(self._deck)
        for key, points in self._points.items():
            for number, (x, y) in enumerate(points):
                place = self._new_place(x, y, walls, is_gauge=key == "obsfile")
                if place:
                    moves[key, number] = place
        return moves

    def _new_place(self, x: float, y: float, walls: Walls, is_gauge: bool) -> tuple[float, float] | None:
        """For a point that is now in an inactive cell or across a wall, or a source that is now in a boundary cell."""
        old_kind = self._old.kind_at(self._mask, x, y)
        new_kind = self._new.kind_at(self.mask, x, y)
        if not old_kind:
            return None
        # Water from a source in a boundary cell would leave at once.
        must_be_ordinary = not is_gauge and old_kind == ORDINARY
        fits = new_kind == ORDINARY if must_be_ordinary else new_kind > 0
        old_centre = self._old.centre_at(x, y)
        if fits and not walls.between(old_centre, np.array(self._new.centre_at(x, y))).any():
            return None
        allowed = self.mask == ORDINARY if must_be_ordinary else self.mask > 0
        cells = _nearest(allowed, self._new.position(x, y))[:NEARBY_CELLS]
        centres = [self._new.point(row + 0.5, column + 0.5) for row, column in cells.tolist()]
        # If every cell nearby is across a wall, this is the nearest.
        return centres[walls.between(old_centre, np.array(centres)).argmin()]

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
                served[self._old.cell_at(x, y)] = True
        fine = rivers.Terrain(bed, self._mask > 0, self._mask > ORDINARY)
        coarse = rivers.Terrain(plain, self.mask > 0, self.mask > ORDINARY)
        return plain, rivers.opened(fine, coarse, served)

    def write(self) -> None:
        deck = self._deck
        new = self._new
        others = {key: self._on_new_grid(self._files.unpacked(key)) for key in BY_CELL if deck.file(key)}
        if "volfile" in others:  # Storage in cubic metres, which grows with the cell.
            others["volfile"] *= new.dx * new.dy / (self._old.dx * self._old.dy)
        _, bed = self._beds()
        self._files.replace(self.mask, bed, others)
        for (key, number), place in self._moves.items():
            move_point(deck, key, number, place)
        deck.set({"nmax": new.shape[0], "mmax": new.shape[1], "dx": new.dx, "dy": new.dy, "x0": new.x0, "y0": new.y0})


def _nearest(allowed: Array, position: list[float] | tuple[float, float]) -> Array:
    """The rows and columns of the allowed cells, from the nearest on."""
    cells = np.argwhere(allowed)
    squared_distances = ((cells + 0.5 - position) ** 2).sum(axis=1)
    return cells[np.argsort(squared_distances, kind="stable")]
