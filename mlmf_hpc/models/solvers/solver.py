"""What XBeach and SFINCS share: making a run's deck from the user's, judging the run, and choosing what to read."""

import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import SolverSpec
from mlmf_hpc.config.readers import OVER_THE_RUN, Reader
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.fields.grid import Field
from mlmf_hpc.models import launching, readers
from mlmf_hpc.models.program import Program
from mlmf_hpc.models.protocol import CORRECTED, RunFailure
from mlmf_hpc.models.readers.formats.netcdf import NetCdf
from mlmf_hpc.models.rendering import Names
from mlmf_hpc.models.solvers import reading
from mlmf_hpc.models.solvers.forcing import Forcing
from mlmf_hpc.models.solvers.keywords import Keywords
from mlmf_hpc.models.solvers.named_files import NamedFiles
from mlmf_hpc.models.solvers.output import Asked, SolverOutput

log = logging.getLogger("mlmf_hpc")

# How much of a log is searched for an error. Less could miss it, and more would read all of a huge log.
LOG_SEARCH_BYTES = 10**6
# In `unchecked`, this switches off the search for a blow-up.
STABILITY = "stability"
# In a run's folder, this holds how far each cell's bed has been raised for that run, in metres.
_RISE = ".mlmf-rise.npy"
ONE_GRID_FOR_EACH_LEVEL = (
    "Leave out refine to run the deck on its own grid. Or build a grid for each level with the tool that made the "
    'deck, and choose between their files like this: values.grid = ["coarse", "fine"] and '
    'keywords.sbgfile = "{{ grid }}.nc", with a keyword for each file or size that differs'
)
NARROW_RIVERS = "the narrow rivers that refine closed"

DeckT = TypeVar("DeckT", bound=Keywords)


