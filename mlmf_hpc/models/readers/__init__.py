"""Reading outputs from the files that a program wrote.

To add a format, write a module that sets `OPEN` to its `File` subclass. List it in `FORMATS` and `_SUFFIXES` here,
and in `Reader.format` in config/readers.py.
"""

import functools
import importlib
import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import some
from mlmf_hpc.fields.grid import Field
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers import arrays
from mlmf_hpc.models.readers.selection import select
from mlmf_hpc.models.readers.variables import File

FORMATS = {"json": "json_file", "table": "table", "netcdf": "netcdf", "geotiff": "geotiff"}
_SUFFIXES = {
    "json": "json",
    **dict.fromkeys(("tif", "tiff"), "geotiff"),
    **dict.fromkeys(("nc", "nc3", "nc4", "cdf", "netcdf", "h5", "hdf5", "hdf", "he5"), "netcdf"),
}


def format_of(reader: Reader) -> str:
    if reader.format:
        return reader.format
    suffix = str(reader.file).rpartition(".")[2]
    return _SUFFIXES.get(suffix.lower(), "table")


@functools.cache
def _opener(kind: str) -> type[File]:
    return importlib.import_module(f"{__name__}.{FORMATS[kind]}").OPEN


def warm_up(readers: Iterable[Reader]) -> None:
    """Import the format modules now, so that the import time is not counted in a run's cost."""
    for kind in set(map(format_of, readers)):
        _opener(kind)


class Folder(ExitStack):
    """A finished run's files, each opened once."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self._files: dict[tuple[str, str], File] = {}

    def open(self, name: str, kind: str) -> File:
        if (name, kind) not in self._files:
            path = self.path / name
            try:
                size = os.stat(path).st_size
            except OSError:
                present = some(sorted(os.listdir(self.path)), 12)
                raise RunFailure(f"it wrote no {name}; its folder holds {present}") from None
            if not size:
                raise RunFailure(f"{name} is empty")
            file = _opener(kind)(path)
            self._files[name, kind] = file
            self.callback(file.close)
        return self._files[name, kind]

    def read(self, reader: Reader, output: str) -> float:
        file = self.open(str(reader.file), format_of(reader))
        return in_range(select(file, reader, output), reader, output)

    def read_field(self, reader: Reader, output: str) -> Field:
        file = self.open(str(reader.file), format_of(reader))
        return field_in_range(arrays.select(file, reader, output), reader, output)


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
