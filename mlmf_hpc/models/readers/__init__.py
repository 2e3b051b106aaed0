"""Reading outputs from the files that a program wrote.

To add a format, write a module in `formats` that sets `OPEN` to its `File` subclass, and list it in `FORMATS` in
config/readers.py.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import some
from mlmf_hpc.fields import units
from mlmf_hpc.fields.grid import Field
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays, quantities, recognition, selection
from mlmf_hpc.models.readers.variables import File
from mlmf_hpc.models.readers.water import RecordedFlood


class Folder(ExitStack):
    """A finished run's files, each opened once."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self._formats: dict[str, str] = {}  # as recognised, by the file's name
        self._files: dict[tuple[str, str], File] = {}
        self._floods: dict[str, RecordedFlood] = {}

    def _written(self, name: str) -> Path:
        path = self.path / name
        try:
            size = os.stat(path).st_size
        except OSError:
            present = some(sorted(os.listdir(self.path)), 12)
            raise RunFailure(f"it wrote no {name}; its folder holds {present}") from None
        if not size:
            raise RunFailure(f"{name} is empty")
        return path

    def open(self, name: str, kind: str) -> File:
        if (name, kind) not in self._files:
            file = recognition.opener(kind)(self._written(name))
            self._files[name, kind] = file
            self.callback(file.close)
        return self._files[name, kind]

    @contextmanager
    def _file(self, reader: Reader) -> Iterator[File]:
        name = str(reader.file)
        try:
            yield self.open(name, reader.format or self._recognised(name, reader))
        except OSError as error:
            raise RunFailure(f"{name} cannot be read, and may be damaged or cut short: {str(error)[:200]}") from None

    def _recognised(self, name: str, reader: Reader) -> str:
        if name not in self._formats:
            self._formats[name] = recognition.format_of(self._written(name))
        kind = self._formats[name]
        if reader.index or reader.coordinates:  # They speak of the arrays as they are stored.
            return recognition.opener(kind).stored_as or kind
        return kind

    def _flood(self, file: File, reader: Reader) -> RecordedFlood:
        """It is kept, since every gauge needs the whole map."""
        key = reader.model_dump_json(exclude={"at", "dry", "over_time", "range"})
        if key not in self._floods:
            self._floods[key] = RecordedFlood(file.water(reader), file.name, reader.wet_depth)
        return self._floods[key]

    def read(self, reader: Reader, output: str, output_units: str | None = None) -> float:
        with self._file(reader) as file:
            if reader.quantity:
                return in_range(quantities.number(self._flood(file, reader), reader, output), reader, output)
            value = selection.select(file, reader, output)
            stated = file.units(selection.variable_name(file, reader, output))
        if units.factor(stated, output_units) != 1:
            raise RunFailure(
                f'{file.name} gives {output} in {stated}, and not in {output_units}; set units = "{stated}"'
            )
        return in_range(value, reader, output)

    def read_field(self, reader: Reader, output: str, needs_time: bool = False) -> Field:
        """`needs_time` refuses an `over_time` that finds nothing to do."""
        with self._file(reader) as file:
            if reader.quantity:
                field = quantities.field(self._flood(file, reader), reader, output)
            else:
                field = arrays.select(file, reader, output, needs_time=needs_time)
        if reader.crs and field.grid.is_map and not field.grid.crs:
            raise RunFailure(f"crs is in degrees, and the coordinates in {file.name} are not; give their projection")
        return field_in_range(field, reader, output)


def field_in_range(field: Field, reader: Reader, output: str) -> Field:
    if reader.range:
        values = field.reported
        for value in np.nanmin(values), np.nanmax(values):
            in_range(float(value), reader, output)
    return field


def in_range(value: float, reader: Reader, output: str) -> float:
    """Return the value, or raise RunFailure if it is outside the reader's `range`."""
    if reader.range and not reader.range[0] <= value <= reader.range[1]:
        raise RunFailure(f"{output} is {value:.6g}, outside its range of {reader.range[0]:g} to {reader.range[1]:g}")
    return value
