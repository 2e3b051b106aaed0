"""A synthetic coast, 4.8 km from west to east (x) and 3.36 km from south to north (y). No such place exists.

The sea lies to the south. West of a tidal creek, a town stands on ground that rises gently from its harbour. East
of it is a polder, behind a dyke with one low stretch. Levels are in metres above mean sea level.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from town_solver import WALL, Array, Ground

Mask = NDArray[np.bool_]

WIDTH = 4800.0  # m, from west to east
HEIGHT = 3360.0  # m, from south to north
COARSEST = 120.0  # m, the side of a cell at level 0; each level halves it
SURVEY_LEVEL = 2  # coarser levels average this level's terrain
HARBOUR = (1150.0, 1000.0)  # its x and y, in m
CREST = 4.3  # m, the level of the dyke's crest
LOW_CREST = 3.3  # m, the same in its low stretch
MOST_SETTLEMENT = 0.4  # m; the dyke's body, which the cells carry, is this far below its crest


class Coast(NamedTuple):
    """The terrain on one level's grid."""

    x: Array  # m, of the cells' centres
    y: Array  # m
    spacing: float  # m
    bed: Array  # m
    water: Mask  # cells that hold no land
    polder: Mask  # cells that hold any of the polder, so that no part of it is on the sea's side of the dyke

    def ground(self, settlement: float) -> Ground:
        """The solver's ground, with the crest lowered by `settlement` in m.

        The dyke stands on every face between the polder and the rest, so it has no gaps.
        """
        half = self.spacing / 2
        west = np.diff(self.polder, axis=1, prepend=self.polder[:, :1])
        south = np.diff(self.polder, axis=0, prepend=self.polder[:1])
        return Ground(
            spacing=self.spacing,
            bed=self.bed,
            west_crest=np.where(west, crest_level(self.x - half) - settlement, -WALL),
            south_crest=np.where(south, crest_level(self.x) - settlement, -WALL),
        )

    def cell(self, x: float, y: float) -> tuple[int, int]:
        """The row and column that hold this place."""
        return int(y // self.spacing), int(x // self.spacing)


@cache
def coast(level: int) -> Coast:
    survey = max(level, SURVEY_LEVEL)
    x = _centres(WIDTH, survey)
    y = _centres(HEIGHT, survey)[:, None]
    inland, behind_dyke = _distances(x, y)
    ground = _ground_level(x, y, inland)
    body = np.maximum(crest_level(x) - MOST_SETTLEMENT - ground, 0) * np.exp(-((behind_dyke / 45) ** 4))

    def blocks(values: NDArray) -> NDArray:
        side = 2 ** (survey - level)
        return values.reshape(len(y) // side, side, len(x) // side, side)

    water = blocks(inland).max(axis=(1, 3)) < 0
    polder = blocks(behind_dyke).max(axis=(1, 3)) > 0
    # A cell of the polder averages only the polder's ground, or the sea bed would make a ditch behind the dyke.
    counted = blocks(behind_dyke > 0) | ~polder[:, None, :, None]
    # A cell wider than the dyke leaves its body out. The crest on the faces holds the water back.
    bed = blocks(ground).mean(axis=(1, 3), where=counted) + blocks(body).min(axis=(1, 3))
    return Coast(
        x=_centres(WIDTH, level),
        y=_centres(HEIGHT, level),
        spacing=COARSEST / 2**level,
        bed=bed,
        water=water,
        polder=polder,
    )


def crest_level(x: Array) -> Array:
    return CREST - (CREST - LOW_CREST) * np.exp(-(((x - 3750) / 420) ** 4))


def _centres(extent: float, level: int) -> Array:
    spacing = COARSEST / 2**level
    return np.arange(spacing / 2, extent, spacing)


def _east_of_creek(x: Array, y: Array) -> Array:
    return x - (2380 + 170 * np.sin((y - 500) / 290) - 0.16 * (y - 600))


def _distances(x: Array, y: Array) -> tuple[Array, Array]:
    """Roughly how far (m) a place is from open water, and from the dyke. Positive on land, and in the polder."""
    shore = y - (620 + 330 * _bump(x, 1150, 650) - 260 * _bump(x, 100, 420) - 210 * _bump(x, 3500, 750))
    shore -= 330 * _bump(x, 4900, 600)
    east_of_creek = _east_of_creek(x, y)
    half_width = 250 * np.exp(-y / 1900) - 100 * _step(y, 3050, 200)
    basin = (((x - HARBOUR[0]) / 1.5) ** 4 + (y - HARBOUR[1]) ** 4) ** 0.25 - 150
    bank = np.abs(east_of_creek) - half_width
    inland = _rounded_minimum(_rounded_minimum(shore, bank, 90), basin, 20)
    behind_waterside = np.where(east_of_creek > 0, inland, -np.abs(inland) - 100)
    # In the north the dyke leaves the creek, and runs into a hill.
    behind_north_side = 2650 + 0.2 * (x - 2600) - y
    return inland, np.minimum(behind_waterside, behind_north_side)


def _ground_level(x: Array, y: Array, inland: Array) -> Array:
    """The level (m) of the terrain without the dyke."""
    relief = _relief(x, y)
    hills = (
        13 * _bump(x, 250, 750) * _bump(y, 3150, 750)
        + 5 * _bump(x, 1250, 420) * _bump(y, 3200, 450)
        + 4 * _bump(x, 100, 300) * _bump(y, 900, 330)
        + 7 * _bump(x, 2850, 520) * _bump(y, 2720, 380)
        + 12 * _bump(x, 4200, 1100) * _bump(y, 3250, 560)
    )
    rise = np.maximum(inland, 0)
    valley = 0.55 * _bump(y, 1750 + 130 * np.sin(x / 210), 170) * _step(x, 900, 400)
    open_land = 1.9 + 0.0017 * rise + 0.00018 * y - valley + 0.17 * relief
    bowl = np.hypot((x - 3700) / 1.25, y - 950)
    old_creek = _bump(x, 3650 + 230 * np.sin(y / 200), 130)
    mound = _bump(x, 3150, 190) * _bump(y, 1500, 170)
    polder = -0.1 + 0.00085 * bowl - 0.3 * old_creek + 1.6 * mound + 0.11 * relief
    polder_share = (_east_of_creek(x, y) > 0) * (1 - _step(y, 2350 + 130 * np.sin(x / 260), 300))
    land = open_land + polder_share * (polder - open_land) + hills * (1 + 0.12 * relief) * np.tanh(rise / 200)
    return np.where(inland < 0, -0.8 + 0.9 * np.tanh(inland / 200), land)


def _relief(x: Array, y: Array) -> Array:
    """Undulations with a standard deviation of about 1, from waves that share no direction or length."""
    lengths = 1500 * 0.87 ** np.arange(14)  # m
    golden_angle = np.pi * (3 - np.sqrt(5))
    total = np.zeros(np.broadcast_shapes(x.shape, y.shape))
    for k, length in enumerate(lengths):
        along = x * np.cos(k * golden_angle) + y * np.sin(k * golden_angle)
        total += length * np.sin(2 * np.pi * along / length + k**2)
    return total / np.sqrt((lengths**2).sum() / 2)


def _bump(at: Array, centre: Array | float, width: float) -> Array:
    return np.exp(-(((at - centre) / width) ** 2))


def _step(at: Array, centre: float, width: Array | float) -> Array:
    return (1 + np.tanh((at - centre) / width)) / 2


def _rounded_minimum(one: Array, other: Array, radius: float) -> Array:
    return -radius * np.logaddexp(-one / radius, -other / radius)
