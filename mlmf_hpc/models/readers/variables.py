"""What every format of output file provides."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mlmf_hpc.errors import suggest
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.models.protocol import RunFailure

# Text is parsed in memory, so a higher limit would allow larger outputs but use more of a shared node's memory.
MAX_TEXT_BYTES = 256 * 2**20
# The one dimension of a table's column or a JSON list.
ROWS = "rows"


class FileVariable(NamedTuple):
    """One variable of an output file. Its true values are `values * scale + offset`."""

    dims: tuple[str, ...]
    values: Any  # an array, or something that reads only the part that is indexed
    fills: tuple[float, ...] = ()  # what the file puts in dry cells
    scale: float = 1.0
    offset: float = 0.0


class File(ABC):
    """An open output file. Each format has a subclass."""

    def __init__(self, path: Path) -> None:
        self.name = path.name

    @abstractmethod
    def variable(self, variable: str | int) -> FileVariable: ...

    def __contains__(self, variable: object) -> bool:
        """Whether it has a variable that can serve as a coordinate without being named."""
        return False

    def native_grid(self, dims: Sequence[str]) -> Grid | None:
        """The grid along these dimensions, if the format itself says what it is."""
        return None

    def units(self, variable: str | int) -> str | None:
        return None

    @property
    def crs(self) -> str | None:
        return None

    def close(self) -> None:  # noqa: B027 (most formats hold nothing open)
        pass

    def lacks(self, variable: object, known: Iterable[object]) -> RunFailure:
        """The error for a variable that the file does not have."""
        return RunFailure(f"{self.name} has no {variable}; {suggest(str(variable), map(str, known))}")


def read_text(path: Path) -> bytes:
    with open(path, "rb", buffering=0) as file:
        if os.fstat(file.fileno()).st_size > MAX_TEXT_BYTES:
            raise RunFailure(f"{path.name} is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for text")
        return file.readall()
