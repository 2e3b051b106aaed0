"""The plain data that commands print as JSON."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from mlmf_hpc.messages import Message

Ends = tuple[float, float]  # of a 95% interval


class Document:
    """A dataclass that a command prints as JSON."""

    def to_dict(self) -> dict[str, Any]:
        """Plain dictionaries, lists, text and numbers, as `--json` prints them."""
        return _plain(self)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        # An optional key is left out where it does not apply.
        return {
            field.name: _plain(getattr(value, field.name))
            for field in dataclasses.fields(value)
            if getattr(value, field.name) is not None or field.default is not None
        }
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, Message):
        return str(value)
    return value


@dataclass(frozen=True)
class Value:
    value: float | None
    ci95: Ends | None


@dataclass(frozen=True)
class SobolIndices:
    samples: int
    first_order: dict[str, Value]
    total: dict[str, Value]
