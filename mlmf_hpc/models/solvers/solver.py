"""What XBeach and SFINCS share: setting keywords, reading water levels, and detecting failures that exit with 0."""

import difflib
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import SolverSpec
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.fields import building
from mlmf_hpc.fields.grid import Field, Grid
from mlmf_hpc.models import launching, readers
from mlmf_hpc.models.program import Program
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays, selection
from mlmf_hpc.models.readers.netcdf import NetCdf
from mlmf_hpc.models.rendering import Names
from mlmf_hpc.models.solvers import stability
from mlmf_hpc.models.solvers.forcing import Forcing
from mlmf_hpc.models.solvers.keywords import Keywords

# In metres; a cell with less water is dry. It is the depth that defines run-up in the Carrier-Greenspan test case.
WET_DEPTH = 0.005
# Output may end early by this fraction of the run. A judgement: larger would hide more early ends, and smaller
# would fail runs over rounded times.
_END_TOLERANCE = 1e-4
# A keyword this similar to a known one (by difflib's ratio) counts as misspelt. A judgement: it catches one wrong
# letter in seven, while a lower value would refuse more of the harmless old keywords in decks.
_MISSPELLING_SIMILARITY = 0.85
# How much of the end of a log is searched for an error. A judgement between missing it and reading a huge log.
LOG_SEARCH_BYTES = 10**5
# In `unchecked`, this switches off the search for a blow-up.
STABILITY = "stability"
ONE_GRID_FOR_EACH_LEVEL = (
    "Leave out refine to run the deck on its own grid. Or build a grid for each level with the tool that made the "
    'deck, and choose between their files like this: values.grid = ["coarse", "fine"] and '
    'keywords.sbgfile = "{{ grid }}.nc", with a keyword for each file or size that differs'
)


