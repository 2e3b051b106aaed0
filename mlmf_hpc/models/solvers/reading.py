"""From a solver's output to a campaign's: a number at a place, a series there, or a map."""

from dataclasses import replace

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import OVER_THE_RUN, QUANTITY_UNITS, Reader
from mlmf_hpc.fields import building, cf
from mlmf_hpc.fields.grid import SAME_BED, Field, Grid
from mlmf_hpc.models import readers
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays, selection
from mlmf_hpc.models.readers.flood import WET_DEPTH
from mlmf_hpc.models.readers.variables import FileVariable
from mlmf_hpc.models.solvers.output import SolverOutput


def number(output: SolverOutput, reader: Reader, name: str) -> float:
    reader = output.on_grid(reader, name)
    if reader.quantity == "runup":
        value = _runup(output, reader, name)
    elif reader.quantity in OVER_THE_RUN:
        value = _at_place(output, reader, name)
    else:
        value = selection.select(output.file, reader, name, output.preferred_cells(reader))
    return readers.in_range(value, reader, name)


def series(output: SolverOutput, reader: Reader, name: str) -> Field:
    reader = output.on_grid(reader, name)
    return arrays.select(output.file, reader, name, output.preferred_cells(reader))


def map_of(output: SolverOutput, reader: Reader, name: str, rise: Array | None) -> Field:
    """`rise` is how far each cell's bed was raised for this run, in metres, if that is known."""
    grid = replace(output.grid(), units=QUANTITY_UNITS.get(str(reader.quantity)))
    if reader.crs:
        grid = cf.in_system(grid, reader.crs)
    active = output.active(reader)
    if active is None:
        active = np.ones(grid.size, bool)
    active = active.ravel()
    if reader.quantity == "max_depth":
        return _depth_map(output, reader, grid, active, rise)
    if reader.quantity in OVER_THE_RUN:
        values = output.quantity(str(reader.quantity), reader.wet_depth or WET_DEPTH)
        values = np.where(np.isnan(values), _when_dry(output, reader), values).ravel()
    else:
        values = arrays.select(output.file, reader, name).values
    return building.field_of(grid, np.where(active, values, np.nan))


def _depth_map(output: SolverOutput, reader: Reader, grid: Grid, active: Array, rise: Array | None) -> Field:
    """A depth is stored as a level above the first bed, which on a bed that stays is the water's own."""
    level, depth = output.peaks(reader.wet_depth or WET_DEPTH)
    bed = output.first_bed
    level = np.where(level - bed == depth, level, bed + depth)
    if rise is None or rise.size != grid.size:
        rise = np.zeros(grid.size)
    grid = replace(grid, moved=np.abs(rise) > SAME_BED)
    if output.has_lowest_points:
        grid = replace(grid, unmoved_bed=(bed.ravel() - rise).astype(np.float32))
    return building.of_levels(grid, level, bed, active)


def _when_dry(output: SolverOutput, reader: Reader) -> Array | float:
    if isinstance(reader.dry, float):
        return reader.dry
    if reader.quantity == "max_level":
        return output.last_bed
    return output.when_dry(str(reader.quantity))


def _at_place(output: SolverOutput, reader: Reader, name: str) -> float:
    values = output.quantity(str(reader.quantity), reader.wet_depth or WET_DEPTH)
    if reader.quantity == "max_depth":
        values = np.nan_to_num(values)
        reader = reader.model_copy(update={"dry": None})
    elif reader.quantity != "max_level":
        reader = reader.model_copy(update={"dry": _when_dry(output, reader)})
    stored = output.file.variable(output.maximum)
    data = FileVariable(stored.dims[1:], values, cf.Packing(fills=(np.nan,)))
    return selection.reduce(output.file, data, output.maximum, reader, name, output.preferred_cells(reader))


def _runup(output: SolverOutput, reader: Reader, name: str) -> float:
    """The highest level in the last wet cell that is joined to the sea, which is at the row's lower end."""
    levels = output.peaks(reader.wet_depth or WET_DEPTH).level
    row_dim = output.file.variable(output.maximum).dims[1]
    row = round(selection.locate(output.file, reader, name)[row_dim])
    in_model = ~np.isnan(output.last_bed[row])
    levels = levels[row][in_model]
    bed = output.last_bed[row][in_model]
    if len(bed) and bed[-1] < bed[0]:
        levels = levels[::-1]
    wet = np.logical_and.accumulate(~np.isnan(levels))
    if not wet.any():
        raise RunFailure(f"{name} has no run-up, since its row of the grid stays dry at the seaward end")
    return float(levels[wet][-1])
