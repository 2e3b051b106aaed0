"""A field's stored runs on the result's grid, and the totals that are computed from them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ProgramSpec
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.errors import InputError
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.fields import mapping, projection, totals, units
from mlmf_hpc.fields import terrain as terrains
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.impacts import placing
from mlmf_hpc.impacts.inventory import Inventory
from mlmf_hpc.numerics import VALUES_IN_CACHE, VALUES_IN_MEMORY, blocks
from mlmf_hpc.sources.cell_reading import TileReader
from mlmf_hpc.sources.cell_runs import CellReader
from mlmf_hpc.sources.damage import Damage
from mlmf_hpc.sources.tiles import tiles
from mlmf_hpc.store import given_files, grids
from mlmf_hpc.store.runs import Store
from mlmf_hpc.store.shard import GOOD, TILE_CELLS

# Totals are summed over tiles of a fixed size, so that they do not depend on how many runs are read together.
_CELLS_TO_SUM = 4 * TILE_CELLS


class StoredField:
    """Its methods are described in `FieldRuns`."""

    def __init__(self, campaign: Campaign, store: Store, output: Output) -> None:
        self.output = output
        self.totals = [total for total in campaign.outputs if total.of == output.name]
        self._campaign = campaign
        self._store = store
        self._transfers: dict[Fidelity, mapping.Transfer] = {}
        self._factors: dict[Fidelity, float] = {}  # from the runs' units to the output's
        self._stencils: dict[Fidelity, tuple[Array, mapping.Stencil]] = {}  # the last one, with its cells
        self._numbers: dict[Column, Array] = {}

    def _refusal(self, error: GridError, where: str = "") -> InputError:
        return InputError(f"the field {self.output.name}{where}: {error}")

    @cached_property
    def _finest_fidelity(self) -> Fidelity:
        """The high-fidelity model at the finest level that has run. Sobol indices may use another model alone."""
        models = self._campaign.hierarchy().models
        by_preference = [Fidelity(model, level) for model, levels in models.items() for level in reversed(levels)]
        have_run = {column.fidelity for column in self._store.pieces}
        return next((fidelity for fidelity in by_preference if fidelity in have_run), by_preference[0])

    def _run_grid(self, fidelity: Fidelity) -> Grid:
        """Grids of format 2 state no units, but a quantity always had its own."""
        grid = grids.run_grid(self._store.directory, self.output.name, fidelity)
        spec = next(spec for spec in self._campaign.models if spec.name == fidelity.model)
        return replace(grid, units=grid.units or spec.units_of(self.output.name))

    @cached_property
    def _finest(self) -> Grid:
        return self._run_grid(self._finest_fidelity)

    @property
    def _units(self) -> str | None:
        """Of the results."""
        return self.output.units or self._finest.units

    @property
    def _run_units(self) -> str:
        """Of the finest runs' values, if those are lengths."""
        return self._finest.units or self.output.units or "m"

    @cached_property
    def grid(self) -> Grid:
        """The result's: the user's terrain as far as the model covers it, or else the model's finest."""
        terrain = given_files.terrain(self._store.directory, self.output)
        if not terrain:
            return self._finest
        terrain = replace(terrains.in_units(terrain, self._run_units), holds_levels=self._finest.holds_levels)
        if self._campaign.method.adaptive_levels:
            return terrain
        try:
            mapping.check(self._finest, terrain, str(self.output.grid))
        except GridError as error:
            raise self._refusal(error) from None
        transfer = mapping.Transfer(self._finest, terrain)
        active = np.zeros(terrain.size, bool)
        for _, cells in tiles(terrain, _CELLS_TO_SUM):
            if len(cells):
                active[cells] = transfer.stencil(cells).covered
        self._transfers[self._finest_fidelity] = transfer
        crs = terrain.crs or self._finest.crs
        return replace(terrain, active=active, crs=crs, coordinate_unit=None if crs else self._finest.coordinate_unit)

    @property
    def is_never_negative(self) -> bool:
        return self.grid.holds_levels or self._campaign.models[0].is_never_negative(self.output.name)

    def _shown_by_terrain(self, fidelity: Fidelity) -> Grid | None:
        """The grid of that level in another alternative, if the terrain shows the ground of that one."""
        shown = fidelity._replace(model=self._campaign.variant_shown_by(self.output, fidelity.model))
        if shown == fidelity or not self._store.directory.run_grid(self.output.name, shown).exists():
            return None
        return grids.run_grid(self._store.directory, self.output.name, shown)

    def _prepare_transfer(self, fidelity: Fidelity) -> None:
        result = self.grid  # It may make the finest level's transfer.
        if fidelity not in self._transfers:
            is_finest = fidelity == self._finest_fidelity
            run_grid = self._finest if is_finest else self._run_grid(fidelity)
            try:
                mapping.check(run_grid, result, self.output.grid or "the finest grid")
            except GridError as error:
                raise self._refusal(error, f" of {fidelity.model} at level {fidelity.level}") from None
            self._transfers[fidelity] = mapping.Transfer(run_grid, result)
        transfer = self._transfers[fidelity]
        shown = self._shown_by_terrain(fidelity)
        cells = (cells for _, cells in tiles(result, _CELLS_TO_SUM))
        if shown and mapping.have_comparable_beds(transfer.source, shown):
            of_shown = mapping.Transfer(shown, result)
            of_shown.follow_moved_beds(cells)
            transfer.follow_other_bed(of_shown)
        else:
            transfer.follow_moved_beds(cells)
        self._factors[fidelity] = units.factor(transfer.source.units, self._units)

    def _stencil(self, fidelity: Fidelity, cells: Array) -> mapping.Stencil:
        """The last one is kept, since several streams use each level."""
        if fidelity not in self._factors:
            self._prepare_transfer(fidelity)
        if fidelity not in self._stencils or not np.array_equal(self._stencils[fidelity][0], cells):
            self._stencils[fidelity] = cells, self._transfers[fidelity].stencil(cells)
        return self._stencils[fidelity][1]

    def failed(self, column: Column, length: int) -> Array:
        return self._store.read(self._campaign.own_column(column), 0, length, "status") != GOOD

    def reader(self, column: Column, start: int, stop: int) -> CellReader:
        column = self._campaign.own_column(column)
        tile_reader = TileReader(self._store, column, range(start, stop), self.output.name)

        def read(cells: Array) -> Array:
            stencil = self._stencil(column.fidelity, cells)
            values = tile_reader.read(stencil, self._transfers[column.fidelity].source)
            if self._factors[column.fidelity] != 1:
                values *= self._factors[column.fidelity]
            return values

        return read

    @contextmanager
    def _giving(self, total: Output) -> Iterator[None]:
        try:
            yield
        except GridError as error:
            raise self._refusal(error, f" cannot give the output {total.name}") from None

    @cached_property
    def damages(self) -> dict[str, Damage]:
        damages = {}
        for total in self.totals:
            if total.total == "damage":
                with self._giving(total):
                    load = partial(self._inventory, total)
                    damages[total.name] = Damage(total, self, units.factor(self._units, "m"), load)
        return damages

    def _inventory(self, total: Output, with_own_columns: bool) -> Inventory:
        placing.check_map(self.grid, total.exposure_keys.file)
        model = replace(self._finest, units=self._run_units)
        read = given_files.inventory(self._store.directory, self._campaign, total, model, self.grid, with_own_columns)
        floors = read.exposure.floors + total.exposure_keys.floor_rise_metres
        return replace(read, exposure=read.exposure._replace(floors=floors))

    @cached_property
    def _sums(self) -> list[totals.Total]:
        """The field's mean, and then each of its totals."""
        sums = [totals.mean(self.grid)]
        for total in self.totals:
            with self._giving(total):
                sums.append(self._sum_for(total))
        return sums

    def _sum_for(self, total: Output) -> totals.Total:
        if total.total == "damage":
            return self.damages[total.name].total
        if not total.total:
            return totals.scaled(
                totals.value_at(self.grid, self._place_of(total)), units.factor(self._units, total.units)
            )
        self.grid.areas(np.arange(1))  # It raises an error if the cells have no areas.
        if total.total == "area":
            return totals.scaled(totals.area(self.grid, total.above or 0.0), self._to_own_units(total))
        return totals.scaled(totals.volume(self.grid, total.above), self._to_own_units(total))

    def _place_of(self, total: Output) -> tuple[float, ...]:
        """It is given in the model's coordinates, and a terrain may have others."""
        if total.x is None or total.y is None or not self.grid.is_map:
            return total.place or ()
        [place] = projection.projected(np.array([[total.x, total.y]]), self._finest.crs, self.grid)
        return tuple(place.tolist())

    def _to_own_units(self, total: Output) -> float:
        """From square metres, or from those times the field's unit."""
        if not self.grid.has_square_metres:
            return 1.0
        if total.total == "area":
            return units.factor("m2", total.units)
        if not units.cubic_metres_in(total.units):
            return 1.0
        return units.factor(self._units, "m") * units.factor("m3", total.units)

    def units_of(self, total: Output) -> str | None:
        """Those that the user gave, or else those that follow from the coordinate system."""
        if not total.total:
            return total.units or self.output.units
        if total.units or not self.grid.has_square_metres or total.total == "damage":
            return total.units
        if total.total == "area":
            return "m²"
        return "m³" if units.metres_in(self._units or "m") == 1 else f"{self._units} m²"

    @cached_property
    def _overlap_warnings(self) -> list[str]:
        """Either may well be a part of the other, but if neither is, one is probably misplaced."""
        terrain = given_files.terrain(self._store.directory, self.output)
        if not terrain:
            return []
        if self._finest.has_stations:
            return [
                f"{self.output.name} has separate points and no mesh, so each cell of {self.output.grid} within their "
                "outline takes the nearest, even across a bay or an island"
            ]
        of_terrain = mapping.share_covered(self._finest, terrain)
        of_model = mapping.share_covered(terrain, self._finest)
        if max(of_terrain, of_model) >= 0.5:
            return []
        return [
            f"{self.output.name}: the model covers {_only(of_terrain)} of {self.output.grid}, which covers "
            f"{_only(of_model)} of the model. Results are of that overlap; check the coordinates of both"
        ]

    @cached_property
    def _terrain_warnings(self) -> list[str]:
        name = self.output.name
        model = self._finest
        warnings = []
        shown = self._shown_by_terrain(self._finest_fidelity)
        if shown and mapping.have_comparable_beds(model, shown):
            model = shown
        elif shown and model.holds_levels:
            warnings.append(
                f"{name}: its model has other cells, so {self.output.grid} cannot follow a change of the ground. If "
                f"there is one, give it its own terrain, as outputs.{name}.grid"
            )
        problem = self.output.grid and terrains.disagreement(self.grid, model, self._run_units)
        if problem:
            warnings.append(f"{name}: its depths are probably wrong, since {self.output.grid} {problem}")
        return warnings

    def _unit_warnings(self) -> list[str]:
        """An xarray object keeps its attributes through arithmetic, so its units may be out of date."""
        name = self.output.name
        stated = self._finest.units
        if not self.output.units and units.metres_in(stated) not in (None, 1):
            return [f'{name} is in {stated}, as the model gives it; set its units = "m" to have it converted']
        is_read_from_a_file = isinstance(self._campaign.models[0], ProgramSpec)
        if units.factor(stated, self.output.units) != 1 and not is_read_from_a_file:
            return [f"{name} is converted to {self.output.units} from {stated}, which its attribute gives as its units"]
        return []

    def warnings_before_any_run(self) -> list[str]:
        """Those that one run of each level can show."""
        warnings = [*self._overlap_warnings, *self._terrain_warnings, *self._unit_warnings()]
        for total in self.totals:
            if total.total == "damage":
                warnings += self.damages[total.name].warnings()
            elif self.grid.counts_cells and total.total:
                warnings.append(
                    f"{total.name}: {self.output.name} has no coordinates, so each cell counts as an area of 1; "
                    "give the field coordinates, or a grid"
                )
        return warnings

    def warnings(self) -> list[str]:
        warnings = self.warnings_before_any_run()
        mildest = self._mildest_run() if self.damages else None
        if mildest:
            for damage in self.damages.values():
                warnings += damage.warnings_of_permanent_water(mildest)
        return warnings

    def _mildest_run(self) -> CellReader | None:
        """The one whose field has the least mean, of the high-fidelity model's finest level."""
        position = self._campaign.returned.index(self.output)
        candidates = []
        for column in self._store.pieces:
            length = min(self._store.length(column), VALUES_IN_CACHE)
            if column.fidelity == self._finest_fidelity and length:
                means = np.nan_to_num(self._store.read(column, 0, length, "outputs")[:, position], nan=np.inf)
                candidates.append((means.min(), column, int(means.argmin())))
        if not candidates:
            return None
        _, column, sample = min(candidates)
        return self.reader(column, sample, sample + 1)

    def numbers(self, column: Column, start: int, stop: int) -> Array:
        """For each run, the field's mean and then its totals. Each run is read for them once."""
        known = self._numbers.get(column, np.empty((0, 1 + len(self.totals))))
        if start > len(known):  # These runs lie beyond a gap, or are not needed again.
            return self._summed(column, start, stop)
        if stop > len(known):
            known = np.concatenate([known, self._summed(column, len(known), stop)])
            self._numbers[column] = known
        return known[start:stop]

    def _summed(self, column: Column, start: int, stop: int) -> Array:
        numbers = np.zeros((stop - start, len(self._sums)))
        batches = blocks(stop - start, VALUES_IN_MEMORY // 4 // min(_CELLS_TO_SUM, self.grid.size))
        readers = {rows: self.reader(column, start + rows.start, start + rows.stop) for rows in batches}
        for _, cells in tiles(self.grid, _CELLS_TO_SUM):
            if not len(cells):
                continue
            for rows, read in readers.items():
                values = read(cells)
                numbers[rows.start : rows.stop] += np.column_stack([summed(cells, values) for summed in self._sums])
        return numbers


def _only(share: float) -> str:
    return f"only {share:.0%}" if share >= 0.01 else "under 1%"
