"""The `[[models]]` tables. Each kind of model is named by the key that says what to run."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    SerializeAsAny,
    field_serializer,
    model_validator,
)

from mlmf_hpc.config.readers import Reader
from mlmf_hpc.config.schema import Count, Duration, Integer, KeyProblem, Line, Name, Positive, Section

# Each kind's module is imported on demand, so that a worker loads only what its models need.
KINDS = {
    "python": "python",
    "command": "command",
    "xbeach": "solvers.xbeach",
    "sfincs": "solvers.sfincs",
    "umbridge": "umbridge_client",
}
IN_CODE = "<a function of the program that made this campaign>"


def _function(value: Any) -> Any:
    if callable(value) or value == IN_CODE:
        return value
    module, _, name = str(value).rpartition(":")
    if not module or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f'must look like "model.py:function" or "package.module:function", not {value!r}')
    return value


def _scalar(value: Any) -> Any:
    if not isinstance(value, str | int | float) or value != value or "\0" in str(value):
        raise ValueError(f"must be a number or text, not {value!r}")
    return value


def _pattern(value: str) -> str:
    if value.startswith("/") or ".." in value.split("/") or not value.strip("./"):
        raise ValueError(f'must be a name or a pattern inside the folder, such as "*.nc", not {value!r}')
    return value


Function = Annotated[str | Callable[..., Any], PlainValidator(_function)]
Scalar = Annotated[Any, PlainValidator(_scalar)]
Words = Annotated[tuple[Scalar, ...], Field(min_length=1)]
Pattern = Annotated[Line, AfterValidator(_pattern)]


class ModelSpec(Section):
    kind: ClassVar[str]
    # Keys that change how or where a run happens, but not what it gives.
    operational: ClassVar[frozenset[str]] = frozenset(
        {"name", "levels", "cost", "timeout", "retries", "cores", "files", "keep", "launcher", "link", "program"}
    )

    name: Name
    levels: tuple[Integer, ...] | None = None
    cost: tuple[Positive, ...] | None = None
    timeout: Duration | None = None
    retries: Annotated[Integer, Field(ge=0, le=100)] = 2
    cores: Count = 1
    files: tuple[Line, ...] = ()
    keep: tuple[Pattern, ...] = ()

    def by_level(self) -> dict[str, Sequence[Any]]:
        """The keys that need one entry for each level."""
        return {key: values for key, values in (("levels", self.levels), ("cost", self.cost)) if values is not None}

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
    prepare: Function | None = None
    read: Function | None = None
    reader: Reader = Reader()
    outputs: dict[str, Reader] = Field(default_factory=dict)

    def by_output(self) -> Mapping[str, object]:
        return self.outputs

    @model_validator(mode="after")
    def _one_way_to_read(self) -> Self:
        if self.read and (self.outputs or self.reader != Reader()):
            raise KeyProblem("read", "stands in place of reader and outputs; keep one or the other")
        return self


class SolverSpec(ProgramSpec):
    program: Line | None = None
    keywords: dict[Annotated[str, Field(pattern=r"^\w+$")], Scalar] = Field(default_factory=dict)
    refine: tuple[Annotated[Positive, Field(le=1000)], ...] | None = None
    unchecked: tuple[Line, ...] = ()

    def by_level(self) -> dict[str, Sequence[Any]]:
        return super().by_level() | ({"refine": self.refine} if self.refine else {})


def module_of(kind: str) -> Any:
    return importlib.import_module(f"mlmf_hpc.models.{KINDS[kind]}")


def _choose(data: Any) -> Any:
    if not isinstance(data, Mapping):
        return data
    kinds = [kind for kind in KINDS if kind in data]
    if len(kinds) != 1:
        raise ValueError(f"needs exactly one of these keys, to say what to run: {', '.join(KINDS)}")
    return module_of(kinds[0]).Spec.model_validate(data)


AnyModel = Annotated[SerializeAsAny[ModelSpec], BeforeValidator(_choose)]
