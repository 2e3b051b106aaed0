"""The entries of `outputs`: numbers, fields, totals of a field, and the greatest of several margins."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, PrivateAttr, model_validator

from mlmf_hpc.config.damage import CurveKeys, ExposureKeys, path_or
from mlmf_hpc.config.schema import KeyProblem, Line, Name, Number, Section
from mlmf_hpc.errors import suggest
from mlmf_hpc.fields import units
from mlmf_hpc.messages import Key, Message

# Each field takes a file, and a dataset for every batch.
MAX_FIELDS = 100
# The keys that only a field can have.
_FIELD_KEYS = ("lower", "upper", "grid")
# The keys that only a total can have.
_TOTAL_KEYS = ("total", "above", "curve", "exposure")
# A threshold with a unit of its own, such as "6 in".
_WITH_UNIT = re.compile(r"\s*(?P<number>[-+]?\d*\.?\d+) *(?P<unit>[a-df-z].*?)\s*", re.IGNORECASE)


class WayOfFailing(NamedTuple):
    """Its margin is `sign` times the output less `value`, and is above 0 where it fails."""

    sign: float
    value: float


class Output(Section):
    """A number or a field that every model returns, or a number that is computed from those."""

    name: Name
    key: Name | None = None  # what the models call it, if not `name`
    units: Name | None = None
    x: Number | None = None
    y: Number | None = None
    fn_curve: bool = False
    field: bool = False
    lower: Number | None = None
    upper: Number | None = None
    grid: Line | None = None
    of: Name | None = None
    total: Literal["area", "volume", "damage"] | None = None
    above: Number | None = None  # in the field's units
    curve: Annotated[str | CurveKeys | None, BeforeValidator(path_or(CurveKeys))] = None
    exposure: Annotated[str | ExposureKeys | None, BeforeValidator(path_or(ExposureKeys))] = None
    any_above: dict[str, Number] | None = None
    any_below: dict[str, Number] | None = None
    _inventory_name: str | None = PrivateAttr(default=None)

    @property
    def inventory_name(self) -> str:
        """Under which what its files hold is stored. An alternative that reads others has its own."""
        return self._inventory_name or self.name

    @property
    def limits(self) -> dict[str, WayOfFailing]:
        """By the name of an output, if this is the greatest of their margins."""
        above = {name: WayOfFailing(1.0, value) for name, value in (self.any_above or {}).items()}
        return above | {name: WayOfFailing(-1.0, value) for name, value in (self.any_below or {}).items()}

    @property
    def place(self) -> tuple[float, ...] | None:
        return tuple(value for value in (self.x, self.y) if value is not None) or None

    @property
    def curve_keys(self) -> CurveKeys:
        """Of a damage."""
        return self.curve if isinstance(self.curve, CurveKeys) else CurveKeys(file=str(self.curve))

    @property
    def exposure_keys(self) -> ExposureKeys:
        """Of a damage."""
        return self.exposure if isinstance(self.exposure, ExposureKeys) else ExposureKeys(file=str(self.exposure))

    @property
    def files(self) -> list[str]:
        """Those that it names."""
        if self.total != "damage":
            return [self.grid] if self.grid else []
        curve = self.curve_keys
        exposure = self.exposure_keys
        return [name for name in (curve.file, curve.contents_file, exposure.file, exposure.places) if name]

    def _refuse(self, keys: Sequence[str], problem: str) -> None:
        for key in keys:
            if getattr(self, key) is not None:
                raise KeyProblem(key, problem)

    @model_validator(mode="after")
    def _keys_suit_its_kind(self) -> Self:
        if self.y is not None and self.x is None:
            raise KeyProblem("x", "is missing; a place along a line has x, and one on a map has x and y")
        if not self.field:
            self._refuse(_FIELD_KEYS, Message("is for fields; add {field}, or leave it out", field=Key("field", True)))
        if not self.of:
            self._refuse(_TOTAL_KEYS, 'is for totals; say which field this is a total of, as in of = "depth"')
        for key in ("of", "fn_curve"):
            if self.field and getattr(self, key):
                raise KeyProblem(key, Message("is for numbers, so it cannot go with {field}", field=Key("field", True)))
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise KeyProblem("upper", "must be above lower")
        if self.of:
            self._check_total()
        if (self.any_above, self.any_below) != (None, None):
            self._check_limits()
        return self

    def _check_limits(self) -> None:
        key = "any_below" if self.any_above is None else "any_above"
        if not self.limits:
            raise KeyProblem(key, "is empty; give each way of failing its limit, as in { overtopping = 10 }")
        for name in self.any_below or ():
            if name in (self.any_above or ()):
                raise KeyProblem(f"any_below.{name}", "is in any_above too; return that output twice, under two names")
        for other in sorted(self.model_fields_set - {"name", "any_above", "any_below"}):
            if getattr(self, other) is not Output.model_fields[other].default:
                raise KeyProblem(other, f"cannot go with {key}, which computes a margin from other outputs")

    def _check_total(self) -> None:
        if self.key:
            raise KeyProblem("key", "is for outputs that the models return, so it cannot go with of")
        is_value_at_a_place = self.x is not None and self.above is None
        if not self.total and not is_value_at_a_place:
            raise KeyProblem(
                "total", 'is missing; choose from "area", "volume" and "damage", or give x and y for the value there'
            )
        if self.total != "damage":
            self._refuse(("curve", "exposure"), 'is only for total = "damage"')
            return
        for key in ("curve", "exposure"):
            if getattr(self, key) is None:
                raise KeyProblem(key, "is missing; damage needs a depth-damage curve and an exposure, each as a file")


def with_thresholds_converted(outputs: Any) -> Any:
    """An `above` that has a unit becomes a number in its field's."""
    if not isinstance(outputs, list | tuple):
        return outputs
    tables = [dict(output) for output in outputs if isinstance(output, Mapping | Output)]
    converted = list(outputs)
    for position, output in enumerate(outputs):
        given = _WITH_UNIT.fullmatch(str(output.get("above"))) if isinstance(output, Mapping) else None
        if not given:
            continue
        wanted = next((str(table.get("units")) for table in tables if table.get("name") == output.get("of")), None)
        if not units.are_alike(given["unit"], wanted):
            raise ValueError(
                f"has above = {output['above']!r} in its entry {position}, which cannot be converted to the units of "
                f"{output.get('of')}; give that field units of the same kind, or give above as a plain number"
            )
        converted[position] = {**output, "above": float(given["number"]) * units.factor(given["unit"], wanted)}
    return converted


def check_together(outputs: Sequence[Output]) -> None:
    fields = [output.name for output in outputs if output.field]
    if len(fields) > MAX_FIELDS:
        raise KeyProblem("outputs", f"has {len(fields)} fields, and the limit is {MAX_FIELDS}; join some in one array")
    for position, output in enumerate(outputs):
        if output.of and output.of not in fields:
            raise KeyProblem(f"outputs[{position}].of", f"must name a field; {suggest(output.of, fields)}")
        _check_ways(position, output, outputs)


def _check_ways(position: int, output: Output, outputs: Sequence[Output]) -> None:
    if not output.limits:
        return
    numbers = [other.name for other in outputs if not other.field and not other.limits]
    for name, limit in output.limits.items():
        if name not in numbers:
            key = f"outputs[{position}].{'any_above' if limit.sign > 0 else 'any_below'}.{name}"
            if any(other.limits for other in outputs if other.name == name):
                raise KeyProblem(key, "joins ways of failing itself; list its ways here instead")
            raise KeyProblem(key, f"must name an output that is a number; {suggest(name, numbers)}")
