"""What every format of output file provides."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from mlmf_hpc.errors import suggest
from mlmf_hpc.models.protocol import RunFailure

MAX_TEXT_BYTES = 256 * 2**20
# The one dimension of a table's column or a JSON list.
ROWS = "rows"


class Field(NamedTuple):
    dims: tuple[str, ...]
    values: Any  # an array, or something that reads only the part that is indexed
    fills: tuple[float, ...] = ()  # what the file puts in dry cells
    scale: float = 1.0
    offset: float = 0.0


class File(ABC):
    def __init__(self, path: Path) -> None:
        self.name = path.name

    @abstractmethod
    def field(self, variable: str | int) -> Field: ...

    def close(self) -> None:  # noqa: B027 (most formats hold nothing open)
        pass

    def lacks(self, variable: object, known: Iterable[object]) -> RunFailure:
        return RunFailure(f"{self.name} has no {variable}; {suggest(str(variable), map(str, known))}")


def read_text(path: Path) -> bytes:
    with open(path, "rb", buffering=0) as file:
        if os.fstat(file.fileno()).st_size > MAX_TEXT_BYTES:
            raise RunFailure(f"{path.name} is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for text")
        return file.readall()
