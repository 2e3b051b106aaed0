"""What XBeach and SFINCS share: setting keywords, reading levels, and finding what exit code 0 hides."""

import difflib
import math
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import SolverSpec
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.models import launching, readers
from mlmf_hpc.models.program import Program
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import selection
from mlmf_hpc.models.readers.netcdf import NetCdf
from mlmf_hpc.models.rendering import Names
from mlmf_hpc.models.solvers.keywords import Keywords

WET_DEPTH = 0.005


class Solver(Program):
    deck_file: ClassVar[str]
    ignore_case: ClassVar[bool]
    settings: ClassVar[str]  # the output's variable whose attributes are the settings that were used
    clock: ClassVar[str]
    step: ClassVar[str]  # the keyword for the time between outputs
    coordinates: ClassVar[tuple[str, str]]
    maximum: ClassVar[str]  # the variable of the highest level
    maximum_needs: ClassVar[str]

    def __init__(self, campaign: Campaign, spec: SolverSpec) -> None:
        folder = getattr(spec, spec.kind)
        super().__init__(campaign, spec, [spec.program or spec.kind], folder)
        if not (campaign.folder / folder / self.deck_file).is_file():
            raise InputError(f"{self.place}: {campaign.folder / folder} has no {self.deck_file}; is it the deck?")
        self._keywords = {k: self.templates.compile(v, f"{self.place}.keywords.{k}") for k, v in spec.keywords.items()}
        self._factors = dict(zip(campaign.levels_of(spec), spec.refine or (), strict=False))
        deck = self.deck(campaign.folder / folder)
        self._unchecked = set(map(deck.spelling, spec.unchecked))
        self.set_here = set(map(deck.spelling, spec.keywords)) - self._unchecked
        if problem := self.objection(deck, bool(spec.refine)):
            raise InputError(f"{self.place}: {problem}")

    def deck(self, folder: Path) -> Keywords:
        return Keywords(folder / self.deck_file, self.ignore_case)

    def objection(self, deck: Keywords, resampled: bool) -> str | None:
        """Why this deck cannot serve the campaign."""
        raise NotImplementedError

    def resample(self, deck: Keywords, factor: float) -> None:
        raise NotImplementedError

    def duration(self, deck: Keywords) -> float:
        raise NotImplementedError

    def last_words(self, workdir: Path) -> str:
        raise NotImplementedError

    def was_ignored(self, key: str, deck: Keywords, used: dict[str, Any], workdir: Path) -> bool:
        """Of a keyword that the solver knows."""
        raise NotImplementedError

    def hidden_failure(self, output: NetCdf, deck: Keywords) -> str | None:
        return None

    def complete(self, reader: Reader, name: str, place: tuple[float, ...] | None) -> Reader:
        if reader.dry == "bed":
            reader = reader.model_copy(update={"dry": "zb"})
        if reader.variable and not reader.quantity and (reader.file != self.default_file or reader.index):
            return super().complete(reader, name, place)
        at = reader.at or place
        if not at and not self.spec.read:
            raise InputError(f"{self.place}: output {name} has no place; give it x (and y), or give its reader at")
        located = {"at": at, "coordinates": self.coordinates[: len(at or ())], "format": "netcdf"}
        if reader.quantity in ("max_level", "runup"):
            located |= {"variable": self.maximum, "over_time": "max"}
        return reader.model_copy(update={"variable": reader.variable or "zs", **located})

    def adjust(self, workdir: Path, names: Names) -> None:
        deck = self.deck(workdir)
        deck.set({key: value(names) for key, value in self._keywords.items()})
        if self._factors.get(names["level"], 1) != 1:
            try:
                self.resample(deck, self._factors[names["level"]])
            except FileNotFoundError as error:
                raise RunFailure(f"{self.deck_file} names {Path(error.filename).name}, which is missing") from None

    def output(self, folder: readers.Folder) -> NetCdf:
        return cast(NetCdf, folder.open(self.default_file, "netcdf"))

    def judge(self, folder: readers.Folder, code: int) -> None:
        workdir = folder.path
        deck, problems = self.deck(workdir), [f"it {launching.describe_exit(code)}"] if code else []
        try:
            output = self.output(folder)
            problem = self._early_end(output, deck, code) or (None if code else self._unseen(output, deck, workdir))
            problems += [problem] if problem else []
        except RunFailure as failure:
            problems += [] if code else [str(failure)]
        if problems:
            said = self.last_words(workdir)
            raise RunFailure("; ".join(problems) + (f". It said: {said}" if said else ""))

    def _early_end(self, output: NetCdf, deck: Keywords, code: int) -> str | None:
        times = np.asarray(output.field(self.clock).values, dtype=float)
        end, wanted = times[times < selection.NEVER_WRITTEN].max(initial=0), self.duration(deck)
        if end >= wanted * (1 - 1e-4):
            return None
        hint = "" if code else f" (does {self.step} divide the run's length?)"
        return f"output ends at {end:.0f} s of {wanted:.0f} s{hint}"

    def _unseen(self, output: NetCdf, deck: Keywords, workdir: Path) -> str | None:
        if self.settings not in output:
            return self.hidden_failure(output, deck)  # Older versions do not record their settings.
        recorded = output.attributes(self.settings)
        # Only the deck's own are read, of some hundreds.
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
                guess = f"; {suggest(key, others)}" if _near(key, others) else ""
                return f"the keyword {key} was ignored{guess} (if that is meant, list it in unchecked)"
        return self.hidden_failure(output, deck)

    def is_unknown(self, key: str, others: Collection[str], workdir: Path) -> bool:
        """Decks often carry harmless old keywords, so one of their own counts only if it looks misspelt."""
        return key in self.set_here or _near(key, others)

    def read(self, folder: readers.Folder, reader: Reader, name: str) -> float:
        if reader.variable != self.maximum or not reader.quantity:
            return folder.read(reader, name)
        output = self.output(folder)
        if self.maximum not in output or "zb" not in output:
            raise RunFailure(f"{name} needs {self.maximum} and zb in {output.name}; {self.maximum_needs}")
        field, bed_field = output.field(self.maximum), output.field("zb")
        levels = np.fmax.reduce(selection.values_of(field, {}, self.maximum), axis=0)
        bed = selection.values_of(bed_field, dict.fromkeys(bed_field.dims[:-2], -1), "zb")
        # XBeach gives a dry cell about its bed level.
        levels[~(levels - bed > (reader.wet_depth or WET_DEPTH))] = np.nan
        if reader.quantity == "runup":
            row = round(selection.locate(output, reader, name)[field.dims[1]])
            return readers.in_range(_runup(levels[row], bed[row], name), reader, name)
        highest = field._replace(dims=field.dims[1:], values=levels, fills=(np.nan,), scale=1.0, offset=0.0)
        return readers.in_range(selection.reduce(output, highest, self.maximum, reader, name), reader, name)


def _near(key: str, others: Collection[str]) -> bool:
    return bool(difflib.get_close_matches(key.lower(), others, n=1, cutoff=0.85))


def _runup(levels: Any, bed: Any, name: str) -> float:
    """The highest level in the last wet cell that is joined to the sea, which is at the row's lower end."""
    levels, bed = levels[~np.isnan(bed)], bed[~np.isnan(bed)]
    if len(bed) and bed[-1] < bed[0]:
        levels = levels[::-1]
    wet = np.logical_and.accumulate(~np.isnan(levels))
    if not wet.any():
        raise RunFailure(f"{name} has no run-up, since its row of the grid stays dry at the seaward end")
    return float(levels[wet][-1])
