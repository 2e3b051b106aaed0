"""Reading outputs from the files that a program wrote. To add a format, write a `File` and list it here."""

import functools
import importlib
import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import some
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.fields import File
from mlmf_hpc.models.readers.selection import select

FORMATS = {"json": "json_file", "table": "table", "netcdf": "netcdf"}
_SUFFIXES = {"json": "json"} | dict.fromkeys(
    ("nc", "nc3", "nc4", "cdf", "netcdf", "h5", "hdf5", "hdf", "he5"), "netcdf"
)


def _format(reader: Reader) -> str:
    return reader.format or _SUFFIXES.get(str(reader.file).rpartition(".")[2].lower(), "table")


@functools.cache
def _opener(kind: str) -> type[File]:
    return importlib.import_module(f"{__name__}.{FORMATS[kind]}").OPEN


def warm_up(readers: Iterable[Reader]) -> None:
    """Import the formats now, so that no run is charged for it."""
    for kind in set(map(_format, readers)):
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
            self._files[name, kind] = file = _opener(kind)(path)
            self.callback(file.close)
        return self._files[name, kind]

    def read(self, reader: Reader, output: str) -> float:
        file = self.open(str(reader.file), _format(reader))
        return in_range(select(file, reader, output), reader, output)


def in_range(value: float, reader: Reader, output: str) -> float:
    if reader.range and not reader.range[0] <= value <= reader.range[1]:
        raise RunFailure(f"{output} is {value:.6g}, outside its range of {reader.range[0]:g} to {reader.range[1]:g}")
    return value
