"""The cells of a deck before it is run, whether its grid is regular or a quadtree, with or without subgrid tables."""

from contextlib import closing

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.netcdf import NetCdf
from mlmf_hpc.models.solvers.sfincs.deck import Deck
from mlmf_hpc.models.solvers.sfincs.grid import CellFiles, Geometry


def _variables(deck: Deck, key: str, *names: str) -> list[Array]:
    with closing(NetCdf(deck.needed_file(key))) as file:
        return [np.array(file.variable(name).values[...]) for name in names]


def bed(deck: Deck) -> Array:
    """As the map's cells are ordered. With subgrid tables it is each cell's lowest point, and they must be netCDF."""
    lowest = _variables(deck, "sbgfile", "z_zmin")[0] if deck.file("sbgfile") else None
    if not deck.file("qtrfile"):
        files = CellFiles(deck)
        return files.bed() if lowest is None else files.placed(lowest, deck.word("sbgfile"))
    levels, rows, columns = _variables(deck, "qtrfile", "level", "n", "m")
    heights = _variables(deck, "qtrfile", "z")[0] if lowest is None else lowest
    if len(heights) != len(levels):
        raise RunFailure(f"{deck.word('sbgfile')} does not have the cells of {deck.word('qtrfile')}")
    if levels.max() > 1:
        return heights
    regular = np.full((rows.max(), columns.max()), np.nan)
    regular[rows - 1, columns - 1] = heights
    return regular


def active_centres(deck: Deck) -> tuple[Array, Array]:
    """Their x and y."""
    if not deck.file("qtrfile"):
        rows, columns = np.nonzero(CellFiles(deck).mask)
        return Geometry.of(deck).point(rows + 0.5, columns + 0.5)
    levels, rows, columns, mask = _variables(deck, "qtrfile", "level", "n", "m", "mask")
    with closing(NetCdf(deck.needed_file("qtrfile"))) as file:
        given = [file.own_attributes.get(key, 0) for key in ("x0", "y0", "dx", "dy", "rotation")]
    x0, y0, dx, dy, degrees = (float(np.ravel(value)[0]) for value in given)
    sizes = 0.5 ** (levels - 1.0)
    x, y = Geometry((0, 0), x0, y0, dx, dy, np.radians(degrees)).point((rows - 0.5) * sizes, (columns - 0.5) * sizes)
    return x[mask > 0], y[mask > 0]
