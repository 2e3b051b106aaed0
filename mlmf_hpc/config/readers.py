"""Where a program leaves each output, and how to get a number or a field from it."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from mlmf_hpc.config.schema import Integer, KeyProblem, Line, Number, Positive, Section


def _text_or(kind: Any) -> PlainValidator:
    def validate(value: Any) -> Any:
        if isinstance(value, str):
            return TypeAdapter(Line).validate_python(value)
        return TypeAdapter(kind).validate_python(value)

    return PlainValidator(validate)


class Format(NamedTuple):
    """A format of output file. The module of its name in models/readers/formats reads it."""

    signature: bytes = b""  # a pattern for the first bytes of such a file. Its module may look closer
    endings: tuple[str, ...] = ()  # they decide only where the content does not
    module: str | None = None  # if that of another name reads it


_HDF5 = rb"\x89HDF"
_NETCDF = rb"CDF[\x00-\x09]|" + _HDF5
# A file has the first of these formats that fits it.
FORMATS = {
    "hecras": Format(_HDF5),
    "sww": Format(_NETCDF, ("sww",)),
    "netcdf": Format(_NETCDF, ("nc", "nc3", "nc4", "cdf", "netcdf", "h5", "hdf5", "hdf", "he5")),
    "ugrid": Format(module="netcdf"),
    "adcirc": Format(module="netcdf"),
    "selafin": Format(rb"\x00\x00\x00P|P\x00\x00\x00[^\x00]{2}", ("slf",)),
    "ascii_grid": Format(rb"(?i)\s*(ncols|nrows)[ \t]+[-+.\d]"),
    "geotiff": Format(rb"II[*+]\x00|MM\x00[*+]", ("tif", "tiff")),
    "json": Format(rb'\s*\{\s*"', ("json",)),
    "table": Format(),
}
if TYPE_CHECKING:
    FormatName = str
else:
    FormatName = Literal[tuple(FORMATS)]


def format_by_ending(file_name: str) -> str:
    ending = file_name.rpartition(".")[2].lower()
    return next((kind for kind, known in FORMATS.items() if ending in known.endings), "table")


Label = Annotated[str | int, _text_or(Annotated[Integer, Field(ge=1)])]
Quantity = Literal[
    "level", "max_level", "runup", "max_depth", "max_speed", "max_depth_speed", "arrival_time", "duration"
]
SPEEDS = "max_speed", "max_depth_speed"
TIMES = "arrival_time", "duration"
# The quantities that sum up a whole run in each cell.
OVER_THE_RUN = "max_level", "max_depth", *SPEEDS, *TIMES
QUANTITY_UNITS = {
    **dict.fromkeys(("level", "max_level", "runup", "max_depth"), "m"),
    "max_speed": "m/s",
    "max_depth_speed": "m²/s",
    **dict.fromkeys(TIMES, "s"),
}


class Reader(Section):
    """The keys of a `reader` or `outputs.NAME` table. docs/wrap-your-model.md explains each."""

    file: Line | None = None
    format: FormatName | None = None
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
    crs: Line | None = None

    @model_validator(mode="after")
    def _range_rises(self) -> Self:
        if self.range and self.range[0] >= self.range[1]:
            raise KeyProblem("range", "must be [lowest, highest]")
        return self

    @property
    def is_of_a_map(self) -> bool:
        """Whether the keys alone show that the file places its values, so that an output's x and y apply."""
        return bool(self.quantity) or self.format not in (None, "netcdf", "json", "table")

    def over(self, defaults: "Reader") -> "Reader":
        """This reader, with the keys that it does not set taken from `defaults`."""
        return defaults.model_copy(update={key: value for key, value in self if value is not None})
