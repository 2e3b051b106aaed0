"""SFINCS's forcing files other than plain series: netCDF, and the text of grids and spiderwebs."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.formats.netcdf import NetCdf
from mlmf_hpc.models.readers.formats.table import number
from mlmf_hpc.models.readers.variables import FileVariable
from mlmf_hpc.models.solvers.forcing import rounded
from mlmf_hpc.models.solvers.sfincs.deck import SfincsDeck
from mlmf_hpc.models.template_folder import overwrite

_SECONDS_IN = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
# The attributes that a rewritten netCDF file keeps.
_KEPT_TEXTS = "units", "coordinates", "crs_wkt"
_UNITS = re.compile(r"(seconds|minutes|hours|days)\s+since\s+(\d{4})\D(\d\d)\D(\d\d)(?:\D(\d\d)\D(\d\d)(?:\D(\d\d))?)?")


def _clock(units: str, name: str) -> tuple[int, datetime]:
    """The seconds in one unit of time, and its origin."""
    match = _UNITS.search(units)
    if match:
        unit, *date_and_time = match.groups(default="0")
        year, month, day, hour, minute, second = map(int, date_and_time)
        with suppress(ValueError):  # There is no such date.
            return _SECONDS_IN[unit], datetime(year, month, day, hour, minute, second)
    raise RunFailure(
        f'{name}: its times must be in a form like "minutes since 2000-01-01 00:00:00", not {units[:80]!r}'
    )


def _numeric_scalars(file: NetCdf) -> dict[str, FileVariable]:
    """Such as the variable that holds the coordinate system."""
    variables = {name: file.variable(name) for name in file.names()}
    return {name: data for name, data in variables.items() if not data.dims and data.values.dtype.kind in "iuf"}


class NetCdfInput:
    """The variables of a netCDF file that SFINCS reads.

    Those of `fields` that the file has must lie along time first. `any_unit` is for spiderwebs: in all other files
    SFINCS takes the times as whole minutes, whatever the file says.
    """

    def __init__(
        self, deck: SfincsDeck, key: str, fields: Sequence[str], others: Sequence[str], any_unit: bool = False
    ) -> None:
        self.path = deck.needed_file(key)
        self._key = key
        self._deck = deck
        self._fields = fields
        with closing(NetCdf(self.path)) as file:
            present_fields = [name for name in fields if name in file]
            stored = {name: file.variable(name) for name in ["time", *others, *present_fields]}
            stored |= _numeric_scalars(file)
            self._texts = {name: {kept: file.text(name, kept) for kept in _KEPT_TEXTS} for name in stored}
            self._dims = {name: data.dims for name, data in stored.items()}
            self._values = {name: np.array(data.values[...], self._type(name)) for name, data in stored.items()}
        for name in present_fields:
            self._check_field(name, stored[name])
        self.times = self._seconds_since_tref(any_unit)

    def _check_field(self, name: str, data: FileVariable) -> None:
        if data.dims[0] != "time":
            raise RunFailure(f"{self.path.name}: SFINCS needs time to be the first dimension of {name}; transpose it")
        if data.packing.scale != 1 or data.packing.offset != 0:
            raise RunFailure(f"{self.path.name}: SFINCS ignores the scale_factor and add_offset of {name}; unpack it")

    def _seconds_since_tref(self, any_unit: bool) -> Array:
        units = self._texts["time"]["units"]
        unit_seconds, origin = _clock(units, self.path.name)
        if unit_seconds != 60 and not any_unit:
            raise RunFailure(f"{self.path.name}: SFINCS takes its times as minutes, but they are {units}; convert them")
        counts = rounded(self._values["time"])
        if not any_unit:
            counts = np.trunc(counts)
        return counts * unit_seconds + self._deck.seconds(origin)

    def _type(self, name: str) -> str:
        return "f" if name in self._fields else "d"

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            raise RunFailure(f"{self.path.name} has no variable {name}")
        return self._values[name]

    def whole_minutes(self, times: Array) -> Array:
        """The times that the file can hold around each of these."""
        minutes = (times - self.times[0]) / 60
        return self.times[0] + 60 * np.union1d(np.floor(minutes), np.ceil(minutes))

    def write(self, changes: Mapping[str, Array], times: Array | None = None) -> None:
        """As netCDF3, whose text SFINCS can always read. With new `times`, all that lies along time must change."""
        values = self._values | dict(changes)
        if times is not None:
            values["time"] = np.rint((times - times[0]) / 60)
            origin = self._deck.moment("tref") + timedelta(seconds=times[0])
            self._texts["time"]["units"] = f"minutes since {origin.isoformat(' ')}"
        # To a file of its own, since several keywords may name the same one.
        self._deck.set({self._key: f"forcing_{self._key}.nc"})
        with netcdf_file(self._deck.folder / self._deck.word(self._key), "w", version=2) as file:
            for name, array in values.items():
                for dim, size in zip(self._dims[name], array.shape, strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                variable = file.createVariable(name, self._type(name), self._dims[name])
                variable.data[...] = array
                for key, value in self._texts[name].items():
                    if value:
                        setattr(variable, key, value.encode())


class MeteoText:
    """A grid or a spiderweb as text. After the header, each time has its own lines, then each quantity's rows."""

    def __init__(self, path: Path, deck: SfincsDeck, lines_of_time: int = 1) -> None:
        self.path = path
        self._lines = text.decode(path.read_bytes()).rstrip().split("\n")
        self._starts = [row for row, line in enumerate(self._lines) if line.startswith("TIME")]
        if not self._starts:
            raise RunFailure(f"{path.name} has no line that begins with TIME")
        self._rows = int(self._setting("n_rows"))
        self._columns = int(self._setting("n_cols"))
        self.quantities = int(self._setting("n_quantity"))
        self._lines_of_time = lines_of_time
        expected = lines_of_time + self.quantities * self._rows
        for start, length in zip(self._starts, np.diff([*self._starts, len(self._lines)]), strict=True):
            if length != expected:
                raise RunFailure(f"{path.name}, line {start + 1}: this time has {length} lines, and needs {expected}")
        self.times = np.array([self._time(row, deck) for row in self._starts])

    def _setting(self, key: str) -> float:
        match = re.search(rf"(?m)^{key}\s*=\s*(\S+)", "\n".join(self._lines[: self._starts[0]]))
        value = number(match[1]) if match else None
        if value is None or not math.isfinite(value):
            raise RunFailure(f"{self.path.name} needs a line such as {key} = 1 above its first TIME")
        return value

    def axes(self) -> tuple[Array, Array]:
        """The x and y of a grid's cells."""
        x = self._setting("x_llcorner") + self._setting("dx") * (np.arange(self._columns) + 0.5)
        y = self._setting("y_llcorner") + self._setting("dy") * (np.arange(self._rows) + 0.5)
        return x, y

    def _time(self, row: int, deck: SfincsDeck) -> float:
        where = f"{self.path.name}, line {row + 1}"
        given = self._lines[row].partition("=")[2]
        unit, origin = _clock(given, where)
        try:
            return float(re.split("seconds|minutes|hours|days", given)[0]) * unit + deck.seconds(origin)
        except ValueError:
            raise RunFailure(f"{where}: a number must follow TIME =") from None

    def _block(self, start: int, quantity: int) -> range:
        first = start + self._lines_of_time + quantity * self._rows
        return range(first, first + self._rows)

    def __getitem__(self, quantity: int) -> Array:
        """As (times, rows, columns)."""
        lines = [self._lines[row].replace(",", " ") for start in self._starts for row in self._block(start, quantity)]
        try:
            values = np.loadtxt(lines, usecols=range(self._columns), ndmin=2)
            return values.reshape(len(self._starts), self._rows, self._columns)
        except ValueError:
            raise RunFailure(f"{self.path.name} must have {self._columns} numbers in each row of values") from None

    def write(self, changes: Mapping[int, Array]) -> None:
        layout = " ".join(["%.8g"] * self._columns)
        for quantity, values in changes.items():
            for start, rows in zip(self._starts, values, strict=True):
                for row, numbers in zip(self._block(start, quantity), rows.tolist(), strict=True):
                    self._lines[row] = layout % tuple(numbers)
        overwrite(self.path, "\n".join([*self._lines, ""]).encode())


def write_uniform_grid(path: Path, deck: SfincsDeck, times: Array, values: Array) -> None:
    """A text grid with one value for each time. It spans any map, in metres or in degrees."""
    size = 5
    header = {
        "n_cols": size,
        "n_rows": size,
        "n_quantity": 1,
        "x_llcorner": -1e8,
        "y_llcorner": -1e8,
        "dx": 4e7,
        "dy": 4e7,
    }
    lines = [f"{key} = {value}" for key, value in header.items()]
    origin = deck.moment("tref") + timedelta(seconds=times[0])
    for time, value in zip(times, values, strict=True):
        lines.append(f"TIME = {time - times[0]:.0f} seconds since {origin.isoformat(' ', 'seconds')}")
        row = " ".join([f"{value:.8g}"] * size)
        lines += [row] * size
    overwrite(path, "\n".join([*lines, ""]).encode())
