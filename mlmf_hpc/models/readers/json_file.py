"""JSON: numbers or lists of numbers, under keys that may be nested."""

import json
from pathlib import Path
from typing import Any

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
        value = self._look_up(variable)
        items = value if isinstance(value, list) else [value]
        if not all(isinstance(item, int | float) for item in items):
            raise RunFailure(f"{variable} in {self.name} is {json.dumps(value)[:60]}, and not a number")
        if isinstance(value, list):
            return FileVariable((ROWS,), np.array(value, dtype=float))
        return FileVariable((), float(value))

    def _look_up(self, variable: str | int) -> Any:
        """A name with dots is a path through nested objects, unless it is a key itself."""
        value = self._data
        if isinstance(value, dict) and variable in value:
            return value[variable]
        for key in str(variable).split("."):
            if not isinstance(value, dict):
                raise self.lacks(variable, ())
            if key not in value:
                raise self.lacks(variable, value)
            value = value[key]
        return value


OPEN = JsonFile