class Solver(Program, Generic[DeckT]):
    """A program with a known deck format. A subclass supplies its deck, its output, and the methods that raise here."""

    spec: SolverSpec
    reads_its_deck = True
    deck: ClassVar[Any]  # the subclass of `Keywords`, to be called with a folder
    output_kind: ClassVar[type[SolverOutput]]
    time_step: ClassVar[str]  # the keyword that scales the time step
    bed_keywords: ClassVar[tuple[str, ...]]  # those whose files may hold the bed

    def __init__(self, campaign: Campaign, spec: SolverSpec) -> None:
        folder = getattr(spec, spec.kind)
        self._deck_folder = campaign.folder / folder
        if self._deck_folder.is_dir() and not (self._deck_folder / self.deck.file_name).is_file():
            raise InputError(
                f"{campaign.place(spec)}: {self._deck_folder} has no {self.deck.file_name}; is it the deck?"
            )
        super().__init__(campaign, spec, [spec.program or spec.kind], folder)
        self._keywords = {key: self._compile(value, f"keywords.{key}") for key, value in spec.keywords.items()}
        self._factors = dict(zip(campaign.levels_of(spec), spec.refine or (), strict=False))
        self.factors = [factor for factor in self._factors.values() if factor != 1]
        self.forcings = {
            kind: Forcing(given, f"{self.place}.forcing.{kind}", self.templates)
            for kind, given in spec.forcing
            if given is not None
        }
        on_map = {name: reader for name, reader in self.readers.items() if reader.file == self.default_file}
        self.asked = Asked({} if spec.read else on_map)
        deck = self.planned_deck()
        self._named_files = NamedFiles(campaign, deck, self.templates)
        self._unchecked = set(map(deck.spelling, spec.unchecked))
        self.set_here = set(map(deck.spelling, spec.keywords)) - self._unchecked
        self._outputs = WeakKeyDictionary[readers.Folder, SolverOutput]()
        problem = self.objection(deck)
        if problem:
            raise InputError(f"{self.place}: {problem}")

    def planned_deck(self) -> DeckT:
        """The user's deck with the campaign's keywords, whose templates are not filled in. It is only for reading."""
        deck = self.deck(self._deck_folder)
        deck.values |= {deck.spelling(key): str(value) for key, value in self.spec.keywords.items()}
        return deck

    # What each solver supplies

    def objection(self, deck: DeckT) -> str | None:
        """The reason why the campaign cannot use this deck, or None if it can."""
        raise NotImplementedError

    def corrections(self, deck: DeckT) -> Iterator[str]:
        """What releases up to 0.2 got wrong with this deck and campaign, so that their stored runs are out of date."""
        raise NotImplementedError

    def resample(self, deck: DeckT, factor: float) -> None:
        raise NotImplementedError

    def force(self, deck: DeckT, kind: str, forcing: Forcing, names: Names) -> None:
        """Write one forcing, such as the water level, into the run's deck."""
        raise NotImplementedError

    def ask_for_output(self, deck: DeckT) -> None:
        """Have the solver write what the campaign's outputs are made from, up to the run's end."""
        raise NotImplementedError

    def bed(self, deck: DeckT) -> Array:
        """As the output's cells are ordered. Raises RunFailure if it is in a file that cannot be read here."""
        raise NotImplementedError

    def last_words(self, workdir: Path) -> str:
        """The error message in the solver's logs, or "" if there is none."""
        raise NotImplementedError

    def gauges(self, deck: DeckT) -> dict[str, tuple[float, ...]]:
        """The places of the deck's own named observation points."""
        return {}

    # Before any run

    def sources(self) -> dict[str, Path | str]:
        sources = super().sources()
        deck = self.planned_deck()
        sources |= self._named_files.sources(may_be_missing=deck.values if self.spec.prepare else self._unchecked)
        for key, used_names in self._bed_choices.items():
            if not used_names and self.has_depths_on_a_terrain:
                self.warn(
                    f"keywords.{key} gives every run another bed than the deck's; make sure that grid shows that bed"
                )
        corrections = list(self.corrections(deck))
        for name, reader in self.spec.outputs.items():
            if reader.variable and not reader.quantity and self.spec.reader.quantity not in (None, "level"):
                corrections.append(f"{name}, whose variable they replaced by the reader's quantity")
        return sources | {CORRECTED + what: "" for what in corrections}

    @property
    def has_depths_on_a_terrain(self) -> bool:
        return any(output.grid and output.name in self.asked.of("max_depth") for output in self.campaign.fields)

    def warn(self, message: str) -> None:
        log.warning("%s: %s", self.place, message)

    @cached_property
    def _gauges(self) -> dict[str, tuple[float, ...]]:
        if not self._deck_folder.is_dir():
            return {}
        return self.gauges(self.planned_deck())

    def complete(self, reader: Reader, name: str, place: tuple[float, ...] | None) -> Reader:
        if reader.dry == "bed":
            reader = reader.model_copy(update={"dry": "zb"})
        if reader.variable and not reader.quantity and (reader.file != self.default_file or reader.index):
            return super().complete(reader, name, place)
        at = reader.at or place or None
        if not at and not self.spec.read:
            at = self._gauges.get(self.keys[name])
        if name in self.fields:
            return self._complete_field(reader, name, at)
        return self._complete_scalar(reader, name, at)

    def _complete_scalar(self, reader: Reader, name: str, at: tuple[float, ...] | None) -> Reader:
        if not at and not self.spec.read:
            message = f"{self.place}: output {name} has no place; give it x and y"
            gauge_names = [gauge for gauge in self._gauges if gauge]
            if gauge_names:
                message += f", or name it after one of the deck's gauges: {some(gauge_names, 8)}"
            raise InputError(message)
        changes: dict[str, Any] = {
            "variable": reader.variable or "zs",
            "at": at,
            "coordinates": self.output_kind.coordinates[: len(at or ())],
            "format": "netcdf",
        }
        if reader.quantity in (*OVER_THE_RUN, "runup"):
            changes |= {"variable": self.output_kind.maximum, "over_time": "max"}
        return reader.model_copy(update=changes)

    def _complete_field(self, reader: Reader, name: str, at: tuple[float, ...] | None) -> Reader:
        """With a place, a field is the series of levels there. Without one it is a map."""
        quantity = self.spec.outputs.get(name, Reader()).quantity  # not the one that all outputs share
        if at and quantity not in (None, "level"):
            raise InputError(f"{self.place}: the field {name} has a place, so it is a series and has no {quantity}")
        if not at and not self.spec.read and reader.quantity in (None, "runup") and not reader.variable:
            raise InputError(
                f'{self.place}: say what the field {name} is, as in outputs.{name}.quantity = "max_depth"; '
                "or give it x and y, for the series of levels at that place"
            )
        changes: dict[str, Any] = {
            "variable": reader.variable or "zs",
            "dry": reader.dry,
            "at": at,
            "coordinates": self.output_kind.coordinates,
            "format": "netcdf",
        }
        if reader.dry is None and not reader.variable:
            changes["dry"] = "zb"
        if at:
            changes["coordinates"] = self.output_kind.coordinates[: len(at)]
            changes["quantity"] = None
        elif reader.quantity == "level":
            changes["over_time"] = "last"
        return reader.model_copy(update=changes)

    # Making a run's deck

    def unneeded_files(self, names: Names) -> Collection[str]:
        if self.spec.prepare:
            return ()
        return self._named_files.of_other_events(names)

    def adjust(self, workdir: Path, names: Names) -> None:
        deck = self.deck(workdir)
        deck.set({key: render(names) for key, render in self._keywords.items()})
        self._named_files.bring(deck, may_link=not self.spec.prepare)
        factor = self._factors.get(names["level"], 1)
        try:
            if factor != 1:
                self.resample(deck, factor)
            for kind, forcing in self.forcings.items():
                self.force(deck, kind, forcing, names)
        except FileNotFoundError as error:
            raise RunFailure(self.explain(error)) from None

    def prepare(self, workdir: Path, inputs: Mapping[str, float], level: int) -> None:
        before = self._bed_under_depths(self._deck_folder if self._samples_its_bed else workdir)
        super().prepare(workdir, inputs, level)
        self._note_rise(workdir, before)

    def finish(self, workdir: Path) -> None:
        if self._samples_its_bed and not self.spec.prepare:
            self._note_rise(workdir, self._bed_under_depths(self._deck_folder))
        self.ask_for_output(self.deck(workdir))

    @cached_property
    def _bed_choices(self) -> dict[str, set[str]]:
        """The campaign's keywords that name the bed's file, with the names that their templates use."""
        keywords = {self.deck.spelling(key): str(value) for key, value in self.spec.keywords.items()}
        return {key: self.templates.variables(keywords[key]) for key in self.bed_keywords if key in keywords}

    @property
    def _samples_its_bed(self) -> bool:
        """Whether each run chooses a bed in place of the deck's, at the deck's size."""
        sampled = set(self.campaign.input_names)
        return not self.factors and any(names & sampled for names in self._bed_choices.values())

    def _bed_under_depths(self, folder: Path) -> Array | None:
        if self.fields.intersection(self.asked.of("max_depth")):
            with suppress(RunFailure, OSError):
                return self.bed(self.deck(folder))
        return None

    def _note_rise(self, workdir: Path, before: Array | None) -> None:
        after = self._bed_under_depths(workdir)
        if before is not None and after is not None and before.shape == after.shape:
            np.save(workdir / _RISE, np.nan_to_num(after - before).ravel())

    @cached_property
    def restart_keywords(self) -> list[str]:
        """Those of the campaign's keywords that differ when a stopped run starts again."""
        return [key for key, value in self.spec.keywords.items() if "restart" in self.templates.variables(str(value))]

    def resume(self, workdir: Path, names: Names) -> None:
        self.deck(workdir).set({key: self._keywords[key](names) for key in self.restart_keywords})

    def explain(self, error: Exception) -> str:
        if isinstance(error, FileNotFoundError):
            return f"{self.deck.file_name} names {Path(error.filename or '').name}, which is missing"
        return str(error)

    # After a run

    def output(self, folder: readers.Folder) -> SolverOutput:
        if folder not in self._outputs:
            file = cast(NetCdf, folder.open(self.default_file, "netcdf"))
            self._outputs[folder] = self.output_kind(file, self.deck(folder.path))
        return self._outputs[folder]

    def judge(self, folder: readers.Folder, code: int) -> None:
        problems = []
        if code:
            problems.append(f"it {launching.describe_exit(code)}")
        try:
            output = self.output(folder)
            problem = output.early_end() if code else self._silent_failure(output)
            if problem:
                problems.append(problem)
        except RunFailure as failure:
            if not code:
                problems.append(str(failure))
        if not problems:
            return
        message = "; ".join(problems)
        said = self.last_words(folder.path)
        if said:
            message += f". It said: {said}"
        raise RunFailure(message)

    def _silent_failure(self, output: SolverOutput) -> str | None:
        """Describe what is wrong with a run that exited with 0, or return None."""
        problem = output.early_end()
        if problem:
            return f"{problem} (does {output.step} divide the run's length?)"
        return output.ignored_keyword(self.set_here, self._unchecked) or output.hidden_failure(self._unchecked)

    def outputs_in(self, folder: readers.Folder, inputs: Mapping[str, float], level: int) -> Any:
        outputs = super().outputs_in(folder, inputs, level)
        if STABILITY not in self._unchecked:
            self._check_stability(self.output(folder))
        return outputs

    def _check_stability(self, output: SolverOutput) -> None:
        spike = output.spike()
        if spike:
            raise RunFailure(
                f"it blew up: the water rose to {spike.level:.3g} m at x = {spike.x:.7g}, y = {spike.y:.7g}, which is "
                f"{spike.height:.2g} m above the water around it. Lower the keyword {self.time_step} for a shorter "
                f'time step. If such a peak is real, list "{STABILITY}" in unchecked'
            )

    def read(self, folder: readers.Folder, reader: Reader, name: str) -> float:
        if reader.file != self.default_file:
            return folder.read(reader, name)
        return reading.number(self.output(folder), reader, name)

    def read_field(self, folder: readers.Folder, reader: Reader, name: str) -> Field:
        if reader.file != self.default_file or not reader.coordinates:
            return folder.read_field(reader, name)
        if reader.at:
            field = reading.series(self.output(folder), reader, name)
        else:
            rise_file = folder.path / _RISE
            rise = np.load(rise_file) if rise_file.exists() else None
            field = reading.map_of(self.output(folder), reader, name, rise)
        return readers.field_in_range(field, reader, name)
