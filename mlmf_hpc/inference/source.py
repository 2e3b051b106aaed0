"""Where values come from."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.numerics import VALUES_IN_CACHE, blocks

# From a column and the start and the stop of its samples, to a row for each of them.
Read = Callable[[Column, int, int], Array]
# From a column's values to a function's, both as (samples, cells).
Function = Callable[[Array, Column], Array]


class EmulatedLevels(NamedTuple):
    """A flood emulator's predictions, which go on below a cell's floor. The last axis of each is the cells."""

    on_points: Array  # those for its mean
    on_fresh: Array
    left_out: Array  # each training run, as the others predict it
    training_values: Array
    floor: Array  # the value of a dry run; minus infinity if there is none

    def picked(self, cells: Array, sign: float) -> "EmulatedLevels":
        assert sign > 0  # A floor cannot be mirrored.
        return EmulatedLevels(*(array[..., cells] for array in self))


def as_levels(values: Array, predicted: Array, floor: Array) -> Array:
    """Real runs, to compare with these predicted levels. A dry one agrees with any level below the floor."""
    return np.where(values == floor, np.minimum(predicted, floor), values)


class EmulatorError(NamedTuple):
    """What an emulator expects of its own error, at some of the points for its mean."""

    predictions: Array  # (points, cells)
    deviations: Array  # (points, cells): the predictive standard deviation, in the cells' units
    is_unchecked: Array  # (points, cells): whether that is higher than at every fresh run
    weights: Array  # (points,): likelihood ratios
    training_values: Array  # (training runs, cells)
    # (2, runs, cells): the random training runs, and each as the others predict it. None for a search's emulator
    left_out: Array | None = None

    def picked(self, cells: Array, sign: float) -> "EmulatorError":
        return EmulatorError(
            predictions=sign * self.predictions[:, cells],
            deviations=self.deviations[:, cells],
            is_unchecked=self.is_unchecked[:, cells],
            weights=self.weights,
            training_values=sign * self.training_values[:, cells],
            left_out=None if self.left_out is None else sign * self.left_out[..., cells],
        )


# What a source knows of its emulator's error.
Emulation = EmulatorError | EmulatedLevels


class Source(Protocol):
    """The values of some cells, by column. A cell is a scalar output, or one place in a field."""

    @property
    def width(self) -> int:
        """The number of cells."""

    def values(self, column: Column, start: int, stop: int) -> Array:
        """As (samples, cells), in double precision. A skipped run is a row of NaN."""

    def emulator_error(self) -> Emulation | None:
        """None unless the estimate uses an emulator."""


class KeptRows:
    """Reads each of a column's first rows once, since they are asked for again and again."""

    def __init__(self, read: Read, most_rows: float) -> None:
        self._read = read
        self._most_rows = most_rows
        self._kept: dict[Column, Array] = {}

    def __call__(self, column: Column, start: int, stop: int) -> Array:
        kept = self._kept.get(column)
        if kept is not None and stop <= len(kept):
            return kept[start:stop]
        if stop > self._most_rows:
            return self._read(column, start, stop)
        if kept is None:
            self._kept[column] = self._read(column, 0, stop)
        else:
            self._kept[column] = np.concatenate([kept, self._read(column, len(kept), stop)])
        return self._kept[column][start:stop]


class Kept:
    """Another source, of which the first rows and the emulator's error are read only once."""

    def __init__(self, source: Source, most_rows: float) -> None:
        self.width = source.width
        self._source = source
        self._rows = KeptRows(source.values, most_rows)

    def values(self, column: Column, start: int, stop: int) -> Array:
        return self._rows(column, start, stop)

    def emulator_error(self) -> Emulation | None:
        return self._emulator_error

    @cached_property
    def _emulator_error(self) -> Emulation | None:
        return self._source.emulator_error()


class Selection:
    """Some cells of another source, times `sign`."""

    def __init__(self, source: Source, cells: Array, sign: float = 1.0) -> None:
        self.width = len(cells)
        self._source = source
        self._cells = cells
        self._sign = sign

    def values(self, column: Column, start: int, stop: int) -> Array:
        values = np.empty((stop - start, self.width))
        for rows in blocks(stop - start, VALUES_IN_CACHE // self._source.width):
            block = self._source.values(column, start + rows.start, start + rows.stop)
            values[rows.start : rows.stop] = self._sign * block[:, self._cells]
        return values

    def emulator_error(self) -> Emulation | None:
        error = self._source.emulator_error()
        if error is None:
            return None
        return error.picked(self._cells, self._sign)


class Table:
    """Values that are at hand, by column."""

    def __init__(self, columns: dict[Column, Array]) -> None:
        self._columns = columns
        self.width = next(iter(columns.values())).shape[1]

    def values(self, column: Column, start: int, stop: int) -> Array:
        return self._columns[column][start:stop]

    def emulator_error(self) -> None:
        return None


def has_succeeded(values: Array) -> Array:
    """For each row of a source's values."""
    return ~np.isnan(values[:, 0])
