"""The `[[models]]` tables. Each kind of model is named by the key that says what to run."""

import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    SerializeAsAny,
    TypeAdapter,
    field_serializer,
    model_validator,
)

from mlmf_hpc.config.readers import QUANTITY_UNITS, SPEEDS, TIMES, Reader
from mlmf_hpc.config.schema import Count, Duration, Integer, KeyProblem, Line, Name, Positive, Section, mebibytes_in

# Each kind's module is imported on demand, so that a worker loads only what its models need.
KINDS = {
    "python": "python",
    "command": "command",
    "xbeach": "solvers.xbeach",
    "sfincs": "solvers.sfincs",
    "umbridge": "umbridge_client",
}
# Stored in place of a model that was passed as a Python function, which cannot be written to JSON.
IN_CODE = "<a function of the program that made this campaign>"

# Two retries get past a passing fault without wasting many runs on a real one.
DEFAULT_RETRIES = 2
# More retries of one run are more likely a typing error than intended.
MAX_RETRIES = 100
# So is a larger factor by which to refine a solver's grid.
MAX_REFINE = 1000
# The keys that take one value, or one for each level.
RESOURCES = "cores", "memory", "gpus", "timeout"
STOP_SIGNALS = "TERM", "INT", "HUP", "QUIT", "USR1", "USR2", "XCPU", "ALRM"


def _function(value: Any) -> Any:
    if callable(value) or value == IN_CODE:
        return value
    module, _, name = str(value).rpartition(":")
    if not module or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f'must look like "model.py:function" or "package.module:function", not {value!r}')
    return value


def _scalar(value: Any) -> Any:
    is_nan = isinstance(value, float) and math.isnan(value)
    if not isinstance(value, str | int | float) or is_nan or "\0" in str(value):
        raise ValueError(f"must be a number or text, not {value!r}")
    return value


def _pattern(value: str) -> str:
    if value.startswith("/") or ".." in value.split("/") or not value.strip("./"):
        raise ValueError(f'must be a name or a pattern inside the folder, such as "*.nc", not {value!r}')
    return value


def _expressions(value: Any) -> Any:
    """Validate a forcing: one expression for all points, or a list with one for each point."""
    if isinstance(value, list | tuple) and value:
        return tuple(map(_scalar, value))
    return _scalar(value)


