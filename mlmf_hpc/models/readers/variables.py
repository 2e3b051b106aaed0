"""What every format of output file provides."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import suggest
from mlmf_hpc.fields import cf
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.water import Water

# Text is parsed in memory, so a higher limit would allow larger outputs but use more of a shared node's memory.
MAX_TEXT_BYTES = 256 * 2**20
# The one dimension of a table's column or a JSON list.
ROWS = "rows"
# The two dimensions of a raster, or of a JSON list of lists.
RASTER_DIMS = "row", "column"


class FileVariable(NamedTuple):
    """One variable of an output file."""

    dims: tuple[str, ...]
    values: Any  # an array, or something that reads only the part that is indexed
    packing: cf.Packing = cf.Packing()

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, np.shape(self.values), strict=True))


class File(ABC):
    """An open output file. Each format has a subclass."""

    only_variable: ClassVar[int | None] = None  # the one that is read if none is named, in place of the output's name
    stored_as: ClassVar[str | None] = None  # the format that shows its arrays as they are, if this one does not

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = path.name

    @classmethod
    def recognises(cls, path: Path) -> bool:
        """Whether a file that begins with the format's signature is of this format."""
        return True

    @abstractmethod
    def variable(self, variable: str | int) -> FileVariable: ...

    def __contains__(self, variable: object) -> bool:
        """Whether it has a variable that can serve as a coordinate without being named."""
        return False

    def names(self) -> list[str]:
        """Of the variables whose attributes may mark them as coordinates."""
        return []

    def attributes(self, variable: str | int) -> cf.Attributes:
        return {}

    def units(self, variable: str | int) -> str | None:
        return cf.text_of(self.attributes(variable).get("units")) or None

    @property
    def crs(self) -> str | None:
        return None

    def crs_of(self, variable: str | int) -> str | None:
        return self.crs

    def native_grid(self, dims: Sequence[str], crs: str | None) -> Grid | None:
        """The grid along these dimensions, if the format itself says what it is."""
        return None

    def water(self, reader: Reader) -> Water:
        """What the reader's `quantity` is made from."""
        raise RunFailure(
            f"{self.name} does not say what its values are, so it gives no {reader.quantity}; "
            "leave quantity out, and name the variable"
        )

    def close(self) -> None:  # noqa: B027 (most formats hold nothing open)
        pass

    def lacks(self, variable: object, known: Iterable[object]) -> RunFailure:
        """The error for a variable that the file does not have."""
        problem = f"{self.name} has no {variable}; {suggest(str(variable), map(str, known))}"
        if type(self).water is not File.water:
            problem += ' (for a flood solver\'s results, a quantity such as "max_depth" needs no variable)'
        return RunFailure(problem)

    def refuse_keys(self, reader: Reader, *keys: str) -> None:
        """For the keys that this format has no use for, beside a quantity."""
        for key in keys:
            if getattr(reader, key) is not None:
                raise RunFailure(f"{key} cannot apply to {reader.quantity} in {self.name}; leave out one of the two")


def read_text(path: Path) -> bytes:
    with open(path, "rb", buffering=0) as file:
        if os.fstat(file.fileno()).st_size > MAX_TEXT_BYTES:
            raise RunFailure(f"{path.name} is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for text")
        return file.readall()


def is_time(dim: str) -> bool:
    return dim == "t" or "time" in dim.lower()
