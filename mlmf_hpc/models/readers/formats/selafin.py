"""TELEMAC's Selafin, in single or double precision and either byte order.

It is a series of Fortran records, each between two copies of its length. The first give the variables and the mesh.
Then each time has one record with its seconds, and one for each variable with a value at each node.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.fields import building, cf, units
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.fields.mesh import Mesh
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays, selection
from mlmf_hpc.models.readers.variables import File, FileVariable
from mlmf_hpc.models.readers.water import Records, Water, combined

_TITLE_BYTES = 80
# A variable's record has its name in this many bytes, and then its units in as many.
_NAME_BYTES = 16
# Of an integer, such as a record's length.
_INTEGER_BYTES = 4
# TELEMAC writes a few dozen.
_MAX_VARIABLES = 10_000
# Positions among the header's ten parameters.
_X_ORIGIN = 2
_Y_ORIGIN = 3
_PLANES = 6
_HAS_DATE = 9
# In English and in French.
_NAMES = {
    "bed": ("BOTTOM", "FOND"),
    "level": ("FREE SURFACE", "SURFACE LIBRE"),
    "depth": ("WATER DEPTH", "HAUTEUR D'EAU"),
    "speed": ("SCALAR VELOCITY", "VITESSE SCALAIRE"),
    "u": ("VELOCITY U", "VITESSE U"),
    "v": ("VELOCITY V", "VITESSE V"),
    "max_level": ("HIGH WATER MARK", "COTE MAXIMUM"),
    "max_speed": ("HIGHEST VELOCITY", "VITESSE MAXIMUM"),
}
_SPEEDS = "speed", "u", "v", "max_speed"


class _Records:
    """Goes through a file's Fortran records."""

    def __init__(self, path: Path) -> None:
        self._name = path.name
        self.bytes = np.memmap(path, np.uint8, "r").view(np.ndarray)
        self.position = 0
        self.order = "<" if self.bytes[0] == _TITLE_BYTES else ">"

    def damaged(self, what: str) -> RunFailure:
        return RunFailure(f"{self._name} is damaged, or is no Selafin file: {what}")

    def cut_short(self, where: str) -> RunFailure:
        return RunFailure(f"{self._name} is cut short, within {where}; did the run end early, or the disk fill?")

    def _length(self, position: int, what: str) -> int:
        if position + _INTEGER_BYTES > len(self.bytes):
            raise self.cut_short(what)
        return int(self.bytes[position : position + _INTEGER_BYTES].view(f"{self.order}u4")[0])

    def next(self, what: str, *lengths: int) -> Array:
        """The bytes of the next record, which must have one of these lengths."""
        length = self._length(self.position, what)
        start = self.position + _INTEGER_BYTES
        if length not in lengths or self._length(start + length, what) != length:
            raise self.damaged(f"the record of {what} does not have the length of {lengths[0]:,} bytes")
        self.position = start + length + _INTEGER_BYTES
        return self.bytes[start : start + length]

    def integers(self, what: str, count: int) -> Array:
        return self.next(what, count * _INTEGER_BYTES).view(f"{self.order}i4")

    def reals(self, what: str, count: int) -> Array:
        """Their length tells the precision. The title may not."""
        data = self.next(what, 4 * count, 8 * count)
        return data.view(f"{self.order}f{len(data) // count}")


