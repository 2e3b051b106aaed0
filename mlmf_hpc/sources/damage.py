"""A damage that is computed from a field's runs: in all, and for each building or zone."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.impacts import names, placing
from mlmf_hpc.impacts.inventory import Inventory
from mlmf_hpc.impacts.losses import Losses, Measure, Members, Terms, TotalDamage, are_first, ranges
from mlmf_hpc.numerics import VALUES_IN_MEMORY, blocks
from mlmf_hpc.sources.cell_runs import CellReader, CellRuns


class Damage:
    """An output's inventory on its field's grid."""

    def __init__(self, output: Output, field: CellRuns, metres: float, load: Callable[[bool], Inventory]) -> None:
        """The field is in units of so many `metres`. `load` takes whether the file's own columns are needed."""
        self.output = output
        self.field = field
        self.load = load
        self.inventory = load(False)
        self.placed = placing.place(self.inventory, field.grid)
        self.losses = Losses(self.inventory, output.above or 0.0, metres)

    def on(self, field: CellRuns) -> "Damage":
        """The same, on another reading of the same field."""
        other = copy.copy(self)
        other.field = field
        return other

    @cached_property
    def total(self) -> TotalDamage:
        return TotalDamage(self.inventory, self.placed, self.losses)

    @property
    def log_variance(self) -> float:
        """Of the factor by which the curves and the values together are wrong."""
        errors = self.output.curve_keys.relative_std, self.output.exposure_keys.value_relative_std
        return float(np.log1p(np.square(errors)).sum())

    @cached_property
    def shares_on_grid(self) -> Array:
        """Of each building's value."""
        return self.placed.share_of_each(len(self.inventory.exposure.points))

    @property
    def share_on_grid(self) -> float:
        """Of all the value that was read."""
        values = self.inventory.exposure.values.sum(axis=0)
        return float(values @ self.shares_on_grid / values.sum()) if values.any() else 1.0

    def warnings(self) -> list[str]:
        inventory = self.inventory
        name = inventory.file_name
        field = self.field.output.name
        warnings = list(inventory.reading.warnings)
        multiple = inventory.reading.multiple
        if multiple and not names.multiple_in(self.output.units or ""):
            warnings.append(f"its files give money in {multiple}, and it is not converted; say so in its units")
        if inventory.raster and not inventory.raster.is_read_whole:
            warnings.append(f"{name} reaches beyond the grid of {field}, and what lies there counts as undamaged")
        elif self.share_on_grid < 1 - 1e-9:
            warnings.append(
                f"{_percentage(1 - self.share_on_grid)} of the value in {name} lies outside the active cells of "
                f"{field}, and counts as undamaged"
            )
        in_holes = len(np.unique(self.placed.in_holes))
        if in_holes:
            correction = ", where release 0.2 gave no damage" if inventory.is_of_an_earlier_release else ""
            warnings.append(
                f"{field} has holes under {inventory.count_of(in_holes)}. Each gets the depth of the nearest active "
                f"cell{correction}"
            )
        return [f"{self.output.name}: {warning}" for warning in warnings]

    def warnings_of_permanent_water(self, mildest: CellReader) -> list[str]:
        """If the run with least water floods every building, only a bed below the datum tells the sea from a flood."""
        cells, positions = np.unique(self.placed.cells, return_inverse=True)
        parts = [mildest(cells[block.start : block.stop])[0] for block in blocks(len(cells), VALUES_IN_MEMORY // 16)]
        is_wet = np.concatenate(parts) > np.float32(self.output.above or 0)
        bed = self.field.grid.bed
        if is_wet.all():
            is_wet &= False if bed is None else bed[cells] < 0
        buildings = np.unique(self.placed.buildings[is_wet[positions]])
        if not len(buildings):
            return []
        x, y = self.inventory.exposure.points[buildings[0]]
        return [
            f"{self.output.name}: even in the mildest run, the ground is wet at "
            f"{self.inventory.count_of(len(buildings))}, the first at {x:.9g}, {y:.9g}. Permanent water, such as the "
            "sea or a river, counts as a flood in every event; move any that stand in it, or leave them out"
        ]


def _percentage(share: float) -> str:
    return "over 99%" if share > 0.99 else f"{100 * share:.2g}%"


class RowField:
    """One measure of each row, as the cells of a field, so that it gets every statistic under any method.

    A damage is given as a share of the greatest that its row can have. Rows that always have the same value, such as
    houses of one type in one cell, share a cell. The other methods are described in `CellRuns`.
    """

    def __init__(self, damage: Damage, members: Members, measure: Measure, floor_rise: float = 0.0) -> None:
        """All floors are raised by `floor_rise` metres."""
        self._damage = damage
        self._measure = measure
        terms = Terms.of(damage.inventory, damage.placed, members, measure)
        self.scales = np.ones(members.row_count)  # from a cell's value to a row's
        self.output = damage.field.output
        if measure is Measure.DAMAGE:
            self.scales = members.sums(damage.inventory.greatest_damages * damage.shares_on_grid)
            terms = terms._replace(values=terms.values / np.where(self.scales > 0, self.scales, 1)[terms.rows])
            self.output = Output(name=damage.output.name, field=True, lower=0, upper=1)
        self.is_never_negative = measure is not Measure.DEPTH or damage.field.is_never_negative
        self.cells_of_rows, terms = _distinct_rows(terms, members.row_count)  # -1 for a row with nothing on the grid
        self._terms = terms._replace(floors=terms.floors + floor_rise)
        self.grid = Grid((int(self.cells_of_rows.max()) + 1,))
        self._firsts = np.searchsorted(self._terms.rows, np.arange(self.grid.size + 1))

    def reader(self, column: Column, start: int, stop: int) -> CellReader:
        read_depths = self._damage.field.reader(column, start, stop)
        cells_at_once = VALUES_IN_MEMORY // 4 // max(stop - start, 1)

        def read(rows: Array) -> Array:
            positions, origins = ranges(self._firsts[rows], self._firsts[rows + 1])
            terms = self._terms.take(positions)._replace(rows=origins)
            terms = terms.take(np.argsort(terms.cells, kind="stable"))
            cells = np.unique(terms.cells)
            is_one_each = len(terms.rows) <= 2 * len(rows)  # Then hardly anything is summed.
            totals = np.zeros((len(rows), stop - start), np.float32 if is_one_each else float)
            for block in blocks(len(cells), cells_at_once):
                some = cells[block.start : block.stop]
                first, last = np.searchsorted(terms.cells, [some[0], some[-1] + 1])
                self._damage.losses.add(totals, terms.take(slice(first, last)), some, read_depths(some), self._measure)
            return np.ascontiguousarray(totals.T, np.float32)

        return read

    def failed(self, column: Column, length: int) -> Array:
        return self._damage.field.failed(column, length)


def _distinct_rows(terms: Terms, count: int) -> tuple[Array, Terms]:
    """Each row's number among the distinct ones, in the order of the grid's cells; and the terms of those."""
    rows, firsts, lengths = np.unique(terms.rows, return_index=True, return_counts=True)
    # Only rows of one or two terms are compared, since zones are hardly ever alike.
    keys = [np.where(lengths > 2, rows, -1)]
    for positions in firsts + lengths - 1, firsts:
        own = terms.take(positions)
        keys += [own.values.astype(np.float32), own.floors, own.curves, own.cells]
    order = np.lexsort(keys)
    is_new = are_first([key[order] for key in keys])
    numbers = np.full(count, -1)
    numbers[rows[order]] = np.cumsum(is_new) - 1
    kept = order[is_new]
    positions, origins = ranges(firsts[kept], firsts[kept] + lengths[kept])
    return numbers, terms.take(positions)._replace(rows=origins)
