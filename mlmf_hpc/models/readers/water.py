"""What any solver's result file holds of the water, and the flood that follows from it."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.flood import WET_DEPTH, FloodPeaks, Inundation, Window, wet_share

# A year of output every minute has half as many. A damaged file can claim any number.
MAX_RECORDS = 1_000_000


class Records(NamedTuple):
    """One variable's maps, in metres and seconds. They are read one by one, as all may not fit in memory."""

    length: int
    at: Callable[[int], Array]  # a value for each cell, with NaN where there is none

    def each(self) -> Iterator[Array]:
        return map(self.at, range(self.length))

    def highest(self) -> Array:
        return reduce(np.fmax, self.each())

    def last(self) -> Array:
        return self.at(self.length - 1)

    def during(self, step: int) -> Array:
        """As `at`, but a variable that has only one record keeps it throughout."""
        return self.at(min(step, self.length - 1))

    def scaled(self, factor: float) -> "Records":
        if factor == 1:
            return self
        return Records(self.length, lambda step: self.at(step) * factor)


def constant(values: Array) -> Records:
    return Records(1, lambda step: values)


def combined(operation: Callable[..., Array], *records: Records) -> Records:
    """Record by record."""
    lengths = {variable.length for variable in records} - {1}
    if len(lengths) > 1:
        raise RunFailure("its levels, bed and velocities are written at different times; write them together")

    def at(step: int) -> Array:
        return operation(*(variable.during(step) for variable in records))

    return Records(max(lengths, default=1), at)


@dataclass(frozen=True)
class Water:
    """A format gives what its file has."""

    grid: Grid
    advice: str  # how to have the solver write what is missing
    times: Callable[[], Array] | None = None  # of the records, in seconds
    bed: Records | None = None
    level: Records | None = None
    depth: Records | None = None
    speed: Records | None = None
    # By quantity: what the solver followed through all its time steps. The greatest of the records counts.
    tracked: Mapping[str, Records] = field(default_factory=dict)
    has_lowest_points: bool = False  # a cell's bed is its lowest point, and not its mean height


