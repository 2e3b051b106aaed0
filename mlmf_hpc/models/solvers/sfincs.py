"""SFINCS."""

import math
import re
from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import SolverSpec
from mlmf_hpc.config.schema import Line
from mlmf_hpc.models import launching
from mlmf_hpc.models.protocol import Loaded, RunFailure
from mlmf_hpc.models.readers.netcdf import NetCdf
from mlmf_hpc.models.readers.table import number
from mlmf_hpc.models.rendering import Names
from mlmf_hpc.models.solvers import grids
from mlmf_hpc.models.solvers.keywords import Keywords
from mlmf_hpc.models.solvers.solver import Solver
from mlmf_hpc.models.template_folder import overwrite

# Binary, with one float for each active cell, whatever inputformat says.
_BY_CELL = (
    "manningfile",
    "qinffile",
    "scsfile",
    "smaxfile",
    "sefffile",
    "ksfile",
    "psifile",
    "sigmafile",
    "f0file",
    "fcfile",
    "kdfile",
    "volfile",
)
_TIED_TO_THE_GRID = ("sbgfile", "qtrfile", "inifile", "rstfile", "z0lfile")
_RECORDED_IN_OTHER_UNITS = ("rotation", "qinf")


class Spec(SolverSpec):
    kind = "sfincs"

    sfincs: Line


class Sfincs(Solver):
    deck_file, ignore_case = "sfincs.inp", False
    default_file, logs = "sfincs_map.nc", ("sfincs_his.nc", "sfincs.log")
    settings, clock, step = "inp", "time", "dtout"
    coordinates = ("x", "y")
    maximum, maximum_needs = "zsmax", "set dtmaxout"

    def objection(self, deck: Keywords, resampled: bool) -> str | None:
        overriding = [key for key in ("manningfile", "sbgfile") if deck.file(key)]
        overriding += [key for key in ("manning_land", "manning_sea") if (number(deck.word(key)) or 0) > 0]
        if "manning" in self.set_here and overriding:
            return f"the deck's {overriding[0]} overrides manning; take it out, or vary it instead"
        tied = [key for key in _TIED_TO_THE_GRID if deck.file(key)] + [
            k for k in _BY_CELL if deck.word(k).endswith(".nc")
        ]
        if resampled and tied:
            return f"refine cannot resample the deck's {tied[0]}; name one grid for each level with values"
        return None

    def adjust(self, workdir: Path, names: Names) -> None:
        super().adjust(workdir, names)
        self.deck(workdir).set({"outputformat": "net"})

    def resample(self, deck: Keywords, factor: float) -> None:
        old = int(deck.number("nmax")), int(deck.number("mmax"))
        new, is_text = grids.refined(old, factor), deck.word("inputformat", "bin").startswith("asc")
        mask_file, bed_file, index_file = (deck.file(key) for key in ("mskfile", "depfile", "indexfile"))
        if not mask_file or not bed_file or not (is_text or index_file):
            raise RunFailure("refine needs the deck's mskfile and depfile, and for binary input its indexfile")
        if is_text:
            mask = grids.read_text(mask_file, old)
            cells = np.flatnonzero(mask.T > 0)
        else:
            assert index_file
            cells = np.fromfile(index_file, "<i4")[1:] - 1
            mask = _unpack(mask_file, "i1", cells, old)
        new_mask = _resampled_mask(mask, new)
        new_cells = np.flatnonzero(new_mask.T > 0)
        for path in {bed_file, *filter(None, map(deck.file, _BY_CELL))}:
            as_text = is_text and path == bed_file
            values = grids.read_text(path, old) if as_text else _unpack(path, "<f4", cells, old)
            values = grids.resample(grids.spread(values, mask > 0), new)
            grids.write_text(path, values) if as_text else _pack(path, "<f4", new_cells, values)
        if is_text:
            grids.write_text(mask_file, new_mask)
        else:
            assert index_file
            _pack(mask_file, "i1", new_cells, new_mask)
            overwrite(index_file, np.append(len(new_cells), new_cells + 1).astype("<i4").tobytes())
        deck.set(_geometry(deck, old, new))

    def _seconds(self, deck: Keywords, key: str) -> float:
        """Since tref, as are the times of the output and the boundary."""
        try:
            stamps = ("".join(deck.values.get(name, "20000101 000000").split()[:2]) for name in ("tref", key))
            reference, moment = (datetime.strptime(stamp, "%Y%m%d%H%M%S") for stamp in stamps)
        except ValueError:
            raise RunFailure(f"tref and {key} must look like 20000101 000000") from None
        return (moment - reference).total_seconds()

    def duration(self, deck: Keywords) -> float:
        return self._seconds(deck, "tstop")

    def last_words(self, workdir: Path) -> str:
        said = "\n".join(launching.tail(workdir / name, 10**5) for name in (launching.STDOUT, launching.STDERR))
        return " ".join(" ".join(re.findall(r"(?im)^.*error.*$", said)[:1]).split())

    def was_ignored(self, key: str, deck: Keywords, used: dict[str, Any], workdir: Path) -> bool:
        given = number(deck.word(key))
        if given is None or key in _RECORDED_IN_OTHER_UNITS or not isinstance(used[key], np.number):
            return False
        return not math.isclose(given, used[key], rel_tol=1e-5, abs_tol=1e-30)

    def is_unknown(self, key: str, others: Collection[str], workdir: Path) -> bool:
        # SFINCS records only some of its file names, and they all look alike.
        return not (key.islower() and key.endswith("file")) and super().is_unknown(key, others, workdir)

    def hidden_failure(self, output: NetCdf, deck: Keywords) -> str | None:
        if "status" in output and (status := float(np.ravel(output.field("status").values[...])[-1])):
            return f"its status is {status:g}, so the run did not end well"
        if (boundary := deck.file("bzsfile")) and boundary.exists():
            words = text.decode(boundary.read_bytes()).strip().rpartition("\n")[2].split()
            end = number(words[0]) if words else None
            if end is not None and end < self.duration(deck):
                return f"{boundary.name} ends at {end:g} s of {self.duration(deck):g} s, so the last levels are wrong"
        return None


