"""A solver's output: what a campaign asks of it, and what is the same in reading XBeach's and SFINCS's."""

import difflib
import math
from abc import abstractmethod
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import SPEEDS, TIMES, Reader
from mlmf_hpc.errors import suggest
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays
from mlmf_hpc.models.readers.flood import WET_DEPTH, FloodPeaks, Inundation
from mlmf_hpc.models.readers.formats.netcdf import NetCdf
from mlmf_hpc.models.readers.variables import is_time
from mlmf_hpc.models.solvers import stability
from mlmf_hpc.models.solvers.keywords import Keywords

# A keyword this similar to a known one (by difflib's ratio) counts as misspelt. It catches one wrong letter in
# seven, while a lower value would refuse more of the harmless old keywords in decks.
_MISSPELLING_SIMILARITY = 0.85
IF_MEANT = "(if that is meant, list it in unchecked)"


class Asked(NamedTuple):
    """The readers of a campaign that use the solver's map file, by the name of their output."""

    readers: dict[str, Reader]

    def of(self, *quantities: str | None) -> list[str]:
        """The outputs that are one of these quantities."""
        return [name for name, reader in self.readers.items() if reader.quantity in quantities]

    @property
    def variables(self) -> dict[str, str]:
        """For each output that reads a variable directly, the name of that variable."""
        direct = self.of(None, "level")
        return {name: str(self.readers[name].variable) for name in direct}

    def reading(self, *variables: str) -> list[str]:
        """The outputs that read one of these variables directly."""
        return [name for name, variable in self.variables.items() if variable in variables]

    @property
    def times_and_speeds(self) -> list[str]:
        return self.of(*TIMES, *SPEEDS)

    def wet_depth(self, name: str) -> float:
        return self.readers[name].wet_depth or WET_DEPTH


def dividing_step(span: float, longest: float, works: Callable[[float], bool] = lambda step: True) -> float:
    """A step of at most `longest` that divides the span: a whole number if there is one of at least half that."""
    fewest_steps = max(math.ceil(span / longest - 1e-9), 1)
    steps = [span / count for count in range(fewest_steps, 2 * fewest_steps + 1)]
    whole = (step for step in steps if step.is_integer())
    # One of the counts is a power of two, whose step adds up exactly in any precision.
    exact = (step for step in steps if step == float(np.float32(step)))
    for step in chain(whole, exact, steps):
        if works(step):
            return step
    return steps[0] * (1 - 1e-6)


