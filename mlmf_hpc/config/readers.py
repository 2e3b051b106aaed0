"""Where a program leaves each output, and how to get a number or a field from it."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from mlmf_hpc.config.schema import Integer, KeyProblem, Line, Number, Positive, Section


def _text_or(kind: Any) -> PlainValidator:
    def validate(value: Any) -> Any:
        if isinstance(value, str):
            return TypeAdapter(Line).validate_python(value)
        return TypeAdapter(kind).validate_python(value)

    return PlainValidator(validate)


Label = Annotated[str | int, _text_or(Annotated[Integer, Field(ge=1)])]
Quantity = Literal[
    "level", "max_level", "runup", "max_depth", "max_speed", "max_depth_speed", "arrival_time", "duration"
]
SPEEDS = "max_speed", "max_depth_speed"
TIMES = "arrival_time", "duration"
# The quantities that sum up a whole run in each cell.
OVER_THE_RUN = "max_level", "max_depth", *SPEEDS, *TIMES


class Reader(Section):
    """The keys of a `reader` or `outputs.NAME` table. docs/wrap-your-model.md explains each."""

    file: Line | None = None
    format: Literal["json", "table", "netcdf", "geotiff"] | None = None
    variable: Label | None = None
    coordinates: Annotated[tuple[Label, ...], Field(min_length=1, max_length=2)] | None = None
    at: Annotated[tuple[Number, ...], Field(min_length=1, max_length=2)] | None = None
    index: dict[str, Integer] | None = None
    over_time: Literal["last", "max", "min", "mean"] | None = None
    dry: Annotated[float | str, _text_or(Number)] | None = None
    range: tuple[Number, Number] | None = None
    quantity: Quantity | None = None
    bed: Line | None = None
    wet_depth: Positive | None = None

    @model_validator(mode="after")
    def _range_rises(self) -> Self:
        if self.range and self.range[0] >= self.range[1]:
            raise KeyProblem("range", "must be [lowest, highest]")
        return self

    def over(self, defaults: "Reader") -> "Reader":
        """This reader, with the keys that it does not set taken from `defaults`."""
        return defaults.model_copy(update={key: value for key, value in self if value is not None})