class Selafin(File):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        records = _Records(path)
        records.next("its title", _TITLE_BYTES)
        self._units = _variables(records)
        self._read_mesh(records)
        self._read_times(records)

    def _read_mesh(self, records: _Records) -> None:
        parameters = records.integers("its parameters", 10)
        if parameters[_HAS_DATE] == 1:
            records.integers("its date", 6)
        faces, nodes, corners, _ = records.integers("the size of its mesh", 4).tolist()
        if corners == 6 or parameters[_PLANES] > 1:
            raise RunFailure(f"{self.name} is three-dimensional; name TELEMAC-3D's 2D result file")
        if min(faces, nodes) < 1 or corners not in (3, 4):
            raise records.damaged(f"its mesh has {nodes:,} nodes, and {faces:,} elements with {corners:,} corners")
        building.check_mesh_size(nodes, faces, corners)
        self._faces = records.integers("its elements", faces * corners).reshape(faces, corners)
        records.integers("its boundary", nodes)
        self._x = records.reals("its x", nodes) + np.float64(parameters[_X_ORIGIN])
        y = records.reals("its y", nodes)
        self._y = y + np.float64(parameters[_Y_ORIGIN])
        self._real = y.dtype

    def _read_times(self, records: _Records) -> None:
        """The values stay in the file, as views that step over the records between them."""
        real = self._real
        nodes = len(self._x)
        time_bytes = real.itemsize + 2 * _INTEGER_BYTES
        map_bytes = nodes * real.itemsize + 2 * _INTEGER_BYTES
        step_bytes = time_bytes + len(self._units) * map_bytes
        steps, left_over = divmod(len(records.bytes) - records.position, step_bytes)
        if left_over:
            raise records.cut_short(f"its time number {steps + 1:,}")
        by_step = records.bytes[records.position :].reshape(steps, step_bytes)

        def contents(start: int, size: int) -> Array:
            """Of the record that begins here in each step."""
            first = start + _INTEGER_BYTES
            if (by_step[:, start:first].view(f"{records.order}u4") != size).any():
                raise records.damaged("the records of its times do not fit its mesh")
            return by_step[:, first : first + size].view(real)

        self._values = {"time": contents(0, real.itemsize)[:, 0]}
        for position, name in enumerate(self._units):
            self._values[name] = contents(time_bytes + position * map_bytes, nodes * real.itemsize)

    def __contains__(self, variable: object) -> bool:
        return variable in self._values or variable in ("x", "y")

    def variable(self, variable: str | int) -> FileVariable:
        if variable in ("x", "y"):
            return FileVariable(("node",), self._x if variable == "x" else self._y)
        if variable not in self._values:
            raise self.lacks(f"variable {variable}", self._values)
        values = self._values[str(variable)]
        return FileVariable(("time", "node")[: values.ndim], values)

    def attributes(self, variable: str | int) -> cf.Attributes:
        return {"units": "s" if variable == "time" else self._units.get(str(variable), "").lower()}

    @cached_property
    def _mesh(self) -> Mesh:
        return building.mesh_of(self._x, self._y, self._faces, first=1)

    def native_grid(self, dims: Sequence[str], crs: str | None) -> Grid | None:
        if list(dims) != ["node"]:
            return None
        grid = building.on_mesh(self._mesh, on_nodes=True)
        if not cf.is_on_the_globe(grid):  # Otherwise it may be in degrees.
            grid = replace(grid, coordinate_unit=1.0)
        return cf.in_system(grid, crs)

    def _records(self, role: str) -> Records | None:
        name = next((name for name in _NAMES[role] if name in self._units), None)
        if not name:
            return None
        size_of = units.metres_a_second_in if role in _SPEEDS else units.metres_in
        factor = size_of(self._units[name]) if self._units[name] else 1.0  # TELEMAC computes in metres.
        if not factor:
            raise RunFailure(f"{name} in {self.name} has the units {self._units[name]!r}, which are not known")
        return arrays.records_of(self, name, "time").scaled(factor)

    def water(self, reader: Reader) -> Water:
        self.refuse_keys(reader, "variable", "bed")
        found = {role: self._records(role) for role in _NAMES}
        speed = found["speed"]
        if not speed and found["u"] and found["v"]:
            speed = combined(np.hypot, found["u"], found["v"])
        grid = self.native_grid(["node"], reader.crs)
        assert grid
        return Water(
            grid=grid,
            advice="list H, B, U and V in TELEMAC's VARIABLES FOR GRAPHIC PRINTOUTS, and name its results file",
            times=lambda: selection.values_of(self.variable("time"), {}, f"the time in {self.name}"),
            bed=found["bed"],
            level=found["level"],
            depth=found["depth"],
            speed=speed,
            tracked={role: records for role, records in found.items() if records and role.startswith("max_")},
        )


def _variables(records: _Records) -> dict[str, str]:
    """The units of each, by its name."""
    count, quadratic = records.integers("its number of variables", 2).tolist()
    if not 0 <= count <= _MAX_VARIABLES or quadratic:
        raise records.damaged(f"it claims {count:,} linear variables and {quadratic:,} others")
    variables: dict[str, str] = {}
    for position in range(count):
        label = records.next("a variable's name", 2 * _NAME_BYTES).tobytes().decode("latin-1")
        name = label[:_NAME_BYTES].strip("\0 ")
        if name in (*variables, "time", "x", "y"):
            name += f" ({position + 1})"
        variables[name] = label[_NAME_BYTES:].strip("\0 ")
    return variables


OPEN = Selafin