class RecordedFlood(Inundation):
    """What the solver has not tracked comes from the records, between which the water is taken to change evenly."""

    def __init__(self, water: Water, file_name: str, wet_depth: float | None) -> None:
        self.water = water
        self.file_name = file_name
        self._given_wet_depth = wet_depth
        self._quantities: dict[str, Array] = {}
        for records in (water.bed, water.level, water.depth, water.speed, *water.tracked.values()):
            if records is not None and not 0 < records.length <= MAX_RECORDS:
                raise RunFailure(
                    f"{file_name} has {records.length:,} records in time, and needs 1 to {MAX_RECORDS:,}; "
                    "check that the run finished, and its output interval"
                )

    def _lacks(self, what: str) -> RunFailure:
        return RunFailure(f"{self.file_name} holds no {what}; {self.water.advice}")

    # The records

    @cached_property
    def bed(self) -> Records | None:
        """One that stays is read only once."""
        bed = self.water.bed
        if bed and bed.length == 1:
            return constant(bed.at(0))
        return bed

    @cached_property
    def has_values(self) -> Array:
        """Whether each cell has one at any time."""
        water = self.water
        records = next(filter(None, (water.level, water.depth, water.speed, *water.tracked.values())), None)
        if not records:
            raise self._lacks("depths or water levels")
        return np.isfinite(records.highest())

    @cached_property
    def _depths(self) -> Records | None:
        if self.water.depth or not self.water.level or not self.bed:
            return self.water.depth
        return combined(np.subtract, self.water.level, self.bed)

    @cached_property
    def _levels(self) -> Records | None:
        if self.water.level or not self.water.depth or not self.bed:
            return self.water.level
        return combined(np.add, self.water.depth, self.bed)

    def _needed_depths(self) -> Records:
        """With 0 where dry."""
        if not self._depths:
            raise self._lacks("depths through the run, nor water levels and a bed")
        return combined(lambda depth: np.fmax(depth, 0), self._depths)

    def _needed_speeds(self) -> Records:
        """With 0 where dry, since the speed of a film of water is mostly rounding."""
        if not self.water.speed:
            raise self._lacks("velocities")
        if not self._depths:
            self._refuse_wet_depth()
            return combined(np.nan_to_num, self.water.speed)
        wet_depth = self._given_wet_depth or WET_DEPTH
        return combined(lambda speed, depth: np.nan_to_num(speed) * (depth > wet_depth), self.water.speed, self._depths)

    def levels(self) -> Records:
        """With NaN where dry."""
        if not self._levels:
            raise self._lacks("water levels through the run")
        if not self._depths:
            self._refuse_wet_depth()
            return self._levels
        wet_depth = self._given_wet_depth or 0
        return combined(lambda level, depth: np.where(depth > wet_depth, level, np.nan), self._levels, self._depths)

    def _refuse_wet_depth(self) -> None:
        if self._given_wet_depth:
            raise RunFailure(f"{self.file_name} has no depths that wet_depth could apply to; leave that key out")

    @cached_property
    def seconds(self) -> Array:
        """Of each record, since the first."""
        records = self._depths or self._levels
        if not self.water.times or not records or records.length < 2:
            raise self._lacks("series of maps in time")
        times = self.water.times()
        if times.shape != (records.length,) or not (np.diff(times) >= 0).all():
            raise RunFailure(f"the times in {self.file_name} do not rise from each record to the next")
        return times - times[0]

    # Over the whole run

    def of_the_run(self, name: str) -> Array:
        """One of `OVER_THE_RUN` for each cell, with NaN where it stayed dry."""
        if name not in self._quantities:
            self._quantities[name] = self._found(name)
        return self._quantities[name]

    def _found(self, name: str) -> Array:
        if name == "max_level":
            return self._highest_level()
        if name == "max_depth":
            if self._greatest_depth is None:
                raise self._lacks("depths, nor water levels and a bed")
            return np.where(self._greatest_depth > (self._given_wet_depth or 0), self._greatest_depth, np.nan)
        if name in self.water.tracked:
            return self._where_wet(self.water.tracked[name].highest())
        if name == "max_speed" and not self._depths:
            return self.speed()
        wet_depth = self._given_wet_depth or WET_DEPTH
        values = self.quantity(name, wet_depth)
        if name == "arrival_time":
            return np.where(self._needed_depths().at(0) > wet_depth, 0, values)
        return values

    @cached_property
    def _greatest_depth(self) -> Array | None:
        tracked = self.water.tracked
        if "max_depth" in tracked:
            return tracked["max_depth"].highest()
        if "max_level" in tracked and self.bed and not self._bed_moves:
            return tracked["max_level"].highest() - self.bed.at(0)
        return self._depths.highest() if self._depths else None

    @property
    def _bed_moves(self) -> bool:
        return self.bed is not None and not np.array_equal(self.bed.at(0), self.last_bed, equal_nan=True)

    @cached_property
    def last_bed(self) -> Array:
        """NaN if the file has none."""
        if not self.bed:
            return np.full(self.water.grid.size, np.nan)
        return self.bed.last()

    def _where_wet(self, values: Array) -> Array:
        if self._greatest_depth is None:
            self._refuse_wet_depth()
            return values
        return np.where(np.isnan(self.of_the_run("max_depth")), np.nan, values)

    def _highest_level(self) -> Array:
        if "max_level" in self.water.tracked:
            return self._where_wet(self.water.tracked["max_level"].highest())
        if "max_depth" in self.water.tracked and self.bed and not self._bed_moves:
            return self.of_the_run("max_depth") + self.last_bed
        if not self.bed and self.water.level and not self._given_wet_depth:
            return self.water.level.highest()  # In a dry cell that is the bed, which nothing else gives.
        return self.levels().highest()

    # What an `Inundation` needs

    @property
    def length(self) -> float:
        return float(self.seconds[-1])

    def peaks(self, wet_depth: float) -> FloodPeaks:
        depth = self.of_the_run("max_depth")
        depth = np.where(depth > wet_depth, depth, np.nan)
        return FloodPeaks(self.last_bed + depth, depth)

    def speed(self) -> Array:
        return self._needed_speeds().highest()

    def depth_speed(self) -> Array:
        return combined(np.multiply, self._needed_speeds(), self._needed_depths()).highest()

    def windows(self, wet_depth: float) -> Iterator[Window]:
        unknown = [np.full(self.water.grid.size, np.nan)]
        depths = chain(unknown, self._needed_depths().each(), unknown)
        neighbours = deque(islice(depths, 3), maxlen=4)
        spans = np.pad(np.diff(self.seconds), 1, "edge")
        for step, depth in enumerate(depths):
            neighbours.append(depth)
            earlier, before, after, later = neighbours
            span = spans[step + 1]
            is_rising = after > before
            deeper = np.maximum(before, after)
            share = wet_share(np.minimum(before, after), deeper, wet_depth)
            change_beyond = np.where(is_rising, later - after, earlier - before)
            change_beyond *= ratio(span, np.where(is_rising, spans[step + 2], spans[step]))
            falls_dry = np.minimum(before, after) <= min(wet_depth, WET_DEPTH)
            share = np.where(falls_dry, _share_beside_dry_ground(deeper - wet_depth, change_beyond, share), share)
            yield Window(self.seconds[step], self.seconds[step + 1], share * span)


def _share_beside_dry_ground(excess: Array, change: Array, most: Array) -> Array:
    """The wet share of the time between a dry record and a wet one, whose depth has this `excess` over wet.

    A dry record does not show how far off the water was. So the water is taken to `change` as it does on the wet
    record's other side. Where that would take too long, the middle is the best guess.
    """
    share = ratio(excess, change, otherwise=np.inf)
    return np.where((share > 0) & (share <= most), share, most / 2)
