"""The fields of a batch's runs, on their way from the model's process to the shard."""

import os
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.errors import InputError, MlmfError, ModelError
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.fields import building, mapping, returned, units
from mlmf_hpc.fields.grid import SAME_BED, Field, Grid, GridError, coordinate_system
from mlmf_hpc.impacts import placing
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.store import given_files, grids
from mlmf_hpc.store.shard import READ_BYTES, FieldRows

# A field may pass its bounds by this share of its own range, for rounding and a solver's small undershoots.
_BOUND_SLACK = 0.01


class UnusableGrid(MlmfError):
    """A fault of the model and not of a sample, so it is neither retried nor skipped."""


class MisfitGrid(UnusableGrid, InputError):
    """A level's grid does not fit the other levels', the terrain or the exposure."""


class ChangingGrid(UnusableGrid, ModelError):
    """A level's grid differs between runs. Skipping would keep only the runs that resemble the first."""


class FieldSheet:
    """Their size is known only once a model has run, so they go through files in scratch space, not shared memory."""

    def __init__(self, context: Context, scratch: Path, only: Collection[str] | None = None) -> None:
        self._campaign = context.campaign
        self._directory = context.directory
        names = [output.name for output in context.campaign.fields if only is None or output.name in only]
        self._paths = {name: scratch / f"field-{i}" for i, name in enumerate(names)}
        self._grids: dict[tuple[str, Fidelity], Grid] = {}

    def put(self, output: Output, column: Column, row: int, value: Any) -> float:
        """Keep what a run returned for this field, and return the number that stands for it in the sheet."""
        try:
            field = returned.field(value)
            factor = units.factor(field.grid.units, output.units)
            _check_bounds(output, field, factor)
            known = self._check_grid(output, column, field.grid)
        except GridError as error:
            raise RunFailure(f"its field {output.name} cannot be used: {error}") from None
        values = field.values
        if known.holds_levels:
            values = self._above_known_bed(output, column, field, known)
        descriptor = os.open(self._paths[output.name], os.O_WRONLY | os.O_CREAT, 0o600)
        with open(descriptor, "wb") as file:
            file.seek(row * values.nbytes)
            file.write(np.ascontiguousarray(values).data)
        return building.mean_of(field) * factor

    def _known(self, name: str, fidelity: Fidelity) -> Grid | None:
        if (name, fidelity) not in self._grids and self._directory.run_grid(name, fidelity).exists():
            self._grids[name, fidelity] = grids.run_grid(self._directory, name, fidelity)
        return self._grids.get((name, fidelity))

    def _check_grid(self, output: Output, column: Column, grid: Grid) -> Grid:
        """Returns the grid on which the runs of this model and level are stored."""
        if not self._known(output.name, column.fidelity):
            try:
                self._check_new_grid(self._campaign.running(column.model), output, grid)
            except GridError as error:
                raise MisfitGrid(f"{_which(output, column)}: {error}") from None
            grids.write_run_grid(self._directory, output.name, column.fidelity, grid)
        known = self._known(output.name, column.fidelity)
        assert known
        problem = mapping.difference(grid, known)
        if problem:
            raise ChangingGrid(f"{_which(output, column)}: {problem}")
        return known

    def _above_known_bed(self, output: Output, column: Column, field: Field, known: Grid) -> Array:
        """The levels that give the run's depths on the stored bed. Notes the cells in which its own bed differs."""
        assert field.grid.bed is not None
        assert known.bed is not None
        rise = np.nan_to_num(field.grid.bed - known.bed)
        moved = rise != 0
        if field.grid.moved is not None:
            moved = moved | field.grid.moved
        if not moved.any():
            return field.values
        if known.moved is None:
            if not rise.any():
                return field.values
            raise ChangingGrid(
                f"{_which(output, column)}: its bed differs between runs, which the release that began this "
                "directory did not allow for, so the stored depths are wrong; run it in a new directory"
            )
        if output.grid and self._decides_the_answer(column) and _has_unknown_change(field.grid, known):
            raise ChangingGrid(
                f"{_which(output, column)}: its subgrid tables differ between runs in a way that cannot be traced to "
                f"the deck's own, so {output.grid} cannot follow them. Give the deck the tables of that terrain, as "
                "netCDF, and change them with a keyword or with prepare"
            )
        if (moved & ~known.moved).any():
            known.moved[:] |= moved
            grids.write_moved_cells(self._directory, output.name, column.fidelity, known)
        return field.values - rise

    def _decides_the_answer(self, column: Column) -> bool:
        """An error in any other model or level cancels."""
        campaign = self._campaign.running(column.model)
        high_fidelity = campaign.models[0]
        is_finest = campaign.method.adaptive_levels or column.level == campaign.levels_of(high_fidelity)[-1]
        return column.model == high_fidelity.name and is_finest

    def _check_new_grid(self, campaign: Campaign, output: Output, grid: Grid) -> None:
        """The driver checks this too, but only after the pilot has been paid for."""
        if grid.crs:
            coordinate_system(grid.crs)
        terrain = given_files.terrain(self._directory, output)
        if terrain:
            mapping.check(grid, terrain, str(output.grid))
        else:
            self._check_against_other_levels(campaign, output, grid)
        if terrain or not grid.is_bare:
            for total in campaign.outputs:
                if total.of == output.name and total.exposure:
                    inventory = given_files.stored_inventory(self._directory, total)
                    result = replace(terrain, crs=terrain.crs or grid.crs) if terrain else grid
                    placing.check(placing.in_system(inventory, grid, result), result)

    def _check_against_other_levels(self, campaign: Campaign, output: Output, grid: Grid) -> None:
        for fidelity in campaign.fidelities():
            if self._directory.run_grid(output.name, fidelity).exists():
                other = grids.run_grid(self._directory, output.name, fidelity)
                mapping.check(grid, other, f"the grid of {fidelity.model} at level {fidelity.level}")

    def blocks(self, column: Column, start: int, rows: Array) -> Iterator[FieldRows]:
        """The fields of these rows of a batch that begins at sample `start`."""
        if not self._paths or not len(rows):
            return
        cells = {}
        for name in self._paths:
            grid = self._known(name, column.fidelity)
            cells[name] = grid.size if grid else 0
        row_bytes = 4 * sum(cells.values())
        step = max(1, READ_BYTES // row_bytes)
        for first in range(0, len(rows), step):
            block_rows = rows[first : first + step]
            values = {}
            for name, path in self._paths.items():
                all_rows = np.memmap(path, np.float32, "r", shape=(int(rows[-1]) + 1, cells[name]))
                values[self._directory.names.output(column.model, name)] = np.asarray(all_rows[block_rows])
            yield FieldRows(start + block_rows, values)

    def clear(self) -> None:
        for path in self._paths.values():
            path.unlink(missing_ok=True)


def _has_unknown_change(new: Grid, known: Grid) -> bool:
    if new.unmoved_bed is None or known.unmoved_bed is None:
        return False
    return bool((np.abs(new.unmoved_bed - known.unmoved_bed) > SAME_BED).any())


def _which(output: Output, column: Column) -> str:
    return f"the field {output.name} of {column.model} at level {column.level}"


def _check_bounds(output: Output, field: Field, factor: float) -> None:
    """Statistics are kept within the bounds, so a model that ignores them would get wrong ones."""
    if field.grid.holds_levels or (output.lower, output.upper) == (None, None):
        return
    low = float(np.nanmin(field.values)) * factor
    high = float(np.nanmax(field.values)) * factor
    slack = _BOUND_SLACK * max(high - low, abs(high), abs(low)) + 1e-6
    if output.lower is not None and output.lower - low > slack:
        raise _beyond_bound(low, "lower", output.lower)
    if output.upper is not None and high - output.upper > slack:
        raise _beyond_bound(high, "upper", output.upper)


def _beyond_bound(value: float, key: str, bound: float) -> GridError:
    return GridError(f"it reaches {value:.6g}, beyond {key} = {bound:g}; change that bound, or fix the model")
