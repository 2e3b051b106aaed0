"""Reading sfincs_map.nc, and finding the failures of a run that exited with 0."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import SPEEDS, Reader
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.models import launching
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays, flood
from mlmf_hpc.models.readers.flood import Window
from mlmf_hpc.models.readers.formats.netcdf import NetCdf
from mlmf_hpc.models.readers.formats.table import number
from mlmf_hpc.models.solvers.keywords import Keywords
from mlmf_hpc.models.solvers.output import SolverOutput
from mlmf_hpc.models.solvers.sfincs import forcing
from mlmf_hpc.models.solvers.sfincs.deck import UNRECORDED, SfincsDeck
from mlmf_hpc.models.solvers.sfincs.grid import NEARBY_CELLS, Geometry, points_of, walls_of
from mlmf_hpc.models.solvers.solver import LOG_SEARCH_BYTES

# In `unchecked`, this lets a run pass whose solver reported a file error.
FILE_ERRORS = "file_errors"
# What SFINCS prints when it cannot use a file or a value, and carries on.
_COMPLAINT = re.compile(r"(?m)^.*(?:NETCDF ERROR|not recognized|ERROR! Number of astro|spiderweb likely does not).*$")
# SFINCS computes these only in inner cells, and not in boundary cells.
INNER_VARIABLES = "vmax", "qmax", "tmax"
# The mask's values in inner cells.
_INNER_KINDS = 1, 4
# SFINCS records these in other units, or after bounding them.
_RECORDED_OTHERWISE = "rotation", "qinf", "tspinup", "nh_tstop", "t0out", "t1out", "bathtub_dt", "dtmax"
# A recorded setting counts as the given one within this share, which allows for storage in single precision.
_SETTING_REL_TOL = 1e-5
# Or within this amount, for a setting so small that single precision may hold it as 0.
_SETTING_ABS_TOL = 1e-30
# On the Charleston deck, qmax is under 2.3 times hmax times vmax in 99% of the wet cells. Beyond this it is junk.
_MOST_FLUX_RATIO = 100


class SfincsOutput(SolverOutput):
    settings = "inp"
    clock = "time"
    step = "dtout"
    coordinates = "x", "y"
    maximum = "zsmax"
    deck: SfincsDeck

    def __init__(self, file: NetCdf, deck: Keywords) -> None:
        super().__init__(file, deck)
        for name in INNER_VARIABLES:
            if name in file and self._is_inner is not None:
                file.blank(name, ~self._is_inner)

    # The grid

    @cached_property
    def _kinds(self) -> Array | None:
        if "msk" not in self.file:
            return None
        return np.asarray(self.file.variable("msk").values[...])

    @cached_property
    def _is_inner(self) -> Array | None:
        if self._kinds is None:
            return None
        return np.isin(self._kinds, _INNER_KINDS)

    def active(self, reader: Reader) -> Array | None:
        if self._kinds is None:
            return None
        if reader.quantity in SPEEDS or reader.variable in INNER_VARIABLES:
            return self._is_inner
        return self._kinds > 0

    @property
    def has_lowest_points(self) -> bool:
        return self.deck.file("sbgfile") is not None

    def grid(self) -> Grid:
        """A regular grid comes from the deck where it can, since the output's coordinates are rounded."""
        crs = self.file.crs or self.deck.crs
        if self.file.topologies or self.deck.file("qtrfile"):  # A quadtree of one level is written as regular.
            return replace(super().grid(), crs=crs)
        geometry = Geometry.of(self.deck)
        return Grid(geometry.shape, affine=geometry.affine, crs=crs)

    def centres(self) -> Array:
        if self.file.topologies:
            mesh = self.file.topologies[0].mesh
            return mesh.for_every_face(mesh.centres)
        return super().centres()

    def on_grid(self, reader: Reader, name: str) -> Reader:
        if not self.file.topologies or not reader.at:
            return reader
        if len(reader.at) < 2 or reader.quantity == "runup":
            raise RunFailure(f"on a quadtree, {name} needs both x and y, and its quantity cannot be runup")
        quadtree = self.file.topologies[0]
        active = self.active(reader)
        cells = [cell for cell in quadtree.mesh.faces_at(reader.at).tolist() if active is None or active[cell]]
        if not cells:
            raise RunFailure(f"{name} at {list(reader.at)} is in no active cell of {self.file.name}; check its x and y")
        return reader.model_copy(update={"at": None, "coordinates": None, "index": {quadtree.face_dimension: cells[0]}})

    def preferred_cells(self, reader: Reader) -> Array | None:
        """With walls, an active cell has the rank 2, or 1 if a wall lies between it and the reader's place."""
        active = self.active(reader)
        if active is None or not reader.at or len(reader.at) < 2:
            return active
        walls = walls_of(self.deck)
        if not walls:
            return active
        centres = self.centres()
        squared_distances = ((centres - reader.at) ** 2).sum(axis=1)
        near = np.argsort(squared_distances)[:NEARBY_CELLS]
        behind_a_wall = near[walls.between(reader.at, centres[near])]
        ranks = 2 * active.astype(int)
        ranks.flat[behind_a_wall] //= 2
        return ranks

    def inflows(self) -> Array:
        points_by_key = points_of(self.deck)
        points_by_key.pop("obsfile", None)
        return np.reshape([point for points in points_by_key.values() for point in points], (-1, 2))

    # The water

    def _depth_at(self, step: int) -> Array:
        """In one of the maps, with 0 where dry."""
        return np.nan_to_num(arrays.at_step(self.file, "zs", step) - self.last_bed)

    def _depths(self) -> Iterator[Array]:
        """The greatest in each window."""
        return (np.nan_to_num(level - self.last_bed) for level in self.file.records("zsmax"))

    def speed(self) -> Array:
        self.need("vmax")
        return np.fmax(self.file.highest("vmax"), 0)

    def depth_speed(self) -> Array:
        """SFINCS starts its first window from memory that it has not cleared; see `Sfincs.variables`."""
        self.need("qmax")
        fluxes = self.file.records("qmax")
        first = next(fluxes)
        if "vmax" in self.file:
            product = next(self._depths()) * next(self.file.records("vmax"))
            first = np.where(first > _MOST_FLUX_RATIO * product, product, first)
        return np.fmax(reduce(np.fmax, fluxes, first), 0)

    def windows(self, wet_depth: float) -> Iterator[Window]:
        self.need("timemax")
        # Below this depth SFINCS's water no longer flows, so a film of it stays on all land that has flooded.
        wet_depth = max(wet_depth, self.deck.setting("huthresh"))
        ends = np.minimum(self.times("timemax") - self.deck.span[0], self.length)
        estimates = flood.windows_from_maxima(ends, self._depth_at(0), self._depths(), self._depth_at(-1), wet_depth)
        if "tmax" not in self.file or not math.isclose(self.deck.setting("twet_threshold"), wet_depth):
            return estimates
        return (
            window._replace(wet_seconds=np.where(np.isnan(timed), window.wet_seconds, timed))
            for window, timed in zip(estimates, self.file.records("tmax"), strict=False)
        )

    # Failures

    @property
    def time_tolerance(self) -> float:
        return self.deck.time_tolerance

    def known_keywords(self, recorded: Collection[str]) -> set[str]:
        return {*recorded, *UNRECORDED}

    def had_no_effect(self, key: str, recorded: Any) -> bool:
        given = number(self.deck.word(key))
        if given is None or key in _RECORDED_OTHERWISE or not isinstance(recorded, np.number):
            return False
        return not math.isclose(given, recorded, rel_tol=_SETTING_REL_TOL, abs_tol=_SETTING_ABS_TOL)

    def is_unknown(self, key: str, is_set_here: bool) -> bool:
        # The names of files are too alike to tell a deck's old one from a misspelt one.
        return key not in UNRECORDED and (is_set_here or not (key.islower() and key.endswith("file")))

    def hidden_failure(self, unchecked: Collection[str]) -> str | None:
        if "status" in self.file:
            status = float(np.ravel(self.file.variable("status").values[...])[-1])
            if status:
                return f"its status is {status:g}, so the run failed"
        complaints = [] if FILE_ERRORS in unchecked else self._complaints()
        if complaints:
            return (
                f'it could not use a part of its deck, and carried on without it: "{complaints[0]}". Check the files '
                "and values that the deck names; in netCDF, SFINCS needs text attributes of the type char. If that "
                f'is harmless, list "{FILE_ERRORS}" in unchecked'
            )
        return forcing.shortfall(self.deck, unchecked)

    def _complaints(self) -> list[str]:
        said = "\n".join(
            launching.head(self.deck.folder / name, LOG_SEARCH_BYTES) for name in (launching.STDERR, launching.STDOUT)
        )
        lines = (" ".join(line.split()) for line in _COMPLAINT.findall(said))
        complaints = list(dict.fromkeys(lines))
        of_missing_variables = [line for line in complaints if "Variable not found" in line]
        if of_missing_variables and self._has_rain_in_lower_case():
            complaints.remove(of_missing_variables[0])
        return complaints

    def _has_rain_in_lower_case(self) -> bool:
        """SFINCS reports that it has not found Precipitation, and then takes precipitation."""
        path = self.deck.file("netamprfile")
        if not path or self.deck.file("amprfile"):
            return False
        with closing(NetCdf(path)) as file:
            return "precipitation" in file and "Precipitation" not in file
