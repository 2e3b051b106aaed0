"""The cells of a deck before it is run, whether its grid is regular or a quadtree, with or without subgrid tables."""

from contextlib import closing

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.formats.netcdf import NetCdf
from mlmf_hpc.models.solvers.sfincs.deck import SfincsDeck
from mlmf_hpc.models.solvers.sfincs.grid import CellFiles, Geometry


def _variables(deck: SfincsDeck, key: str, *names: str) -> list[Array]:
    with closing(NetCdf(deck.needed_file(key))) as file:
        return [np.array(file.variable(name).values[...]) for name in names]


def bed(deck: SfincsDeck) -> Array:
    """As the map's cells are ordered. With subgrid tables it is each cell's lowest point, and they must be netCDF."""
    lowest_points = None
    if deck.file("sbgfile"):
        [lowest_points] = _variables(deck, "sbgfile", "z_zmin")
    if deck.file("qtrfile"):
        return _quadtree_bed(deck, lowest_points)
    files = CellFiles(deck)
    if lowest_points is None:
        return files.bed()
    return files.placed(lowest_points, deck.word("sbgfile"))


def _quadtree_bed(deck: SfincsDeck, heights: Array | None) -> Array:
    """`heights` take the place of the quadtree's own. A quadtree of one level is written as a regular grid."""
    levels, rows, columns = _variables(deck, "qtrfile", "level", "n", "m")
    if heights is None:
        [heights] = _variables(deck, "qtrfile", "z")
    if len(heights) != len(levels):
        raise RunFailure(f"{deck.word('sbgfile')} does not have the cells of {deck.word('qtrfile')}")
    if levels.max() > 1:
        return heights
    regular = np.full((rows.max(), columns.max()), np.nan)
    regular[rows - 1, columns - 1] = heights
    return regular


def active_centres(deck: SfincsDeck) -> tuple[Array, Array]:
    """Their x and y."""
    if not deck.file("qtrfile"):
        rows, columns = np.nonzero(CellFiles(deck).mask)
        return Geometry.of(deck).point(rows + 0.5, columns + 0.5)
    levels, rows, columns, mask = _variables(deck, "qtrfile", "level", "n", "m", "mask")
    sizes = 0.5 ** (levels - 1.0)  # in cells of the coarsest level
    x, y = _coarsest_geometry(deck).point((rows - 0.5) * sizes, (columns - 0.5) * sizes)
    return x[mask > 0], y[mask > 0]


def _coarsest_geometry(deck: SfincsDeck) -> Geometry:
    """Of a quadtree. Its shape is left empty."""
    with closing(NetCdf(deck.needed_file("qtrfile"))) as file:

        def attribute(name: str) -> float:
            return float(np.ravel(file.global_attributes.get(name, 0))[0])

        return Geometry(
            shape=(0, 0),
            x0=attribute("x0"),
            y0=attribute("y0"),
            dx=attribute("dx"),
            dy=attribute("dy"),
            angle=np.radians(attribute("rotation")),
        )
