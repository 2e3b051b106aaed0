"""Running SFINCS: checking its deck, and reading and checking its output."""

import logging
import math
import re
from collections.abc import Collection
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import SolverSpec
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.config.schema import Line
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.fields.grid import Field, Grid
from mlmf_hpc.models import launching, readers
from mlmf_hpc.models.protocol import Loaded, RunFailure
from mlmf_hpc.models.readers import mesh
from mlmf_hpc.models.readers.netcdf import NetCdf
from mlmf_hpc.models.readers.table import number
from mlmf_hpc.models.rendering import Names, is_template
from mlmf_hpc.models.solvers import sfincs_forcing
from mlmf_hpc.models.solvers.forcing import Forcing
from mlmf_hpc.models.solvers.keywords import Keywords
from mlmf_hpc.models.solvers.sfincs_grid import BY_CELL, NEARBY_CELLS, Geometry, Resampled, points_of, walls_of
from mlmf_hpc.models.solvers.solver import LOG_SEARCH_BYTES, ONE_GRID_FOR_EACH_LEVEL, Solver

log = logging.getLogger("mlmf_hpc")

_GAUGES = "sfincs_his.nc"
_TIED_TO_THE_GRID = ("qtrfile", "sbgfile", "inifile", "rstfile", "z0lfile", "infiltration_file", "vegetationfile")
_RECORDED_IN_OTHER_UNITS = ("rotation", "qinf", "tspinup")
_BY_BED_LEVEL = ("manning_land", "manning_sea", "rgh_lev_land")
# A recorded setting counts as the given one within these. Judgements, to allow for storage in single precision.
_SETTING_REL_TOL, _SETTING_ABS_TOL = 1e-5, 1e-30


class Spec(SolverSpec):
    kind = "sfincs"

    sfincs: Line


