"""JSON: numbers, lists of numbers, or maps as lists of rows, under keys that may be nested."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc import text
from mlmf_hpc.arrays import Array
from mlmf_hpc.fields import building, cf
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.variables import RASTER_DIMS, ROWS, File, FileVariable, read_text


class JsonFile(File):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            self._data = json.loads(text.decode(read_text(path)))
        except (ValueError, RecursionError) as error:
            raise RunFailure(f"{path.name} is not valid JSON: {error}") from None

    def variable(self, variable: str | int) -> FileVariable:
        value = self._look_up(variable)
        if _is_map(value):
            return FileVariable(RASTER_DIMS, self._map(variable, value), cf.Packing(fills=(np.nan,)))
        items = value if isinstance(value, list) else [value]
        if not all(isinstance(item, int | float) for item in items):
            raise RunFailure(f"{variable} in {self.name} is {json.dumps(value)[:60]}, and not a number")
        if isinstance(value, list):
            return FileVariable((ROWS,), np.array(value, dtype=float))
        return FileVariable((), float(value))

    def _map(self, variable: str | int, rows: list[list[Any]]) -> Array:
        """A null marks a cell that has no value."""
        what = f"{variable} in {self.name}"
        if len(set(map(len, rows))) > 1:
            raise RunFailure(f"the rows of {what} differ in length; give a cell that has no value as null")
        if not all(isinstance(item, int | float | None) for row in rows for item in row):
            raise RunFailure(f"{what} must be a list of rows, each a list of numbers")
        return np.array(rows, dtype=float)

    def native_grid(self, dims: Sequence[str], crs: str | None) -> Grid | None:
        """A map has its columns' centres in the list x, and its rows' in y, if there are such lists."""
        if tuple(dims) != RASTER_DIMS or not all(isinstance(self._data.get(name), list) for name in "xy"):
            return None
        x, y = (self.variable(name).values for name in "xy")
        if x.ndim == y.ndim == 1:
            x, y = np.meshgrid(x, y, copy=False)
        if x.shape != y.shape:
            raise RunFailure(f"x and y in {self.name} differ in shape; give x for each column, and y for each row")
        return cf.in_system(building.grid_of(x.shape, [x, y]), crs)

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


def _is_map(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, list) for row in value)


OPEN = JsonFile
