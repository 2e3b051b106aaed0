"""Running XBeach: checking its deck, and reading and checking its output."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import SolverSpec
from mlmf_hpc.config.schema import Line
from mlmf_hpc.models import launching
from mlmf_hpc.models.protocol import Loaded
from mlmf_hpc.models.readers.netcdf import NetCdf
from mlmf_hpc.models.rendering import Names
from mlmf_hpc.models.solvers import grids
from mlmf_hpc.models.solvers.forcing import Forcing, Series
from mlmf_hpc.models.solvers.keywords import Keywords
from mlmf_hpc.models.solvers.solver import LOG_SEARCH_BYTES, ONE_GRID_FOR_EACH_LEVEL, Solver

NOT_READ = -123  # what XBeach records for a setting that it never read
_DEFAULT_NY, _DEFAULT_TSTOP = 2, 2000  # XBeach's own defaults
# Warnings about keywords come first in their log, so more of it is searched than for errors. The size is a judgement.
_WARNING_SEARCH_BYTES = 10**6
# Grid files that are interpolated linearly when resampled.
_SMOOTH = (
    "depfile",
    "xfile",
    "yfile",
    "ne_layer",
    "bedfricfile",
    "wavfricfile",
    "zsinitfile",
    "aquiferbotfile",
    "gw0file",
)
_TIDE = "forcing_water_level.txt"
# Grid files of class numbers, which take the nearest point's value.
_CLASSES = ("veggiemapfile",)


class Spec(SolverSpec):
    kind = "xbeach"

    xbeach: Line


class XBeach(Solver):
    deck_file, ignore_case = "params.txt", True
    default_file, logs = "xboutput.nc", ("XBlog.txt", "XBwarning.txt", "XBerror.txt")
    settings, clock, step = "_parameters", "globaltime", "tintg"
    coordinates = ("globalx", "globaly")
    maximum, maximum_needs = "zs_max", "list zs under nmeanvar and zb under nglobalvar"
    time_step = "CFL"

    def objection(self, deck: Keywords, resampled: bool) -> str | None:
        given = deck.values.keys() | self.set_here
        if "bedfriccoef" in self.set_here and "bedfriction" not in given:
            return 'XBeach reads bedfriccoef as Chezy\'s C by default; set the keyword bedfriction, e.g. to "manning"'
        if "bedfriccoef" in self.set_here and deck.file("bedfricfile"):
            return "the deck's bedfricfile overrides bedfriccoef; take it out"
        if "random" in self.set_here:
            return "random is always set to 0, so that the levels of one sample get the same waves"
        if resampled and (deck.word("gridform", "xbeach") != "xbeach" or deck.word("setbathy") == "1"):
            return f"refine cannot resample a Delft3D grid or setbathy. {ONE_GRID_FOR_EACH_LEVEL}"
        for kind in sorted(self.forcings.keys() - {"water_level"}):
            return f"XBeach takes only forcing.water_level; for forcing.{kind}, make the deck's own file a template"
        return None

    def adjust(self, workdir: Path, names: Names) -> None:
        super().adjust(workdir, names)
        # Otherwise the waves' phases come from the clock, and two levels of one sample have different seas.
        self.deck(workdir).set({"random": 0, "outputformat": "netcdf", "ncfilename": self.default_file})

    def resample(self, deck: Keywords, factor: float) -> None:
        old = int(deck.number("ny", _DEFAULT_NY)) + 1, int(deck.number("nx")) + 1
        new = grids.refined(old, factor)
        files = {path: key in _SMOOTH for key in (*_SMOOTH, *_CLASSES) if (path := deck.file(key))}
        for path, smooth in files.items():
            grids.write_text(path, grids.resample(grids.read_text(path, old), new, smooth))
        sizes = zip(("dy", "dx"), grids.stretch(old, new), strict=True)
        deck.set({"ny": new[0] - 1, "nx": new[1] - 1} | {k: deck.number(k) * s for k, s in sizes if k in deck.values})

    def force(self, deck: Keywords, kind: str, forcing: Forcing, names: Names) -> None:
        span, points, tide = (0.0, self.duration(deck)), int(deck.number("tideloc", 0)), deck.file("zs0file")
        own = (
            Series.read(tide, points) if points and tide else Series.constant(deck.number("zs0", 0), points or 1, span)
        )
        new = forcing.apply(own, span, names)
        # XBeach stops if rounding leaves the series an instant shorter than the run.
        new.at(np.append(new.times, span[1] + 1)).write(deck.folder / _TIDE)
        deck.set({"tideloc": points or 1, "zs0file": _TIDE, "zs0": None})

    def duration(self, deck: Keywords) -> float:
        return deck.number("tstop", _DEFAULT_TSTOP)

    def last_words(self, workdir: Path) -> str:
        said = launching.tail(workdir / "XBerror.txt", LOG_SEARCH_BYTES).splitlines()[:2]
        crash = re.findall(
            r"(?m)^.*(?:received signal|runtime error).*$", launching.tail(workdir / launching.STDERR, LOG_SEARCH_BYTES)
        )
        return " ".join(" ".join(said or crash).split())

    def _warned_of(self, key: str, workdir: Path) -> bool:
        warnings = launching.tail(workdir / "XBwarning.txt", _WARNING_SEARCH_BYTES)
        return bool(re.search(rf"(?i)statements of parameter ?{re.escape(key)} in", warnings))

    def was_ignored(self, key: str, deck: Keywords, used: dict[str, Any], workdir: Path) -> bool:
        # Values are not compared, since XBeach records some in other units.
        return self._warned_of(key, workdir) or (np.ndim(used[key]) == 0 and used[key] == NOT_READ)

    def is_unknown(self, key: str, others: Collection[str], workdir: Path) -> bool:
        return self._warned_of(key, workdir) and super().is_unknown(key, others, workdir)

    def hidden_failure(self, output: NetCdf, deck: Keywords) -> str | None:
        # In the field itself XBeach writes NaN as the fill value, as if the cell were dry.
        blown = [
            name
            for name in ("point_zs", "zs_mean")
            if name in output and np.isnan(output.variable(name).values[...]).any()
        ]
        return f"{blown[0]} holds NaN, so the run blew up" if blown else None


program = XBeach


def sources(campaign: Campaign, spec: Spec) -> dict[str, Path | str]:
    return XBeach(campaign, spec).sources()


def load(campaign: Campaign, spec: Spec) -> Loaded:
    return XBeach(campaign, spec).load()
