"""Running XBeach: what can be told from its deck before a run, and how a run's deck is made."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.models import launching
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.rendering import Names
from mlmf_hpc.models.solvers.forcing import Forcing, Series
from mlmf_hpc.models.solvers.solver import LOG_SEARCH_BYTES, NARROW_RIVERS, ONE_GRID_FOR_EACH_LEVEL, Solver
from mlmf_hpc.models.solvers.xbeach import grid, schedule
from mlmf_hpc.models.solvers.xbeach.deck import XBeachDeck, fitted
from mlmf_hpc.models.solvers.xbeach.output import XBeachOutput, crs_of

_TIDE = "forcing_water_level.txt"
# A line that Fortran's runtime prints when the program crashes.
_CRASH = re.compile(r"(?m)^.*(?:received signal|runtime error).*$")


class XBeach(Solver[XBeachDeck]):
    deck = XBeachDeck
    output_kind = XBeachOutput
    default_file = "xboutput.nc"
    logs = "XBlog.txt", "XBwarning.txt", "XBerror.txt"
    time_step = "CFL"
    bed_keywords = ("depfile",)

    # Before any run

    def objection(self, deck: XBeachDeck) -> str | None:
        given = deck.values.keys() | self.set_here
        if "bedfriccoef" in self.set_here and "bedfriction" not in given:
            return 'XBeach reads bedfriccoef as Chezy\'s C by default; set the keyword bedfriction, e.g. to "manning"'
        if "bedfriccoef" in self.set_here and deck.file("bedfricfile"):
            return "the deck's bedfricfile overrides bedfriccoef; take it out"
        if "random" in self.set_here:
            return "random is always set to 0, so that the levels of one sample get the same waves"
        if self.factors and (deck.word("gridform", "xbeach") not in ("xbeach", "0") or deck.word("setbathy") == "1"):
            return f"refine cannot resample a Delft3D grid or setbathy. {ONE_GRID_FOR_EACH_LEVEL}"
        others = sorted(self.forcings.keys() - {"water_level"})
        if others:
            return (
                f"XBeach takes only forcing.water_level; for forcing.{others[0]}, make the deck's own file a template"
            )
        for key, value in deck.misread().items():
            if key not in map(deck.spelling, self.spec.keywords):
                return f"XBeach reads only ten characters of {key} = {deck.values[key]}; write it as {fitted(value)}"
        names = self.asked.of(*schedule.FROM_MAXIMA)
        if self.restart_keywords and names:
            return (
                f"XBeach overwrites its output when it starts again, so {names[0]} would be of the last part alone; "
                f"take restart out of keywords.{self.restart_keywords[0]}, so that it starts from the beginning"
            )
        return None

    def sources(self) -> dict[str, Path | str]:
        self._warn_of_settings(self.planned_deck())
        return super().sources()

    def _warn_of_settings(self, deck: XBeachDeck) -> None:
        projection = deck.values.get("projection")
        if self.fields and projection and not crs_of(projection):
            self.warn(f'the projection {projection!r} is unknown, so maps have none; give one such as "EPSG:32633"')
        level = self.forcings.get("water_level")
        if level and (level.uses("t") or deck.file("zs0file")) and deck.shuts_out_the_tide:
            self.warn(
                "the deck's wave boundary is off, and XBeach then lets no change of forcing.water_level in from the "
                "sea; for a tide with no waves, set wbctype = params, Hrms = 0 and swave = 0"
            )
        with suppress(RunFailure):  # A value may be a template.
            if not deck.file("tsglobal") and schedule.map_step(deck) != schedule.deck_map_step(deck):
                self.warn(
                    f"with tintg = {schedule.deck_map_step(deck):g}, XBeach would write no map of the run's end, so "
                    f"it runs with {schedule.map_step(deck):g}"
                )
        window = self._other_window(deck)
        if window:
            self.warn(
                f"the outputs need tintm = {window:g}, so runs use that in place of the deck's. This changes XBeach's "
                "time steps, and so its results, most where a dune slumps; set it in the deck to get the same by hand"
            )

    def _other_window(self, deck: XBeachDeck) -> float | None:
        """The seconds of each set of statistics, if they are not the deck's."""
        if not self.asked.of(*schedule.FROM_MAXIMA):
            return None
        with suppress(RunFailure, OSError):  # A value may be a template.
            window = schedule.window(deck, self.asked)
            if window != schedule.deck_window(deck):
                return window
        return None

    def corrections(self, deck: XBeachDeck) -> Iterator[str]:
        maps_of_levels = self.fields.intersection(self.asked.of("level"))
        if deck.bed_moves and (self.asked.of(*schedule.FROM_MAXIMA) or maps_of_levels):
            yield "levels and depths on a bed that moves"
        if self._other_window(deck):
            yield "maxima over the deck's tintm"
        with suppress(RunFailure):
            if self.factors and (deck.file("fwfile") or grid.sediment_files(deck)):
                yield "wave friction and grain sizes under refine"
        if any(self._may_open_rivers(deck, factor) for factor in self.factors if factor < 1):
            yield NARROW_RIVERS

    def _may_open_rivers(self, deck: XBeachDeck, factor: float) -> bool:
        try:
            return deck.shape[0] > 1 and not np.array_equal(*grid.new_beds(deck, factor))
        except (RunFailure, OSError):  # Only a run knows the bed.
            return True

    # Making a run's deck

    def adjust(self, workdir: Path, names: Names) -> None:
        super().adjust(workdir, names)
        # Otherwise the waves' phases come from the clock, and two levels of one sample have different seas.
        self.deck(workdir).set({"random": 0, "ncfilename": self.default_file})

    def resample(self, deck: XBeachDeck, factor: float) -> None:
        grid.resample(deck, factor)

    def force(self, deck: XBeachDeck, kind: str, forcing: Forcing, names: Names) -> None:
        points = int(deck.number("tideloc", 0))
        tide_file = deck.file("zs0file")
        if points and tide_file:
            before = Series.read(tide_file, points)
        else:
            before = Series.constant(deck.number("zs0", 0), points or 1, deck.span)
        after = forcing.apply(before, deck.span, names)
        # XBeach stops if rounding leaves the series an instant shorter than the run.
        lengthened = after.at(np.append(after.times, deck.span[1] + 1))
        lengthened.write(deck.folder / _TIDE)
        deck.set({"tideloc": points or 1, "zs0file": _TIDE, "zs0": None})

    def ask_for_output(self, deck: XBeachDeck) -> None:
        deck.set({key: fitted(value) for key, value in deck.misread().items()})
        schedule.apply(deck, self.asked)

    def bed(self, deck: XBeachDeck) -> Array:
        return grid.read_bed(deck)

    # After a run

    def last_words(self, workdir: Path) -> str:
        lines = launching.tail(workdir / "XBerror.txt", LOG_SEARCH_BYTES).splitlines()[:2]
        if not lines:
            lines = _CRASH.findall(launching.tail(workdir / launching.STDERR, LOG_SEARCH_BYTES))
        return " ".join(word for line in lines for word in line.split())
