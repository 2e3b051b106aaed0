"""From the flood in any solver's file to a campaign's output: a map, a number at a place, or a series there."""

from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import QUANTITY_UNITS, Reader
from mlmf_hpc.fields import building
from mlmf_hpc.fields.grid import Field, Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays, selection
from mlmf_hpc.models.readers.flood import WET_DEPTH
from mlmf_hpc.models.readers.water import RecordedFlood, Records, combined, constant

_LEVELS = "level", "max_level"


def number(flood: RecordedFlood, reader: Reader, output: str) -> float:
    how = reader.over_time or "last"
    values = _at_place(flood, reader, output, only_last=how == "last")
    return selection.over_time(values, how, reader, f"{output} ({reader.quantity} in {flood.file_name})")


def field(flood: RecordedFlood, reader: Reader, output: str) -> Field:
    """With a place, the series of levels there. Without one, a map."""
    units = QUANTITY_UNITS[str(reader.quantity)]
    if reader.at:
        seconds = flood.seconds
        line = replace(building.grid_of(seconds.shape, [seconds]), axis_name="elapsed", axis_units="s", units=units)
        return arrays.series_of(line, _at_place(flood, reader, output), reader, f"{output} in {flood.file_name}")
    grid = replace(_covered(flood, reader), units=units)
    active = np.ones(grid.size, bool) if grid.active is None else grid.active
    if reader.quantity == "max_depth" and flood.bed:
        return _depth_map(flood, grid, flood.bed.at(0), active)
    values = _map(flood, reader)
    return building.field_of(grid, np.where(active, _with_dry_cells(flood, reader, values, active), np.nan))


def _covered(flood: RecordedFlood, reader: Reader) -> Grid:
    """The grid, with the cells that are part of the model. A raster with no bed shows those only by having values."""
    grid = flood.water.grid
    if flood.bed:
        return grid.with_active(np.isfinite(flood.last_bed))
    if grid.mesh or isinstance(reader.dry, float) or reader.quantity == "arrival_time":
        return grid
    return grid.with_active(flood.has_values)


def _depth_map(flood: RecordedFlood, grid: Grid, bed: Array, active: Array) -> Field:
    """A depth is stored as a level above the first bed, so that a finer terrain can be flooded with it."""
    grid = replace(grid, film=WET_DEPTH)
    if flood.water.has_lowest_points:
        grid = replace(grid, unmoved_bed=bed.astype(np.float32))
    return building.of_levels(grid, bed + flood.of_the_run("max_depth"), bed, active)


def _records(flood: RecordedFlood, reader: Reader) -> Records:
    """With NaN where dry. All quantities but the level have one record."""
    if reader.quantity == "level":
        return flood.levels()
    return constant(flood.of_the_run(str(reader.quantity)))


def _map(flood: RecordedFlood, reader: Reader) -> Array:
    records = _records(flood, reader)
    if reader.over_time in (None, "last"):
        return records.last()
    if reader.over_time != "max":
        records = combined(_filled, records, _when_dry(flood, reader))
    return arrays.reduced_maps(records.each(), str(reader.over_time), records.length)


def _filled(values: Array, when_dry: Array) -> Array:
    return np.where(np.isnan(values), when_dry, values)


def _when_dry(flood: RecordedFlood, reader: Reader) -> Records:
    """What each cell gets while it is dry, which is NaN for a level if the file has no bed."""
    if isinstance(reader.dry, float):
        return constant(np.full(flood.water.grid.size, reader.dry))
    if reader.quantity == "level" and flood.bed:
        return flood.bed
    if reader.quantity in _LEVELS:
        return constant(flood.last_bed)
    if reader.quantity == "arrival_time" and not flood.water.times:
        raise RunFailure(
            f"{flood.file_name} does not say how long the run was, which a cell that stays dry gets as its arrival "
            "time; give that in seconds, as in dry = 86400"
        )
    return constant(np.full(flood.water.grid.size, flood.when_dry(str(reader.quantity))))


def _with_dry_cells(flood: RecordedFlood, reader: Reader, values: Array, active: Array) -> Array:
    is_dry = np.isnan(values) & active
    if not is_dry.any():
        return values
    return np.where(is_dry, _when_dry(flood, reader).last(), values)


def _at_place(flood: RecordedFlood, reader: Reader, output: str, only_last: bool = False) -> Array:
    """The level at each time, or else the run's one value. Only a level can be NaN, where it is dry."""
    grid = _covered(flood, reader)
    cells, weights = selection.around_place(grid, reader, output, flood.file_name)
    records = _records(flood, reader)
    steps = range(records.length)[-1:] if only_last else range(records.length)
    around = _in_cells(records, cells, steps)

    if reader.quantity == "max_depth":
        return weights @ np.nan_to_num(around)
    if reader.quantity in _LEVELS and not isinstance(reader.dry, float):
        around = selection.with_beds(around, _in_cells(_when_dry(flood, reader), cells, steps), weights)
    values = selection.between_wet(around, weights)
    if reader.quantity in _LEVELS or not np.isnan(values).any():
        return values
    return _when_dry(flood, reader).at(0)[cells[:1]]


def _in_cells(records: Records, cells: Array, steps: range) -> Array:
    """As (cells, steps)."""
    return np.column_stack([records.during(step)[cells] for step in steps])
