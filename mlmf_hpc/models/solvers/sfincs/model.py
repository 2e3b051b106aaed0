"""Running SFINCS: what can be told from its deck before a run, and how a run's deck is made."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import TIMES, Reader
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.fields.grid import Field
from mlmf_hpc.models import launching, readers
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.formats.table import number
from mlmf_hpc.models.rendering import Names, is_template
from mlmf_hpc.models.solvers.forcing import Forcing
from mlmf_hpc.models.solvers.sfincs import cells, restart, schedule, weather
from mlmf_hpc.models.solvers.sfincs import forcing as at_points
from mlmf_hpc.models.solvers.sfincs.deck import SfincsDeck
from mlmf_hpc.models.solvers.sfincs.grid import BY_CELL, Geometry, walls_of
from mlmf_hpc.models.solvers.sfincs.output import INNER_VARIABLES, SfincsOutput
from mlmf_hpc.models.solvers.sfincs.resampling import Resampled
from mlmf_hpc.models.solvers.solver import LOG_SEARCH_BYTES, NARROW_RIVERS, ONE_GRID_FOR_EACH_LEVEL, Solver

# The keywords of files that refine cannot resample.
_TIED_TO_THE_GRID = (
    "qtrfile",
    "sbgfile",
    "inifile",
    "rstfile",
    "z0lfile",
    "infiltration_file",
    "vegetationfile",
    "snapwave_depfile",
    "snapwave_mskfile",
)
# The keywords that set the roughness from the bed's level.
_BY_BED_LEVEL = "manning_land", "manning_sea", "rgh_lev_land"
# The keywords that, with the contents of the files below, decide how a grid is resampled.
_GRID_KEYWORDS = "mmax", "nmax", "dx", "dy", "x0", "y0", "rotation", "mskfile", "indexfile"
_GRID_FILES = "mskfile", "obsfile", "srcfile", "drnfile", "weirfile", "thdfile"
# A line of the log that reports an error, and does not just print a value called error.
_ERROR = re.compile(r"(?im)^.*error(?! = ).*$")


class Sfincs(Solver[SfincsDeck]):
    deck = SfincsDeck
    output_kind = SfincsOutput
    default_file = restart.MAP
    logs = restart.GAUGES, "sfincs.log"
    time_step = "alpha"
    bed_keywords = "depfile", "sbgfile", "qtrfile"

    # Before any run

    def objection(self, deck: SfincsDeck) -> str | None:
        overriding = [key for key in ("manningfile", "sbgfile") if deck.file(key)]
        overriding += [key for key in ("manning_land", "manning_sea") if (number(deck.word(key)) or 0) > 0]
        if "manning" in self.set_here and overriding:
            return f"the deck's {overriding[0]} overrides manning; set that keyword instead, or take it out of the deck"
        tied = [key for key in _TIED_TO_THE_GRID if deck.file(key) and key not in self.restart_keywords]
        tied += [key for key in BY_CELL if deck.word(key).endswith(".nc")]
        if self.factors and tied:
            return f"refine cannot resample the deck's {tied[0]}. {ONE_GRID_FOR_EACH_LEVEL}"
        for kind, forcing in self.forcings.items():
            if kind in at_points.AT_POINTS:
                problem = at_points.objection(deck, kind)
            else:
                problem = weather.objection(deck, kind, forcing)
            if problem:
                return problem
        return None

    def gauges(self, deck: SfincsDeck) -> dict[str, tuple[float, ...]]:
        path = deck.file("obsfile")
        if not path or not path.is_file():
            return {}
        lines = [line.strip() for line in text.decode(path.read_bytes()).split("\n") if line.strip()]
        places: dict[str, tuple[float, ...]] = {}
        for position, line in enumerate(lines, 1):
            words = re.split(r"[\s,]+", line, maxsplit=2)
            if len(words) < 2:
                continue
            x = number(words[0])
            y = number(words[1])
            if x is not None and y is not None:
                places.setdefault(_gauge_name("".join(words[2:]), position), (x, y))
        return places

    def sources(self) -> dict[str, Path | str]:
        deck = self.planned_deck()
        self._warn_of_settings(deck)
        try:
            return super().sources() | self._check_grids(deck)
        except (RunFailure, OSError) as error:
            raise InputError(f"{self.place}: {self.explain(error)}") from None

    def _warn_of_settings(self, deck: SfincsDeck) -> None:
        holding_roughness = [key for key in ("sbgfile", "manningfile") if deck.file(key)]
        for key in sorted(self.set_here.intersection(_BY_BED_LEVEL)):
            if holding_roughness:
                self.warn(
                    f"keywords.{key} = {self.spec.keywords[key]!r} has no effect, because the deck's "
                    f"{holding_roughness[0]} holds the roughness; to vary the roughness, make several such files and "
                    "choose one with a template"
                )
        has_binary_tables = deck.file("sbgfile") and not deck.word("sbgfile").endswith((".nc", "}}"))
        if has_binary_tables and self.spec.prepare and self.has_depths_on_a_terrain:
            self.warn("if prepare changes the subgrid tables, depths on the grid follow that only if they are netCDF")
        indented = deck.indented()
        if indented:
            self.warn(f"SFINCS ignores {some(indented)} in {deck.file_name}, since it is indented; remove the spaces")
        if "tstart" in self.set_here - {*self.restart_keywords} and "tref" not in deck.values:
            self.warn("the deck has no tref, so its series count from the new tstart; to keep them in place, set tref")
        with suppress(RunFailure):  # A value may be a template.
            if self._changes_map_step(deck):
                self.warn(
                    f"with dtout = {deck.map_step:g}, SFINCS would write no map of the run's end, so it runs with "
                    f"{schedule.map_step(deck):g}"
                )
            for name in self.asked.of(*TIMES):
                if (self.asked.readers[name].wet_depth or np.inf) < deck.setting("huthresh"):
                    self.warn(
                        f"{name} takes the deck's huthresh of {deck.setting('huthresh'):g} m as its wet_depth, since "
                        "shallower water never drains in SFINCS; lower huthresh to change that"
                    )

    @staticmethod
    def _changes_map_step(deck: SfincsDeck) -> bool:
        has_maps = deck.span[1] > deck.first_output and deck.map_step > 0
        return has_maps and deck.map_step != schedule.map_step(deck)

    @cached_property
    def _grids(self) -> dict[float, Resampled] | None:
        """Each level's, by its factor. None if a template or a hook makes them, so that only a run knows them."""
        deck = self.planned_deck()
        if any(is_template(deck.values.get(key, "")) for key in _GRID_KEYWORDS):
            return None
        files = filter(None, map(deck.file, _GRID_FILES))
        if not all(map(self.is_plain_file, files)):
            return None
        return {factor: self._resampled(deck, factor) for factor in self.factors}

    def _check_grids(self, deck: SfincsDeck) -> dict[str, str]:
        """Returns marks that outdate the runs which release 0.1 got wrong on this deck."""
        grids = self._grids
        if grids is None:
            return {}
        marks = {}
        joining = [f"{factor:g}" for factor, grid in grids.items() if grid.joins_basins]
        if joining:
            self.warn(
                f"with refine = {some(joining)}, a strip of inactive cells is lost, so water passes where the deck "
                "has a wall; draw that wall as a thin dam, or use finer grids"
            )
        if any(grid.needs_repairs for grid in grids.values()):
            marks["the way in which refine keeps boundaries, sources and gauges"] = "repaired"
        if self._has_output_beside_a_wall(deck):
            marks["the way in which gauges beside a weir or thin dam are read"] = "from their own side"
        return marks

    def _has_output_beside_a_wall(self, deck: SfincsDeck) -> bool:
        """Whether, at any level, a wall lies between an output's place and one of the four centres around it."""
        walls = walls_of(deck)
        if not walls or deck.file("qtrfile"):
            return False
        places = [reader.at for reader in self.readers.values() if reader.at and len(reader.at) == 2]
        geometries = [Geometry.of(deck).refined(factor) for factor in self.spec.refine or (1,)]
        for geometry, place in product(geometries, places):
            row, column = np.floor(np.subtract(geometry.position(*place), 0.5)) + 0.5
            around = np.array([geometry.point(row + i, column + j) for i in (0, 1) for j in (0, 1)])
            if walls.between(place, around).any():
                return True
        return False

    def corrections(self, deck: SfincsDeck) -> Iterator[str]:
        if "rain" in self.forcings and (deck.file("netamprfile") or deck.file("netspwfile")):
            yield "forcing.rain on netCDF"
        with suppress(RunFailure):  # A value may be a template.
            if self.forcings and "tref" not in deck.values and deck.moment("tstart") != datetime(2000, 1, 1):
                yield "forcing on a deck with no tref"
        with suppress(RunFailure):
            if self._changes_map_step(deck) and self.asked.variables:
                yield "the end of a run whose dtout does not divide it"
        with suppress(RunFailure):
            may_restart = self.restart_keywords or self.spec.program
            if self.spec.restartable and (may_restart or "dtout" in self._output_keywords(deck)):
                yield "the output of runs that were restarted"
        if self.asked.reading(*INNER_VARIABLES):
            yield f"{some(INNER_VARIABLES)} in boundary cells"
        if any(factor < 1 for factor in self.factors) and self._may_open_rivers(deck):
            yield NARROW_RIVERS

    def _may_open_rivers(self, deck: SfincsDeck) -> bool:
        grids = self._grids
        bed_file = deck.file("depfile")
        if not grids or not bed_file or not self.is_plain_file(bed_file):  # Only a run knows the bed.
            return True
        return any(grid.opens_rivers for grid in grids.values())

    # Making a run's deck

    def _resampled(self, deck: SfincsDeck, factor: float) -> Resampled:
        return Resampled(deck, factor, {name: reader.at for name, reader in self.readers.items() if reader.at})

    def resample(self, deck: SfincsDeck, factor: float) -> None:
        self._resampled(deck, factor).write()

    def force(self, deck: SfincsDeck, kind: str, forcing: Forcing, names: Names) -> None:
        if kind in at_points.AT_POINTS:
            at_points.apply(deck, kind, forcing, names)
        else:
            weather.apply(deck, kind, forcing, names)

    def ask_for_output(self, deck: SfincsDeck) -> None:
        if self.spec.restartable and "tref" not in deck.values:  # It would move with the start of each part.
            deck.set({"tref": deck.values.get("tstart")})
        deck.set(self._output_keywords(deck))

    def _output_keywords(self, deck: SfincsDeck) -> dict[str, object]:
        return schedule.keywords(deck, self.asked, self.spec.restartable, "rstfile" in self.restart_keywords)

    def bed(self, deck: SfincsDeck) -> Array:
        return cells.bed(deck)

    def variables(self) -> dict[str, str]:
        """SFINCS takes qmax from memory that it has not cleared. With these, the C library hands out zeros."""
        if not self.asked.of("max_depth_speed") and not self.asked.reading("qmax"):
            return {}
        return {"MALLOC_PERTURB_": "255", "GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}

    def resume(self, workdir: Path, names: Names) -> None:
        restart.set_aside(workdir)
        super().resume(workdir, names)
        deck = self.deck(workdir)
        is_chosen = "tstart" in self.restart_keywords or "rstfile" in self.restart_keywords
        restart.choose_start(deck, is_chosen)
        self.ask_for_output(deck)

    # After a run

    def outcome(self, workdir: Path, code: int, inputs: Mapping[str, float], level: int) -> Any:
        if not code:
            restart.join(workdir)
        return super().outcome(workdir, code, inputs, level)

    def read_field(self, folder: readers.Folder, reader: Reader, name: str) -> Field:
        """The series at one of the deck's own gauges comes from their file, which has more times than the map."""
        gauge = self.keys[name]
        is_at_gauge = reader.at and reader.at == self._gauges.get(gauge) and reader.variable == "zs"
        if is_at_gauge and (folder.path / restart.GAUGES).exists():
            stations = folder.open(restart.GAUGES, "netcdf").variable("station_name")
            names = [bytes(np.asarray(row)).decode(errors="replace").strip("\0 ") for row in stations.values[...]]
            if gauge in names:
                index = {stations.dims[0]: names.index(gauge)}
                gauge_reader = Reader(file=restart.GAUGES, variable="point_zs", index=index, range=reader.range)
                return folder.read_field(gauge_reader, name)
        return super().read_field(folder, reader, name)

    def last_words(self, workdir: Path) -> str:
        said = "\n".join(
            launching.tail(workdir / name, LOG_SEARCH_BYTES) for name in (launching.STDOUT, launching.STDERR)
        )
        first_error = _ERROR.search(said)
        if not first_error:
            return ""
        return " ".join(first_error[0].split())


def _gauge_name(rest_of_line: str, position: int) -> str:
    """From what follows x and y in an obsfile. `position` counts the gauges from 1."""
    quoted = re.search(r"""(['"])(.*?)\1""", rest_of_line)
    if quoted:
        return quoted[2].strip()
    return rest_of_line or f"station_{position:03}"