class Solver(Program):
    """A program with a known deck format. A subclass supplies the solver's names, grid, forcing and checks."""

    spec: SolverSpec
    reads_its_deck = True
    deck_file: ClassVar[str]
    ignore_case: ClassVar[bool]
    settings: ClassVar[str]  # the output's variable whose attributes are the settings that were used
    clock: ClassVar[str]  # the output's time variable
    step: ClassVar[str]  # the keyword for the time between outputs
    coordinates: ClassVar[tuple[str, str]]
    maximum: ClassVar[str]  # the variable of the highest water level
    maximum_needs: ClassVar[str]  # advice on how to make the solver write that variable
    time_step: ClassVar[str]  # the keyword that scales the time step

    def __init__(self, campaign: Campaign, spec: SolverSpec) -> None:
        folder = getattr(spec, spec.kind)
        self._deck_folder = campaign.folder / folder
        if self._deck_folder.is_dir() and not (self._deck_folder / self.deck_file).is_file():
            raise InputError(f"{campaign.place(spec)}: {self._deck_folder} has no {self.deck_file}; is it the deck?")
        super().__init__(campaign, spec, [spec.program or spec.kind], folder)
        self._keywords = {k: self.templates.compile(v, f"{self.place}.keywords.{k}") for k, v in spec.keywords.items()}
        self._factors = dict(zip(campaign.levels_of(spec), spec.refine or (), strict=False))
        self.factors = [factor for factor in self._factors.values() if factor != 1]
        self.forcings = {
            kind: Forcing(given, f"{self.place}.forcing.{kind}", self.templates)
            for kind, given in spec.forcing
            if given is not None
        }
        deck = self.planned_deck()
        self._unchecked = set(map(deck.spelling, spec.unchecked))
        self.set_here = set(map(deck.spelling, spec.keywords)) - self._unchecked
        if problem := self.objection(deck, bool(self.factors)):
            raise InputError(f"{self.place}: {problem}")

    def planned_deck(self) -> Keywords:
        """The user's deck with the campaign's keywords, whose templates are not filled in."""
        deck = self.deck(self._deck_folder)
        deck.values |= {deck.spelling(key): str(value) for key, value in self.spec.keywords.items()}
        return deck

    def deck(self, folder: Path) -> Keywords:
        return Keywords(folder / self.deck_file, self.ignore_case)

    def objection(self, deck: Keywords, resampled: bool) -> str | None:
        """The reason why the campaign cannot use this deck, or None if it can."""
        raise NotImplementedError

    def resample(self, deck: Keywords, factor: float) -> None:
        raise NotImplementedError

    def force(self, deck: Keywords, kind: str, forcing: Forcing, names: Names) -> None:
        """Write one forcing, such as the water level, into the run's deck."""
        raise NotImplementedError

    def gauges(self, deck: Keywords) -> dict[str, tuple[float, ...]]:
        """The places of the deck's own named observation points."""
        return {}

    @cached_property
    def _gauges(self) -> dict[str, tuple[float, ...]]:
        return self.gauges(self.planned_deck()) if self._deck_folder.is_dir() else {}

    def on_grid(self, output: NetCdf, reader: Reader, name: str) -> Reader:
        """Adapt the reader to the kind of grid that this output has."""
        return reader

    def preferred_cells(self, output: NetCdf, reader: Reader, deck: Keywords) -> Array | None:
        """A rank for each cell, as `selection.reduce` takes it. None if all cells are alike."""
        return None

    def centres(self, output: NetCdf) -> Array:
        """The x and y of every cell's centre, shaped (cells, 2)."""
        return np.column_stack([np.ravel(output.variable(name).values[...]) for name in self.coordinates])

    def inflows(self, deck: Keywords) -> Array:
        """The points at which water is let in, as (points, 2)."""
        return np.empty((0, 2))

    def duration(self, deck: Keywords) -> float:
        raise NotImplementedError

    def last_words(self, workdir: Path) -> str:
        """The error message in the solver's logs, or "" if there is none."""
        raise NotImplementedError

    def was_ignored(self, key: str, deck: Keywords, used: dict[str, Any], workdir: Path) -> bool:
        """Whether the solver ignored the value of a keyword that it knows."""
        raise NotImplementedError

    def hidden_failure(self, output: NetCdf, deck: Keywords) -> str | None:
        """Describe a failure that only this solver's output shows, or return None."""
        return None

    def complete(self, reader: Reader, name: str, place: tuple[float, ...] | None) -> Reader:
        if reader.dry == "bed":
            reader = reader.model_copy(update={"dry": "zb"})
        if reader.variable and not reader.quantity and (reader.file != self.default_file or reader.index):
            return super().complete(reader, name, place)
        at = reader.at or place or (None if self.spec.read else self._gauges.get(self.keys[name]))
        if name in self.fields:
            return self._complete_field(reader, name, at)
        if not at and not self.spec.read:
            named = f", or name it after one of the deck's gauges: {some(filter(None, self._gauges), 8)}"
            raise InputError(f"{self.place}: output {name} has no place; give it x and y{named * any(self._gauges)}")
        located = {"at": at, "coordinates": self.coordinates[: len(at or ())], "format": "netcdf"}
        if reader.quantity in ("max_level", "max_depth", "runup"):
            located |= {"variable": self.maximum, "over_time": "max"}
        return reader.model_copy(update={"variable": reader.variable or "zs", **located})

    def _complete_field(self, reader: Reader, name: str, at: tuple[float, ...] | None) -> Reader:
        """With a place, a field is the series of levels there. Without one it is a map."""
        own = self.spec.outputs.get(name, Reader())
        if at and own.quantity not in (None, "level"):
            raise InputError(f"{self.place}: the field {name} has a place, so it is a series and has no {own.quantity}")
        if not at and not self.spec.read and reader.quantity in (None, "runup") and not reader.variable:
            raise InputError(
                f'{self.place}: say what the field {name} is, as in outputs.{name}.quantity = "max_depth"; '
                "or give it x and y, for the series of levels at that place"
            )
        located = {"at": at, "coordinates": self.coordinates[: len(at or "xy")], "format": "netcdf"}
        located |= {"quantity": None} if at else {"over_time": "last"} if reader.quantity == "level" else {}
        dry = "zb" if reader.dry is None and not reader.variable else reader.dry
        return reader.model_copy(update={"variable": reader.variable or "zs", "dry": dry, **located})

    def adjust(self, workdir: Path, names: Names) -> None:
        deck = self.deck(workdir)
        deck.set({key: value(names) for key, value in self._keywords.items()})
        try:
            if self._factors.get(names["level"], 1) != 1:
                self.resample(deck, self._factors[names["level"]])
            for kind, forcing in self.forcings.items():
                self.force(deck, kind, forcing, names)
        except FileNotFoundError as error:
            raise RunFailure(self.explain(error)) from None

    def resume(self, workdir: Path, names: Names) -> None:
        keys = [key for key, value in self.spec.keywords.items() if "restart" in str(value)]
        self.deck(workdir).set({key: self._keywords[key](names) for key in keys})

    def explain(self, error: Exception) -> str:
        missing = isinstance(error, FileNotFoundError)
        return (
            f"{self.deck_file} names {Path(getattr(error, 'filename', '')).name}, which is missing"
            if missing
            else str(error)
        )

    def output(self, folder: readers.Folder) -> NetCdf:
        return cast(NetCdf, folder.open(self.default_file, "netcdf"))

    def judge(self, folder: readers.Folder, code: int) -> None:
        workdir = folder.path
        deck, problems = self.deck(workdir), [f"it {launching.describe_exit(code)}"] if code else []
        try:
            output = self.output(folder)
            problem = self._early_end(output, deck, code) or (
                None if code else self._silent_failure(output, deck, workdir)
            )
            problems += [problem] if problem else []
        except RunFailure as failure:
            problems += [] if code else [str(failure)]
        if problems:
            said = self.last_words(workdir)
            raise RunFailure("; ".join(problems) + (f". It said: {said}" if said else ""))

    def _early_end(self, output: NetCdf, deck: Keywords, code: int) -> str | None:
        times = np.asarray(output.variable(self.clock).values, dtype=float)
        end, expected = times[times < selection.NEVER_WRITTEN].max(initial=0), self.duration(deck)
        if end >= expected * (1 - _END_TOLERANCE):
            return None
        hint = "" if code else f" (does {self.step} divide the run's length?)"
        return f"output ends at {end:.0f} s of {expected:.0f} s{hint}"

    def _silent_failure(self, output: NetCdf, deck: Keywords, workdir: Path) -> str | None:
        """Describe what is wrong with a run that exited with 0, such as an ignored keyword, or return None."""
        if self.settings not in output:
            return self.hidden_failure(output, deck)  # Older versions do not record their settings.
        recorded = output.attributes(self.settings)
        # The solver records hundreds of settings, so read only the values of those in the deck.
        used: dict[str, Any] = {
            deck.spelling(k): np.asarray(recorded[k]).squeeze()[()] if deck.spelling(k) in deck.values else None
            for k in recorded
        }
        for key in deck.values.keys() - self._unchecked:
            with suppress(TypeError):
                if math.isnan(used.get(key)):  # type: ignore[arg-type]
                    return f"{key} is not a number"
            others = used.keys() - deck.values.keys()
            if key in used and key in self.set_here and self.was_ignored(key, deck, used, workdir):
                return f"the keyword {key} had no effect with this deck (if that is meant, list it in unchecked)"
            if key not in used and self.is_unknown(key, others, workdir):
                guess = f"; {suggest(key, others)}" if _looks_misspelt(key, others) else ""
                return f"the keyword {key} was ignored{guess} (if that is meant, list it in unchecked)"
        return self.hidden_failure(output, deck)

    def is_unknown(self, key: str, others: Collection[str], workdir: Path) -> bool:
        """Whether a keyword that the solver did not record should fail the run.

        Decks often carry harmless old keywords, so one that the campaign did not set counts only if it looks misspelt.
        """
        return key in self.set_here or _looks_misspelt(key, others)

    def outputs_in(self, folder: readers.Folder, inputs: Mapping[str, float], level: int) -> Any:
        found = super().outputs_in(folder, inputs, level)
        if STABILITY not in self._unchecked and (spike := self._spike(self.output(folder), self.deck(folder.path))):
            raise RunFailure(
                f"it blew up: the water rose to {spike.level:.3g} m at x = {spike.x:.7g}, y = {spike.y:.7g}, which is "
                f"{spike.height:.2g} m above the water around it. Lower the keyword {self.time_step} for a shorter "
                f'time step. If such a peak is real, list "{STABILITY}" in unchecked'
            )
        return found

    def _spike(self, output: NetCdf, deck: Keywords) -> stability.Spike | None:
        for variable in self.maximum, "zs":
            with suppress(RunFailure):  # A deck need not write either.
                if not np.isnan(levels := output.highest(variable)).all():
                    return stability.find_spike(levels, _bed(output), lambda: self.centres(output), self.inflows(deck))
        return None

    def read(self, folder: readers.Folder, reader: Reader, name: str) -> float:
        if reader.file != self.default_file:
            return folder.read(reader, name)
        output = self.output(folder)
        reader = self.on_grid(output, reader, name)
        ranks = self.preferred_cells(output, reader, self.deck(folder.path))
        if reader.variable != self.maximum or not reader.quantity:
            return folder.read(reader, name, ranks)
        levels, data, bed = self._wet_levels(output, reader, name), output.variable(self.maximum), _bed(output)
        if reader.quantity == "max_depth":
            levels, reader = np.nan_to_num(levels - bed), reader.model_copy(update={"dry": None})
        if reader.quantity == "runup":
            row = round(selection.locate(output, reader, name)[data.dims[1]])
            return readers.in_range(_runup(levels[row], bed[row], name), reader, name)
        highest = data._replace(dims=data.dims[1:], values=levels, fills=(np.nan,), scale=1.0, offset=0.0)
        found = selection.reduce(output, highest, self.maximum, reader, name, ranks)
        return readers.in_range(found, reader, name)

    def _wet_levels(self, output: NetCdf, reader: Reader, name: str) -> Array:
        """Each cell's highest water level, with NaN where it stayed dry."""
        if self.maximum not in output or "zb" not in output:
            raise RunFailure(f"{name} needs {self.maximum} and zb in {output.name}; {self.maximum_needs}")
        levels, bed = output.highest(self.maximum), _bed(output)
        # XBeach gives a dry cell about its bed level, which is higher at the start if it erodes.
        bed = np.fmax(bed, arrays.first_of(output, "zb", bed.shape)) if name in self.fields else bed
        return np.where(levels - bed > (reader.wet_depth or WET_DEPTH), levels, np.nan)

    def grid(self, output: NetCdf, deck: Keywords) -> Grid:
        data = output.variable("zb")
        sizes = {dim: size for dim, size in zip(data.dims, data.values.shape, strict=True) if not arrays.is_time(dim)}
        return arrays.grid_along(output, list(sizes), tuple(sizes.values()), self.coordinates)

    def active(self, output: NetCdf) -> Array | None:
        """Whether each cell is part of the model. None if all are."""
        return None

    def read_field(self, folder: readers.Folder, reader: Reader, name: str) -> Field:
        if reader.file != self.default_file or not reader.coordinates:
            return folder.read_field(reader, name)
        output, deck = self.output(folder), self.deck(folder.path)
        if reader.at:
            reader = self.on_grid(output, reader, name)
            return folder.read_field(reader, name, self.preferred_cells(output, reader, deck))
        grid, active = self.grid(output, deck), self.active(output)
        active = np.ones(grid.size, bool) if active is None else active.ravel()
        if reader.quantity not in ("max_depth", "max_level"):
            values = folder.read_field(reader.model_copy(update={"range": None}), name).values
            return readers.field_in_range(building.field_of(grid, np.where(active, values, np.nan)), reader, name)
        levels = self._wet_levels(output, reader, name).ravel()
        bed = arrays.first_of(output, "zb", levels.shape)
        if reader.quantity == "max_depth":
            return readers.field_in_range(building.of_levels(grid, levels, bed, active), reader, name)
        levels = np.where(np.isnan(levels), reader.dry if isinstance(reader.dry, float) else bed, levels)
        return readers.field_in_range(building.field_of(grid, np.where(active, levels, np.nan)), reader, name)


def _bed(output: NetCdf) -> Array:
    """The bed level; at the last time, if the bed moves."""
    data = output.variable("zb")
    return selection.values_of(data, {dim: -1 for dim in data.dims if "time" in dim}, "zb")


def _looks_misspelt(key: str, others: Collection[str]) -> bool:
    return bool(difflib.get_close_matches(key.lower(), others, n=1, cutoff=_MISSPELLING_SIMILARITY))


def _runup(levels: Any, bed: Any, name: str) -> float:
    """The highest level in the last wet cell that is joined to the sea, which is at the row's lower end."""
    levels, bed = levels[~np.isnan(bed)], bed[~np.isnan(bed)]
    if len(bed) and bed[-1] < bed[0]:
        levels = levels[::-1]
    wet = np.logical_and.accumulate(~np.isnan(levels))
    if not wet.any():
        raise RunFailure(f"{name} has no run-up, since its row of the grid stays dry at the seaward end")
    return float(levels[wet][-1])
