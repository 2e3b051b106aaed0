"""The `curve` and the `exposure` of a damage."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mlmf_hpc.config.reading import TableFile, as_list
from mlmf_hpc.config.schema import KeyProblem, Line, Name, Number
from mlmf_hpc.fields import units

_HEIGHT = re.compile(r"\s*(?P<number>\d*\.?\d+) *(?P<unit>[A-Za-z]+)\s*")


def _of_length(value: str) -> str:
    if not units.metres_in(value):
        raise ValueError(f'must be a unit of length, such as "m", "cm", "ft" or "in", not {value!r}')
    return value


def _height_with_unit(value: Any) -> Any:
    given = _HEIGHT.fullmatch(value) if isinstance(value, str) else None
    if not given or not units.metres_in(given["unit"]):
        raise ValueError(f'must be a height with its unit, such as "0.5 m" or "2 ft", not {value!r}')
    return value


def _of_area(value: str) -> str:
    if not units.square_metres_in(value):
        raise ValueError(f'must be a unit of area, such as "m2" or "ft2", not {value!r}')
    return value


def _epsg_code(value: Any) -> Any:
    return f"EPSG:{value}" if type(value) is int else value


def _column_or_number(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"must be a column's name in quotes, or one number for all buildings, not {value!r}")
    return value


LengthUnit = Annotated[Name, AfterValidator(_of_length)]
# A greater error is more likely to be a percentage than a share.
RelativeError = Annotated[Number, Field(ge=0, le=2)]


class CurveKeys(TableFile):
    contents_file: Line | None = None  # with the curves of the contents, if `file` has only the structure's
    units: LengthUnit | None = None
    depth: Name | None = None
    type: Name | None = None
    damage: Annotated[tuple[Name, ...], BeforeValidator(as_list)] = ()
    damage_units: Literal["share", "%", "amount", "per m2", "per ft2", "per ha"] | None = None
    types: dict[Name, Name] = Field(default_factory=dict)  # from a building's type, or a pattern, to a curve's
    relative_std: RelativeError = 0.0


class ExposureKeys(TableFile):
    layer: Name | None = None
    x: Name | None = None
    y: Name | None = None
    crs: Annotated[Line | None, BeforeValidator(_epsg_code)] = None
    places: Line | None = None  # a file with the buildings' places, which the column `id` joins to `file`
    id: Name | None = None
    value: Name | None = None
    type: Name | None = None
    contents: Name | None = None
    contents_type: Name | None = None
    area: Name | None = None
    area_units: Annotated[Name, AfterValidator(_of_area)] | None = None
    floor: Annotated[Name | Number, BeforeValidator(_column_or_number)] | None = None
    floor_units: LengthUnit | None = None
    value_relative_std: RelativeError = 0.0
    floor_std: Annotated[Number, Field(ge=0)] = 0.0  # in the floors' units
    floor_rise: Annotated[str, BeforeValidator(_height_with_unit)] | None = None

    @property
    def floor_rise_metres(self) -> float:
        given = _HEIGHT.fullmatch(self.floor_rise or "0 m")
        assert given
        return float(given["number"]) * units.factor(given["unit"], "m")

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if (self.x is None) != (self.y is None):
            raise KeyProblem("x" if self.x is None else "y", "is missing; name the columns of both x and y")
        if self.id and not self.places:
            raise KeyProblem("places", "is missing; id is the column that joins the file to a file of places")
        return self


def path_or(keys: type[TableFile]) -> Callable[[Any], Any]:
    """Checks a table of these keys, or the plain path that stands for one."""

    def checked(value: Any) -> Any:
        if isinstance(value, Mapping):
            return keys.model_validate({key: _as_text(entry) for key, entry in value.items()})
        if isinstance(value, str | os.PathLike):
            return keys(file=os.fspath(value)).file
        if value is None or isinstance(value, keys):
            return value
        raise ValueError(
            f'must be a file\'s name in quotes, or a table such as {{ file = "a.csv" }}, not {value!r:.60}'
        )

    return checked


def _as_text(entry: Any) -> Any:
    return os.fspath(entry) if isinstance(entry, os.PathLike) else entry
