"""Reading xboutput.nc, and finding the failures of a run that exited with 0."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, reduce
from itertools import chain
from typing import Any

import numpy as np
from scipy import ndimage

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.fields.grid import Grid, GridError, coordinate_system
from mlmf_hpc.models import launching
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import flood
from mlmf_hpc.models.readers.flood import FloodPeaks, Window
from mlmf_hpc.models.solvers.output import SolverOutput
from mlmf_hpc.models.solvers.solver import LOG_SEARCH_BYTES, STABILITY
from mlmf_hpc.models.solvers.xbeach.deck import XBeachDeck

NOT_READ = -123  # what XBeach records for a setting that it never read
# Its output may end early by this share of the run, since it reads only some digits of a time.
_END_TOLERANCE = 1e-4
# A dry cell has XBeach's least depth, and a little more where its bed is falling. Up to this many times that is dry.
_FILM = 1.1
# In m/s. Water would have to fall 127 m to reach it.
_FASTEST = 50.0
_NEIGHBOURS = ndimage.generate_binary_structure(2, 1)


def crs_of(projection: str) -> str | None:
    """The coordinate system that the keyword projection names. XBeach takes any text there."""
    given = projection.strip("'\" ")
    with suppress(GridError):
        if given and coordinate_system(given):
            return given
    return None


class XBeachOutput(SolverOutput):
    settings = "_parameters"
    clock = "globaltime"
    step = "tintg"
    coordinates = "globalx", "globaly"
    maximum = "zs_max"
    deck: XBeachDeck

    def grid(self) -> Grid:
        grid = super().grid()
        if not grid.is_map:
            return grid
        return replace(grid, crs=grid.crs or crs_of(self.deck.values.get("projection", "")))

    # The water

    def times(self, variable: str) -> Array:
        return super().times(variable) * self.deck.internal_second / self.deck.morphological_factor

    def _find_peaks(self, wet_depth: float) -> FloodPeaks:
        if "meantime" in self.file:
            problem = self.shortfall("meantime")
            if problem:
                raise RunFailure(f"the last window of its maxima {problem}; make tintm divide the run's length")
        if np.array_equal(self.first_bed, self.last_bed) and not self._has_moved_between:
            return super()._find_peaks(wet_depth)
        wet_depth = self._above_dry(wet_depth)
        level = np.full(self.first_bed.shape, np.nan)
        depth = np.full(self.first_bed.shape, np.nan)
        for peaks in chain(self._in_windows(wet_depth), self._in_maps(wet_depth)):
            level = np.fmax(level, peaks.level)
            depth = np.fmax(depth, peaks.depth)
        return FloodPeaks(level, depth)

    def _above_dry(self, wet_depth: float) -> float:
        return max(wet_depth, _FILM * self.deck.least_depth)

    @property
    def _has_moved_between(self) -> bool:
        return "zb_max" in self.file and (self.file.highest("zb_max") != self.first_bed).any()

    def _in_windows(self, wet_depth: float) -> Iterator[FloodPeaks]:
        """A dry cell's level is its bed, so the highest level may be that of a dune which has since slumped."""
        if "hh_max" not in self.file or "zb_max" not in self.file:
            depth = self.file.highest("zs_max") - self.file.highest("zb")
            yield _where_wet(self.file.highest("zs_max"), depth, wet_depth)
            return
        records = map(self.file.records, ("zs_max", "hh_min", "hh_max", "zb_min", "zb_max"))
        for highest, shallowest, deepest, lowest_bed, highest_bed in zip(*records, strict=True):
            is_of_water = (shallowest > wet_depth) | (highest - highest_bed > wet_depth)
            # Any other cell takes the level of the water beside it, as far as its own depth and bed allow.
            beside = ndimage.maximum_filter(np.where(is_of_water, highest, -np.inf), footprint=_NEIGHBOURS)
            likely = np.clip(beside, lowest_bed + deepest, highest_bed + deepest)
            level = np.where(is_of_water, highest, np.minimum(highest, likely))
            yield _where_wet(level, deepest, wet_depth)

    def _in_maps(self, wet_depth: float) -> Iterator[FloodPeaks]:
        if "zs" in self.file:
            for level, bed in zip(self.file.records("zs"), self.file.records("zb"), strict=True):
                yield _where_wet(level, level - bed, wet_depth)

    def _magnitudes(self, variable: str, axis: int | None = None) -> Iterator[Array]:
        """A variable's greatest absolute value in each window. With an `axis` it lies on cells' sides."""
        self.need(f"{variable}_max")
        for low, high in zip(self.file.records(f"{variable}_min"), self.file.records(f"{variable}_max"), strict=True):
            if axis is None:
                yield np.maximum(-low, high)
            else:
                yield np.maximum(-_at_centres(low, axis), _at_centres(high, axis))

    def speed(self) -> Array:
        """The two components peak together, unless the flow turns within a window."""
        return self._greatest_while_wet(self._magnitudes("u"), self._magnitudes("v"))

    def depth_speed(self) -> Array:
        """From the discharges through a cell's sides. It errs high where they peak apart within a window."""
        return self._greatest_while_wet(self._magnitudes("qx", axis=1), self._magnitudes("qy", axis=0))

    def _greatest_while_wet(self, along: Iterator[Array], across: Iterator[Array]) -> Array:
        """XBeach gives a dry cell beside the water half the speed of that water."""
        self.need("hh_max")
        is_wet = (deepest > self._above_dry(0) for deepest in self.file.records("hh_max"))
        while_wet = (np.hypot(u, v) * wet for u, v, wet in zip(along, across, is_wet, strict=False))
        return reduce(np.maximum, while_wet)

    def windows(self, wet_depth: float) -> Iterator[Window]:
        self.need("hh_max")
        ends = self.times("meantime")
        shares = self._wet_shares(self._above_dry(wet_depth))
        for begin, end, share in zip([0.0, *ends], ends, shares, strict=False):
            yield Window(begin, end, np.clip(share, 0, 1) * (end - begin))

    def _wet_shares(self, wet_depth: float) -> Iterator[Array]:
        """The depth is taken to rest at its least or its greatest for as long as gives the window's mean."""
        records = map(self.file.records, ("hh_min", "hh_mean", "hh_max"))
        for least, mean, greatest in zip(*records, strict=True):
            fullness = np.clip(ratio(mean - least, greatest - least, 0.5), 0, 1)
            changing = 2 * np.minimum(fullness, 1 - fullness)
            at_greatest = np.maximum(2 * fullness - 1, 0)
            share = changing * flood.wet_share(least, greatest, wet_depth) + at_greatest * (greatest > wet_depth)
            yield np.where(least > wet_depth, 1.0, share)

    # Failures

    @property
    def time_tolerance(self) -> float:
        return _END_TOLERANCE * self.length

    @cached_property
    def _warnings(self) -> str:
        return launching.head(self.deck.folder / "XBwarning.txt", LOG_SEARCH_BYTES)

    def _warned_of(self, key: str) -> bool:
        return bool(re.search(rf"(?i)statements of parameter ?{re.escape(key)} in", self._warnings))

    def had_no_effect(self, key: str, recorded: Any) -> bool:
        # Values are not compared, since XBeach records some in other units.
        return self._warned_of(key) or (np.ndim(recorded) == 0 and recorded == NOT_READ)

    def is_unknown(self, key: str, is_set_here: bool) -> bool:
        return self._warned_of(key)

    def hidden_failure(self, unchecked: Collection[str]) -> str | None:
        # In the field itself XBeach writes NaN as the fill value, as if the cell were dry.
        for name in "point_zs", "zs_mean":
            if name in self.file and any(np.isnan(record).any() for record in self.file.variable(name).values):
                return f"{name} holds NaN, so the run blew up"
        if STABILITY not in unchecked and "u_max" in self.file and "v_max" in self.file:
            fastest = max(np.nanmax(speeds) for component in ("u", "v") for speeds in self._magnitudes(component))
            if fastest > _FASTEST:
                return (
                    f"it blew up: the water reached {fastest:.4g} m/s. Lower the keyword CFL for a shorter time step. "
                    f'To accept such runs, list "{STABILITY}" in unchecked'
                )
        return None


def _where_wet(level: Array, depth: Array, wet_depth: float) -> FloodPeaks:
    is_wet = depth > wet_depth
    return FloodPeaks(np.where(is_wet, level, np.nan), np.where(is_wet, depth, np.nan))


def _at_centres(sides: Array, axis: int) -> Array:
    """Side i lies between the cells i and i + 1. An outer cell takes its inner side's value."""
    count = sides.shape[axis]
    before = np.clip(np.arange(count) - 1, 0, None)
    after = np.clip(np.arange(count), None, max(count - 2, 0))
    return (np.take(sides, before, axis) + np.take(sides, after, axis)) / 2
