"""From the depths in a grid's cells to the damage, and the water, at each row: a building, a zone, or all together."""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.impacts.inventory import Inventory
from mlmf_hpc.impacts.placing import Placed
from mlmf_hpc.numerics import blocks

# A block of this many terms and runs fits in a processor's cache. It is fixed, so that sums round alike in any batch.
_TERMS_AT_ONCE = 1024
_RUNS_AT_ONCE = 512


class Measure(Enum):
    DAMAGE = auto()  # the sum over a row's buildings
    DEPTH = auto()  # the greatest at any of them, above the ground
    OVER_FLOOR = auto()  # the same, above their floors


class Members(NamedTuple):
    """Which buildings each row holds, as pairs. A building may be in several rows, or in none."""

    row_count: int
    rows: Array
    buildings: Array

    @classmethod
    def of_each(cls, rows: Array) -> "Members":
        """From the one row of each building."""
        return cls(int(rows.max()) + 1, rows, np.arange(len(rows)))

    @classmethod
    def of_all(cls, inventory: Inventory) -> "Members":
        """One row, which holds every building."""
        return cls.of_each(np.zeros(len(inventory.exposure.points), int))

    def sums(self, by_building: Array) -> Array:
        return np.bincount(self.rows, by_building[self.buildings], self.row_count)


class Terms(NamedTuple):
    """Each is a value in one cell, with one curve and one floor, that counts in one row."""

    rows: Array
    cells: Array
    curves: Array
    floors: Array  # in metres
    values: Array

    @classmethod
    def of(cls, inventory: Inventory, placed: Placed, members: Members, measure: Measure) -> "Terms":
        """In the order of their rows and cells. Those that differ only in their value are joined."""
        firsts = np.searchsorted(placed.buildings, np.arange(len(inventory.exposure.points) + 1))
        pieces, pairs = ranges(firsts[members.buildings], firsts[members.buildings + 1])
        buildings = placed.buildings[pieces]
        exposure = inventory.exposure
        rows = members.rows[pairs]
        cells = placed.cells[pieces]
        floors = exposure.floors[buildings] * (measure is not Measure.DEPTH)
        if measure is not Measure.DAMAGE:
            return cls(rows, cells, np.zeros(len(rows), np.int32), floors, np.zeros(len(rows)))._joined()
        parts = len(exposure.values)
        values = exposure.values[:, buildings] * placed.shares[pieces]
        curves = exposure.curves[:, buildings]
        return cls(
            np.tile(rows, parts), np.tile(cells, parts), curves.ravel(), np.tile(floors, parts), values.ravel()
        )._joined()

    def take(self, positions: Array | slice) -> "Terms":
        return Terms(*(array[positions] for array in self))

    def _joined(self) -> "Terms":
        terms = self.take(np.lexsort(self[3::-1]))
        is_first = are_first(terms[:4])
        return terms.take(is_first)._replace(values=np.bincount(np.cumsum(is_first) - 1, terms.values))


def are_first(keys: Sequence[Array]) -> Array:
    """For entries that are sorted by these keys: whether each differs from the one before."""
    is_first = np.arange(len(keys[0])) == 0
    for key in keys:
        is_first[1:] |= key[1:] != key[:-1]
    return is_first


def ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """All the numbers of these ranges in a row, and for each the range that it comes from."""
    lengths = stops - starts
    origins = np.repeat(np.arange(len(starts)), lengths)
    return np.arange(len(origins)) + (starts + lengths - np.cumsum(lengths))[origins], origins


class Losses:
    def __init__(self, inventory: Inventory, above: float, metres: float) -> None:
        """Depths are in units of so many `metres`. Ground with no more than `above` is dry, whatever a curve says."""
        self._curves = [curve._replace(depths=curve.depths / metres) for curve in inventory.curves]
        self._above = np.float32(above)
        self._metres = metres

    def add(self, totals: Array, terms: Terms, cells: Array, depths: Array, measure: Measure) -> None:
        """Count these terms in `totals` (rows, runs). They lie in the rising `cells`, with `depths` (runs, cells)."""
        terms = terms.take(np.argsort(terms.curves, kind="stable"))
        positions = np.searchsorted(cells, terms.cells)
        # In the depths' own precision, so that water which is level with a floor is not above it.
        floors = (terms.floors / self._metres).astype(np.float32)
        for runs in blocks(len(depths), _RUNS_AT_ONCE):
            by_cell = np.ascontiguousarray(depths[runs.start : runs.stop].T)
            is_ever_wet = np.asarray((by_cell > self._above).any(axis=1)) | (measure is Measure.DEPTH)
            for block in self._blocks(terms.curves):
                chosen = block[is_ever_wet[positions[block]]]
                if not len(chosen):
                    continue
                values = self._measured(by_cell[positions[chosen]], floors[chosen], terms.curves[block[0]], measure)
                _gather(totals[:, runs.start : runs.stop], terms.take(chosen), values, measure)

    @staticmethod
    def _blocks(curves: Array) -> Iterator[Array]:
        """Positions that share a curve."""
        for positions in np.split(np.arange(len(curves)), np.flatnonzero(np.diff(curves)) + 1):
            for block in blocks(len(positions), _TERMS_AT_ONCE):
                yield positions[block.start : block.stop]

    def _measured(self, depths: Array, floors: Array, curve: int, measure: Measure) -> Array:
        """As (terms, runs). A damage is for each unit of value."""
        if measure is Measure.DEPTH:
            return depths
        over_floor = np.subtract(depths, floors[:, None], dtype=float)
        values = self._curves[curve].at(over_floor) if measure is Measure.DAMAGE else over_floor
        values *= depths > self._above
        return values


def _gather(totals: Array, terms: Terms, values: Array, measure: Measure) -> None:
    """Damages are summed in each row, and of depths the greatest is kept."""
    from scipy import sparse

    rows, positions = np.unique(terms.rows, return_inverse=True)
    if measure is Measure.DAMAGE:
        weights = sparse.csr_array((terms.values, (positions, np.arange(len(positions)))))
        totals[rows] += weights @ values
    elif len(rows) == len(positions):
        totals[terms.rows] = np.maximum(totals[terms.rows], values)
    else:
        order = np.argsort(positions, kind="stable")
        greatest = np.maximum.reduceat(values[order], np.searchsorted(positions[order], np.arange(len(rows))))
        totals[rows] = np.maximum(totals[rows], greatest)


class TotalDamage:
    """Of all buildings together, as a `Total` of a field."""

    def __init__(self, inventory: Inventory, placed: Placed, losses: Losses) -> None:
        self._terms = Terms.of(inventory, placed, Members.of_all(inventory), Measure.DAMAGE)
        self._losses = losses

    def __call__(self, cells: Array, values: Array) -> Array:
        start, stop = np.searchsorted(self._terms.cells, [cells[0], cells[-1] + 1])
        total = np.zeros((1, len(values)))
        if start < stop:
            self._losses.add(total, self._terms.take(slice(start, stop)), cells, values, Measure.DAMAGE)
        return total[0]