class Sfincs(Solver):
    deck_file, ignore_case = "sfincs.inp", False
    default_file, logs = "sfincs_map.nc", (_GAUGES, "sfincs.log")
    settings, clock, step = "inp", "time", "dtout"
    coordinates = ("x", "y")
    maximum, maximum_needs = "zsmax", "set dtmaxout"
    time_step = "alpha"

    def objection(self, deck: Keywords, resampled: bool) -> str | None:
        overriding = [key for key in ("manningfile", "sbgfile") if deck.file(key)]
        overriding += [key for key in ("manning_land", "manning_sea") if (number(deck.word(key)) or 0) > 0]
        if "manning" in self.set_here and overriding:
            return f"the deck's {overriding[0]} overrides manning; set that keyword instead, or take it out of the deck"
        tied = [key for key in _TIED_TO_THE_GRID if deck.file(key)] + [
            k for k in BY_CELL if deck.word(k).endswith(".nc")
        ]
        if resampled and tied:
            return f"refine cannot resample the deck's {tied[0]}. {ONE_GRID_FOR_EACH_LEVEL}"
        return sfincs_forcing.objection(deck, self.forcings)

    def gauges(self, deck: Keywords) -> dict[str, tuple[float, ...]]:
        path, found = deck.file("obsfile"), dict[str, tuple[float, ...]]()
        for line in text.decode(path.read_bytes()).split("\n") if path and path.is_file() else ():
            x, y, name = [*line.split(maxsplit=2), "", "", ""][:3]
            if (east := number(x)) is not None and (north := number(y)) is not None:
                found.setdefault(name.strip().strip("'\""), (east, north))
        return found

    def sources(self) -> dict[str, Path | str]:
        found, deck = super().sources(), self.planned_deck()
        for key in sorted(self.set_here.intersection(_BY_BED_LEVEL)):
            for file in [file for file in ("sbgfile", "manningfile") if deck.file(file)][:1]:
                log.warning(
                    "%s.keywords.%s = %r has no effect, because the deck's %s holds the roughness; "
                    "to vary the roughness, make several such files and choose one with a template",
                    *(self.place, key, self.spec.keywords[key], file),
                )
        files = filter(None, map(deck.file, ("mskfile", "obsfile", "srcfile", "drnfile", "weirfile", "thdfile")))
        keys = ("mmax", "nmax", "dx", "dy", "x0", "y0", "rotation", "mskfile", "indexfile")
        # A grid that a template or a hook makes is known only in a run.
        if not any(is_template(deck.values.get(key, "")) for key in keys) and all(map(self.is_plain_file, files)):
            try:
                found |= self._check_grids(deck)
            except (RunFailure, OSError) as error:
                raise InputError(f"{self.place}: {self.explain(error)}") from None
        return found

    def _check_grids(self, deck: Keywords) -> dict[str, str]:
        """Make each level's grid. Returns marks that outdate the runs which release 0.1 got wrong on this deck."""
        grids, marks = {factor: self._resampled(deck, factor) for factor in self.factors}, {}
        if joining := [f"{factor:g}" for factor, grid in grids.items() if grid.joins_basins]:
            log.warning(
                "%s: with refine = %s, a strip of inactive cells is lost, so water passes where the deck has a wall; "
                "draw that wall as a thin dam, or use finer grids",
                *(self.place, some(joining)),
            )
        if any(grid.needs_repairs for grid in grids.values()):
            marks["the way in which refine keeps boundaries, sources and gauges"] = "repaired"
        if (walls := walls_of(deck)) and not deck.file("qtrfile"):
            places = [reader.at for reader in self.readers.values() if reader.at and len(reader.at) == 2]
            for grid, place in product([Geometry.of(deck).refined(f) for f in self.spec.refine or (1,)], places):
                row, column = np.floor(np.subtract(grid.position(*place), 0.5)) + 0.5
                if walls.between(
                    place, np.array([grid.point(row + i, column + j) for i in (0, 1) for j in (0, 1)])
                ).any():
                    marks["the way in which gauges beside a weir or thin dam are read"] = "from their own side"
        return marks

    def adjust(self, workdir: Path, names: Names) -> None:
        super().adjust(workdir, names)
        self.deck(workdir).set({"outputformat": "net"})

    def _resampled(self, deck: Keywords, factor: float) -> Resampled:
        return Resampled(deck, factor, {name: reader.at for name, reader in self.readers.items() if reader.at})

    def resample(self, deck: Keywords, factor: float) -> None:
        self._resampled(deck, factor).write()

    def force(self, deck: Keywords, kind: str, forcing: Forcing, names: Names) -> None:
        sfincs_forcing.apply(deck, kind, forcing, names)

    def duration(self, deck: Keywords) -> float:
        return sfincs_forcing.span(deck)[1]

    def on_grid(self, output: NetCdf, reader: Reader, name: str) -> Reader:
        if mesh.FACES not in output or not reader.at:
            return reader
        if len(reader.at) < 2 or reader.quantity == "runup":
            raise RunFailure(f"on a quadtree, {name} needs both x and y, and its quantity cannot be runup")
        cells, active = output.mesh, self.active(output)
        found = [cell for cell in cells.cells_at(reader.at) if active is None or active[cell]]
        if not found:
            raise RunFailure(f"{name} at {list(reader.at)} is in no active cell of {output.name}; check its x and y")
        return reader.model_copy(update={"at": None, "coordinates": None, "index": {cells.dimension: found[0]}})

    def preferred_cells(self, output: NetCdf, reader: Reader, deck: Keywords) -> Array | None:
        active = self.active(output)
        if active is None or len(reader.at or ()) < 2 or not (walls := walls_of(deck)):
            return active
        assert reader.at
        centres, ranks = self.centres(output), 2 * active.astype(int)
        near = np.argsort(((centres - reader.at) ** 2).sum(axis=1))[:NEARBY_CELLS]
        ranks.flat[near[walls.between(reader.at, centres[near])]] //= 2
        return ranks

    def active(self, output: NetCdf) -> Array | None:
        return np.asarray(output.variable("msk").values[...]) > 0 if "msk" in output else None

    def grid(self, output: NetCdf, deck: Keywords) -> Grid:
        """A regular grid comes from the deck, since the output's coordinates are rounded to half a metre."""
        crs = output.crs or (f"EPSG:{code:.0f}" if (code := number(deck.word("epsg"))) else None)
        if mesh.FACES in output:
            return replace(super().grid(output, deck), crs=crs)
        shape, x0, y0, dx, dy, angle = Geometry.of(deck)
        cos, sin = math.cos(angle), math.sin(angle)
        return Grid(shape, affine=(dx * cos, -dy * sin, x0, dx * sin, dy * cos, y0), crs=crs)

    def read_field(self, folder: readers.Folder, reader: Reader, name: str) -> Field:
        """The series at one of the deck's own gauges comes from their file, which has more times than the map."""
        gauge = self.keys[name]
        if (
            reader.at
            and reader.at == self._gauges.get(gauge)
            and reader.variable == "zs"
            and (folder.path / _GAUGES).exists()
        ):
            stations = folder.open(_GAUGES, "netcdf").variable("station_name")
            names = [bytes(np.asarray(row)).decode(errors="replace").strip("\0 ") for row in stations.values[...]]
            if gauge in names:
                own = {"file": _GAUGES, "variable": "point_zs", "index": {stations.dims[0]: names.index(gauge)}}
                return folder.read_field(Reader.model_validate(own | {"range": reader.range}), name)
        return super().read_field(folder, reader, name)

    def centres(self, output: NetCdf) -> Array:
        return output.mesh.corners.mean(axis=1) if mesh.FACES in output else super().centres(output)

    def inflows(self, deck: Keywords) -> Array:
        points = points_of(deck)
        return np.reshape([*points.get("srcfile", ()), *points.get("drnfile", ())], (-1, 2))

    def last_words(self, workdir: Path) -> str:
        said = "\n".join(
            launching.tail(workdir / name, LOG_SEARCH_BYTES) for name in (launching.STDOUT, launching.STDERR)
        )
        return " ".join(" ".join(re.findall(r"(?im)^.*error.*$", said)[:1]).split())

    def was_ignored(self, key: str, deck: Keywords, used: dict[str, Any], workdir: Path) -> bool:
        given = number(deck.word(key))
        if given is None or key in _RECORDED_IN_OTHER_UNITS or not isinstance(used[key], np.number):
            return False
        return not math.isclose(given, used[key], rel_tol=_SETTING_REL_TOL, abs_tol=_SETTING_ABS_TOL)

    def is_unknown(self, key: str, others: Collection[str], workdir: Path) -> bool:
        # SFINCS records only some of its file names, and those keywords are too alike to spot a misspelling.
        return not (key.islower() and key.endswith("file")) and super().is_unknown(key, others, workdir)

    def hidden_failure(self, output: NetCdf, deck: Keywords) -> str | None:
        if "status" in output and (status := float(np.ravel(output.variable("status").values[...])[-1])):
            return f"its status is {status:g}, so the run failed"
        if (boundary := deck.file("bzsfile")) and boundary.exists():
            words = text.decode(boundary.read_bytes()).strip().rpartition("\n")[2].split()
            end = number(words[0]) if words else None
            if end is not None and end < self.duration(deck):
                return f"{boundary.name} ends at {end:g} s of {self.duration(deck):g} s, so the last levels are wrong"
        return None


program = Sfincs


def sources(campaign: Campaign, spec: Spec) -> dict[str, Path | str]:
    return Sfincs(campaign, spec).sources()


def load(campaign: Campaign, spec: Spec) -> Loaded:
    return Sfincs(campaign, spec).load()
