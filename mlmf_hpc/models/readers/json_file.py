"""JSON: numbers or lists of numbers, under keys that may be nested."""

import json
from pathlib import Path

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.variables import ROWS, File, FileVariable, read_text


class JsonFile(File):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            self._data = json.loads(text.decode(read_text(path)))
        except (ValueError, RecursionError) as error:
            raise RunFailure(f"{path.name} is not valid JSON: {error}") from None

    def variable(self, variable: str | int) -> FileVariable:
        found = self._data
        for key in [variable] if isinstance(found, dict) and variable in found else str(variable).split("."):
            if not isinstance(found, dict) or key not in found:
                raise self.lacks(variable, found if isinstance(found, dict) else ())
            found = found[key]
        if not all(isinstance(item, int | float) for item in (found if isinstance(found, list) else [found])):
            raise RunFailure(f"{variable} in {self.name} is {json.dumps(found)[:60]}, and not a number")
        return (
            FileVariable((ROWS,), np.array(found, dtype=float))
            if isinstance(found, list)
            else FileVariable((), float(found))
        )


OPEN = JsonFile