def _unpack(path: Path, dtype: str, cells: Array, shape: grids.Shape) -> Array:
    packed, values = np.fromfile(path, dtype), np.zeros(shape[0] * shape[1])
    if len(packed) != len(cells) or cells.max(initial=0) >= len(values):
        raise RunFailure(f"{path.name} has {len(packed)} values, which do not fit the grid's {len(cells)} active cells")
    values[cells] = packed
    return values.reshape(shape[::-1]).T


def _pack(path: Path, dtype: str, cells: Array, values: Array) -> None:
    overwrite(path, values.T.ravel()[cells].astype(dtype).tobytes())


def _resampled_mask(mask: Array, shape: grids.Shape) -> Array:
    """Boundaries stay one cell thick, along the edge of the active cells."""
    active, edge = grids.resample(mask, shape, smooth=False) > 0, grids.edge(mask > 0)
    if (inner := (mask > 1) & ~edge).any():
        raise RunFailure(f"refine cannot move the mask's {inner.sum()} boundary cells that are not on its edge")
    kinds = grids.resample(grids.spread(mask, edge), shape, smooth=False)
    return np.where(grids.edge(active), kinds, active).astype(int)


def _geometry(deck: Keywords, old: grids.Shape, new: grids.Shape) -> dict[str, object]:
    dx, dy, angle = deck.number("dx"), deck.number("dy"), math.radians(deck.number("rotation", 0))
    by_y, by_x = grids.stretch(old, new)
    # x0 and y0 are a corner, which moves when the first centre stays.
    along, across = dx * (1 - by_x) / 2, dy * (1 - by_y) / 2
    return {
        "nmax": new[0],
        "mmax": new[1],
        "dx": dx * by_x,
        "dy": dy * by_y,
        "x0": deck.number("x0", 0) + along * math.cos(angle) - across * math.sin(angle),
        "y0": deck.number("y0", 0) + along * math.sin(angle) + across * math.cos(angle),
    }


def sources(campaign: Campaign, spec: Spec) -> dict[str, Path | str]:
    return Sfincs(campaign, spec).sources()


def load(campaign: Campaign, spec: Spec) -> Loaded:
    return Sfincs(campaign, spec).load()