class SolverOutput(Inundation):
    """The map file of one run, with the deck that made it."""

    settings: ClassVar[str]  # the variable whose attributes are the settings that were used
    clock: ClassVar[str]  # the time variable
    step: ClassVar[str]  # the keyword for the time between outputs
    coordinates: ClassVar[tuple[str, str]]
    maximum: ClassVar[str]  # the variable of the highest water level

    def __init__(self, file: NetCdf, deck: Keywords) -> None:
        self.file = file
        self.deck = deck
        self._peaks: dict[float, FloodPeaks] = {}
        self._quantities: dict[tuple[str, float], Array] = {}

    # The grid

    @cached_property
    def first_bed(self) -> Array:
        return arrays.at_step(self.file, "zb", 0)

    @cached_property
    def last_bed(self) -> Array:
        return arrays.at_step(self.file, "zb", -1)

    @property
    def has_lowest_points(self) -> bool:
        """Whether a cell's bed is its lowest point, and not its mean height."""
        return False

    def grid(self) -> Grid:
        dims = [dim for dim in self.file.variable("zb").dims if not is_time(dim)]
        return arrays.grid_along(self.file, dims, self.first_bed.shape, self.coordinates, self.file.crs)

    def centres(self) -> Array:
        """The x and y of every cell's centre, shaped (cells, 2)."""
        return np.column_stack([np.ravel(self.file.variable(name).values[...]) for name in self.coordinates])

    def active(self, reader: Reader) -> Array | None:
        """Whether the solver computes what this reader reads, in each cell. None if it does in all."""
        return None

    def on_grid(self, reader: Reader, name: str) -> Reader:
        """Adapt a reader that has a place to the kind of grid that this output has."""
        return reader

    def preferred_cells(self, reader: Reader) -> Array | None:
        """A rank for each cell, as `selection.reduce` takes it. None if all cells are alike."""
        return self.active(reader)

    def inflows(self) -> Array:
        """The points at which water is let in, as (points, 2)."""
        return np.empty((0, 2))

    # The water

    @property
    def length(self) -> float:
        start, stop = self.deck.span
        return stop - start

    def times(self, variable: str) -> Array:
        """Those that were written, in the seconds of the deck's own series."""
        return self.file.written(variable)

    def need(self, *variables: str) -> None:
        missing = [name for name in variables if name not in self.file]
        if missing:
            raise RunFailure(
                f"{self.file.name} has no {missing[0]}. The run was made without that output, or this version or mode "
                "of the solver does not write it"
            )

    def peaks(self, wet_depth: float) -> FloodPeaks:
        if wet_depth not in self._peaks:
            self.need(self.maximum, "zb")
            self._peaks[wet_depth] = self._find_peaks(wet_depth)
        return self._peaks[wet_depth]

    def quantity(self, name: str, wet_depth: float) -> Array:
        """It is kept, since every gauge needs the whole map."""
        if (name, wet_depth) not in self._quantities:
            self._quantities[name, wet_depth] = super().quantity(name, wet_depth)
        return self._quantities[name, wet_depth]

    def _find_peaks(self, wet_depth: float) -> FloodPeaks:
        """On a bed that stays as it is."""
        level = self.file.highest(self.maximum)
        level = np.where(level - self.last_bed > wet_depth, level, np.nan)
        return FloodPeaks(level, level - self.last_bed)

    # Failures

    @property
    @abstractmethod
    def time_tolerance(self) -> float:
        """By how many seconds a time in the output may fall short of the one that was asked for."""

    def shortfall(self, clock: str) -> str | None:
        """Where the times in this variable end, if that is before the run does."""
        start, stop = self.deck.span
        end = self.times(clock).max(initial=start)
        if end >= stop - self.time_tolerance:
            return None
        return f"ends at {end - start:.0f} s of {stop - start:.0f} s"

    def early_end(self) -> str | None:
        problem = self.shortfall(self.clock)
        if problem:
            return f"output {problem}"
        return None

    def ignored_keyword(self, set_here: Collection[str], unchecked: Collection[str]) -> str | None:
        """Describe a keyword that the solver ignored, or return None. `set_here` are those that the campaign sets."""
        if self.settings not in self.file:
            return None  # Older versions do not record their settings.
        recorded = self.file.attributes(self.settings)
        spellings = {self.deck.spelling(key): key for key in recorded}
        not_in_deck = self.known_keywords(spellings) - self.deck.values.keys()
        for key in self.deck.values:
            if key in unchecked:
                continue
            if key in spellings:
                # The solver records hundreds of settings, so read only the values of those in the deck.
                value = np.asarray(recorded[spellings[key]]).squeeze()[()]
                problem = self._recorded_problem(key, value, key in set_here)
            else:
                problem = self._unrecorded_problem(key, key in set_here, not_in_deck)
            if problem:
                return problem
        return None

    def _recorded_problem(self, key: str, value: Any, is_set_here: bool) -> str | None:
        with suppress(TypeError):  # It is a text or a list.
            if math.isnan(value):
                return f"{key} is not a number"
        if is_set_here and self.had_no_effect(key, value):
            return f"the keyword {key} had no effect with this deck {IF_MEANT}"
        return None

    def _unrecorded_problem(self, key: str, is_set_here: bool, not_in_deck: Collection[str]) -> str | None:
        """Decks often carry harmless old keywords, so theirs count only if they look like one that is `not_in_deck`."""
        is_misspelt = _looks_misspelt(key, not_in_deck)
        if not (is_set_here or is_misspelt) or not self.is_unknown(key, is_set_here):
            return None
        if is_misspelt:
            return f"the keyword {key} was ignored; {suggest(key, sorted(not_in_deck))} {IF_MEANT}"
        return f"the keyword {key} was ignored {IF_MEANT}"

    def known_keywords(self, recorded: Collection[str]) -> set[str]:
        return set(recorded)

    @abstractmethod
    def had_no_effect(self, key: str, recorded: Any) -> bool:
        """Whether the solver ignored the value of a keyword that it records."""

    @abstractmethod
    def is_unknown(self, key: str, is_set_here: bool) -> bool:
        """Whether the solver did not read a keyword that it does not record."""

    @abstractmethod
    def hidden_failure(self, unchecked: Collection[str]) -> str | None:
        """Describe a failure of a run that exited with 0, or return None."""

    def spike(self) -> stability.Spike | None:
        """A sign that the run blew up."""
        with suppress(RunFailure):
            level, depth = self.peaks(WET_DEPTH)
            bed = np.where(np.isnan(depth), self.first_bed, level - depth)
            return stability.find_spike(level, bed, self.centres, self.inflows())
        with suppress(RunFailure):  # It has no maxima.
            return stability.find_spike(self.file.highest("zs"), self.last_bed, self.centres, self.inflows())
        return None


def _looks_misspelt(key: str, others: Collection[str]) -> bool:
    return bool(difflib.get_close_matches(key.lower(), others, n=1, cutoff=_MISSPELLING_SIMILARITY))
