"""ANUGA's .sww, which is netCDF with a mesh of triangles. It has no attributes, and is in metres and seconds."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.fields import building, cf
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.fields.mesh import Mesh
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays, selection
from mlmf_hpc.models.readers.formats.netcdf import NetCdf
from mlmf_hpc.models.readers.formats.ugrid import Topology
from mlmf_hpc.models.readers.water import Records, Water, combined

_CLOCK = "number_of_timesteps"
# The ending of a variable's name if it has the triangles' own values, and not their corners'.
_OF_TRIANGLES = "_c"
# The EPSG codes of WGS 84's UTM zones are these plus the zone.
_UTM_CODES = {"northern": 32600, "southern": 32700}
_UTM_ZONES = range(1, 61)


class Sww(NetCdf):
    @classmethod
    def recognises(cls, path: Path) -> bool:
        with closing(NetCdf(path)) as file:
            return "volumes" in file and "number_of_volumes" in file.variable("volumes").dims

    @cached_property
    def _topology(self) -> Topology:
        return Topology(self, "volumes", "x", "y", self.variable("volumes").dims[0])

    @cached_property
    def _mesh(self) -> Mesh:
        """The file's coordinates are measured from a corner."""
        mesh = self._topology.mesh
        x, y = (cf.number_of(self.global_attributes, corner, 0) for corner in ("xllcorner", "yllcorner"))
        return building.mesh_of(mesh.node_x + x, mesh.node_y + y, mesh.faces)

    @cached_property
    def crs(self) -> str | None:
        """A UTM zone alone is none, since ANUGA writes the southern false northing everywhere."""
        attributes = self.global_attributes
        stated = cf.system_of({"epsg": attributes.get("epsg")})
        zone = cf.number_of(attributes, "zone", -1)
        code = _UTM_CODES.get(cf.text_of(attributes.get("hemisphere")))
        is_wgs84 = cf.text_of(attributes.get("datum", "wgs84")).lower() == "wgs84"
        if not stated and code and zone in _UTM_ZONES and is_wgs84:
            return f"EPSG:{code + int(zone)}"
        return stated

    def native_grid(self, dims: Sequence[str], crs: str | None) -> Grid | None:
        if list(dims) not in ([self._topology.node_dimension], [self._topology.face_dimension]):
            return None
        grid = building.on_mesh(self._mesh, on_nodes=dims[0] == self._topology.node_dimension)
        return cf.in_system(replace(grid, coordinate_unit=1.0), crs)

    def _records(self, name: str, space: str) -> Records | None:
        """None unless the file has the variable along this dimension."""
        if name not in self or [dim for dim in self.variable(name).dims if dim != _CLOCK] != [space]:
            return None
        return arrays.records_of(self, name, _CLOCK if _CLOCK in self.variable(name).dims else None)

    def water(self, reader: Reader) -> Water:
        self.refuse_keys(reader, "variable", "bed")
        if "tri_l2g" in self:
            raise RunFailure(f"{self.name} is one processor's part of the mesh; have the run call domain.sww_merge()")
        ending = ""
        space = self._topology.node_dimension
        if all(name + _OF_TRIANGLES in self for name in ("stage", "elevation")):
            ending = _OF_TRIANGLES
            space = self._topology.face_dimension
        level = self._records(f"stage{ending}", space)
        bed = self._records(f"elevation{ending}", space) or self._records("z", space)
        x_momentum = self._records(f"xmomentum{ending}", space)
        y_momentum = self._records(f"ymomentum{ending}", space)
        speed = None
        if level and bed and x_momentum and y_momentum:
            speed = combined(_speed, x_momentum, y_momentum, level, bed)
        grid = self.native_grid([space], reader.crs or self.crs)
        assert grid
        return Water(
            grid=grid,
            advice="have ANUGA store the elevation, the stage and both momenta, at several times",
            times=lambda: selection.values_of(self.variable("time"), {}, f"time in {self.name}"),
            bed=bed,
            level=level,
            speed=speed,
        )


def _speed(x_momentum: Array, y_momentum: Array, level: Array, bed: Array) -> Array:
    return ratio(np.hypot(x_momentum, y_momentum), level - bed)


OPEN = Sww
