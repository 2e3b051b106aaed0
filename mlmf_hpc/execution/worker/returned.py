"""Turning whatever a model returns into rows of outputs, or saying what is wrong with it."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some, suggest
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.execution.worker.batch_sheet import RowNumbers
from mlmf_hpc.execution.worker.field_sheet import FieldSheet
from mlmf_hpc.models.protocol import RunFailure

# How much of a returned value a message shows: detail against length.
_MAX_VALUE_CHARS = 60


class ReturnParser:
    """Reads a dictionary, a sequence or a single value. Fields go to `field_sheet`, and their means into the rows."""

    def __init__(self, context: Context, field_sheet: FieldSheet) -> None:
        self._directory = context.directory
        self._field_sheet = field_sheet
        self._names = context.campaign.returned_names
        self._keys = context.campaign.returned_keys
        self._fields = {output.name: output for output in context.campaign.fields}
        self._noted: set[str] = set()

    def has_noted(self, model: str) -> bool:
        """Whether the directory has been told if this model returns its outputs by name."""
        return model in self._noted

    def positions_by_length(self, model: str) -> dict[int, list[int]] | None:
        """By the length of a sequence that the model returns, where each output is in it. None if all are in place."""
        stored = self._directory.names.models.get(model)
        if not stored:
            return None
        wanted = list(stored.columns.values())
        if stored.orders == [wanted]:
            return None
        positions = {}
        for order in stored.orders:
            position_of = {name: position for position, name in enumerate(order)}
            positions[len(order)] = [position_of[name] for name in wanted]
        return positions

    def parse(self, result: Any, column: Column, rows: RowNumbers, vectorized: bool) -> Array:
        """The outputs of these rows, along the last axis."""
        shape = (len(rows),) if vectorized else ()
        result = self._unambiguous(result)
        by_name = hasattr(result, "keys")
        positions = self.positions_by_length(column.model)
        values = self._values_by_name(result) if by_name else self._values_by_position(result, positions, shape)
        self._note(column.model, by_name)
        outputs = []
        for name, value in zip(self._names, values, strict=True):
            if name in self._fields:
                value = np.reshape(self._keep_fields(name, value, column, rows, vectorized), shape)
            outputs.append(_real_numbers(name, value, shape))
        return np.stack(outputs, axis=-1)

    def _unambiguous(self, result: Any) -> Any:
        """Convert the two types for which having `keys` does not tell whether they hold outputs by name."""
        if isinstance(result, tuple) and set(getattr(result, "_fields", ())) & set(self._keys):
            result = result._asdict()  # type: ignore[attr-defined]
        if len(self._names) == 1 and self._fields and hasattr(result, "to_xarray") and self._keys[0] not in result:
            result = result.to_xarray()  # A pandas Series, whose index is the field's coordinate
        return result

    def _values_by_name(self, result: Any) -> list[Any]:
        given = dict.fromkeys(str(key) for key in result.keys())  # noqa: SIM118 (a Series iterates over values)
        missing = [key for key in self._keys if key not in given]
        if missing:
            raise RunFailure(f"it returned no output {some(missing)}; {suggest(missing[0], given)}")
        return [result[key] for key in self._keys]

    def _values_by_position(self, result: Any, positions: dict[int, list[int]] | None, shape: tuple[int, ...]) -> Any:
        names = self._names
        if positions is not None and (len(names) > 1 or _length(result) in positions.keys() - {1}):
            result = _rearranged(result, positions)
        elif len(names) == 1 and self._is_bare(result, shape):
            result = [result]
        if not isinstance(result, list | tuple | np.ndarray) or not np.iterable(result):
            raise RunFailure(f"it returned {_brief(result)} where {len(names)} outputs were expected")
        if len(result) != len(names):
            raise RunFailure(f"it returned {len(result)} values for {len(names)} outputs ({some(names)})")
        return result

    def _is_bare(self, result: Any, shape: tuple[int, ...]) -> bool:
        """Whether this is the only output itself, and not a sequence that holds it."""
        if self._fields:
            is_wrapped = isinstance(result, list | tuple) and len(result) == 1 and np.ndim(result[0]) > len(shape)
            return not is_wrapped
        return not isinstance(result, Sequence | np.ndarray) or np.shape(result) == shape

    def _note(self, model: str, by_name: bool) -> None:
        """This tells a later campaign whether an output under a new name is the old one."""
        if model not in self._noted:
            self._noted.add(model)
            with suppress(OSError):
                path = self._directory.returns(model, by_name)
                path.parent.mkdir(exist_ok=True)
                path.touch()

    def _keep_fields(self, name: str, value: Any, column: Column, rows: RowNumbers, vectorized: bool) -> list[float]:
        """Returns the mean of each row's field."""
        if vectorized and (np.ndim(value) < 2 or len(value) != len(rows)):
            raise RunFailure(f"it returned {_brief(value)} for {name}, which must have the {len(rows)} samples first")
        fields = value if vectorized else [value]
        output = self._fields[name]
        return [self._field_sheet.put(output, column, int(row), field) for row, field in zip(rows, fields, strict=True)]

    def describe_not_finite(self, outputs: Array) -> str:
        """Empty if all the outputs of this row are finite."""
        bad = [
            f"{value} for {name}" for name, value in zip(self._names, outputs, strict=True) if not np.isfinite(value)
        ]
        if not bad:
            return ""
        return f"it returned {some(bad)}"


def _real_numbers(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """One output's values, with NaN for any that are masked."""
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf" or numbers.shape != shape:
        expected = f"an array of {shape[0]} real numbers" if shape else "one real number"
        if numbers.ndim > len(shape):
            expected += ", unless that output has field = true"
        raise RunFailure(f"it returned {_brief(value)} for {name}, which must be {expected}")
    if np.ma.is_masked(value):
        return np.ma.filled(value.astype(float), np.nan)
    return numbers


def _length(result: Any) -> int:
    if isinstance(result, list | tuple) or np.ndim(result):
        return len(result)
    return 0


def _rearranged(result: Any, positions: dict[int, list[int]]) -> list[Any]:
    if _length(result) not in positions:
        raise RunFailure(
            f"it returned {_brief(result)}, but the outputs have changed since its first runs, so their order is "
            "ambiguous; return a dictionary by name, and pass --accept-changed-code"
        )
    return [result[position] for position in positions[len(result)]]


def _brief(value: Any) -> str:
    if np.ndim(value) and hasattr(value, "shape"):
        return f"an array of shape {value.shape} and type {np.asarray(value).dtype}"
    return repr(value)[:_MAX_VALUE_CHARS]
