"""Curves and an exposure, as they are once read: in metres, and with a curve for every value."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Grid


class Curve(NamedTuple):
    name: str
    depths: Array  # above the floor, in metres, rising
    damages: Array  # for each unit of value

    @classmethod
    def through(cls, name: str, depths: Array, damages: Array) -> "Curve":
        """One that begins above the floor rises to its first point from nothing."""
        order = np.argsort(depths, kind="stable")
        if depths.min() > 0:
            return cls(name, np.append(0.0, depths[order]), np.append(0.0, damages[order]))
        return cls(name, depths[order], damages[order])

    def at(self, depths: Array) -> Array:
        """Nothing is lost below its first point, and beyond its last it stays level."""
        return np.interp(depths, self.depths, self.damages, left=0.0)


class Exposure(NamedTuple):
    """Buildings, or a raster's pixels. A *part* is the structure, or its contents."""

    points: Array  # (buildings, 2)
    crs: str  # empty if it is unknown
    floors: Array  # in metres above the ground
    values: Array  # (parts, buildings): money, or m² if the curves are for each m², or 1 if they give amounts
    curves: Array  # (parts, buildings): positions among the inventory's curves


class Raster(NamedTuple):
    """A file of values, of which only the part under the model is read."""

    grid: Grid  # of the whole file
    floor: float = 0.0  # in metres, for every pixel
    window: tuple[int, ...] = (0, 0, 0, 0)  # what has been read: the first row, the last plus 1, and so for columns

    @property
    def is_read_whole(self) -> bool:
        return self.window == (0, self.grid.shape[0], 0, self.grid.shape[1])


class Reading(NamedTuple):
    """What the files were taken to mean, for the user to check."""

    columns: dict[str, str]  # by their key, such as value or floor
    curve_units: str  # of the depths
    damage_units: str
    floor_units: str | None = None
    warnings: tuple[str, ...] = ()
    multiple: str | None = None  # such as k€, if money is in thousands or millions


class TextCells(NamedTuple):
    """A column of text, in which row i holds `words[codes[i]]`."""

    codes: Array
    words: Array

    def take(self, rows: Array) -> "TextCells":
        return TextCells(self.codes[rows], self.words)


class OwnColumns(NamedTuple):
    """A file's rows, to be written again beside their results."""

    columns: dict[str, Array | TextCells]
    shapes: Array | None = None  # as well-known binary, unless they are all points


@dataclass(frozen=True)
class Inventory:
    file_name: str  # of the exposure
    curves: list[Curve]
    exposure: Exposure
    reading: Reading
    raster: Raster | None = None
    floor_std: float = 0.0  # in metres
    own: OwnColumns = field(default_factory=lambda: OwnColumns({}))  # empty, unless it was asked for
    stamps: dict[str, list[Any]] = field(default_factory=dict)  # by file: its size, its time of change, and a digest
    is_of_an_earlier_release: bool = False  # which has given results for it

    @property
    def greatest_damages(self) -> Array:
        """For each building."""
        highest = np.array([curve.damages.max() for curve in self.curves])
        return (self.exposure.values * highest[self.exposure.curves]).sum(axis=0)

    def damage_under(self, depth: float) -> float:
        """If this many metres of water stood at every building."""
        exposure = self.exposure
        over_floors = np.broadcast_to(depth - exposure.floors, exposure.curves.shape)
        total = 0.0
        for number, curve in enumerate(self.curves):
            follows = exposure.curves == number
            total += float(exposure.values[follows] @ curve.at(over_floors[follows]))
        return total

    def count_of(self, count: int) -> str:
        """So many of its buildings, in words."""
        return f"{count:,} of the {'pixels' if self.raster else 'buildings'} in {self.file_name}"

    def warning_of(self, problem: str) -> "Inventory":
        return replace(self, reading=self.reading._replace(warnings=(*self.reading.warnings, problem)))