def _one_or_by_level(kind: Any) -> PlainValidator:
    def validate(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return TypeAdapter(tuple[kind, ...]).validate_python(value)
        return TypeAdapter(kind).validate_python(value)

    return PlainValidator(validate)


def _amount(value: Any) -> str:
    """Validate an amount of memory, and keep it as it was written."""
    mebibytes_in(value)
    return value


def _signal(value: Any) -> str:
    name = str(value).upper().removeprefix("SIG")
    if name not in STOP_SIGNALS:
        raise ValueError(f"cannot be {value!r}; choose from {', '.join(STOP_SIGNALS)}")
    return name


class Needs(NamedTuple):
    """What one run asks of a site."""

    cores: int = 1
    memory: int | None = None  # MiB, over all its nodes
    gpus: int = 0
    timeout: float | None = None  # seconds
    mpi: bool = False
    restartable: bool = False


Function = Annotated[str | Callable[..., Any], PlainValidator(_function)]
Scalar = Annotated[Any, PlainValidator(_scalar)]
Expressions = Annotated[Any, PlainValidator(_expressions)]
Words = Annotated[tuple[Scalar, ...], Field(min_length=1)]
Pattern = Annotated[Line, AfterValidator(_pattern)]


class ModelSpec(Section):
    """The keys that every `[[models]]` table can have."""

    kind: ClassVar[str]
    # Keys that change how or where a run happens, but not its results.
    operational: ClassVar[frozenset[str]] = frozenset(
        {"name", "levels", "cost", "retries", "files", "untracked", "keep", "launcher", "link", "program"}
        | {*RESOURCES, "restartable", "stop_signal", "stop_grace"}
    )

    name: Name
    levels: tuple[Integer, ...] | None = None
    cost: tuple[Positive, ...] | None = None
    timeout: Annotated[Any, _one_or_by_level(Duration)] | None = None
    retries: Annotated[Integer, Field(ge=0, le=MAX_RETRIES)] = DEFAULT_RETRIES
    cores: Annotated[Any, _one_or_by_level(Count)] = 1
    memory: Annotated[Any, _one_or_by_level(Annotated[Any, AfterValidator(_amount)])] | None = None
    gpus: Annotated[Any, _one_or_by_level(Annotated[Integer, Field(ge=0)])] = 0
    restartable: bool = False
    stop_signal: Annotated[str, PlainValidator(_signal)] = "TERM"
    stop_grace: Duration | None = None
    files: tuple[Line, ...] = ()
    untracked: tuple[Line, ...] = ()
    keep: tuple[Pattern, ...] = ()

    def is_never_negative(self, output: str) -> bool:
        """Whether that follows from how the model's output is read."""
        return False

    def units_of(self, output: str) -> str | None:
        """Those that follow from how the model's output is read."""
        return None

    def by_level(self) -> dict[str, Sequence[Any]]:
        """The keys that need one entry for each level."""
        settings = {key: getattr(self, key) for key in ("levels", "cost", *RESOURCES)}
        return {key: values for key, values in settings.items() if isinstance(values, tuple)}

    def needs(self, step: int) -> Needs:
        """Of one run at the level in this position."""
        memory = self._at_level("memory", step)
        return Needs(
            cores=self._at_level("cores", step),
            memory=mebibytes_in(memory) if memory else None,
            gpus=self._at_level("gpus", step),
            timeout=self._at_level("timeout", step),
            mpi=self.uses_mpi,
            restartable=self.restartable,
        )

    def _at_level(self, key: str, step: int) -> Any:
        value = getattr(self, key)
        return value[step] if isinstance(value, tuple) else value

    @property
    def uses_mpi(self) -> bool:
        return False

    @model_validator(mode="after")
    def _stops_only_if_restartable(self) -> Self:
        if not self.restartable and (self.stop_signal != "TERM" or self.stop_grace):
            raise KeyProblem("restartable", "must be true for stop_signal and stop_grace to have an effect")
        return self

    def by_output(self) -> Mapping[str, object]:
        """The table of this model whose keys are names of outputs."""
        return {}

    @field_serializer("python", "prepare", "read", when_used="json", check_fields=False)
    def _as_text(self, value: Any) -> str | None:
        return IN_CODE if callable(value) else value


class Rendered(ModelSpec):
    """A model whose settings are templates."""

    values: dict[Name, tuple[Scalar, ...]] = Field(default_factory=dict)

    def by_level(self) -> dict[str, Sequence[Any]]:
        return super().by_level() | {f"values.{name}": values for name, values in self.values.items()}


class ProgramSpec(Rendered):
    """A program that runs in a folder of its own."""

    link: tuple[Pattern, ...] = ()
    environment: dict[Annotated[str, Field(pattern=r"^[A-Za-z_]\w*$")], Scalar] = Field(default_factory=dict)
    mpi: bool = False
    launcher: Words | None = None
    container: Line | None = None
    prepare: Function | None = None
    read: Function | None = None
    reader: Reader = Reader()
    outputs: dict[str, Reader] = Field(default_factory=dict)

    def by_output(self) -> Mapping[str, object]:
        return self.outputs

    def reader_of(self, output: str) -> Reader:
        """Its own keys, over those of all outputs."""
        own = self.outputs.get(output, Reader())
        reader = own.over(self.reader)
        if own.variable:
            # The quantity of all outputs would replace a variable of its own.
            return reader.model_copy(update={"quantity": own.quantity})
        return reader

    def is_never_negative(self, output: str) -> bool:
        reader = self.reader_of(output)
        dry_is_negative = isinstance(reader.dry, float) and reader.dry < 0
        return reader.quantity in ("max_depth", *SPEEDS, *TIMES) and not dry_is_negative

    def units_of(self, output: str) -> str | None:
        return QUANTITY_UNITS.get(str(self.reader_of(output).quantity))

    @property
    def uses_mpi(self) -> bool:
        return self.mpi

    @model_validator(mode="after")
    def _one_way_to_read(self) -> Self:
        if self.read and (self.outputs or self.reader != Reader()):
            raise KeyProblem("read", "replaces reader and outputs; keep one or the other")
        return self


class Forcings(Section):
    """A solver's `forcing` table."""

    water_level: Expressions | None = None
    discharge: Expressions | None = None
    rain: Expressions | None = None
    wind: Expressions | None = None
    pressure: Expressions | None = None


class SolverSpec(ProgramSpec):
    """The keys that XBeach and SFINCS models share."""

    forcing: Forcings = Forcings()
    program: Line | None = None
    keywords: dict[Annotated[str, Field(pattern=r"^\w+$")], Scalar] = Field(default_factory=dict)
    refine: tuple[Annotated[Positive, Field(le=MAX_REFINE)], ...] | None = None
    unchecked: tuple[Line, ...] = ()

    def by_level(self) -> dict[str, Sequence[Any]]:
        settings = super().by_level()
        if self.refine:
            settings["refine"] = self.refine
        return settings


def module_of(kind: str) -> Any:
    return importlib.import_module(f"mlmf_hpc.models.{KINDS[kind]}")


def spec_class(keys: Mapping[str, Any]) -> type[ModelSpec]:
    """The class that checks a model's table."""
    kinds = [kind for kind in KINDS if kind in keys]
    if len(kinds) != 1:
        raise ValueError(f"needs exactly one of these keys, to say what to run: {', '.join(KINDS)}")
    return module_of(kinds[0]).Spec


def _choose(data: Any) -> Any:
    """Validate a model's table with the `Spec` of its kind."""
    if isinstance(data, Mapping):
        return spec_class(data).model_validate(data)
    return data


AnyModel = Annotated[SerializeAsAny[ModelSpec], BeforeValidator(_choose)]
